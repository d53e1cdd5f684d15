import numpy as np
import pytest

import mlcc_ray
from mlcc_ray.experiments.sweeps.grid import Grid
from mlcc_ray.experiments.sweeps.plan import SweepPlan
from mlcc_ray.problems import Problem, bbob, cec2006


@pytest.fixture
def sweep(tmp_path):
    def call(suite=None, **options):
        return mlcc_ray.sweep("shade", suite, max_evals=200, out=tmp_path, backend="inline", **options).to_pylist()

    return call


@pytest.mark.parametrize(
    ("suite", "function", "expected"),
    [
        ("cec2014", 1, [(30, 300_000, 51)]),
        ("cec2022", 1, [(10, 200_000, 30), (20, 1_000_000, 30)]),
        ("bbob", 1, [(dim, 10_000 * dim, 15) for dim in (2, 3, 5, 10, 20)]),
        ("cec2011", 1, [(6, 150_000, 25)]),
        ("cec2006", 1, [(13, 500_000, 25)]),
    ],
)
def test_a_suite_brings_its_dimensions_budget_and_runs(suite, function, expected):
    plan = SweepPlan([Grid("shade", suite, function)])
    assert [(one.problem.dim, one.columns["max_evals"], one.runs) for one in plan.series] == expected


def test_each_run_on_bbob_has_its_instance_and_keeps_it(sweep):
    options = {"functions": 3, "dims": 2}
    assert [row["instance"] for row in sweep("bbob", instances=[6, 9], **options)] == [6, 9]
    rows = sweep("bbob", instances=[6, 9, 1], runs=4, **options)
    assert [row["instance"] for row in rows] == [6, 9, 1, 6]
    for row in rows:
        problem = bbob(3, 2, row["instance"])
        assert row["error"] == problem(row["x"]) - problem.optimum
    assert sweep(problems=bbob(3, 2, instance=6), runs=1) == rows[:1]
    with pytest.raises(ValueError, match=r"is on instance \d, not \d"):
        sweep("bbob", **options)


def test_a_constrained_row_replays_with_run(sweep):
    rows = sweep("cec2006", functions=[5, 24], runs=1)[::-1]
    assert rows[0]["violation"] > 0 == rows[1]["violation"]
    assert (rows[0]["checkpoint_errors"][-1], rows[0]["curve_evals"]) == (np.inf, [])
    for row in rows:
        problem = cec2006(row["function"])
        options = {"algorithm": "shade", "max_evals": 200, "seed": row["seed"], "backend": "inline"}
        again = mlcc_ray.run(problem.func, problem.bounds, constraints=problem.constraints, vectorized=True, **options)
        assert (row["x"], row["violation"]) == (again.x.tolist(), again.violation)


def test_an_own_problem_does_not_join_a_suite_by_its_name(sweep):
    [row] = sweep(problems=Problem(np.sum, [(0, 1)], name="bbob:3"), runs=1)
    assert (row["suite"], row["function"]) == ("bbob:3", 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"suite": "cec2006", "dims": 10}, "its own dimension"),
        ({"suite": "cec2022", "dims": 30}, "10 or 20"),
        ({"suite": "bbob", "dims": 100}, "from 2 to 40"),
        ({"suite": "bbob", "instances": 0}, "instances=0"),
        ({"suite": "cec2017", "instances": 2}, "no instances"),
        ({"suite": "cec2011", "functions": 23}, "from 1 to 22"),
    ],
)
def test_a_choice_that_the_suite_lacks_is_refused(sweep, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(**options)
