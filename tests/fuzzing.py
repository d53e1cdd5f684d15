"""Sample files for each of our readers, and a seeded way to damage them."""

import functools
import io
import re
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

from mlcc_ray import Program
from mlcc_ray.cli.study import read_study
from mlcc_ray.experiments.reporting.formats.source import Hints
from mlcc_ray.experiments.reporting.sources import join
from mlcc_ray.experiments.store.format import DamagedFile
from mlcc_ray.programs.outputs import NoResult
from mlcc_ray.tables import read_matrix, read_sheets, read_table

NAME = "odd"
"""Part of the name of each file that is read, which a refusal has to give."""
MARKS = [*(bytes([one]) for one in b"019,;. \t\n\r\"'-+eD#|{}[]:=%\\\0\xff"), b"\xef\xbb\xbf", b"\x1b[", b"100,", b"a."]
VALUES = b"""0 -1 7 99 1.5 1,5 1e308 1e999 nan inf -inf 99999999999999999999 null true "" "a" [] {} [[]] [1] NA F1
    x value error mean run milestone evaluations dim suite cec2006 cec2011 cec2022 bbob \xc2\xb2 \\ud800 \\u0000
    "~none" 1979-05-27""".split()
_WORD = re.compile(rb'"[^"\n]*"|[\w.+-]+|\[[^][]*\]')


def mutated(content, rng, repeats=(1, 1, 2, 30)):
    """``content`` after a few changes. Whatever is put in comes as often as one of ``repeats`` says."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randint(0, len(content))
        end, times, kind = start + rng.choice([0, 1, 3, 20]), rng.choice(repeats), rng.random()
        if kind < 0.5 and (words := list(_WORD.finditer(content, 0, 5000))):
            (start, end), new = rng.choice(words).span(), rng.choice(VALUES) * rng.choice([1, 1, 1, times])
        elif kind < 0.75:
            new = b"".join(rng.choices(MARKS + VALUES, k=rng.randint(1, 3))) * times
        elif kind < 0.85:
            new = content[start:end] * times
        elif kind < 0.95:
            start, end = content.rfind(b"\n", 0, start) + 1, content.find(b"\n", start) + 1 or len(content)
            new = content[start:end][:200] * rng.choice([0, times])
        else:
            new, end = b"", len(content)
        content = content[:start] + new + content[end:]
    return content


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def damaged(sample, rng, **options):
    """A sample with changes. In an archive, they mostly lie in one of its files."""
    if sample.startswith((b"PK", b"PAR1")) and rng.random() < 0.2:  # Its offsets stay valid.
        place = rng.randrange(len(sample))
        return sample[:place] + rng.randbytes(1) + sample[place + 1 :]
    if not sample.startswith(b"PK") or rng.random() < 0.1:
        return mutated(sample, rng, **options)
    with zipfile.ZipFile(io.BytesIO(sample)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = rng.choice([name for name in members if "worksheets" in name] * 9 + list(members))
    return zipped(members | {name: mutated(members[name], rng, **options)})


def _workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _table(path):
    return read_table(path, ["x", "value"]).columns({"x": "whole", "value": "real"})


def _matrix(path):
    return read_matrix(read_sheets(path)[0])


def read_results(path):
    return join([path], Hints(suite="cec2017", dim=10))


def _output(path, pattern=None):
    return Program(["true"], output=path.name, pattern=pattern)._result(path.parent, 0, {path.name: None})


def _parquet(**columns):
    pq.write_table(pa.table(columns), buffer := io.BytesIO())
    return buffer.getvalue()


_STORED = Path(__file__).parent / "report" / "stored"
_MATRIX = b"Function 1\n" + b"".join(b"%d.5 %d.75 %de-1\n" % (row, row, row) for row in range(14, 0, -1))
INFO = {
    "a.info": b"suite = 'bbob', funcId = 1, DIM = 2, algId = 'a'\n% note\ndata/f1.dat, 1:9|1e-3, 2:9|0.5\n",
    "data/f1.dat": b"% evaluation | g | best\n1 0 5.5\n9 0 1e-3\n% evaluation | g | best\n1 0 4.5\n7 0 0.5\n",
}
STUDY = b"""max_evals = 40  # It names no inputs, so that no change can make it read a folder.
log = "log.csv"
[parameters]
gap = [0, 1]
leak = { low = 1e-6, high = 1, log = true }
fins = { low = 2, high = 12, integer = true }
metal = { choices = ["al", "ti"] }
[program]
command = ["simulate", "{{gap:.3f}}"]
output = "out.txt"
timeout = 30
keep_failed = 2
pattern = { value = 'gain (\\S+)', constraints = ['load ([0-9]{1,9})'] }
"""
_PATTERNS = {"value": r"cost ([\d.]+)", "constraints": [r"load (\S+)"]}

SAMPLES = {
    "tables": [
        (".csv", b'title\nx,value,note\n1,1.5,"a, b"\n2,-3e-2,c\n', _table),
        (".csv", b"x;value\r\n1;1.234,5\r\n2;0,5\r\n", _table),
        (".xlsx", _workbook(["x", "value", "note"], [1, 1.5, "a"], [2, 3, "=A2"]), _table),
        (".txt", _MATRIX, _matrix),
        (".txt", b"run,1,2,3\nbest,5.5,6.5,7\nlast,3.5,4.5,1\n", _matrix),
    ],
    "published results": [
        (
            ".csv",
            b"algorithm,suite,dim,function,run,error\na,cec2017,10,1,1,0.5\na,cec2017,10,1,2,0.25\n",
            read_results,
        ),
        (".csv", b"suite,function,run,milestone,error\ncec2022,1,1,50,0.5\ncec2022,1,1,100,0.25\n", read_results),
        (".csv", b"suite,function,run,error\ncec2006,1,1,0.5\n", read_results),
        (".csv", b"evaluations;F1;F2\n10;0,5;3\n20;0,25;2\n", read_results),
        (".xlsx", _workbook(["function", "run", "error"], [1, 1, 1.5], [1, 2, 3]), read_results),
        (".parquet", _parquet(function=[1, 1], run=["1", "2"], error=[0.5, 1.5]), read_results),
        ("_1_10.txt", _MATRIX, read_results),
        (".zip", zipped(INFO), read_results),
        (".zip", (_STORED / "export-1-cec.zip").read_bytes(), read_results),
        (".zip", (_STORED / "export-1-ioh.zip").read_bytes(), read_results),
    ],
    "study files": [(".toml", STUDY, read_study)],
    "program output": [
        (".out", b"step 1\n1.5D-03\n", _output),
        (".out", b'step 1\n{"value": 1.5,\n "constraints": [0, -1]}\n', _output),
        (".out", b"cost 2.5\nload -1\ncost 1.5e-3\n", functools.partial(_output, pattern=_PATTERNS)),
    ],
}
"""For each kind of file: the end of a sample's name, its content and its reader."""


def is_read(reader, path):
    """Whether the reader accepts the file. Anything but our own refusal, which names the file, is raised."""
    try:
        reader(path)
    except NoResult:  # The program's error adds the file's name and its last lines.
        return False
    except (ValueError, FileNotFoundError, DamagedFile) as error:
        if isinstance(error, UnicodeError) or path.name not in str(error):
            raise
        return False
    return True
