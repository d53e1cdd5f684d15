"""The suites that other packages compute, against figures from outside those packages."""

import pickle
import sys

import numpy as np
import pygmo
import pytest
from scipy.spatial.distance import pdist

from mlcc_ray.problems import bbob, cec2006, cec2011, wrapped
from mlcc_ray.space.constraints import Constraints

# The organisers' best known values for g01 to g24.
BEST_OF_2006 = [
    -15, -0.803619, -1.000500, -30665.538672, 5126.496714, -6961.813876, 24.306209, -0.095825, 680.630057, 7049.248021,
    0.7499, -1, 0.053942, -47.764888, 961.715022, -1.905155, 8853.539675, -0.866025, 32.655593, 0.204979, 193.724510,
    236.430976, -400.0551, -5.508013,
]  # fmt: skip


@pytest.mark.parametrize("k", range(1, 25))
def test_cec2006_has_the_best_known_value_at_a_point_that_meets_its_constraints(k):
    problem, x = cec2006(k), pygmo.cec2006(k).best_known()
    assert problem(x) == problem.optimum == pytest.approx(BEST_OF_2006[k - 1], abs=1e-6)
    [constraint] = Constraints(problem.constraints, problem.dim).intervals
    assert (constraint.excess(x).sum() < 1e-11) == (k != 20)  # No feasible point of g20 is known.


def test_cec2006_has_the_constraints_of_its_definitions():
    [inequalities], [equality] = (Constraints(cec2006(k).constraints, 2).intervals for k in (6, 11))
    assert inequalities.excess(np.array([13.0, 5.0])).tolist() == [100 - 8**2, 0]
    assert [equality.excess(np.array([0.0, y]))[0] for y in (-0.5, 9e-5, 0.5)] == pytest.approx([0.4999, 0, 0.4999])


def test_bbob_has_the_published_optima_of_its_first_instances():
    assert [bbob(1, 5, instance).optimum for instance in (1, 2, 3)] == [79.48, 394.48, -247.11]


def test_cec2011_has_known_values_in_the_boxes_of_the_published_results():
    assert cec2011(1)([1, 5, -1.5, 4.8, 2, 4.9]) == 0
    catalyst = cec2011(3)
    assert catalyst(np.linspace(*catalyst.bounds[0], 301)[:, None]).min() == pytest.approx(1.15149e-5, rel=1e-4)
    assert cec2011(21).bounds[:2, 1].tolist() == [2300, 4.05]
    with pytest.raises(ValueError, match="cec2011:4 is not offered"):
        cec2011(4)


def test_cec2011_agrees_with_directgolib_and_with_the_energy_of_ten_atoms():
    six_generators = [434.390562362830, 181.320668922663, 257.924552759678, 139.724598374641, 165.856094826576]
    assert cec2011(13)([*six_generators, 96.2876227536128]) == pytest.approx(15447.4428525634, rel=1e-10)
    cluster = cec2011(2)
    x = np.random.default_rng(0).uniform(*cluster.bounds.T)
    distances = pdist(x.reshape(10, 3))
    assert cluster(x) == pytest.approx((distances**-12 - 2 * distances**-6).sum(), rel=1e-12)


@pytest.mark.parametrize("make", [lambda: bbob(21, 3, 7), lambda: cec2011(8), lambda: cec2006(7)])
def test_a_problem_pickles_and_gives_a_point_its_value_in_any_batch(make):
    problem = make()
    points = np.asfortranarray(np.random.default_rng(0).uniform(*problem.bounds.T, (4, problem.dim)))
    points[1] = np.nan
    points.flags.writeable = False
    values = pickle.loads(pickle.dumps(problem))(points)
    np.testing.assert_array_equal(values, [problem(x) for x in points])
    assert np.isnan(values).tolist() == [False, True, False, False]


def test_a_missing_package_is_named(monkeypatch):
    wrapped._coco.cache_clear()
    monkeypatch.setitem(sys.modules, "cocoex", None)
    with pytest.raises(ImportError, match="pip install coco-experiment"):
        bbob(1)
