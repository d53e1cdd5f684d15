import re

import numpy as np
import pytest

from mlcc_ray import Integer, Real, fit, run
from mlcc_ray.cli import main

T = np.random.default_rng(0).permutation(np.linspace(0, 5, 30))
Y = 5 * np.exp(-0.7 * T) + np.random.default_rng(1).normal(0, 0.05, 30)
BOUNDS = {"a": (0, 100), "k": Real(1e-3, 100, log=True)}
QUICK = {"max_evals": 80, "seed": 1, "backend": "inline"}
MARKUP = r"$\bad$ <b>"


def decay(p, t=T):
    return p["a"] * np.exp(-p["k"] * t)


def texts(figure):
    figure.canvas.draw()
    return [one.get_text() for one in figure.findobj(lambda one: hasattr(one, "get_text"))]


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments)])
    assert not stop.value.code
    return " ".join(capsys.readouterr().out.split())


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_model_data_and_residuals_are_drawn_in_the_order_of_x_without_missing_values():
    y, order = np.where(np.arange(30) == 3, np.nan, Y), [row for row in T.argsort() if row != 3]
    result = fit(decay, y, BOUNDS, sigma=0.05, x=T, **QUICK)
    (axes,) = result.plot("fit").axes
    assert axes.lines[0].get_xydata() == pytest.approx(np.column_stack([T, Y])[order])
    assert axes.lines[-1].get_ydata() == pytest.approx(decay(result.params)[order])
    assert np.ptp(axes.collections[0].get_segments()[0][:, 1]) == pytest.approx(0.1)
    assert axes.get_xscale() == axes.get_yscale() == "linear"
    assert result.plot("residuals").axes[0].lines[-1].get_ydata() == pytest.approx(result.residuals[order])


@pytest.mark.parametrize("has_x", [True, False])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_table_has_a_panel_for_each_curve_and_decades_a_log_axis(turn, has_x):
    x = np.geomspace(1, 1e4, 9)
    table = np.array([x, -np.log(x)])
    result = fit(lambda p: turn(p[0] * table), turn(2 * table), [(0, 1)], x=x if has_x else None, **QUICK)
    panels = result.plot("fit").axes
    assert np.array([axes.lines[-1].get_ydata() for axes in panels]) == pytest.approx(result.x * table)
    assert [axes.get_yscale() for axes in panels] == ["log", "linear"]
    assert panels[0].get_xscale() == ("log" if has_x else "linear")


def test_many_residuals_are_sampled_and_only_the_checkpoint_has_their_errors(tmp_path, capsys):
    t, files = np.linspace(0, 5, 2000), {"log": tmp_path / "run.csv", "checkpoint": tmp_path / "run.ckpt"}
    y = decay({"a": 5, "k": 0.7}, t) + np.random.default_rng(0).normal(0, 0.1, 2000)
    result = fit(lambda p: decay(p, t), y, BOUNDS, **files, **QUICK)
    assert "A sample of 500 of the 2,000 points is drawn." in texts(result.plot("fit"))
    assert f"{result.uncertainty.correlation[0, 1]:.2f}" in texts(result.plot("correlations"))
    assert result.uncertainty.rounded("k") in command(capsys, "status", files["checkpoint"])
    assert "use the checkpoint" in command(capsys, "status", files["log"])


@pytest.mark.parametrize("name", ["run.csv", "run.parquet", "run.ckpt"])
def test_report_agrees_with_the_result_and_names_stay_text(name, tmp_path, capsys):
    file = {"checkpoint" if name.endswith("ckpt") else "log": tmp_path / name}
    result = fit(decay, Y, BOUNDS | {MARKUP: (0, 1), "n": Integer(0, 1)}, **file, **QUICK | {"max_evals": 200})
    text = command(capsys, "report", tmp_path / name, "--save", tmp_path / "run.html")
    assert result.uncertainty.undetermined == [MARKUP]
    for line in str(result.uncertainty).splitlines():
        assert " ".join(line.split()) in text
    page = (tmp_path / "run.html").read_text("utf-8")
    assert "<b>" not in page and re.search("(?s)The model and the measurements.*Residuals.*Correlations", page)
    assert {MARKUP, "?"} <= {*texts(result.plot("correlations"))}


def test_a_plot_that_cannot_be_drawn_says_why():
    result = run(lambda p: p[0] * T - Y, [(0, 5)], least_squares=True, **QUICK)
    assert result.plot("residuals").axes[0].lines[-1].get_ydata() == pytest.approx(result.residuals)
    assert "no measurements" in texts(result.plot("fit"))[0]
    assert "Fewer than two" in texts(result.plot("correlations"))[0]
    with pytest.raises(ValueError, match="not a fit"):
        run(lambda p: p[0], [(0, 5)], **QUICK).plot("residuals")
