"""A CMA-ES that sets its own pace, and evaluates only the samples that a model cannot rank."""

import math
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Proposal, Setup, View
from mlcc_ray.layers.cmaes import FEWEST_SAMPLES
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.layers.surrogate.boxed import BoxedCMAES
from mlcc_ray.layers.surrogate.guide import Guide
from mlcc_ray.layers.surrogate.model import Model

MODEL_SPREAD = 0.14
"""The first deviation with a model, as a share of the box."""
ENLARGEMENT = 5
"""Of a generation that a trusted model ranks."""
WIDEN_AFTER, WIDENING = 4, 8
"""After so many generations without a gain or a useful model, the Gaussian widens once by this factor."""
ROUGHNESS = 3e-4
"""It settles instead if its samples differ by less than this share of all that it has gained."""
PULL = 0.7
"""How far the mean goes towards a trusted model's lowest point, if that has proved the best."""
NOISE_SHARE = 0.3
"""If noise makes up more of a generation's variance, the Gaussian widens and the generations grow."""
ROUNDING = 1e-13
"""Relative differences up to this mean nothing."""


@dataclass
class SurrogateCMAES(BoxedCMAES):
    """Proposes a generation of its own size whatever it is dealt, and nothing once it has settled.

    While the model's forecasts hold, a generation is several times as large, and only its most promising samples
    and the model's lowest point are evaluated. The model ranks the rest, as in lq-CMA-ES (Hansen 2019), and its
    curvature shapes the Gaussian. As the forecasts fail, this turns back into plain CMA-ES.
    Under noise it also evaluates its mean a few times a generation, to tell how much of the spread is noise.
    """

    _stored = """
        guide samples noise_share homing settled best stalled widened top flat sent spare arrived tip tip_value
        forecasts
    """
    reads_record = True
    per_trial = ("z", "excess", "drawn_at", "forecasts")

    model: bool = True
    """Use the model. Constraints rule it out."""
    size: int = 8
    """The samples in a generation without the model."""
    width: int = 1
    """The fewest points in a batch."""
    near: float = 0.0
    """If given, start at the best member with this share of the box, and close in until a sample is better."""
    recall: bool = False
    """Give the model the whole record, rather than this search's points alone."""

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.guide = Guide(len(self.free))
        self.samples = float(self.size)
        self.noise_share = 0.0
        """How much of a generation's variance has lately been noise."""
        self.homing = self.settled = False
        self.best, self.stalled = math.inf, 0
        """Its own lowest value, and its evaluations since then, or since one beat the best member."""
        self.widened = False
        self.top = math.inf
        """The median of the values that the model began with."""
        self.flat, self.sent = 0, 0
        """The latest generations in a row whose values told nothing apart, and the samples in the last batch."""
        self.spare = np.empty((0, len(self.free)))
        """The last generation's samples that the model is to rank."""
        self.arrived = np.empty((0, len(self.free) + 2))
        """The samples that have come back since the last update, each followed by its excess and its value."""
        self.tip, self.tip_value = np.empty(0), math.inf
        """The best of the model's lowest points among them."""

    def propose(self, view: View, targets: Ints) -> Proposal:
        if self.settled or not len(self.free):
            return Proposal(view.population[:0])
        leader = view.order[0]
        modelled = self.model and view.record is not None and not view.record.constraints.shape[1]
        with one_thread(), np.errstate(all="ignore"):
            if not self.placed:
                self._place(view)
            elif modelled and view.values[leader] < self.guide.values.min(initial=np.inf):
                self.guide.add(view.population[leader, self.free][None], view.values[leader, None])
            model = self.guide.fit(self.gaussian) if modelled else None
            if len(self.arrived) >= max(1, 0.75 * self.sent):
                self._update(view, model)
            points = self._generation(model)
        return Proposal(self._whole(points), np.full(len(points), leader))

    def learn(self, feedback: Feedback) -> None:
        assert feedback.points is not None and feedback.objectives is not None
        points, values, sampled = feedback.points[:, self.free], feedback.values, self.z.any(axis=1)
        with one_thread(), np.errstate(all="ignore"):
            rows = np.column_stack([self._whitened(feedback), self.excess, values])
            self.arrived = np.concatenate([self.arrived, rows[sampled]])
            if self.model and feedback.constraints is None:
                self.guide.add(self._rounded(points), values)
                self.guide.judge(self.forecasts[sampled], values[sampled], self.size)
            if self.setup.noisy:
                self._hear(feedback.objectives[sampled], feedback.objectives[~sampled])
        if not sampled.all() and values[~sampled].min() < self.tip_value and not self.setup.noisy:
            row = np.where(sampled, np.inf, values).argmin()
            self.tip, self.tip_value = points[row], float(values[row])
        lowest = float(feedback.objectives.min())
        self.stalled = 0 if lowest < self.best or feedback.gains.any() else self.stalled + len(values)
        self.best = min(self.best, lowest)
        if feedback.gains[sampled].any() or (self.setup.noisy and lowest < math.inf):
            self.homing = False

    def _place(self, view: View) -> None:
        gaussian, record = self.gaussian, view.record
        usable = view.order[: max(1, min(len(view.order) // 2, np.isfinite(view.values).sum()))]
        gaussian.mean = view.population[usable[: 1 if self.near else None]][:, self.free].mean(axis=0)
        spread = MODEL_SPREAD if self.model else 0.25
        if self.near:
            seen = float((view.population[usable][:, self.free] / gaussian.widths).std(axis=0).mean())
            spread, self.homing = min(max(seen, self.near), spread), seen <= self.near
        gaussian.scales = np.maximum(spread * gaussian.widths, gaussian.narrowest)
        if self.model:
            whole = self.recall and record is not None
            points, values = (record.points, record.values) if whole else (view.population, view.values)  # type: ignore[union-attr]
            self.guide.add(self._rounded(points[:, self.free]), values)
        self.placed = True

    def _generation(self, model: Model | None) -> Floats:
        gaussian, dim = self.gaussian, len(self.free)
        size, doubt = round(self.samples), 1.0 if model is None or self.noise_share > NOISE_SHARE else self.guide.doubt
        fewest = max(1, round(dim / 3) - 1, self.width - 1)
        self.sent = count = max(round(fewest + doubt * (size - fewest)), min(fewest, size))
        drawn = 2 * math.ceil(size * ENLARGEMENT ** (1 - doubt) / 2) if doubt < 1 else size
        z = self._samples(drawn) if doubt > 0.5 else self.rng.standard_normal((drawn, dim))
        points, excess = self._inside(z)
        order, forecasts, extra = np.arange(drawn), np.full((drawn, 5), np.nan), points[:0]
        if model is not None:
            forecasts = self.guide.forecast(model, self._rounded(points))
            order = forecasts[:, 0].argsort(kind="stable")
            if not self.setup.noisy:
                extra = self.guide.lowest_point(model, gaussian.mean, (self.lower, self.upper), self._rounded)
        if self.setup.noisy:
            extra = np.tile(gaussian.mean.clip(self.lower, self.upper), (max(2, count // 12), 1))
        sent, self.spare = order[:count], z[order[count:]]
        self.z, self.excess = np.vstack([z[sent], np.zeros_like(extra)]), np.append(excess[sent], np.zeros(len(extra)))
        self.forecasts = np.vstack([forecasts[sent], np.zeros((len(extra), 5))])
        self.drawn_at = np.full(len(self.z), self.updates)
        return np.vstack([points[sent], extra])

    def _update(self, view: View, model: Model | None) -> None:
        gaussian, leader = self.gaussian, view.order[0]
        z, excess, values = self.arrived[:, :-2], self.arrived[:, -2], self.arrived[:, -1]
        tip_value, self.tip_value, self.arrived = self.tip_value, math.inf, self.arrived[:0]
        self.updates += 1
        self._watch(values, view.values[leader])
        typical = float(np.sort(values)[len(values) // 2])
        if self.homing or (values.min() == math.inf and len(values) >= FEWEST_SAMPLES):
            if view.values[leader] < math.inf:
                gaussian.mean = view.population[leader, self.free].copy()
                gaussian.scales = np.maximum(gaussian.scales / 3, gaussian.narrowest)
            else:
                self.settled = True
            return
        if model is not None:
            points, more = self._inside(self.spare)
            values = np.append(model.warp(values), model.predict(self._rounded(points)))
            z, excess = np.vstack([z, self.spare]), np.append(excess, more)
        z = z[self._order(values, excess)]
        if model is not None and tip_value < math.inf and model.warp(np.array(tip_value)) < values.min():
            z = np.vstack([gaussian.whitened(self.tip - gaussian.mean), z])
        if len(z) < FEWEST_SAMPLES:
            return
        before = gaussian.scales.copy()
        gaussian.update(z)
        if self.noise_share > NOISE_SHARE:
            budget = self.setup.generations * self.setup.population_size
            self.samples = min(1.1 * self.samples, max(self.size, budget / 30))
            shrinkage = min(0.0, float(np.log(gaussian.scales / before).mean()))
            gaussian.scales = gaussian.scales * math.exp(0.3 * (min(self.noise_share, 1) - NOISE_SHARE) - shrinkage)
        elif model is not None and (trust := 1 - self.guide.doubt):
            if tip_value <= self.guide.values.min():
                gaussian.mean = gaussian.mean + PULL * trust * (self.tip - gaussian.mean)
            if gaussian.full and len(self.guide.values) > 2 * len(self.free):
                self.guide.shape(gaussian, model)
        if model is not None and not self.setup.noisy:
            self._get_unstuck(typical)

    def _get_unstuck(self, typical: float) -> None:
        """A model shrinks the Gaussian fast. Widen it on a plateau, and settle if only roughness is left."""
        gaussian, stuck = self.gaussian, self.stalled > WIDEN_AFTER * self.size
        if self.top == math.inf:
            self.top = float(np.median(self.guide.values))
        lost = stuck and self.guide.doubt > 0.8
        if lost and typical - self.best < ROUGHNESS * (self.top - self.best):
            self.settled = True
        elif lost and not self.widened:
            room = MODEL_SPREAD / (gaussian.scales / gaussian.widths).max()
            gaussian.scales, self.widened = gaussian.scales * min(max(room, 1.0), WIDENING), True
        self.widened &= stuck

    def _hear(self, samples: Floats, repeats: Floats) -> None:
        """Weigh the noise among repeats of the mean against the spread of a generation."""
        samples, repeats = samples[samples < np.inf], repeats[repeats < np.inf]
        if len(samples) > 1 and len(repeats) > 1 and (share := repeats.var(ddof=1) / samples.var(ddof=1)) >= 0:
            self.noise_share += 0.3 * (min(share, 2.0) - self.noise_share)

    def _watch(self, values: Floats, to_beat: float) -> None:
        """Settle when rounding is all that is left, far above the best member, or after long without a gain."""
        gaussian, lowest = self.gaussian, values.min()
        spread = max(values.max(), self.best) - min(lowest, self.best) if len(values) < 4 else values.max() - lowest
        flat = spread <= ROUNDING * abs(lowest) or (spread < 0.001 * (lowest - to_beat) < math.inf)
        self.flat = self.flat + len(values) if flat else 0
        patience = 100 * self.size if not self.model else 20 * (len(self.free) + self.size)
        tiny = (gaussian.scales <= np.maximum(1e-15 * abs(gaussian.mean), gaussian.narrowest)).all()
        self.settled = bool(tiny or self.flat > 2 * self.size or (self.stalled > patience and not self.setup.noisy))

    def _rounded(self, points: Floats) -> Floats:
        integers = self.setup.integers
        return points if integers is None else np.where(integers[self.free], np.rint(points), points)
