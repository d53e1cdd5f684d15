"""Computing a fit's `Uncertainty` from the evaluations near its best point."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlcc_ray._support.text import listed
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.analysis.uncertainty import Uncertainty
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.snapshot import About
from mlcc_ray.layers.gauss_newton.final_jacobian import PROBES
from mlcc_ray.layers.gauss_newton.layer import MOST_VARIABLES
from mlcc_ray.layers.gauss_newton.model import ALL_LEVELS, ResidualModel, nearest, scales, steps_to
from mlcc_ray.layers.local.starts import movable_reals
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.space.box import make_space
from mlcc_ray.space.limits import misses, stated_limits
from mlcc_ray.space.names import Parameters, is_fixed

FARTHEST = 0.25
"""Points beyond this share of the scales are left out, as the model would take their misfit for noise."""
ROUNDING = 1e-9
"""No slope is known better than to this share of the largest."""
CLEAR = 3
"""An effect counts only if it is this many times its own error."""
TOO_ROUGH = 0.05
"""If the slopes' errors exceed this share of the largest slope, nothing can be said."""
INVOLVED = 0.02
"""A parameter is undetermined if it has at least this part in a combination that has no effect."""
BEYOND_RANGE = 10
"""It is also undetermined if its standard error is this many times the width of its bounds."""
ON_BOUND = 0.05
"""A parameter is on a bound, and a constraint is active, within this many standard errors."""
UNCONVERGED = 0.5
"""The fit has not converged if the slopes point to a minimum that is this many standard errors away."""
AS_GOOD, FAR = 4.0, 10.0
"""A rival is a point whose chi-square is at most the first higher, although it is the second many errors away."""
UNLIKELY = 4.0
"""Residuals are not noise if a statistic of theirs lies this many of its standard deviations off."""


def uncertainty_of(about: About, rows: Evaluated) -> Uncertainty:
    """``about`` and ``rows`` are those of a snapshot of a fit."""
    parameters = Parameters.from_description(about["parameters"])
    x = np.full(len(parameters), np.nan) if about["answer"] is None else np.array(about["answer"]["x"])
    covariance, freedom = np.full((len(x), len(x)), np.nan), math.inf
    with one_thread(), np.errstate(all="ignore"):
        try:
            local = _Linearised(about, parameters, x, rows)
            covariance[np.ix_(local.places, local.places)] = local.covariance_in_units()
            freedom, warnings = local.freedom, list(local.warnings())
        except (_Unknown, np.linalg.LinAlgError) as reason:
            warnings = [f"There are no standard errors: {reason}."]
    fixed = [is_fixed(kind) for kind in parameters.kinds.values()]
    covariance[fixed], covariance[:, fixed] = 0, 0
    log_scaled = frozenset(name for name, kind in parameters.kinds.items() if getattr(kind, "log", False))
    inactive = ~parameters.conditions.active(x)
    covariance[inactive], covariance[:, inactive], x[inactive] = np.nan, np.nan, np.nan
    return Uncertainty(dict(zip(parameters.kinds, x.tolist(), strict=True)), covariance, freedom, warnings, log_scaled)


class _Unknown(Exception):
    """Says why there are no errors."""


class _Linearised:
    """A fit near its answer. Vectors cover the real variables that are free, in the units of their ``scale``."""

    def __init__(self, about: About, parameters: Parameters, x: Floats, rows: Evaluated) -> None:
        if about["answer"] is None:
            raise _Unknown("no evaluation gave a value")
        self.about, self.parameters, self.x, self.rows = about, parameters, x, rows[~rows.failed]
        space, point = make_space(parameters.kinds), parameters.to_search(x[None])[0]
        box = np.column_stack([space.lower, space.upper])
        self.free = movable_reals(space.lower, space.upper, space.held(point))
        if not 0 < len(self.free) <= MOST_VARIABLES:
            raise _Unknown(f"they need from 1 to {MOST_VARIABLES} real parameters that are not fixed")
        self.places = np.searchsorted([own.start for own in parameters.columns], self.free)
        """The entries of ``x`` that the free variables stand for."""
        self.names = np.array(list(parameters.kinds), object)[self.places]
        self.point, self.scale = point, scales(point[self.free], *box[self.free].T)
        self.residuals, self.model = self._model()
        self.room = (box[self.free].T - point[self.free]) / self.scale
        """The steps to the lower and to the upper bounds."""
        self.squares, count = float(self.residuals @ self.residuals), len(self.residuals)
        self._split_directions()
        self.freedom = math.inf if about["fit"]["has_sigma"] else count - len(self.sizes)
        if self.freedom <= 0:
            raise _Unknown(f"{count} residuals cannot give both the parameters and the noise. Pass sigma to fit")
        self.variance = 1.0 if about["fit"]["has_sigma"] else self.squares / self.freedom
        self.covariance = self.variance * (self.directions / self.sizes**2) @ self.directions.T
        self.errors = np.sqrt(self.covariance.diagonal())
        self.undetermined = self.without_effect | (self.errors > BEYOND_RANGE * (self.room[1] - self.room[0]))

    def _model(self) -> tuple[Floats, ResidualModel]:
        """The residuals at the answer that are not missing, and a model of them.

        The latest points are as a rule the steps that a fit makes at its end. The nearest are added if they help.
        """
        rows = self.rows
        rows = rows[[] if rows.residuals is None else [own is not None for own in rows.residuals]]
        entries = self.parameters.from_search(rows.points)  # After a log's round trip, their last bits may differ.
        here = np.flatnonzero(np.isclose(entries, self.x, 1e-14, 0).all(axis=1))
        if not len(here):
            raise _Unknown("the residuals at the best point were not kept. A log keeps only few, so use the checkpoint")
        centre = np.mean([*rows.residuals[here if self.about["noisy"] else here[-1:]]], axis=0)
        self.point = rows.points[here[-1]]
        others, steps = steps_to(rows.points, self.point, self.free, self.scale)
        near = np.flatnonzero(np.linalg.norm(steps, axis=1) <= FARTHEST)
        if len(near) < len(self.free) + 2:
            raise _Unknown("too few evaluations lie near the best point. Let the run spend its whole budget")

        def modelled(own: Ints, shrink: Any = 1.0) -> ResidualModel:
            table = np.array([centre, *rows.residuals[others[own]]])
            return ResidualModel(steps[own] / shrink, table, np.empty((len(table), 0)), ALL_LEVELS)

        latest = near[-2 * len(self.free) - PROBES :]
        shrink = modelled(latest).balance()
        self.scale = self.scale * shrink
        models = [modelled(own, shrink) for own in (latest, np.union1d(latest, near[nearest(steps[near] / shrink)]))]
        return centre[~np.isnan(centre)], min(models, key=lambda model: model.curvature * model.least_known()[1][0])

    def _split_directions(self) -> None:
        """Keep the combinations of variables whose effect is clearly more than the error of the slopes."""
        model = self.model
        largest = np.linalg.norm(model.slopes, 2)
        blur = np.hstack([model.curvature * model.error_factor, ROUNDING * largest * np.eye(len(self.free))])
        if model.least_known()[1][0] > 1 or np.linalg.norm(blur, 2) > TOO_ROUGH * largest:
            if self.about["noisy"]:
                raise _Unknown("the model's own noise hides its slopes. Fix its random seed, and leave out noisy")
            raise _Unknown("the evaluations near the best point are too few or too rough. Give the run more of them")
        norms = np.linalg.norm(model.slopes, axis=1)
        matters = norms > CLEAR * np.linalg.norm(blur, axis=1)
        shares = np.where(matters, 1 / norms, 0.0)
        axes, sizes, _ = np.linalg.svd(model.slopes * shares[:, None])
        sizes, directions = np.append(sizes, np.zeros(len(axes) - len(sizes))), axes * shares[:, None]
        kept = (sizes > CLEAR * np.linalg.norm(directions.T @ blur, axis=1)) & (sizes > ROUNDING)
        self.directions, self.sizes = directions[:, kept], sizes[kept]
        """As columns, and by how much a step along each changes the residuals. These changes are orthogonal."""
        self.matters, self.tied = matters, abs(axes[:, ~kept] @ axes[:, ~kept].T) > INVOLVED**2
        self.without_effect: Bools = ~matters | self.tied.diagonal()

    def covariance_in_units(self) -> Floats:
        kinds = list(self.parameters.kinds.values())
        units = self.scale * [self.x[j] if getattr(kinds[j], "log", False) else 1.0 for j in self.places]
        covariance: Floats = self.covariance * units * units[:, None]
        covariance[self.undetermined], covariance[:, self.undetermined] = np.nan, np.nan
        covariance[self.undetermined, self.undetermined] = np.inf
        return covariance

    def warnings(self) -> Iterator[str]:
        yield from self._undetermined()
        on_bound = (abs(self.room).min(axis=0) <= ON_BOUND * self.errors) & ~self.undetermined
        for name in self.names[on_bound]:
            yield f"{name} lies on a bound, so the errors do not hold. Widen that bound, or fix the parameter."
        yield from (active := list(self._active_constraints()))
        if self.has_noise:
            if not active and self._distance_to_minimum(on_bound) > UNCONVERGED:
                yield "The fit has not converged, so the values may be off by more than their errors. Raise max_evals."
            else:
                yield from self._not_noise()
            yield from self._rival()
        kinds = self.parameters.kinds
        if held := [
            name for name in self.parameters.named(self.x) if name not in self.names and not is_fixed(kinds[name])
        ]:
            yield f"The errors hold only for this value of {listed(held)}."

    @functools.cached_property
    def has_noise(self) -> bool:
        """Whether there is more to the residuals than rounding, which is all that exact data leave."""
        return bool(self.about["fit"]["has_sigma"] or self.squares > (1e-7 * np.linalg.norm(self.model.slopes)) ** 2)

    def _undetermined(self) -> Iterator[str]:
        tied = self.tied & self.matters & self.matters[:, None]
        for group in dict.fromkeys(tuple(self.names[row]) for row in tied if row.sum() > 1):
            yield f"The data determine {listed(group)} only in combination. Fix one of them, or measure something more."
        if len(alone := self.names[self.undetermined & (tied.sum(axis=1) <= 1)]):
            yield f"The data do not determine {listed(alone)}: near the best point, the effect is too small."

    def _active_constraints(self) -> Iterator[str]:
        """A constraint counts as active if it is an equality, or a point very near the answer breaks it."""
        if self.rows.constraints is None:
            return
        steps = (self.rows.points - self.point)[:, self.free] / self.scale
        reach = np.maximum(ON_BOUND * self.errors, 1.01 * abs(self.model.steps[: 2 * len(self.free)]).max(axis=0))
        near = self.rows.constraints[(abs(steps) <= reach).all(axis=1)]
        broken: Any = (misses(near, *stated_limits(self.about["constraints"][: near.shape[1]], "stated")) > 0).any(
            axis=0
        )
        if names := [
            one["name"] for one, is_broken in zip(self.about["constraints"], broken, strict=False) if is_broken
        ]:
            yield f"The best point lies at the limit of {listed(names)}, which the errors take no account of."

    def _distance_to_minimum(self, on_bound: Bools) -> float:
        """The length of a Gauss-Newton step in standard errors. A variable on a bound stays there."""
        effects = (self.directions / self.sizes).T @ self.model.slopes
        if on_bound.any():
            slopes = self.model.slopes[~on_bound & ~self.undetermined]
            effects = np.linalg.qr(slopes.T)[0].T
        return float(np.linalg.norm(effects @ self.model.centre) / math.sqrt(self.variance))

    def _rival(self) -> Iterator[str]:
        rows = self.rows[self.rows.values <= self.squares + AS_GOOD * self.variance]
        if rows.constraints is not None:
            limits = stated_limits(self.about["constraints"][: rows.constraints.shape[1]], "met")
            rows = rows[~(misses(rows.constraints, *limits) > 0).any(axis=1)]
        steps = (rows.points - self.point)[:, self.free] / self.scale
        distances = np.where(self.undetermined, 0.0, abs(steps) / self.errors)
        if (far := distances.max(axis=1, initial=0.0) > FAR).any():
            row = np.flatnonzero(far)[rows.values[far].argmin()]
            other, order = self.parameters.from_search(rows.points[row]), (-distances[row]).argsort()[:3]
            where = ", ".join(
                f"{self.names[j]} = {other[self.places[j]]:.4g}" for j in order if distances[row, j] > FAR
            )
            yield f"A distant point fits as well, with {where}. The errors describe only the best point's own basin."

    def _not_noise(self) -> Iterator[str]:
        residuals, freedom = self.residuals, len(self.residuals) - len(self.sizes)
        curves = (one for one in self.about["fit"]["curves"] if one["x"] and one["residuals"])
        along_x = [np.array(one["residuals"])[np.argsort(one["x"], kind="stable")] for one in curves]
        if any(own[1:] @ own[:-1] * math.sqrt(len(own)) > UNLIKELY * (own @ own) for own in (residuals, *along_x)):
            yield (
                "Neighbouring residuals are alike, so they are not noise: the model misses a trend in the data. The "
                "errors are too small."
            )
        if self.about["fit"]["has_sigma"] and freedom > 0:
            ratio, spread = self.squares / freedom, math.sqrt(2 / (9 * freedom))
            if (ratio ** (1 / 3) - 1) / spread + spread > UNLIKELY:  # Wilson and Hilferty's form of chi-square.
                yield (
                    f"The residuals are {math.sqrt(ratio):.3g} times as large as sigma allows, so the errors are too "
                    "small. Either the model or sigma is wrong."
                )
