import re
import warnings

import numpy as np
import pytest

from mlcc_ray import Real, run
from mlcc_ray.analysis.plots import PLOTS
from mlcc_ray.analysis.reading import read_run
from mlcc_ray.cli import main

BOUNDS = {"a": (0, 1), "b": Real(0.01, 1, log=True)}
AIMS = {"<b>$m_$": "min", "error": "max", "value": "min", "seconds": "min", "a": "min"}
CENTRES = np.random.default_rng(1).random((5, 2))


def search(count=2, bounds=BOUNDS, room=0.7, **options):
    aims = dict(list(AIMS.items())[:count])

    def func(p):
        if p["a"] > 0.9:
            raise ValueError("no mesh")
        values = ((CENTRES - [p["a"], p["b"]]) ** 2).sum(axis=1) * [1, -10, 100, 1, 1]
        return dict(zip(aims, values, strict=False)) | {"constraints": {"room": p["b"] - room}, "note": "steel"}

    options = {"max_evals": 120, "population_size": 12, "seed": 1, "backend": "inline", "on_error": "skip"} | options
    return run(func, bounds, algorithm="shade", objectives=aims, **options)


def status(capsys, path):
    with pytest.raises(SystemExit) as stop:
        main(["status", str(path)])
    assert not stop.value.code
    return " ".join(capsys.readouterr().out.split())


def assert_agrees(text, result, names):
    assert f"{result.front_size} designs, with a hypervolume of {result.hypervolume:.6g} " in text
    for name, value in zip(names, result.fun, strict=False):
        column = result.front[name].to_pylist()
        assert f"{name} {AIMS[name]} {min(column):.6g} {max(column):.6g} " in text and f"{name} = {value:.10g}" in text


@pytest.fixture
def plt():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    yield plt
    plt.close("all")


@pytest.mark.parametrize("count", [2, 5])
def test_status_of_a_log_and_of_a_checkpoint_agree_with_the_result(count, tmp_path, capsys):
    files = {"log": tmp_path / "run.csv", "checkpoint": tmp_path / "run.ckpt"}
    result = search(count, **files)
    for path in files.values():
        assert_agrees(text := status(capsys, path), result, list(AIMS)[:count])
        assert f"with id {result.pick()['id']}." in text and f"b {result.params['b']:.10g}" in text
        assert "note steel" in text and "constraints[room]" in text and f"{result.failures} ValueError: no mesh" in text


def test_the_page_of_a_front_keeps_names_as_text(tmp_path):
    search(log=tmp_path / "run.csv")
    with pytest.raises(SystemExit):
        main(["report", str(tmp_path / "run.csv"), "--save", str(tmp_path / "run.html")])
    page = (tmp_path / "run.html").read_text("utf-8")
    assert "The trade-off" in page and "&lt;b&gt;$m_$" in page and "<b>$" not in page


def test_the_plot_marks_the_design_that_pick_gives_for_the_same_limits(plt):
    result = search()
    limits = {"error": (result.fun[1] + 0.1, None)}
    picked = result.pick(**limits)
    (axes,) = result.plot("front", **limits).axes
    *_, front, star = (marks.get_offsets().tolist() for marks in axes.collections)
    assert picked != result.pick() and star == [[picked["<b>$m_$"], picked["error"]]]
    assert len(front) == result.front_size and axes.get_ylabel() == "error (max)"
    with pytest.raises(TypeError, match="Only the plot 'front'"):
        result.plot("progress", **limits)


def test_three_objectives_give_three_pairs_and_a_rising_hypervolume(plt):
    result = search(3)
    assert len(result.plot("front").axes) == 3
    for kind in ("progress", "history"):
        steps, volumes = result.plot(kind).axes[0].lines[0].get_data()
        assert steps[-1] == 120 and volumes[-1] == pytest.approx(result.hypervolume) and min(np.diff(volumes)) > -1e-9


def test_the_plots_of_an_empty_front_say_so_and_none_shows_a_plain_value(plt):
    from matplotlib.text import Text

    result = search(room=-1)
    for kind in ("front", "history", *PLOTS):
        texts = [text.get_text() for text in result.plot(kind).findobj(Text)]
        assert not {"value", "best value"} & {*texts}
        assert any("front is empty" in text for text in texts) == (kind in ("front", "history", "progress", "parallel"))


def test_one_name_makes_an_ordinary_run(tmp_path, capsys, plt):
    result = search(1, log=tmp_path / "run.csv")
    assert re.search(f"Minimising.* Best so far {result.fun:.10g},", status(capsys, tmp_path / "run.csv"))
    with pytest.raises(ValueError, match="one objective"):
        result.plot("front")


def test_a_tie_goes_to_the_same_design_in_x_and_in_pick():
    for seed in range(4):
        bounds, options = [(0, 1)], {"integrality": [True], "objectives": ["f", "g"], "seed": seed, "max_evals": 20}
        result = run(lambda x: {"f": x[0], "g": -x[0]}, bounds, algorithm="shade", **options)
        assert result.x[0] == result.pick()["x0"] == 0


@pytest.mark.parametrize("change", ["bounds", "tighter", "looser"])
def test_a_shared_log_has_the_front_of_todays_bounds_and_constraints(change, tmp_path, capsys):
    log = tmp_path / "run.csv"
    first = search(log=log, constraints=lambda p: p["a"] - 0.4, room=2)
    limit = {"bounds": 0.4, "tighter": 0.3, "looser": 0.8}[change]
    bounds = BOUNDS | {"a": (0, 0.3)} if change == "bounds" else BOUNDS
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*known rows are left out")
        result = search(log=log, known=log, constraints=lambda p: p["a"] - limit, room=2, bounds=bounds, max_evals=15)
    assert max(first.front["a"].to_pylist()) > 0.3
    assert_agrees(status(capsys, log), result, list(AIMS)[:2])
    assert read_run(str(log)).progress()[1][-1] == pytest.approx(result.hypervolume)
