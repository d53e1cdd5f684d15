import numpy as np
import pytest

import mlcc_ray
from mlcc_ray.tables.numbers import parse_real

HEADER = "algorithm,suite,dim,function,run,error\n"
PLAIN = f"{HEADER}é,cec2014,30,9,1,1234.5\né,cec2014,30,9,2,2.5e-1\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    file = tmp_path / "runs.csv"
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return mlcc_ray.report(file, **options)


SAVED = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows": PLAIN.replace("\n", "\r\n"),
    "old mac": PLAIN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "narrow spaces": GERMAN.replace("1234", "1\u202f234"),
    "quoted thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "separator line": f"sep=;\n{GERMAN}",
    "tabs": PLAIN.replace(",", "\t"),
    "aligned": PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "header case": PLAIN.replace(HEADER, "Algorithm,SUITE,Dimension,Function,Run,Error\n"),
    "title": f"Results, March\n\n{PLAIN}",
    "title in a code page": "Résultats\n".encode("cp1252") + PLAIN.encode(),
    "empty rows": PLAIN.replace("\n", "\n\n,,,,,\n# checked\n"),
    "index column": "".join(f"{index},{line},\n" for index, line in enumerate(PLAIN.splitlines())),
    "repeated header": PLAIN.replace("1234.5\n", f"1234.5\n{HEADER}"),
    "labels": PLAIN.replace("cec2014,30,9", "CEC 2014,30.0,F9"),
    "pasted": "```csv\n" + PLAIN.replace("é", "\x1b[32mé\x1b[0m\0") + "```\n",
    "decomposed accent": PLAIN.replace("é", "e\u0301"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_gives_the_same_runs_however_it_was_saved(tmp_path, form):
    (row,) = read(tmp_path, SAVED[form]).by_function.to_pylist()
    expected = {"algorithm": "é", "suite": "cec2014", "dim": 30, "function": 9, "runs": 2, "mean": 617.375}
    assert {name: row[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.encode("cp1252"), "line 2: algorithm.*--encoding"),
        (HEADER.replace(",", ";") + "a;s;30;1;1;1,234\n", "line 2: error='1,234'.*--decimal"),
        (HEADER.replace(",", ";") + "a;s;30;1;1;1.234\n", "line 2: error='1.234'.*--decimal"),
        (GERMAN.replace("1234,5", "1234.5"), "mixes decimal marks: '1234.5' in line 2"),
        (PLAIN.replace("1234.5", "1234,5"), "line 2, has more cells"),
        (PLAIN.replace("1234.5", "1.2.3"), "line 2: error='1.2.3' is not a number"),
        (PLAIN.replace(",30,", ",30.5,"), "dim='30.5' is not a whole number"),
        (PLAIN + "Total,,,,,7\n", "line 4, is labelled 'Total'"),
        (PLAIN + "all,,,,,7\n", "line 4: suite='' is empty"),
        (PLAIN.replace("error", "best"), "line 1 lacks error"),
        (PLAIN.replace("error", "error,Error"), "two columns 'error'"),
        (PLAIN.replace(",9,2,", ",9,1,"), "two errors for .* line 2 and .* line 3"),
        (HEADER, "no rows"),
        ("", "needs a header"),
        (b"PK\x03\x04", "Save it as CSV"),
    ],
)
def test_an_unclear_file_is_refused_with_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_options_settle_what_the_file_leaves_open(tmp_path):
    content = (HEADER.replace(",", ";") + "é;s;30;1;1;1,234\n").encode("cp1252")
    for decimal, value in ((",", 1.234), (".", 1234)):
        (row,) = read(tmp_path, content, encoding="cp1252", decimal=decimal).by_function.to_pylist()
        assert (row["algorithm"], row["mean"]) == ("é", value)


def test_empty_errors_and_repeated_rows_are_stated(tmp_path):
    report = read(tmp_path, PLAIN + "é,cec2014,30,9,3,\né,cec2014,30,9,4,#N/A\né,cec2014,30,9,2,0.25\n")
    assert report.by_function["runs"].to_pylist() == [2]
    assert "2 rows without an error counted as missing (line 4-5)" in report.notes[0]
    assert "1 repeated row counted once" in report.notes[1]


def test_any_number_reads_back_with_either_decimal_mark():
    rng = np.random.default_rng(0)
    for value in (rng.normal(size=200) * 10.0 ** rng.integers(-12, 12, 200)).tolist():
        for text in (repr(value), f"{value:.2E}", f"{value:,.4f}", f"{value:,.0f}"):
            expected = float(text.replace(",", ""))
            assert parse_real(text, ".") == expected
            assert parse_real(text.translate(str.maketrans(".,", ",.")), ",") == expected
