"""``mlcc-ray run study.toml``, and named parameters in flags."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from running import wait_until

from mlcc_ray import Choice, Integer, Optimizer, Real
from mlcc_ray.cli.study import read_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "filter"
STUDY = """# Größe
maximize = true
seed = 1

[parameters]
gap = [0, 1]
leak = { low = 1e-6, high = 1, log = true }
fins = { low = 2, high = 12, integer = true }
metal = { choices = ["al", "ti", "cu"] }

[program]
command = ["awk", "-f", "model.awk"]
templates = ["model.awk"]
pattern = { value = 'gain (\\S+)', constraints = ['load (\\S+)'] }
"""
MODEL = """BEGIN {
  print "gain", {{fins}} * {{gap}} - {{leak}} + ("{{metal}}" == "ti")
  print "load", {{gap}} - 0.5
}
"""
BOUNDS = {
    "gap": Real(0, 1),
    "leak": Real(1e-6, 1, log=True),
    "fins": Integer(2, 12),
    "metal": Choice(["al", "ti", "cu"]),
}


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A study in a folder that is not the working one."""
    monkeypatch.chdir(tmp_path)
    Path("my study").mkdir()
    Path("my study/model.awk").write_text(MODEL)
    Path("my study/study.toml").write_text(STUDY, "utf-8")
    return Path("my study/study.toml")


@pytest.mark.parametrize("simulator", ["awk", "ngspice"])
def test_a_killed_study_resumes_to_the_same_result_and_takes_more_budget(simulator, study, cli, request):
    if not shutil.which(simulator):
        pytest.skip(f"{simulator} is not installed")
    if simulator == "ngspice":  # It asks for two workers.
        request.getfixturevalue("local_ray")
        shutil.copytree(EXAMPLE, study.parent, ignore=shutil.ignore_patterns("*.ckpt", "*.csv"), dirs_exist_ok=True)
    checkpoint, words = study.with_suffix(".ckpt"), [study, "--max-evals", "100", "--json"]
    process = subprocess.Popen([sys.executable, "-m", "mlcc_ray", "run", *words, "--backend", "inline"])
    try:
        wait_until(lambda: checkpoint.exists() and Optimizer.load(checkpoint).result().nfev, 200)
    finally:
        process.kill()
        process.wait()

    def facts(*more):
        return json.loads(cli(*words, *more)[1]) | {"seconds": 0}

    resumed = facts()
    assert resumed["nfev"] == 100 and resumed["success"] and resumed["fun"] > (15 if simulator == "ngspice" else 4)
    study.with_name("other.toml").write_bytes(study.read_bytes())
    words[0] = study.with_name("other.toml")
    assert facts() | {"problem": str(study)} == resumed
    longer = facts("--max-evals", "130")
    assert longer["nfev"] == 130 and longer["fun"] >= resumed["fun"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_editors_mean_the_same(study, encoding):
    plain = read_study(study)
    study.write_text(STUDY.replace('["model.awk"]', "['.\\model.awk']"), encoding, newline="\r\n")
    study.with_name("model.awk").write_text(MODEL, encoding, newline="\r\n")
    saved = read_study(study)
    assert saved.pop("func")._content == plain.pop("func")._content
    assert saved == plain and saved["bounds"] == BOUNDS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "max_eval", "study.toml: max_eval is not a key. Did you mean 'max_evals'?"),
        ("[parameters]", "[parameter]", "Did you mean 'parameters'"),
        ("templates", "template", "program.template is not a key. Did you mean 'templates'?"),
        ("integer", "int", "parameters.fins.int is not a key. Did you mean 'integer'?"),
        ("gap = [0, 1]", "workers = 2", "workers stands in [parameters]. Move it to the top"),
        ("templates =", "workers = 2\ntemplates =", "workers stands in [program]"),
        ("seed = 1", "output = 'out'", "output belongs in [program]"),
        ("[0, 1]", "[1, 0]", "parameters.gap: Real(low=1.0, high=0.0, log=False) is reversed"),
        ("[0, 1]", "['al', 'ti']", "choices"),
        ("low = 1e-6", "low = 0", "parameters.leak: "),
        ("seed = 1", "workers = 'two'", "workers='two'"),
        ("seed = 1", "algorithm = 'shaed'", "Did you mean 'shade'"),
        ("seed = 1", 'checkpoint = "runs\\new.ckpt"', "not a path"),
        ("seed = 1", "x0 = { gap = 1 }", "x0 lacks leak"),
        ("maximize = true", "maximize = True", "Write true or false.\n    maximize = True"),
        ("'gain (\\S+)'", '"gain (\\S+)"', "'single quotes'"),
        ("gap =", "gaps =", "model.awk, line 2, has {{gap}}, which is not a parameter. Did you mean 'gaps'?"),
        ('["model.awk"]', '["modle.awk"]', "Did you mean 'model.awk'"),
        ("constraints", "constraint", "Did you mean 'constraints'"),
    ],
)
def test_a_mistake_gets_its_key_before_anything_runs(study, cli, old, new, message):
    study.write_text(STUDY.replace(old, new), "utf-8")
    code, out, err = cli(study)
    assert (code, out) == (1, "") and message in err and not study.with_suffix(".ckpt").exists()


def test_flags_name_parameters_for_a_python_function_but_not_for_a_study(study, cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("named_model.py").write_text("def gain(p): return p['fins'] * p['gap'] * (p['metal'] == 'ti') - p['leak']")
    bounds = "gap=0:1,leak=1e-6:1:log,fins=2:12:int,metal=al/ti/cu"
    words = "named_model.py:gain", "--bounds", bounds, "--x0", "gap=1,leak=1e-6,fins=12,metal=ti", "--maximize"
    code, out, _ = cli(*words, "--max-evals", 30)
    assert code == 0 and "11.999999\n" in out and "gap   = 1\nleak  = 1e-06\nfins  = 12\nmetal = ti\n" in out
    assert "--bounds is for a Python function" in cli(study, "--bounds", bounds)[2]
