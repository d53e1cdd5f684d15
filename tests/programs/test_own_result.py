"""A program's result is what this evaluation wrote, read whole, from inputs that arrived whole."""

import random
import signal
import sys
import time
import warnings
from pathlib import Path

import psutil
import pytest
from running import is_running, notes, start_script, wait_until

from mlcc_ray import Integer, Optimizer, Program, Real, run
from mlcc_ray.programs.outputs import NoResult, checked_patterns, read_output
from mlcc_ray.programs.program import ProgramError

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Program needs Linux or macOS")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model").mkdir()


def shell(script, *arguments, **options):
    return Program(["sh", "-c", script, "sh", *arguments], keep_failed=0, **options)


@pytest.mark.parametrize("copied", [{"files": "model"}, {"files": "model/out"}, {"templates": "model/out"}])
@pytest.mark.parametrize(
    ("script", "value"),
    [
        ("true", None),
        ("echo diverged >> model/out", None),
        ("echo cost 2 >> model/out", 2),
        ("echo cost 2 > model/out", 2),
        ("echo cost 1 > model/out", 1),
    ],
)
def test_a_result_that_came_with_the_inputs_is_never_read(copied, script, value):
    Path("model/out").write_text("cost 1\n")
    program = shell(script, output="model/out", pattern=r"cost (\S+)", **copied)
    if value is None:
        with pytest.raises(ProgramError, match="out"):
            program({})
    else:
        assert program({}) == value


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32"])
@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize(
    ("how", "written", "value"),
    [(">>", "diverged", None), (">>", "2", 2), (">>", "\n2\n", 2), (">", "12", 12), (">", "1.5", 1.5), (">", "1\n", 1)],
)
def test_appending_is_told_from_rewriting_however_the_earlier_result_ends(encoding, end, how, written, value):
    Path("out").write_text(f"1{end}", encoding)
    mark = "".encode(encoding) if how == ">>" else b""
    Path("new").write_bytes(written.encode(encoding).removeprefix(mark))
    program = shell(f"cat new {how} out", files=["out", "new"], output="out", pattern=r"([\d.]+)")
    if value is None:
        with pytest.raises(ProgramError, match="wrote nothing"):
            program({})
    else:
        assert program({}) == value
    assert Path("out").read_text(encoding) == f"1{end}"


def test_a_folder_arrives_with_its_empty_and_linked_subfolders_and_without_cycles():
    Path("model/empty/deeper").mkdir(parents=True)
    Path("weather").mkdir()
    Path("weather/rain").write_text("3\n")
    for link, target in {"model/forcing": "../weather", "weather/back": "../model", "model/up": ".."}.items():
        Path(link).symlink_to(target)
    script = (
        "test -d model/empty/deeper && test ! -e model/up && test ! -e model/forcing/back && cat model/forcing/rain"
    )
    assert shell(script, files="model")({}) == 3


@pytest.mark.parametrize("group", [r"\d+", r"[\d.]+", r"[-+0-9.eE]+", r"\S+"])
def test_a_number_is_read_whole_or_not_at_all(group):
    rng, path, read = random.Random(1), Path("out"), 0
    for _ in range(200):
        exact = format(rng.uniform(1, 10) * 10 ** rng.randint(-5, 5), rng.choice([".3e", ".0e", ".2f", ".0f"]))
        printed = exact.replace("e", rng.choice("eEdD")).replace(".", rng.choice("..,"))
        path.write_text(f"cost = {printed} units\n")
        try:
            assert read_output(path, checked_patterns(f"cost = ({group})")) == {"value": float(exact)}, printed
            read += 1
        except NoResult:
            assert "," in printed
    assert read > 100


@pytest.mark.parametrize(("text", "pattern"), [("1.5,2.5", r"^([\d.]+)"), ("1.5.", r"^(\d\.\d)"), ("1.5,7", r"(.*),")])
def test_what_follows_a_whole_number_is_left_alone(text, pattern):
    Path("out").write_text(text)
    assert read_output(Path("out"), checked_patterns(pattern)) == {"value": 1.5}


def test_an_error_about_the_output_file_quotes_that_file():
    with pytest.raises(ProgramError, match=r"The file sim\.txt ends:\n-2 dB"):
        shell("echo 1.5; echo '-2 dB' > sim.txt", output="sim.txt")({})


@pytest.mark.parametrize(
    ("style", "kind", "warning"),
    [
        ("8.3f", (0, 50_000), "overflows its field of 8"),
        ("5.3f", (-1, 1), "writes -1.000, which overflows"),
        ("02d", Integer(1, 100), "overflows"),
        (".4f", Real(1e-8, 4e-5, log=True), "every value of a as 0.0000"),
        (".4f", Real(1e-8, 1, log=True), "a=1e-08 as 0"),
        ("9.3f", (0, 50_000), None),
        (".3e", Real(1e-8, 1, log=True), None),
    ],
)
def test_a_format_is_checked_against_the_bounds(style, kind, warning):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(Program(["echo", f"{{{{a:{style}}}}}"]), {"a": kind}, "shade", max_evals=1, backend="inline")
    said = [str(one.message) for one in caught if str(one.message).startswith("In command")]
    assert len(said) == (warning is not None) and all(warning in one for one in said)


def test_a_point_that_a_scheduler_ends_just_before_the_run_is_not_stored_as_failed(tmp_path):
    script = """
import mlcc_ray, pathlib, signal
signal.signal(signal.SIGTERM, signal.default_int_handler)
program = mlcc_ray.Program(["sh", "-c", 'echo $$ > "$2"; exec sleep 60', "sh", "{{a}}", pathlib.Path("pid").absolute()])
mlcc_ray.run(program, {"a": (0, 1)}, "shade", max_evals=20, checkpoint="run.ckpt", backend="inline")
"""
    job = start_script(tmp_path, script)
    wait_until(lambda: notes(Path("pid")))
    program = psutil.Process(int(notes(Path("pid"))[0]))
    guard = program.ppid()
    program.send_signal(signal.SIGTERM)
    wait_until(lambda: not is_running(guard))
    time.sleep(0.2)
    job.terminate()
    job.wait()
    assert Optimizer.load("run.ckpt").result().nfev == 0
