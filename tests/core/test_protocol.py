"""The record, free proposals and plans, and what happens when a user's part goes wrong."""

import dataclasses
import itertools
import threading
from pathlib import Path

import numpy as np
import pytest
from asktell import assert_same_result, drive, sphere
from scipy.interpolate import RBFInterpolator

import mlcc_ray
from mlcc_ray import MLCC, CheckpointError, Layer, Optimizer, layers, rules
from mlcc_ray.core import history
from mlcc_ray.core.team import Relay, Seat
from mlcc_ray.layers import JADE, JDE, SHADE, CoDE, Proposal
from mlcc_ray.storage.migrations import same_description

BOX = [(-5, 5)] * 3
SMALL = {"max_evals": 600, "population_size": 20, "seed": 0}


def value(x):
    return np.where(x[:, 0] > 4, np.nan, sphere(x))


def sides(x):
    return np.column_stack([x[:, 1] - 3, -1000 * x[:, 2]])


class Reader(Layer):
    """Proposes a varying number of points, some without a member to beat, that depend on the whole record."""

    reads_record = True

    def propose(self, view, targets):
        record, count = view.record, view.generation % 4
        centre = record.points[record.status == 0].mean(axis=0) + len(record.constraints.T) / 10
        return Proposal(centre + self.rng.normal(size=(count, 3)), [view.order[-1], -1, -1][:count])


def test_the_record_holds_every_evaluation_and_feedback_holds_a_layers_own():
    seen = {"feedback": []}

    class Spy(Reader):
        def propose(self, view, targets):
            seen["record"] = view.record
            return super().propose(view, targets)

        def learn(self, feedback):
            seen["feedback"].append(feedback)

    optimizer = Optimizer(BOX, MLCC([SHADE(), Spy()]), **SMALL, trace=True)
    points, record = np.concatenate(drive(optimizer, value, sides)), seen["record"]
    assert record.ids.tolist() == list(range(600))
    np.testing.assert_array_equal(record.points, points)
    np.testing.assert_array_equal(record.values, np.nan_to_num(value(points), nan=np.inf))
    np.testing.assert_array_equal(record.constraints, sides(points))
    np.testing.assert_array_equal(record.status == 1, points[:, 0] > 4)
    assert np.bincount(record.layers + 1).tolist() == [20, *optimizer.result().history["trials"].sum(axis=0)]
    with pytest.raises(ValueError, match="read-only"):
        record.values[0] = 0
    for feedback in seen["feedback"]:
        np.testing.assert_array_equal(feedback.objectives, np.nan_to_num(value(feedback.points), nan=np.inf))
        np.testing.assert_array_equal(feedback.constraints, sides(feedback.points))
        assert not feedback.accepted[feedback.targets < 0].any()
    assert {len(feedback.targets) for feedback in seen["feedback"]} == {1, 2, 3}


@pytest.fixture
def small_record(monkeypatch):
    monkeypatch.setattr("mlcc_ray.core.record.MOST_BYTES", 64 * 60)


def test_a_full_record_keeps_the_latest_rows_and_the_improvements_or_if_unread_the_first(small_record):
    read, unread = (Optimizer(BOX, MLCC(parts), **SMALL) for parts in ([SHADE(), Reader()], [SHADE()]))
    points = np.concatenate(drive(read))
    drive(unread)
    record = read._coordinator.ledger.record
    assert len(record) <= 64 and record.ids[-32:].tolist() == list(range(568, 600))
    np.testing.assert_array_equal(record.points, points[record.ids])
    assert record.values.min() == read.result().fun and record.ids[0] < 500
    assert unread._coordinator.ledger.record.ids.tolist() == list(range(64))


def test_a_seat_elsewhere_follows_the_record_and_is_sent_each_row_about_once(small_record):
    optimizer = Optimizer(BOX, MLCC([SHADE(), Reader()]), max_evals=600, population_size=5, seed=0)
    coordinator, relay, seat, sent = optimizer._coordinator, Relay(), Seat(), 0
    while drive(optimizer, value, sides, batches=1):
        news = relay.news(coordinator.ledger.record, 0)
        record, sent = seat._follow(*news), sent + len(news[-1]["ids"])
        for name, rows in coordinator.ledger.record.rows_from(0).items():
            np.testing.assert_array_equal(record.arrays[name][: len(record)], rows)
    assert sent < 3 * 600


def test_a_reader_gives_the_same_bits_on_actors_and_across_a_resume(local_ray, tmp_path):
    options = {"algorithm": MLCC([SHADE(), Reader()]), "constraints": lambda x: 1 - x[:2], "vectorized": True, **SMALL}
    whole = mlcc_ray.run(value, BOX, backend="inline", **options)
    options |= {"backend": "ray", "checkpoint": tmp_path / "run"}
    mlcc_ray.run(value, BOX, callback=lambda result: result.nfev > 200, **options)
    np.testing.assert_array_equal(mlcc_ray.run(value, BOX, **options).history, whole.history)


def test_when_no_layer_proposes_anything_a_new_search_spends_the_rest():
    class Brief(Layer):
        def propose(self, view, targets):
            return Proposal(view.population[: 3 if view.generation < 3 else 0] / 2)

    optimizer = Optimizer(BOX, MLCC([Brief()]), max_evals=70, population_size=20, seed=0)
    assert [len(batch) for batch in drive(optimizer)] == [20, 3, 3, 20, 3, 3, 18]


def test_a_plan_sees_the_run_and_its_state_is_resumed(tmp_path):
    class Zoom(rules.Restarts):
        def start(self, settings):
            super().start(settings)
            self.best = None

        def is_over(self, search):
            return search.generation == 3

        def advance(self, search, ledger):
            super().advance(search, ledger)
            self.best = ledger.x[None]

        def current(self):
            return dataclasses.replace(super().current(), points=self.best)

    mix = MLCC([SHADE()], restarts=Zoom())
    whole, paused = (Optimizer(BOX, mix, **SMALL) for _ in range(2))
    batches = drive(whole)
    earlier = np.concatenate(batches[:4])
    np.testing.assert_array_equal(batches[4][0], earlier[sphere(earlier).argmin()])
    drive(paused, batches=6)
    paused.save(tmp_path / "run")
    drive(paused := Optimizer.load(tmp_path / "run", mix))
    assert_same_result(whole.result(), paused.result())


class Flaky(Layer):
    """Its steps depend on every lesson."""

    failing = None

    def start(self, setup, rng):
        super().start(setup, rng)
        self.lessons, self.kept = 0, np.arange(setup.population_size)

    def propose(self, view, targets):
        assert len(self.kept) == len(view.order)
        return view.population[targets] * (0.9 - self.lessons / 100)

    def learn(self, feedback):
        if self.lessons == Flaky.failing:
            raise np.linalg.LinAlgError("singular")
        self.lessons += 1

    def keep(self, survivors):
        self.kept = self.kept[survivors]


@pytest.mark.parametrize("then", ["tell again", "ask", "load"])
def test_an_error_in_learn_loses_nothing(then, monkeypatch, tmp_path):
    mix = MLCC([Flaky(), SHADE()], sizing=rules.LinearShrink())
    whole, hit = (Optimizer(BOX, mix, **SMALL) for _ in range(2))
    batches = drive(whole)
    monkeypatch.setattr(Flaky, "failing", 2)
    with pytest.raises(np.linalg.LinAlgError):
        drive(hit)
    paid = sphere(np.concatenate(batches[:4]))
    assert (hit.result().nfev, hit.result().fun) == (len(paid), paid.min())
    monkeypatch.setattr(Flaky, "failing", None)
    if then == "tell again":
        hit.tell(sphere(batches[3]))
    elif then == "load":
        hit.save(tmp_path / "run")
        hit = Optimizer.load(tmp_path / "run", mix)
    drive(hit)
    assert_same_result(whole.result(), hit.result())


def test_a_run_whose_layer_fails_checkpoints_the_batch_just_paid_for(monkeypatch, tmp_path):
    calls = []
    options = {"algorithm": MLCC([Flaky()]), "backend": "inline", "checkpoint": tmp_path / "run", **SMALL}
    monkeypatch.setattr(Flaky, "failing", 2)

    def run():
        return mlcc_ray.run(lambda x: calls.append(1) or x @ x, BOX, **options)

    with pytest.raises(np.linalg.LinAlgError) as caught:
        run()
    assert (
        caught.value.partial_result.nfev == Optimizer.load(tmp_path / "run", options["algorithm"]).result().nfev == 80
    )
    assert len(calls) == 80


class Awkward(Layer):
    """Holds another layer that shares its generator, a function on that, a path, a lock, an alias and a slot."""

    __slots__ = ("count",)

    def __init__(self):
        self.inner, self.log = JDE(), Path("x.log")

    def start(self, setup, rng):
        super().start(setup, rng)
        self.inner.start(setup, rng)
        self.draw, self.lock, self.count = lambda shape: rng.normal(size=shape), threading.Lock(), 0
        self.step = self.same_step = np.full(3, 0.1)

    def propose(self, view, targets):
        self.count += 1
        self.same_step *= 0.9
        trials = self.inner.propose(view, targets)
        return trials + self.step * self.draw(trials.shape) / self.count

    def learn(self, feedback):
        self.inner.learn(feedback)


class Fitting(Layer):
    def start(self, setup, rng):
        super().start(setup, rng)
        self.model = None

    def propose(self, view, targets):
        if view.generation % 5 == 1:
            self.data = view.population, view.values
            self.model = RBFInterpolator(*self.data)
        return view.population[targets] + self.model(view.population[targets] / 2)[:, None] / 100


class Refitting(Fitting):
    def set_state(self, state):
        super().set_state(state)
        self.model = RBFInterpolator(*self.data)


@pytest.mark.parametrize("layer", [Awkward(), Refitting()])
def test_a_layer_resumes_to_the_same_points(layer, tmp_path):
    optimizer = Optimizer(BOX, MLCC([layer]), **SMALL)
    drive(optimizer, batches=3)
    optimizer.save(tmp_path / "run")
    resumed = Optimizer.load(tmp_path / "run", MLCC([layer]))
    np.testing.assert_array_equal(drive(resumed, batches=2), drive(optimizer, batches=2))


@pytest.mark.parametrize(
    ("state", "kind"), [(None, "RBFInterpolator"), (JDE(), "JDE"), (lambda: 1, "function"), (np.ma.ones(2), "Masked")]
)
def test_state_that_a_checkpoint_would_lose_is_refused_by_name(state, kind, tmp_path):
    class Late(Fitting):
        def learn(self, feedback):
            self.model = self.model if state is None else state

    optimizer = Optimizer(BOX, MLCC([Late()]), **SMALL)
    drive(optimizer, batches=2)
    with pytest.raises(CheckpointError, match=rf"layer\.model, a {kind}.*get_state and set_state"):
        optimizer.save(tmp_path / "run")


def test_options_of_any_type_tell_two_algorithms_apart_and_an_old_description_still_fits():
    @dataclasses.dataclass
    class Config:
        step: float

    class Configured(Reader):
        def __init__(self, config):
            self.config = config

    options = [Config(1), Config(2), Path("a"), Path("b"), {1}, {2}, lambda x: x, lambda x: -x]
    described = [MLCC([Configured(option)]).describe() for option in options]
    assert not any(same_description(*pair) for pair in itertools.permutations(described, 2))
    assert described[0] == MLCC([Configured(Config(1))]).describe()
    described[1]["layers"][0]["options"]["config"] = Config.__qualname__
    assert same_description(described[1], described[0])


PARTS = [getattr(module, name) for module in (layers, rules) for name in module.__all__]
OPTIONS = [
    (kind, field)
    for kind in PARTS
    if hasattr(kind, "describe") and dataclasses.is_dataclass(kind)
    for field in dataclasses.fields(kind)
    if field.init
]


def test_every_built_in_option_refuses_nonsense_whenever_it_is_set_and_keeps_its_declared_type():
    slots = {rules.Assignment: "assignment", rules.Survival: "survival", rules.FixedSize: "sizing"}
    slots |= {rules.Restarts: "restarts", rules.PerDimension: "population_size"}
    for kind, field in OPTIONS:
        with pytest.raises((TypeError, ValueError), match=field.name):
            kind(**{field.name: "no"})
        part = kind()
        slot = next((name for base, name in slots.items() if isinstance(part, base)), None)
        mix = MLCC([part]) if slot is None else MLCC([SHADE()], **{slot: part})
        setattr(part, field.name, "no")
        with pytest.raises((TypeError, ValueError), match=field.name):
            Optimizer(BOX, mix)
        if field.type in (int, int | None):
            assert type(getattr(kind(**{field.name: 5.0}), field.name)) is int


def rule(base, **methods):
    return type("Mine", (base,), methods)()


def proposing(make):
    return [rule(Layer, propose=lambda self, view, targets: make(view.population))]


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"assignment": rule(rules.Assignment, assign=lambda self, view: [view.ranks + 1])}, "1 to 20.*0 to 19"),
        ({"assignment": rule(rules.Assignment, assign=lambda self, view: view.ranks)}, "each of the 1 layers"),
        ({"assignment": rule(rules.Assignment, assign=lambda self, view: [view.ranks < 5])}, "whole numbers"),
        ({"assignment": rule(rules.Assignment, assign=lambda self, view: [[]])}, "no layer a target"),
        ({"survival": rule(rules.Survival, place=lambda self, c: (c.targets[c.champions], c.champions))}, "Its rows"),
        ({"survival": rule(rules.Survival, place=lambda self, c: ([0, 1], [3, 3]))}, "different row"),
        ({"sizing": rule(rules.FixedSize, size=lambda self, initial, progress: np.nan)}, "Mine.size"),
        ({"population_size": rule(rules.PerDimension, members=lambda self, dim: 20.5)}, "Mine.members"),
        ({"layers": proposing(lambda x: Proposal(x[:2], [0, 20]))}, "targets of layer 'mine'"),
        ({"layers": proposing(lambda x: Proposal(x[:2], [0]))}, "2 points with 1 targets"),
        ({"layers": proposing(lambda x: Proposal(x[:2], [0, 1], [0, -1]))}, "rivals of layer"),
        ({"layers": proposing(lambda x: Proposal(x[0]))}, r"shape \(n, 3\)"),
    ],
)
def test_a_slip_in_a_users_part_is_named_before_it_reaches_a_kernel(parts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        drive(Optimizer(BOX, MLCC(**{"layers": [CoDE()]} | parts), max_evals=400, seed=0))


def test_a_rule_that_scribbles_on_its_arguments_harms_nothing():
    class Scribbler(rules.Assignment):
        def assign(self, view):
            view.order[:], view.population[:] = 10**9, np.nan
            return [np.arange(len(view.order))]

    scribbled, plain = (Optimizer(BOX, MLCC([JADE()], **more), **SMALL) for more in ({"assignment": Scribbler()}, {}))
    np.testing.assert_array_equal(drive(scribbled), drive(plain))


def test_a_long_history_is_thinned_evenly_and_keeps_its_totals(monkeypatch, tmp_path):
    options = {"algorithm": "mlcc-si", "max_evals": 5000, "population_size": 20, "seed": 0}
    whole = mlcc_ray.run(sphere, BOX, vectorized=True, backend="inline", **options).history
    monkeypatch.setattr(history, "MOST_ROWS", 32)
    seen, options = [], options | {"vectorized": True, "backend": "inline", "checkpoint": tmp_path / "run"}
    mlcc_ray.run(sphere, BOX, callback=lambda result: result.nit == 101, **options)
    thin = mlcc_ray.run(sphere, BOX, callback=lambda result: seen.append(result.history.copy()), **options).history
    assert len(whole) > 200 and 16 < len(thin) <= 32
    np.testing.assert_array_equal(seen[-1], thin)
    np.testing.assert_array_equal(thin[["nfev", "best"]][:-1], whole[["nfev", "best"]][7::8][: len(thin) - 1])
    for name in ("trials", "wins"):
        np.testing.assert_array_equal(thin[name].sum(axis=0), whole[name].sum(axis=0))
