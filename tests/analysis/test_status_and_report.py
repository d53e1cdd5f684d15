import base64
import json
import math
import os
import re
import shutil
from pathlib import Path

import pytest
from log_support import BOUNDS, STUDY, strict, study, told

from mlcc_ray import Optimizer, run
from mlcc_ray.analysis.plots import PLOTS
from mlcc_ray.cli import main
from mlcc_ray.storage.log import Log


def command(capsys, *arguments, code=0):
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments)])
    out, err = capsys.readouterr()
    assert stop.value.code == code, err
    return " ".join((err if code else out).split())


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    options = STUDY | {"max_evals": 400, "backend": "inline", "on_error": "skip"}
    return run(strict, BOUNDS, log=folder / "run.csv", checkpoint=folder / "run.ckpt", **options), folder


@pytest.fixture
def plt():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    yield plt
    plt.close("all")


@pytest.mark.parametrize("name", ["run.csv", "run.ckpt"])
def test_status_gives_the_best_its_constraints_and_the_failures(night, name, capsys):
    result, folder = night
    text = command(capsys, "status", folder / name)
    assert f"400 of 400 evaluations, of which {result.failures} failed. Maximising with shade" in text
    assert "Finished." in text and f"{result.fun:.10g}, in the row" in text and "metal =ti" in text
    assert "fins 12 -2 to 12 on its upper bound" in text and "mass 6" in text
    assert re.search(r"constraints\[stress\] \S+ at most 0 (active|slack)", text)
    assert f'{result.failures} RuntimeError: =no mesh, "gap" is' in text


def test_status_tells_a_run_that_goes_on_from_one_that_is_gone(tmp_path, capsys):
    optimizer = study(log=tmp_path / "run.parquet")
    told(optimizer, batches=1)
    for trial in [optimizer.suggest() for _ in range(3)]:
        optimizer.observe(trial, math.nan)
    optimizer.save(tmp_path / "run.ckpt")
    for name in ("run.parquet", "run.ckpt"):
        assert re.search(r"15 of 90 evaluations.* Running, about .* left", command(capsys, "status", tmp_path / name))
    beside = tmp_path / "run.parquet.json"
    about = json.loads(beside.read_text())
    os.utime(tmp_path / "run.parquet", (1900, 1900))
    about["session"]["since"] = 1000  # Long before this process began: 15 evaluations in 15 minutes.
    beside.write_text(json.dumps(about))
    assert "Its process is gone. The rest would take about 75 min." in command(
        capsys, "status", tmp_path / "run.parquet"
    )


def test_status_opens_the_checkpoints_of_the_first_release(capsys):
    folder = Path(__file__).parents[1] / "storage" / "checkpoints_1"
    expected = json.loads((folder / "expected.json").read_text())
    for name in ("auto.group", "mlcc-si"):
        text = command(capsys, "status", folder / f"{name}.ckpt")
        assert f"{expected[name]['nfev']:,} of" in text and f"Best so far {expected[name]['fun']:.10g}." in text


def test_a_log_without_its_json_says_so(night, tmp_path, capsys):
    shutil.copy(night[1] / "run.csv", tmp_path)
    for name in ("status", "report"):
        assert "needs run.csv.json beside it" in command(capsys, name, tmp_path / "run.csv", code=1)


def test_the_page_has_every_plot_and_names_stay_text(tmp_path, capsys):
    name = "<b>$x_1$</b>"
    optimizer = Optimizer({name: (0, 1), "y": (0, 1)}, "jade", max_evals=30, seed=1, log=tmp_path / "run.csv")
    told(optimizer, lambda p: {"value": math.nan if p["y"] > 0.7 else p[name], "constraints": [-p["y"]], "<i>": "<u>"})
    command(capsys, "report", tmp_path / "run.csv", "--save", tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text()
    pictures = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)"', page)]
    assert len(pictures) == len(PLOTS) and "&lt;b&gt;$x_1$&lt;/b&gt;" in pictures[1]
    assert "&lt;b&gt;$x_1$" in page and not re.search("<[biu]>", page)


def test_the_plots_show_the_users_values_scales_and_options(night, plt):
    result = night[0]
    (line,) = result.plot("progress").axes[0].lines
    assert line.get_ydata()[-1] == result.fun and (line.get_ydata()[1:] >= line.get_ydata()[:-1]).all()
    gap, leak, _, metal = result.plot("parameters").axes
    assert (gap.get_xscale(), leak.get_xscale()) == ("linear", "log")
    assert [tick.get_text() for tick in metal.get_xticklabels()] == list(BOUNDS["metal"].options)
    assert gap.collections[-1].get_offsets().tolist() == [[result.params["gap"], result.fun]]
    telling = result.plot("failures").axes[1]
    heights = [bar.get_height() for bar in telling.containers[0]]
    assert (telling.get_xlabel(), heights) == ("gap", [0] * 8 + [100] * 2)
    assert "12, on its upper bound" in [text.get_text() for text in result.plot("bounds").axes[0].texts]
    with pytest.raises(ValueError, match="parallel"):
        result.plot("paralel")


def test_a_constraint_is_active_slack_or_violated(plt):
    known = [{"x0": x, "value": x, "constraints": {"far": x - 2, "near": 0.5 - x, "never": 1}} for x in (0, 0.501, 1)]
    optimizer = Optimizer([(0, 1)], "jade", known=known)
    titles = {axes.get_xlabel(): axes.get_title() for axes in optimizer.result().plot("constraints").axes}
    assert titles == {"constraints[far]": "slack", "constraints[near]": "active", "constraints[never]": "violated"}


@pytest.mark.parametrize("value", [None, math.nan, 1.0])
def test_every_plot_copes_with_next_to_nothing(value, plt):
    optimizer = Optimizer({"a": (0, 1), "fixed": (2, 2)}, "jade", seed=1)
    if value is not None:
        optimizer.observe(optimizer.suggest(), value)
    drawn = {kind for kind in PLOTS if optimizer.result().plot(kind).axes}
    wanted = {"progress", "parameters"} | ({"parallel", "bounds"} if value == 1 else {"failures"})
    assert drawn == (set() if value is None else wanted)


def test_the_command_line_takes_a_log_and_known_rows(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bowl.py").write_text("def f(x):\n    return x @ x\n")
    Path("known.csv").write_text("X0;X1;Value\n0,5;0;0,25\n")
    flags = ["--bounds=-5:5", "--dim", 2, "--max-evals", 20, "-a", "jade", "--seed", 1, "--backend", "inline"]
    command(capsys, "run", "bowl.py:f", *flags, "--log", "run.csv", "--known", "known.csv")
    assert Log(tmp_path / "run.csv").table()["status"].to_pylist() == ["known"] + ["ok"] * 20
    assert "and 1 known from before" in command(capsys, "status", "run.csv")
