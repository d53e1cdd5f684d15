"""Several objectives from a program, a study file and the command line."""

import json
from pathlib import Path

import pytest

from mlcc_ray import Program, run
from mlcc_ray.cli import main

ECHO = ["echo", "mass = {{a}} range = {{a}}"]
STUDY = r"""
objectives = {mass = "min", range = "max"}
max_evals = 12
log = "wing.csv"
[parameters]
a = [0, 1]
[program]
command = ["echo", "mass = {{a}} range = {{a}}"]
pattern = {mass = 'mass = (\S+)', range = 'range = (\S+)'}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


def command(capsys, *words, code=0):
    with pytest.raises(SystemExit) as stop:
        main(["run", *words])
    out, err = capsys.readouterr()
    assert stop.value.code == code, err
    return out or err


def search(command, objectives=("mass", "range"), **options):
    return run(Program(command, **options), {"a": (0, 1)}, objectives=objectives, max_evals=2, seed=1, backend="inline")


def test_a_study_goes_on_with_asynchronous_workers_and_its_log(capsys, local_ray):
    Path("wing.toml").write_text(STUDY)
    first = json.loads(command(capsys, "wing.toml", "--json"))
    later = json.loads(command(capsys, "wing.toml", "--json", "--max-evals", "16", "--workers", "2", "--asynchronous"))
    assert later["nfev"] == 16 == len(Path("wing.csv").read_text().splitlines()) - 1
    assert later["objectives"] == {"mass": "min", "range": "max"} and later["fun"] == [later["picked"]["a"]] * 2
    assert {row["mass"] for row in first["front"]} < {row["mass"] for row in later["front"]}
    words = ["--known", "wing.csv", "--checkpoint", "new.ckpt", "--workers", "2", "--asynchronous", "--max-evals", "4"]
    masses = [row["mass"] for row in json.loads(command(capsys, "wing.toml", "--json", *words))["front"]]
    assert {row["mass"] for row in later["front"]} < {*masses} and len(masses) == len({*masses})


def test_a_missing_pattern_is_refused_before_any_evaluation(capsys):
    Path("wing.toml").write_text(STUDY.replace("range = 'range", "rang = 'range"))
    assert "objective 'range'. Is it 'rang'?" in " ".join(command(capsys, "wing.toml", code=1).split())
    assert not Path("wing.csv").exists()
    with pytest.raises(ValueError, match="pattern has no 'value'"):
        search(ECHO, None, pattern={"mass": r"mass = (\S+)"})


def test_json_and_named_groups_give_the_objectives():
    by_json = search(["echo", '{"mass": {{a}}, "range": 2}'])
    by_groups = search(["echo", "{{a}} 2"], pattern=r"(?P<mass>\S+) (?P<range>\S+)")
    assert by_json.fun.tolist() == by_groups.fun.tolist() == [by_json.params["a"], 2]
    for options in ({}, {"pattern": r"(\S+)"}):
        assert (single := search(["echo", "{{a}}"], "mass", **options)).fun == single.params["a"]
    with pytest.raises(ValueError, match="does not name the objectives"):
        search(["echo", "{{a}}"])


def test_an_objective_that_the_program_did_not_write_fails_its_point():
    result = search(ECHO, pattern={"mass": r"mass = (\S+)", "range": r"reach = (\S+)"}, keep_failed=0)
    assert result.failures == 2 and "wrote nothing for the pattern" in result.evaluations["error"][0].as_py()


def test_the_flag_prints_the_picked_design_and_strict_json(capsys):
    Path("wing_model.py").write_text(
        "def f(p): return {'{m}': p['a'], 'range': p['a'] ** 0.5, 'drag': float('inf')}\ndef never(p): return 1.0"
    )
    words = [
        "wing_model.py:f",
        "--bounds",
        "a=0:1",
        "--objectives",
        "{m},range:max",
        "--max-evals",
        "40",
        "--seed",
        "1",
    ]
    facts = json.loads(command(capsys, *words, "--json"), parse_constant=pytest.fail)
    assert facts["picked"] in facts["front"] and facts["picked"]["drag"] is None
    text = " ".join(command(capsys, *words).split())
    assert f"Front {len(facts['front'])} designs" in text and f"Picked {{m}} = {facts['fun'][0]:.8g}," in text
    assert f"picked {facts['picked']['id']} " in text and "id {m} (min) range (max)" in text
    empty = json.loads(command(capsys, *words, "--constraint", "wing_model.py:never", "--json", code=1))
    assert empty["front"] == [] and empty["picked"] is None
