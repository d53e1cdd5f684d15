"""The surrogate-assisted CMA-ES and its base class, called by hand."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from asktell import sphere

from mlcc_ray import Choice, Integer
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.layers.shared.gaussian_process import FIRST_VARIANCES
from mlcc_ray.layers.surrogate.boxed import BoxedCMAES
from mlcc_ray.layers.surrogate.layer import NOISE_LEARNING_RATE, SurrogateCMAES
from mlcc_ray.layers.surrogate.local_model import LocalModel
from mlcc_ray.space.box import make_space

pytestmark = pytest.mark.filterwarnings("error")


class Driver:
    """Runs one layer beside a population whose best member the layer's points can replace."""

    def __init__(self, layer, func, bounds=((-5, 5),) * 4, noisy=False):
        self.layer, self.func, self.space = layer, func, make_space(bounds)
        box, rng = self.space.search_box(), np.random.default_rng(0)
        layer.start(Setup(*box, 8, 500, self.space.integers, noisy=noisy, _canonical=self.space.rounded), rng)
        self.population = self.space.uniform(rng, 8)
        self.values = func(self.space.rounded(self.population))

    def propose(self):
        order, record = self.values.argsort(), SimpleNamespace(constraints=np.empty((0, 0)))
        view = View(self.population, self.values, order, order.argsort(), 1, 0.0, record=record)
        proposal = self.layer.propose(view, np.arange(8))
        return getattr(proposal, "points", proposal)

    def tell(self, points):
        values, best, none = self.func(self.space.rounded(points)), self.values.argmin(), np.empty(0)
        gains = np.maximum(self.values[best] - values, 0)
        targets = np.full(len(points), best)
        self.layer.learn(Feedback(targets, values, gains > 0, gains, *[none] * 5, points=points, objectives=values))
        if gains.any():
            self.population[best], self.values[best] = points[values.argmin()], values.min()
        return values

    def run(self, generations):
        """Return the size of each batch."""
        sizes = []
        while len(sizes) < generations and len(points := self.propose()):
            sizes.append(len(self.tell(points)))
        return sizes


def noise(deviation=1.0):
    rng = np.random.default_rng(1)
    return lambda points: rng.normal(0, deviation, len(points))


def test_samples_are_clipped_to_the_box_and_their_excess_is_in_deviations():
    layer = Driver(BoxedCMAES(), sphere, [(0, 4), (0, 8)]).layer
    layer.gaussian.mean, layer.gaussian.scales = np.array([2.0, 4]), np.array([1.0, 2])
    points, excess = layer._points_in_box(np.array([[1.0, -1], [5, 0], [-3, -4]]))
    assert points.tolist() == [[3, 2], [4, 4], [0, 0]]
    assert excess.tolist() == [0, 3**2 / 2, (1 + 2**2) / 2]


def test_a_sample_far_outside_the_box_ranks_last_whatever_its_value():
    assert BoxedCMAES._ranking(np.array([3.0, 0, 2, 1]), np.array([0, 5.0, 0, 0])).tolist() == [3, 2, 0, 1]


def test_a_late_point_counts_as_a_sample_of_the_current_distribution():
    driver = Driver(BoxedCMAES(), sphere)
    points, layer = driver.propose(), driver.layer
    layer.gaussian.mean, layer.gaussian.scales, layer.updates = np.ones(4), np.full(4, 10.0), 1
    assert layer._current_samples(SimpleNamespace(points=points, moved=None)) == pytest.approx((points - 1) / 10)


def test_a_model_that_predicts_well_shrinks_the_batches_and_saves_evaluations():
    modelled, plain = (Driver(SurrogateCMAES(model=model), lambda x: sphere(x - 1)) for model in (True, False))
    assert modelled.run(15)[-1] < 8
    assert plain.run(15) == [8] * 15
    assert modelled.values.min() < 1e-6 * plain.values.min()


def test_the_evaluated_samples_are_those_with_the_best_predictions():
    driver = Driver(SurrogateCMAES(width=4), lambda x: sphere(x - 1))
    driver.run(6)
    points, layer = driver.propose(), driver.layer
    others = layer._points_in_box(layer.unevaluated)[0]
    assert len(others) > 8
    assert driver.func(points).max() < np.median(driver.func(others))


def test_the_distribution_follows_a_minimiser_that_is_the_best_point_so_far():
    driver = Driver(SurrogateCMAES(), lambda x: sphere(x - 1))
    driver.run(8)
    assert driver.layer.gaussian.mean == pytest.approx(np.ones(4), abs=0.05)


def test_a_model_that_predicts_nothing_leaves_whole_generations_and_the_search_stops():
    driver = Driver(SurrogateCMAES(), noise())
    sizes = driver.run(500)
    assert max(sizes) >= 8
    assert len(sizes) < 500


@pytest.mark.parametrize("func", [lambda x: np.ones(len(x)), lambda x: 1 + 1e-15 * np.sign(x[:, 0])])
def test_it_stops_within_a_few_generations_if_the_values_differ_by_rounding_alone(func):
    assert len(Driver(SurrogateCMAES(model=False), func).run(50)) < 10


def test_it_contracts_around_a_start_until_a_sample_is_better():
    driver = Driver(SurrogateCMAES(model=False, near=0.1), lambda x: sphere(x - 1))
    driver.population[:], driver.values[:] = 1.001, 4e-6
    driver.run(3)
    assert driver.layer.contracting
    assert driver.layer.gaussian.mean.tolist() == [1.001] * 4
    driver.run(15)
    assert not driver.layer.contracting
    assert driver.values.min() < 4e-6


def test_the_noise_share_moves_towards_the_ratio_of_the_variances():
    layer = Driver(SurrogateCMAES(), sphere, noisy=True).layer
    layer._update_noise_share(np.array([0.0, 2, 4, np.inf]), np.array([1.0, 3]))
    assert layer.noise_share == pytest.approx(NOISE_LEARNING_RATE * 2 / 4)


def test_noise_enlarges_the_generations_and_keeps_the_distribution_wide():
    noisy, quiet = (
        Driver(SurrogateCMAES(model=False), lambda x, error=error: sphere(x) + error(x), noisy=True)
        for error in (noise(), noise(0.0))
    )
    assert noisy.run(60)[-1] > 2 * quiet.run(60)[-1]
    assert noisy.layer.gaussian.scales.min() > 0.1
    assert quiet.layer.gaussian.scales.max() < 0.01


def test_an_update_that_shrinks_the_distribution_under_noise_is_turned_into_a_widening():
    layer = Driver(SurrogateCMAES(), sphere, noisy=True).layer
    before = layer.gaussian.scales
    layer.noise_share, layer.gaussian.scales = 1.0, before / 10
    layer._counter_noise(before)
    assert (layer.gaussian.scales > before).all()


@pytest.mark.parametrize(("median", "stops"), [(1.0, False), (1e-12, True)])
def test_a_stagnating_search_widens_once_on_a_plateau_and_stops_in_mere_roughness(median, stops):
    layer = Driver(SurrogateCMAES(), sphere).layer
    layer.since_gain, layer.manager.log_error, layer.best_value, layer.first_median = 10**6, 10.0, 0.0, 1.0
    layer.gaussian.scales, scales = np.full(4, 1e-6), []
    for _ in range(2):
        layer._handle_stagnation(median)
        scales.append(layer.gaussian.scales[0])
    assert layer.stopped == stops
    assert (scales[0] == 1e-6) == stops
    assert scales[1] == scales[0]


def test_the_model_is_trained_on_the_points_that_the_objective_saw():
    def func(points):
        return sphere(points[:, :2]) + points[:, 3:] @ [3, 1, 2, 0]

    bounds = {"x": (-5, 5), "y": (-5, 5), "fixed": (2, 2), "m": Choice(list("abcd"))}
    driver = Driver(SurrogateCMAES(), func, bounds)
    driver.run(3)
    driver.population[0], driver.values[0] = [0, 0, 2, 0.7, 0.6, 0.8, 0.9], 0.0  # Another layer has found this point.
    driver.run(3)
    manager = driver.layer.manager
    assert np.sort(manager.points[:, 2:]).tolist() == [[0, 0, 0, 1]] * len(manager.points)
    assert func(np.insert(manager.points, 2, 2, axis=1)) == pytest.approx(manager.values)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_layer_that_is_restored_before_every_call_proposes_the_same_points(noisy):
    def restore(driver):
        state, driver.layer = (
            copy.deepcopy(driver.layer.get_state()),
            Driver(SurrogateCMAES(), sphere, noisy=noisy).layer,
        )
        driver.layer.set_state(state)

    whole, restored = (Driver(SurrogateCMAES(), lambda x: abs(x - 1).sum(axis=1), noisy=noisy) for _ in range(2))
    for _ in range(20):
        restore(restored)
        points = whole.propose()
        np.testing.assert_array_equal(restored.propose(), points)
        restore(restored)
        whole.tell(points)
        restored.tell(points)


def test_forecasts_are_made_for_the_points_that_the_objective_will_see():
    driver = Driver(SurrogateCMAES(), lambda x: sphere(x - 1), {"x": (-5, 5), "y": (-5, 5), "n": Integer(-5, 5)})
    points, layer = driver.space.rounded(driver.propose()), driver.layer
    manager, sampled = layer.manager, layer.z.any(axis=1)
    model = LocalModel(manager.points, manager.values, layer.gaussian, np.array(FIRST_VARIANCES))
    assert layer.forecasts[sampled, 0] == pytest.approx(model.predict(points[sampled]))


def test_an_update_ranks_evaluated_and_predicted_samples_together_after_the_minimiser(monkeypatch):
    driver, updates = Driver(SurrogateCMAES(width=4), lambda x: 1000 + sphere(x - 1)), []
    driver.run(4)
    layer, gaussian = driver.layer, copy.deepcopy(driver.layer.gaussian)
    best_evaluated, count = (
        layer.arrived[layer.arrived[:, -1].argmin(), :4],
        len(layer.arrived) + len(layer.unevaluated),
    )
    monkeypatch.setattr(layer.gaussian, "update", updates.append)
    driver.propose()
    first, *ranked = updates[0].tolist()
    assert gaussian.mean + gaussian.steps(np.array(first)) == pytest.approx(layer.minimiser)
    assert len(ranked) == count
    assert ranked.index(best_evaluated.tolist()) < count / 4


@pytest.mark.parametrize(("winner_value", "injected"), [(-1.0, True), (1e9, False)])
def test_another_layers_winner_is_injected_if_it_beats_every_sample(winner_value, injected, monkeypatch):
    driver, updates = Driver(BoxedCMAES(), sphere), []
    points, gaussian = driver.propose(), driver.layer.gaussian
    monkeypatch.setattr(gaussian, "update", updates.append)
    winners = {"winners": (gaussian.mean + 0.1 * gaussian.scales)[None], "winner_values": np.array([winner_value])}
    driver.layer.learn(SimpleNamespace(points=points, values=sphere(points), moved=None, **winners))
    assert len(updates[0]) == 8 + injected
    assert np.allclose(updates[0][0], 0.1) == injected
