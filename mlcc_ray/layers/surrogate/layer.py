"""A CMA-ES that chooses its own generation size, and evaluates only the samples that a model cannot rank."""

import math
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Proposal, Setup, View
from mlcc_ray.layers.cmaes import FEWEST_SAMPLES
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.layers.surrogate.boxed import BoxedCMAES
from mlcc_ray.layers.surrogate.local_model import LocalModel
from mlcc_ray.layers.surrogate.manager import FORECAST_COLUMNS, ModelManager

# The start, and each generation.
FIRST_DEVIATION, FIRST_MODEL_DEVIATION = 0.25, 0.14
"""The first standard deviation without and with a model, as a share of the box."""
CONTRACTION = 3
"""While contracting around the best member, each generation divides the deviations by this."""
ENLARGEMENT = 5
"""A generation that a fully trusted model ranks is this many times the usual size."""
VARIABLES_PER_EVALUATION = 3
"""Such a generation evaluates one sample for every so many variables, counting the model's minimiser as one."""
MIRROR_ABOVE = 0.5
"""Samples come in mirrored pairs only if the distrust of the model exceeds this."""
QUORUM = 0.75
"""The distribution is updated once this share of a generation's evaluated samples has come back."""
MEAN_SHIFT = 0.7
"""The mean moves this share of the way to a fully trusted model's minimiser, if that is the best point so far."""
SHAPING_POINTS_PER_VARIABLE = 2
"""The model shapes the covariance once it has more than this many training points for each variable."""

# Noise.
SAMPLES_PER_REPEAT, FEWEST_REPEATS = 12, 2
"""The mean is evaluated once for every so many samples of a generation, and at least the second number of times."""
NOISE_LEARNING_RATE, MOST_NOISE_SHARE = 0.3, 2.0
"""One measurement has this weight in the moving average of the noise's share, and is clipped to the second number."""
TOLERATED_NOISE_SHARE = 0.3
"""If noise makes up more of a generation's variance, the distribution widens and the generations grow."""
NOISE_WIDENING = 0.3
"""The logarithm of the deviations then rises by this times the part of the noise's share that is not tolerated."""
GENERATION_GROWTH, FEWEST_GENERATIONS = 1.1, 30
"""Each generation is then larger by this factor, until the whole budget would hold only this many generations."""

# Stagnation and convergence.
STAGNATION_GENERATIONS, STAGNATION_DISTRUST = 4, 0.8
"""A search stagnates after this many generations without a gain, if the distrust of the model exceeds this."""
PLATEAU_WIDENING = 8
"""Its deviations then grow once by up to this factor, in case it is on a plateau."""
ROUGHNESS = 3e-4
"""It stops instead if its median sample lies above its best value by less than this share of all it has gained."""
SOLVED = 1e-16
"""If its latest values differ by less than this share, it goes on without the model, which has no more to save."""
ROUNDING = 1e-13
"""A generation is flat if its values differ by no more than this share of their size."""
NEGLIGIBLE_SPREAD = 0.001
"""It is also flat if they differ by less than this share of their distance above the best member."""
FLAT_GENERATIONS = 2
"""The search stops after more than this many flat generations in a row."""
PATIENCE, MODEL_PATIENCE = 100, 20
"""It stops after this many generations without a gain, or with a model after this many times D + size evaluations."""
RESOLUTION = 1e-15
"""It stops when every deviation is at most this share of the mean's coordinate."""


@dataclass
class SurrogateCMAES(BoxedCMAES):
    """Proposes a generation of its own size however many members it is dealt, and nothing once it has stopped.

    While the model's predictions hold, a generation is several times as large, and only its most promising samples
    and the model's minimiser are evaluated. The model ranks the rest, as in lq-CMA-ES (Hansen 2019), and its
    Hessian shapes the covariance. As the predictions fail, this turns back into plain CMA-ES.
    Under noise it also evaluates its mean a few times a generation, to tell how much of the variance is noise.
    """

    _stored = """
        manager generation_size noise_share contracting stopped best_value since_gain widened first_median flat_count
        batch_size unevaluated arrived minimiser minimiser_value forecasts modelling
    """
    reads_record = True
    per_trial = ("z", "excess", "drawn_at", "forecasts")

    model: bool = True
    """Use the model. It is never used under constraints."""
    size: int = 8
    """The number of samples in a generation without the model."""
    width: int = 1
    """The fewest points in a batch."""
    near: float = 0.0
    """If given, start at the best member with this share of the box, and contract until a sample is better."""
    recall: bool = False
    """Train the model on the whole record, rather than on this search's points alone."""

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.manager = ModelManager(len(self.free))
        self.modelling = self.model
        """Whether the model is still in use."""
        self.generation_size = float(self.size)
        """The number of samples in a generation without the model. It grows under noise."""
        self.noise_share = 0.0
        """A moving average of the share of a generation's variance that is noise."""
        self.contracting = False
        """Whether the distribution shrinks around the best member, because no sample has beaten that yet."""
        self.stopped = False
        self.best_value = math.inf
        """The lowest objective value among this layer's own points."""
        self.since_gain = 0
        """The evaluations since this layer last improved on ``best_value`` or on the best member."""
        self.widened = False
        """Whether the distribution has been widened during the present stagnation."""
        self.first_median = math.inf
        """The median of the training values at the first update with a model."""
        self.flat_count = 0
        """The number of samples in the latest unbroken run of flat generations."""
        self.batch_size = 0
        """How many samples of the last generation were proposed for evaluation."""
        self.unevaluated = np.empty((0, len(self.free)))
        """The other samples of the last generation, which the model is to rank."""
        self.arrived = np.empty((0, len(self.free) + 2))
        """The samples that have come back since the last update, each followed by its excess and its value."""
        self.minimiser, self.minimiser_value = np.empty(0), math.inf
        """The best of the model's minimisers that have come back since the last update, and its true value."""

    def propose(self, view: View, targets: Ints) -> Proposal:
        if self.stopped or not len(self.free):
            return Proposal(view.population[:0])
        best = view.order[0]
        modelled = self.modelling and view.record is not None and not view.record.constraints.shape[1]
        with one_thread(), np.errstate(all="ignore"):
            if not self.placed:
                self._place(view)
            elif modelled and view.values[best] < self.manager.values.min(initial=np.inf):
                self.manager.add(self._canonical(view.population[best, self.free][None]), view.values[best, None])
            model = self.manager.fit(self.gaussian) if modelled else None
            if len(self.arrived) >= max(1, QUORUM * self.batch_size):
                self._update(view, model)
            points = self._next_batch(model)
        return Proposal(self._with_fixed(points), np.full(len(points), best))

    def learn(self, feedback: Feedback) -> None:
        """Collect values for the next update. A row with z = 0 is the model's minimiser or a repeat of the mean."""
        assert feedback.points is not None and feedback.objectives is not None
        points, values, sampled = feedback.points[:, self.free], feedback.values, self.z.any(axis=1)
        with one_thread(), np.errstate(all="ignore"):
            rows = np.column_stack([self._current_samples(feedback), self.excess, values])
            self.arrived = np.concatenate([self.arrived, rows[sampled]])
            if self.modelling and feedback.constraints is None:
                self.manager.add(self._canonical(points), values)
                self.manager.update_error(self.forecasts[sampled], values[sampled], self.size)
            if self.setup.noisy:
                self._update_noise_share(feedback.objectives[sampled], feedback.objectives[~sampled])
        if not sampled.all() and values[~sampled].min() < self.minimiser_value and not self.setup.noisy:
            row = np.where(sampled, np.inf, values).argmin()
            self.minimiser, self.minimiser_value = points[row], float(values[row])
        lowest = float(feedback.objectives.min())
        self.since_gain = 0 if lowest < self.best_value or feedback.gains.any() else self.since_gain + len(values)
        self.best_value = min(self.best_value, lowest)
        if feedback.gains[sampled].any() or (self.setup.noisy and lowest < math.inf):
            self.contracting = False

    def _place(self, view: View) -> None:
        """Start the distribution from the population, and give the model its first training points."""
        gaussian, record = self.gaussian, view.record
        better = view.order[: max(1, min(len(view.order) // 2, np.isfinite(view.values).sum()))]
        gaussian.mean = view.population[better[: 1 if self.near else None]][:, self.free].mean(axis=0)
        deviation = FIRST_MODEL_DEVIATION if self.model else FIRST_DEVIATION
        if self.near:
            observed = float((view.population[better][:, self.free] / gaussian.widths).std(axis=0).mean())
            deviation, self.contracting = min(max(observed, self.near), deviation), observed <= self.near
        gaussian.scales = np.maximum(deviation * gaussian.widths, gaussian.narrowest)
        if self.model:
            points, values = view.population, view.values
            if self.recall and record is not None:
                points, values = record.points, record.values
            self.manager.add(self._canonical(points[:, self.free]), values)
        self.placed = True

    def _next_batch(self, model: LocalModel | None) -> Floats:
        """Draw a generation, and return the points to evaluate. The more the model is trusted, the fewer they are."""
        gaussian, dim, size = self.gaussian, len(self.free), round(self.generation_size)
        distrust = 1.0 if model is None or self.noise_share > TOLERATED_NOISE_SHARE else self.manager.distrust
        fewest = max(1, round(dim / VARIABLES_PER_EVALUATION) - 1, self.width - 1)
        self.batch_size = count = max(round(fewest + distrust * (size - fewest)), min(fewest, size))
        drawn = 2 * math.ceil(size * ENLARGEMENT ** (1 - distrust) / 2) if distrust < 1 else size
        z = self._samples(drawn) if distrust > MIRROR_ABOVE else self.rng.standard_normal((drawn, dim))
        points, excess = self._points_in_box(z)
        order, forecasts, extra = np.arange(drawn), np.full((drawn, FORECAST_COLUMNS), np.nan), points[:0]
        if model is not None:
            forecasts = self.manager.forecast(model, self._canonical(points))
            order = forecasts[:, 0].argsort(kind="stable")
            if not self.setup.noisy:
                extra = self.manager.new_minimiser(model, gaussian.mean, (self.lower, self.upper), self._canonical)
        if self.setup.noisy:
            repeats = max(FEWEST_REPEATS, count // SAMPLES_PER_REPEAT)
            extra = np.tile(gaussian.mean.clip(self.lower, self.upper), (repeats, 1))
        chosen, self.unevaluated = order[:count], z[order[count:]]
        self.z = np.vstack([z[chosen], np.zeros_like(extra)])
        self.excess = np.append(excess[chosen], np.zeros(len(extra)))
        self.forecasts = np.vstack([forecasts[chosen], np.zeros((len(extra), FORECAST_COLUMNS))])
        self.drawn_at = np.full(len(self.z), self.updates)
        return np.vstack([points[chosen], extra])

    def _update(self, view: View, model: LocalModel | None) -> None:
        """Update the distribution from the samples that have arrived and from those that the model ranks."""
        gaussian = self.gaussian
        z, excess, values = self.arrived[:, :-2], self.arrived[:, -2], self.arrived[:, -1]
        minimiser_value, self.minimiser_value, self.arrived = self.minimiser_value, math.inf, self.arrived[:0]
        self.updates += 1
        self._check_convergence(values, view.values[view.order[0]])
        if self.contracting or (values.min() == math.inf and len(values) >= FEWEST_SAMPLES):
            return self._contract(view)
        median = float(np.sort(values)[len(values) // 2])
        if model is not None:
            points, more_excess = self._points_in_box(self.unevaluated)
            values = np.append(model.transform(values), model.predict(self._canonical(points)))
            z, excess = np.vstack([z, self.unevaluated]), np.append(excess, more_excess)
        z = z[self._ranking(values, excess)]
        has_minimiser = minimiser_value < math.inf
        if model is not None and has_minimiser and model.transform(np.array(minimiser_value)) < values.min():
            z = np.vstack([gaussian.whitened(self.minimiser - gaussian.mean), z])
        if len(z) < FEWEST_SAMPLES:
            return
        scales_before = gaussian.scales.copy()
        gaussian.update(z)
        if self.noise_share > TOLERATED_NOISE_SHARE:
            self._counter_noise(scales_before)
        elif model is not None and (trust := 1 - self.manager.distrust):
            if minimiser_value <= self.manager.values.min():
                gaussian.mean = gaussian.mean + MEAN_SHIFT * trust * (self.minimiser - gaussian.mean)
            if gaussian.full and len(self.manager.values) > SHAPING_POINTS_PER_VARIABLE * len(self.free):
                self.manager.adapt_covariance(gaussian, model)
        if model is not None and not self.setup.noisy:
            self._handle_stagnation(median)
            if np.ptp(self.manager.values[-self.size :]) < SOLVED * (self.first_median - self.best_value):
                self.modelling = False

    def _contract(self, view: View) -> None:
        """Centre a narrower distribution on the best member, or stop if every member has failed."""
        gaussian, best = self.gaussian, view.order[0]
        if view.values[best] < math.inf:
            gaussian.mean = view.population[best, self.free].copy()
            gaussian.scales = np.maximum(gaussian.scales / CONTRACTION, gaussian.narrowest)
        else:
            self.stopped = True

    def _counter_noise(self, scales_before: Floats) -> None:
        """Enlarge the generations, undo any overall shrinkage of the last update, and widen the distribution."""
        gaussian, budget = self.gaussian, self.setup.generations * self.setup.population_size
        largest = max(self.size, budget / FEWEST_GENERATIONS)
        self.generation_size = min(GENERATION_GROWTH * self.generation_size, largest)
        shrinkage = min(0.0, float(np.log(gaussian.scales / scales_before).mean()))
        widening = NOISE_WIDENING * (min(self.noise_share, 1) - TOLERATED_NOISE_SHARE)
        gaussian.scales = gaussian.scales * math.exp(widening - shrinkage)

    def _handle_stagnation(self, median: float) -> None:
        """Widen the distribution on a plateau, where a model shrinks it too fast. Stop if only roughness is left."""
        gaussian, no_gain = self.gaussian, self.since_gain > STAGNATION_GENERATIONS * self.size
        if self.first_median == math.inf:
            self.first_median = float(np.median(self.manager.values))
        stagnating = no_gain and self.manager.distrust > STAGNATION_DISTRUST
        if stagnating and median - self.best_value < ROUGHNESS * (self.first_median - self.best_value):
            self.stopped = True
        elif stagnating and not self.widened:
            room = FIRST_MODEL_DEVIATION / (gaussian.scales / gaussian.widths).max()
            gaussian.scales, self.widened = gaussian.scales * min(max(room, 1.0), PLATEAU_WIDENING), True
        self.widened &= no_gain

    def _update_noise_share(self, samples: Floats, repeats: Floats) -> None:
        """Compare the variance of the values at repeats of the mean with that of a generation's values."""
        samples, repeats = samples[samples < np.inf], repeats[repeats < np.inf]
        if len(samples) > 1 and len(repeats) > 1 and (share := repeats.var(ddof=1) / samples.var(ddof=1)) >= 0:
            self.noise_share += NOISE_LEARNING_RATE * (min(share, MOST_NOISE_SHARE) - self.noise_share)

    def _check_convergence(self, values: Floats, best_member_value: float) -> None:
        """Stop if the distribution has collapsed, if the values stay flat, or after long without a gain."""
        gaussian, lowest = self.gaussian, values.min()
        if len(values) < FEWEST_SAMPLES:  # So few values could agree by chance, so the best one so far joins them.
            spread = max(values.max(), self.best_value) - min(lowest, self.best_value)
        else:
            spread = values.max() - lowest
        flat = spread <= ROUNDING * abs(lowest) or spread < NEGLIGIBLE_SPREAD * (lowest - best_member_value) < math.inf
        self.flat_count = self.flat_count + len(values) if flat else 0
        patience = MODEL_PATIENCE * (len(self.free) + self.size) if self.model else PATIENCE * self.size
        collapsed = (gaussian.scales <= np.maximum(RESOLUTION * abs(gaussian.mean), gaussian.narrowest)).all()
        out_of_patience = self.since_gain > patience and not self.setup.noisy
        self.stopped = bool(collapsed or self.flat_count > FLAT_GENERATIONS * self.size or out_of_patience)

    def _canonical(self, points: Floats) -> Floats:
        """Return points of the free variables as the objective sees them, which is how the model must see them."""
        whole = self._with_fixed(points)
        canonical = self.setup.canonical(whole)
        return points if canonical is whole else canonical.take(self.free, axis=1)
