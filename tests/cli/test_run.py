"""``mlcc-ray run``, ``list`` and ``--version``."""

import json
import signal
import subprocess
import sys

import pytest
from running import notes, wait_until

import mlcc_ray
from mlcc_ray.cli import main
from mlcc_ray.presets import PRESETS
from mlcc_ray.problems import cec2014

MODEL = """
import os, pathlib
from running import note, notes, wait_until

def cost(x, shift=0.0):
    return float(((x - shift) ** 2).sum())

def chatty(x):
    print("from Python")
    os.write(1, b"from C\\n")
    return cost(x)

def broken(x):
    raise KeyError("[bold]mesh")

def stuck_once(x):
    note("calls", 1)
    if len(notes(pathlib.Path("calls"))) == 5:
        wait_until(lambda: False)
    return cost(x)

def build():
    return cost

def at_least_two(x):
    return 2 - x[1]
"""
BOX = "--bounds=-5:5 --dim 2 --max-evals 40"


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Run a command line, inline unless it says otherwise, in a folder that holds my_model.py."""
    (tmp_path / "my_model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(line):
        inline = ["--backend", "inline"] if line.startswith("run") and "--backend" not in line else []
        with pytest.raises(SystemExit) as stop:
            main(line.split() + inline)
        return (stop.value.code, *capfd.readouterr())

    yield call
    sys.modules.pop("my_model", None)


def test_a_benchmark_run_gives_the_librarys_result_as_json_and_as_a_summary(cli):
    line = "run cec2014:9 --dim 10 --algorithm MLCC-SI --max-evals 2e3 --seed 1"
    expected = mlcc_ray.run(cec2014(9, dim=10), algorithm="mlcc-si", max_evals=2000, seed=1, backend="inline")
    code, out, err = cli(f"{line} --json")
    facts = json.loads(out)
    assert (code, err, facts["x"], facts["error"]) == (0, "", expected.x.tolist(), expected.fun - 900)
    shade, ide = (layer["trials"] for layer in facts["layers"])
    assert shade + ide == 2000 - 50
    summary = cli(line)[1]
    assert f"{facts['error']:.6g}" in summary and f"{shade / 1950:.1%}" in summary


@pytest.mark.parametrize("source", ["my_model.py", "my_model"])
def test_a_users_function_takes_bounds_args_constraints_and_integers(cli, source):
    code, out, _ = cli(
        f"run {source}:build --factory --bounds -5:5,0:4 --arg 1.3 --constraint {source}:at_least_two --integer 0 "
        "--x0 4,4 --x0=-3,3 --seed 1 --max-evals 2000 --population-size 20 --json"
    )
    assert code == 0 and json.loads(out)["x"] == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize("flags", ["", "--backend ray", "--workers 2 --timeout 60 --worker-resources CPU=0.5"])
def test_a_functions_prints_are_seen_but_stay_out_of_the_json(cli, capfd, local_ray, flags):
    code, out, err = cli(f"run my_model.py:chatty {BOX} --json {flags}")
    assert code == 0 and json.loads(out)["nfev"] == 40
    seen = [err]

    def all_arrived():
        late = capfd.readouterr()
        assert not late.out
        seen.append(late.err)
        return "".join(seen).count("from Python") == "".join(seen).count("from C") == 40

    wait_until(all_arrived)


def test_a_run_without_any_value_is_strict_json_and_a_failure(cli):
    code, out, _ = cli(f"run my_model.py:broken {BOX} --on-error skip --json")
    facts = json.loads(out, parse_constant=pytest.fail)
    assert (code, facts["fun"], facts["x"], facts["failures"]) == (1, None, None, 40)
    assert "40 failed" in cli(f"run my_model.py:broken {BOX} --on-error skip")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cec2014", "cec2014:9"),
        ("cec2015:1", "Did you mean"),
        ("cec2014:31", "31"),
        ("cec2014:1 --dim 7", "dim=7"),
        ("cec2014:1 -a mlcc_si", "Did you mean 'mlcc-si'"),
        ("cec2014:1 --max-evals 0", "--max-evals"),
        (f"absent.py:cost {BOX}", "no file absent.py"),
        (f"absent:cost {BOX}", "no module 'absent'"),
        (f"my_model.py:cots {BOX}", "Did you mean 'cost'"),
        ("my_model.py:cost", "needs --bounds"),
        ("my_model.py:cost --bounds 1,2", "LOW:HIGH"),
        ("my_model.py:cost --bounds a:b", "--bounds holds 'a:b'"),
        ("my_model.py:cost --bounds 0:1,0:1 --dim 3", "--dim 3"),
        ("my_model.py:cost --bounds 0:1 --dim 9999999999", "--dim=9999999999"),
        (f"my_model.py:cost {BOX} --integer 2", "from 0 to 1"),
        (f"my_model.py:cost {BOX} --worker-resources GPU", "NAME=AMOUNT"),
        (f"my_model.py:cost {BOX} --checkpoint my_model.py", "not an mlcc_ray checkpoint"),
        (f"my_model.py:broken {BOX} --x0 1,2", "KeyError: '[bold]mesh'\nKeyError came from evaluating x = [1.0, 2.0]"),
    ],
)
def test_an_error_is_a_line_or_two_and_a_non_zero_exit(cli, line, message):
    code, out, err = cli(f"run {line}")
    assert (code, out) == (1, "") and message in err and len(err.splitlines()) <= 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_best_so_far_and_the_same_command_continues(cli, tmp_path, number, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", sys.modules["running"].__file__.removesuffix("running.py"))
    line = f"run my_model.py:stuck_once {BOX} --checkpoint run --json --backend inline"
    process = subprocess.Popen([sys.executable, "-m", "mlcc_ray", *line.split()], stdout=subprocess.PIPE)
    try:
        wait_until(lambda: len(notes(tmp_path / "calls")) == 5)
        process.send_signal(number)
        facts = json.loads(process.communicate(timeout=60)[0])
    finally:
        process.kill()
    assert (process.returncode, facts["stop"], facts["nfev"]) == (130, "interrupted", 4)
    later = json.loads(cli(line)[1])
    assert (later["seed"], later["nfev"], len(notes(tmp_path / "calls"))) == (facts["seed"], 40, 41)


def test_list_gives_each_algorithm_a_line_with_its_source(cli):
    lines = {line.split()[0]: line for line in cli("list")[1].splitlines() if line}
    assert all(preset.source in lines[name] for name, preset in PRESETS.items()) and "cec2014:N" in lines


def test_version_and_help_load_nothing_heavy(cli):
    assert cli("--version") == (0, f"mlcc-ray {mlcc_ray.__version__}\n", "")
    check = "import sys, mlcc_ray.cli; assert not {'ray', 'numba', 'scipy', 'pyarrow'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", check], check=True)
