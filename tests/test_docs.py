"""The manual's code runs and does what its pages say, and the reference leaves no public name out."""

import doctest
import importlib
import inspect
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
import yaml
from pages import PAGES, ROOT, Reader, blocks, can_run, has_outline

import mlcc_ray
from mlcc_ray import CheckpointError

PUBLIC = ("mlcc_ray", "mlcc_ray.layers", "mlcc_ray.rules", "mlcc_ray.problems")
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in (ROOT / "mlcc_ray").rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_every_page_with_code_is_followed_here():
    source = Path(__file__).read_text("utf-8")
    for page in PAGES:
        measures = "explanation" in page  # Its commands are the methods of its figures, and take hours.
        if any(language == "python" if measures else can_run(language, text) for language, text, _ in blocks(page)):
            assert f'follow("{page}")' in source


def test_an_output_may_differ_in_its_numbers_but_not_in_its_words():
    assert has_outline("Best value 1.5\nSeed 2\nEvaluations 7 in all", "Best value 3e-9\nEvaluations 8")
    assert not has_outline("Best value 1.5\nEvaluations 7", "Best error 1.5")
    assert not has_outline("Best value 1.5\nEvaluations 7", "Evaluations 7\nBest value 1.5")


def test_readme_finds_the_best_heat_sink_in_spite_of_failures():
    result = Reader().follow("README.md").names["result"]
    assert result.success and result.failures
    assert result.params == {"mm": pytest.approx(0.5, abs=0.005), "fins": 20, "metal": "aluminium"}


def test_tutorial_determines_the_spring_once_its_mass_is_fixed():
    found = Reader().follow("docs/tutorials/fit-a-model.md").names["result"].uncertainty
    assert not found.warnings and found.rounded("stiffness") == "60.43 ± 0.40"
    for name, truth in {"start": 20, "stiffness": 60, "friction": 0.9}.items():
        assert found.interval()[name][0] < truth < found.interval()[name][1]
    assert Path("fit.png").exists() and Path("residuals.png").exists()


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_tutorial_resumes_the_killed_simulator(local_ray):
    _, killed, resumed, _ = Reader().follow("docs/tutorials/tune-a-simulator.md").outputs
    assert 50 <= int(re.search(r"(\d+) of 150 evaluations", killed)[1]) < 150
    assert float(re.search(r"Best value +(\S+)", resumed)[1]) > 29
    assert len(Path("filter.csv").read_text().splitlines()) == 151
    assert Path("filter-progress.png").exists()


def test_tutorial_compares_the_layer_as_its_verdict_says(local_ray):
    Reader().follow("docs/tutorials/write-a-layer.md")
    rows = mlcc_ray.report("results").by_function.to_pylist()
    outcomes = {row["algorithm"]: row["reference_outcome"] for row in rows if row["function"] == 14}
    assert outcomes == {"shade+echo": None, "shade": "win", "scipy-de": "win", "pycma": "loss"}
    assert "includegraphics" in Path("paper.tex").read_text()
    assert Path("figure-convergence-bbob-d5.png").exists()


def test_guide_to_problems():
    reader = Reader().follow("docs/how-to/problems.md")
    assert reader.names["result"].params["gap"] == pytest.approx(0.3, abs=0.01)


def test_guide_to_fits():
    names = Reader().follow("docs/how-to/fits.md").names
    for other in (names["by_hand"], names["opt"].result()):
        assert other.x == pytest.approx(names["result"].x, rel=1e-4)
    assert "Correlations" in Path("decay.html").read_text("utf-8")


def test_guide_to_trade_offs():
    design = Reader().follow("docs/how-to/trade-offs.md").names["design"]
    assert 65 < design["mass"] <= 80
    assert design["mass"] * design["stress"] == pytest.approx(3140, rel=0.1)  # That holds on the exact front.
    assert Path("truss-front.png").exists() and "The trade-off" in Path("truss.html").read_text("utf-8")


def test_guide_to_costly_objectives(local_ray):
    reader = Reader().follow("docs/how-to/costly-objectives.md")
    assert any(output.startswith("[-4.5") for output in reader.outputs)
    assert "known" in reader.names["later"].evaluations["status"].to_pylist()
    with pytest.raises(CheckpointError):
        mlcc_ray.run(reader.names["simulate"], [(-5, 8)] * 3, max_evals=100, checkpoint="wing.ckpt")


def test_guide_to_ask_and_tell():
    names = Reader().follow("docs/how-to/ask-tell.md").names
    assert names["opt"].result().nfev == 200 and names["lab"].result().params["heat"] == 78
    assert names["study"].best_value < 0.01


def test_guide_from_scipy():
    assert Reader().follow("docs/how-to/scipy.md").names["result"].x == pytest.approx([1, 1, 1])


def test_guide_to_layers():
    names = Reader().follow("docs/how-to/layers.md").names
    assert names["result"].layers == ["l-srtde", "jso"] and names["result"].fun < 1e-3

    mix, values = mlcc_ray.MLCC([names["Screen"]()]), []
    for resumes in (False, True):
        opt = mlcc_ray.Optimizer([(-5, 5)] * 3, mix, max_evals=200, seed=1)
        while not opt.done:
            if resumes:
                opt.save("screen.ckpt")
                opt = mlcc_ray.Optimizer.load("screen.ckpt", mix)
            opt.tell([x @ x for x in opt.ask()])
        values.append(opt.result().fun)
    assert values[0] == values[1] < 0.1


def test_guides_to_sweeps_and_their_reports(local_ray):
    Reader().follow("docs/how-to/sweeps.md")
    assert set(mlcc_ray.load_results("mine")["algorithm"].to_pylist()) == {"shade", "random search"}
    outputs = Reader().follow("docs/how-to/reports.md").outputs
    assert "rival" in outputs[1] and "mlcc-si" in outputs[2]
    assert Path("report.html").exists() and Path("logs.zip").exists()


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_in_docstrings(module, request):
    if module.endswith(".sweep"):
        request.getfixturevalue("local_ray")
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed


@pytest.mark.parametrize("package", PUBLIC)
def test_every_public_name_has_a_docstring_and_a_place_in_the_reference(package):
    module = importlib.import_module(package)
    reference = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.md"))
    for name in module.__all__:
        if callable(found := getattr(module, name)):
            # A dataclass without a docstring is given its signature as one.
            assert found.__doc__ and not found.__doc__.startswith(f"{name}("), name
            assert re.search(rf"<!-- (exports {package}|docstring {package}\.{name}) ", reference), name


@pytest.mark.parametrize("name", sorted({*mlcc_ray.__all__} - {"__version__", "CheckpointError", "load_results"}))
def test_the_main_names_have_an_example(name):
    assert ">>> " in inspect.getdoc(getattr(mlcc_ray, name))


def test_the_citation_and_the_changelog_are_of_this_release():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == mlcc_ray.__version__
    assert f"\n## {mlcc_ray.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
