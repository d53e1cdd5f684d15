"""Fits of outside programs: residuals in their output, and tables that match measured curves."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from mlcc_ray import Program, fit, run
from mlcc_ray.programs.curves import interpolated
from mlcc_ray.programs.program import ProgramError

EXAMPLE = Path(__file__).parents[2] / "examples" / "response"
STUDY = """seed = 1
max_evals = 30

[parameters]
slope = [0, 5]

[program]
command = ["awk", "-f", "line.awk"]
templates = ["line.awk"]
pattern = { constraints = ['load (\\S+)'], note = 'note (\\S+)' }

[[curves]]
simulated = { file = "line.txt", x = 1, y = 2 }
measured = { file = "data.csv", x = "t", y = "v", sigma = 0.1 }
"""
MODEL = """BEGIN {
  for (t = 4; t >= 0; t -= 0.5) printf "%g %.12g\\n", t, {{slope}} * t > "line.txt"
  print "load", {{slope}} - 4, "note fine"
}
"""
DATA = "Run 7\nt;v\ns;V\n1;2,1\n2;\n3;5,9\n4;8,05\n"
SLOPE = (2.1 + 3 * 5.9 + 4 * 8.05) / 26
PRINTED = """No. of Data Rows : 4
      filter 2 3
--------------------
Index   frequency   vdb(out)
--------------------
0\t1.000000e+00\t2.000000e+00\t
1\t2.000000e+00\t4.000000e+00\t
\f
Index   frequency   vdb(out)
--------------------
2\t3.000000e+00\t6.000000e+00\t
3\t3.999999e+00\t8.000000e+00\t
\f
      filter 2 3
Index   frequency   vp(out)
--------------------
0\t1.000000e+00\t-1.00000e+00\t
1\t4.000000e+00\t-4.00000e+00\t

Total analysis time (seconds) = 0
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"study.toml": STUDY, "line.awk": MODEL, "data.csv": DATA}.items():
        Path(name).write_text(text)


def replace(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def printing(table, simulated=(1, 2), **measured):
    Path("table.txt").write_text(table)
    measured = {"file": "data.csv", "x": 1, "y": 2} | measured
    curve = {"simulated": dict(zip("xy", simulated, strict=True)), "measured": measured}
    return Program(["cat", "table.txt"], curves=[curve], keep_failed=0)


def awk(text, **options):
    return Program(["awk", "BEGIN { a = {{a}}; " + text + " }"], keep_failed=0, **options)


@pytest.mark.parametrize(
    ("text", "pattern"),
    [
        (r'printf "ready\n[%.9g,\n null, %.9g]", a - 1, a - 2', None),
        (r'printf "{\"residuals\": [%.9g, %.9g], \"constraints\": -1}", a - 1, a - 2', None),
        ('print "r", a - 1, "r", a - 2', {"residuals": r"r (\S+)"}),
        ('print "r", a - 1, "r", a - 2', r"r (?P<residuals>\S+)"),
        ('print "p 9 p", a - 1, "q", a - 2', {"residuals": [r"p (\S+)", r"q (\S+)"]}),
    ],
)
def test_a_program_gives_residuals_only_to_a_fit(text, pattern):
    result = run(awk(text, pattern=pattern), {"a": (0, 5)}, least_squares=True, max_evals=20, seed=1, backend="inline")
    assert result.params["a"] == pytest.approx(1.5, abs=1e-3) and result.fun == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(ValueError, match="least_squares = true"):
        run(awk(text, pattern=pattern), {"a": (0, 5)}, max_evals=20, backend="inline")


def test_a_program_can_be_the_model_of_fit():
    result = fit(awk('print "[" a "," a "]"'), [1, 2], {"a": (0, 5)}, max_evals=20, seed=1, backend="inline")
    assert result.params["a"] == pytest.approx(1.5, abs=1e-3)


def test_a_changing_number_of_residuals_is_refused():
    program = awk('for (i = 0; i < a; i++) print "r", a', pattern={"residuals": r"r (\S+)"})
    with pytest.raises(ValueError, match="residuals"):
        run(program, {"a": (2, 50)}, least_squares=True, max_evals=20, seed=1, backend="inline")


@pytest.mark.parametrize(
    ("data", "columns"),
    [
        (DATA, ("T", "v")),
        (DATA, (1, 2)),
        ("1, 2.1\n2, -\n3, 5.9\n4, 8.05", (1, 2)),
        ("1,2.1\n2,\n3,5.9\n4,8.05", (1, 2)),
        ("# t T\n1  2.1\n2  nan\n# checked\n3  5.9\n4  8.05", ("t", "T")),
        ("1,0 2,1\n2,0 -\n3,0 5,9\n4,0 8,05", (1, 2)),
        ("run 1\t1\t2.1\t7\nrun 2\t2\t\t7\nrun 3\t3\t5.9\t7\nrun 4\t4\t8.05\t7", (2, 3)),
        ([["Run", 7], ["t", "v"], [1, 2.1], [2, None], [3, 5.9], [4, 8.05]], ("t", 2)),
    ],
)
def test_measured_files_are_read_as_people_save_them(data, columns):
    if isinstance(data, str):
        Path("data.csv").write_text(data)
    else:
        book = pytest.importorskip("openpyxl").Workbook()
        for row in data:
            book.active.append(row)
        book.save("data.csv")
    (curve,) = printing("", x=columns[0], y=columns[1])._measurements.curves
    np.testing.assert_array_equal([curve.x, curve.y], [[1, 2, 3, 4], [2.1, np.nan, 5.9, 8.05]])


@pytest.mark.parametrize(
    ("data", "measured", "message"),
    [
        ("t,v\n1,2,1\n3,5,9", {}, "decimal commas"),
        ("f (Hz) gain (dB) phase\n1 2 3\n4 5 6", {"x": "f", "y": "gain"}, "columns by number"),
        ("1 2 3\n4 6\n7 8 9", {}, "line 2, has 2 cells"),
        ("1;2\n3;4\nmean;3", {}, "line 3: column 1='mean'"),
        ("1;2\n;4", {}, "line 2: column 1 is not a finite number"),
        ("1;2,125\n3;4,500", {}, "Give decimal = '.'"),
        ("1;2;1\n3;4;0", {"sigma_column": 3}, "line 2: the standard deviation"),
        ("t;v;v\n1;2;3", {"y": "v"}, "two columns 'v'"),
    ],
)
def test_a_measured_file_that_could_be_misread_is_refused(data, measured, message):
    Path("data.csv").write_text(data)
    with pytest.raises(ValueError, match=message):
        printing("", **measured)


@pytest.mark.parametrize(
    ("table", "columns", "slope"),
    [
        (PRINTED, ("frequency", "vdb(out)"), 2),
        (PRINTED, (2, 3), 2),
        (PRINTED, ("frequency", "vp(out)"), -1),
        (" time a time b \n 0 0 0 0 \n 4.000 1 4.000 1.2D+01 \n", ("time", "b"), 3),
    ],
)
def test_simulated_tables_are_read_as_ngspice_writes_them(table, columns, slope):
    assert printing(table, columns)([])["value"] == pytest.approx(slope * np.arange(1, 5), rel=1e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("0 0\n3.9 1", r"from 0 to 3.9 .* = 4 \(.*data.csv, line 7\)"),
        ("0 0\n5 1\n4 1", "rises and falls"),
        ("0 0\n5 nan", "no finite number in line 2"),
        ("converged", "no table"),
    ],
)
def test_a_table_that_does_not_serve_fails_its_point(table, message):
    with pytest.raises(ProgramError, match=message):
        printing(table)([])


def test_interpolation_keeps_jumps_and_follows_a_logarithmic_sweep():
    x, y = np.array([0, 1, 1, 2, 2.0]), np.array([0, 1, 5, 7, 7.0])
    assert interpolated(x, y, np.array([0.5, 1, 1.5, 2])).tolist() == [0.5, 5, 6, 7]
    x, at = np.geomspace(1, 1e6, 7), np.geomspace(1, 1e6, 50)
    assert interpolated(x, np.log10(x), at) == pytest.approx(np.log10(at))


def test_a_table_that_came_with_the_inputs_is_no_result():
    Path("line.txt").write_text("0 0\n4 8\n")
    curve = {"simulated": {"file": "line.txt", "x": 1, "y": 2}, "measured": {"file": "data.csv", "x": 1, "y": 2}}
    with pytest.raises(ProgramError, match=r"did not write line\.txt"):
        Program(["true"], files=["line.txt"], curves=[curve], keep_failed=0)([])


def test_a_study_resumes_until_its_measurements_change(cli):
    cli("study.toml", "--max-evals", 20, "--log", "log.csv")
    facts = json.loads(cli("study.toml", "--json", "--log", "log.csv")[1])
    assert facts["nfev"] == 30 and facts["params"]["slope"] == pytest.approx(SLOPE)
    assert facts["uncertainty"]["stderr"]["slope"] == pytest.approx(0.1 / 26**0.5, rel=1e-3)
    assert Path("log.csv").read_text().count("fine") == 30
    assert "2.000 ± 0.020" in cli("study.toml", "--known", "log.csv", "--checkpoint", "other.ckpt")[1]
    replace("data.csv", "5,9", "5,8")
    code, _, err = cli("study.toml")
    assert code == 1 and "measure" in err


def test_curves_are_matched_on_asynchronous_workers(cli, local_ray):
    facts = json.loads(cli("study.toml", "--json", "--workers", 2, "--asynchronous")[1])
    assert facts["params"]["slope"] == pytest.approx(SLOPE, abs=1e-3)


def test_a_range_that_is_always_short_ends_the_run_but_one_that_is_sometimes_short_does_not(cli):
    replace("line.awk", "t = 4", "t = {{slope}} > 3 ? 3 : 4")
    facts = json.loads(cli("study.toml", "--json")[1])
    assert facts["failures"] and facts["params"]["slope"] == pytest.approx(SLOPE)
    replace("line.awk", "3 : 4", "3 : 3")
    code, _, err = cli("study.toml", "--checkpoint", "other.ckpt")
    assert code == 1 and "Error: The first" in err and "data.csv, line 7" in err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[[curves]]", "[curves]", "begin each with [[curves]]"),
        ("sigma", "sigmas", "Did you mean 'sigma'"),
        ("0.1", "'sd'", "sigma_column"),
        ("x = 1", "x = 0", "counted from 1"),
        ('"v"', '"volts"', "'t' and 'volts'"),
        ("data.csv", "date.csv", "no measured file"),
        ("note =", "value =", "so do the curves"),
        ("measured =", "workers = 2\nmeasured =", "workers stands in [[curves]]"),
    ],
)
def test_a_mistake_in_a_curve_is_refused_before_anything_runs(cli, old, new, message):
    replace("study.toml", old, new)
    code, _, err = cli("study.toml")
    assert code == 1 and message in err and not Path("study.ckpt").exists()


def test_a_function_is_fitted_with_a_flag_and_each_warning_is_printed_once(cli, monkeypatch):
    monkeypatch.syspath_prepend(".")
    Path("misses.py").write_text("def of(p): return [p['a'] + p['n'] - y for y in (3.4, 3.5, 3.6)]")
    words = "misses.py:of", "--bounds", "a=0:1,unused=0:1,n=0:5:int", "--least-squares", "--seed", 1, "--max-evals", 200
    errors = json.loads(cli(*words, "--json")[1])["uncertainty"]
    assert errors["undetermined"] == ["unused"] and errors["stderr"]["unused"] is errors["stderr"]["n"] is None
    _, out, err = cli(*words)
    assert "0.500 ± " in out and "n = 3\n" in out and (out + err).count(errors["warnings"][0]) == 1


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_example_finds_the_values_that_its_data_were_made_with(cli):
    facts = json.loads(cli(EXAMPLE / "study.toml", "--checkpoint", "run.ckpt", "--max-evals", 60, "--json")[1])
    for name, truth in {"resistance": 22, "inductance": 0.01, "capacitance": 1e-7}.items():
        low, high = facts["uncertainty"]["interval"][name]
        assert 0.97 * truth < low < truth < high < 1.03 * truth
