"""``keep_feasible``: moving a point that breaks such a constraint to one nearby that does not.

A move depends only on the seed, the point, its id and the points that the run already has. So nothing is stored, and a
resumed run makes the same moves.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from scipy.optimize import Bounds, minimize

from mlcc_ray._support.types import Floats
from mlcc_ray._support.warn import warn
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.settings import Settings, check_settings
from mlcc_ray.layers.local.starts import movable_reals
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.presets import resolve
from mlcc_ray.runtime.evaluator import Evaluator
from mlcc_ray.runtime.feasible import FeasibleOnly
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.space.constraints import Constraints

SAMPLES, ANCHORS = 256, 8
"""Of so many random points, so many that lie deepest in the feasible set become anchors."""
MOST_LISTED = 20_000
"""In a finite space of up to so many points, all are checked at the start."""
SEARCH_PER_VARIABLE, LONGEST_SEARCH = 2000, 50_000
"""The calls of the constraints after which the search for a first feasible point gives up."""
MOST_PROJECTED = 200
"""With more real variables than this, a projection takes too long."""
CLEARANCE = 1e-11
"""A projection aims inside each limit by this share of the constraint's usual size."""
TRIES = 100
"""If a move ends at a point that the run already has, a random walk of up to so many steps seeks a new one."""
DEPTH_POWER = 4
"""A move goes on past the limit by a uniform share to this power, so most moves end close to it."""


class Repair:
    """Finds *anchors*, which are feasible points, or raises an error. Its points are those of the search."""

    def __init__(self, constraints: Constraints, settings: Settings, skips_errors: bool) -> None:
        self.constraints, self.settings, self.skips_errors = constraints, settings, skips_errors
        self.space = space = settings.space
        self.lower, self.upper = space.search_box()
        self.widths = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        self.has_warned = False
        self.is_listed = space.count <= MOST_LISTED and space.count == len(points := space.listing())
        """Whether the anchors are all the feasible points that there are."""
        if not self.is_listed:
            points = space.uniform(self._generator(), SAMPLES)
            points = points if settings.x0 is None else np.vstack([points, settings.x0])
        excesses = [self._excesses(x) for x in space.decode(points)]
        sizes = np.ma.masked_invalid([abs(own) for own in excesses if len(own) == max(map(len, excesses))])
        self.scales = np.ma.masked_equal(np.ma.median(sizes, axis=0), 0).filled(1.0)
        """The usual size of each excess."""
        scores = np.array([*map(self._score, excesses)])
        if not self.is_listed and (scores <= 0).sum() < 2 * ANCHORS:
            found = self._search()
            points, scores = np.vstack([points, found]), np.append(scores, self._score_at(found))
        if scores.min() > 0:
            raise ValueError(self._nearest_miss(points[scores.argmin()]))
        order = scores.argsort(kind="stable")[: (scores <= 0).sum()]
        self.anchors = space.canonical(points[order if self.is_listed else order[:ANCHORS]])

    def counted(self, settings: Settings) -> Settings:
        """Settings whose space knows how many points are feasible, so that the run ends when it has had them all."""
        feasible = len(self.anchors) if self.is_listed else np.inf
        return dataclasses.replace(settings, space=dataclasses.replace(settings.space, feasible=feasible))

    def guard(self, loop: Loop) -> None:
        """Have the loop evaluate no point that breaks the constraints."""
        evaluator = FeasibleOnly(loop.evaluator, self._violations, lambda number, x: self._replace(loop, number, x))
        loop.evaluator = cast(Evaluator, evaluator)

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=(2, *key)))

    def _excesses(self, x: Floats) -> Floats:
        with contextlib.suppress(*[Exception] * self.skips_errors):
            return self.constraints.kept_excesses(x)
        return np.array([np.nan])

    def _violations(self, arrays: Floats) -> Floats:
        return np.array([self._excesses(x).max(initial=0.0) for x in arrays])

    def _score(self, excesses: Floats) -> float:
        """The total violation, or at a feasible point minus the distance to the nearest limit."""
        if np.isnan(excesses).any():
            return np.inf
        shares = excesses / self.scales
        return float(shares.clip(0).sum() if (excesses > 0).any() else shares.max(initial=-1e300))

    def _score_at(self, point: Floats) -> float:
        return self._score(self._excesses(self.space.decode(point)))

    def _search(self) -> Floats:
        """The point with the best score that L-SHADE finds. Once one is feasible, it goes on for as long again."""
        end = min(SEARCH_PER_VARIABLE * (1 + len(self.lower)), LONGEST_SEARCH)
        box = np.column_stack([self.lower, self.upper])
        run = Coordinator(check_settings(box, resolve("l-shade"), max_evals=end, seed=self.settings.seed))
        while run.nfev < end and len(ids := run.issue()):
            run.resolve(Evaluated(ids, np.array([*map(self._score_at, run.points(ids))]), np.zeros(len(ids))))
            end = min(end, 2 * run.nfev) if run.ledger.fun <= 0 else end
        return self.lower if (best := run.ledger.x) is None else best

    def _nearest_miss(self, point: Floats) -> str:
        x = self.space.decode(point)
        return (
            "No point was found that meets the constraints with keep_feasible=True, so the objective was not called. "
            f"The nearest miss is {self.space.params(x)}, where {self.constraints.broken(x)}. Check the limits and the "
            "bounds, or pass a feasible point as x0."
        )

    def _replace(self, loop: Loop, number: int, x: Floats) -> Floats:
        """Move a point that is out, and return its new array."""
        point = x if self.space.parameters is None else self.space.parameters.to_search(x[None])[0]
        for candidates in self._candidates(point, self._generator(number)):
            if (taken := loop.call("move", number, candidates, False)) is not None:
                return self.space.decode(taken)
        if not self.has_warned:
            self.has_warned = True
            warn("Under keep_feasible, no new feasible point was found, so some are evaluated again. Lower max_evals.")
        return self.space.decode(loop.call("move", number, candidates[:1], True))

    def _candidates(self, point: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Groups of canonical, feasible points, with the most fitting first."""
        if self.is_listed:
            shuffled = rng.permutation(self.anchors)  # On a grid, many are equally near.
            yield shuffled[self._distance(shuffled, point).argsort(kind="stable")]
            return
        whole = np.zeros(len(point)) if self.space.integers is None else self.space.integers
        for _ in range(TRIES):
            yield self.space.canonical((point := self._moved(point, rng))[None])
            j, step = rng.choice(self.space.free()), np.zeros(len(point))
            step[j] = rng.choice([-1, 1]) * max(self.widths[j] * 10 ** rng.uniform(-3, 0), whole[j])
            point = (point + step).clip(self.lower, self.upper)

    def _distance(self, points: Floats, point: Floats) -> Any:
        return np.sqrt((((points - point) / self.widths) ** 2).sum(axis=-1))

    def _moved(self, point: Floats, rng: np.random.Generator) -> Floats:
        """A feasible point near ``point``.

        It goes on past the limit by a random share of the move, or else far points would all end on the same corners.
        """
        near = self._projected(point)
        anchor = self.anchors[self._distance(self.anchors, near).argmin()]
        near = self._first_feasible(near, anchor)
        moved, left = self._distance(near, point), self._distance(near, anchor)
        deeper = near + rng.random() ** DEPTH_POWER * moved / (moved + left or 1) * (anchor - near)
        return deeper if self._score_at(deeper) <= 0 else near

    def _projected(self, point: Floats) -> Floats:
        """The nearest point that SLSQP finds by changing real variables, if that is better."""
        free = movable_reals(self.lower, self.upper, self.space.held(point))
        if not 0 < len(free) <= MOST_PROJECTED:
            return point

        def after(step: Floats) -> Floats:
            moved = point.copy()
            moved[free] += np.nan_to_num(step) * self.widths[free]
            return moved.clip(self.lower, self.upper)

        def room(step: Floats) -> Floats:
            return np.nan_to_num(-self._excesses(self.space.decode(after(step))) / self.scales - CLEARANCE, nan=-1.0)

        box = Bounds(*(((end - point) / self.widths)[free] for end in (self.lower, self.upper)))
        options = {"maxiter": 20, "ftol": CLEARANCE / 10}
        given = {"bounds": box, "constraints": {"type": "ineq", "fun": room}, "options": options}
        with one_thread(), np.errstate(all="ignore"):
            step = minimize(lambda s: (s @ s / 2, s), np.zeros(len(free)), method="SLSQP", jac=True, **given).x
        return min(point, after(step), key=self._score_at)

    def _first_feasible(self, point: Floats, anchor: Floats) -> Floats:
        """A feasible point on the line to ``anchor``, found by growing steps and then by bisection."""
        outside, inside, found = 0.0, 1.0, anchor
        for share in (0.0, *8.0 ** np.arange(-12, 0), *[None] * 12):
            share = (outside + inside) / 2 if share is None else share
            if outside <= share < inside:
                if self._score_at(tried := point + share * (anchor - point)) <= 0:
                    inside, found = share, tried
                else:
                    outside = share
        return found
