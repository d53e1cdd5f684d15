"""The box, its integer variables and points that the user brings."""

import functools
import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.space.names import Parameters, cells, numbered
from mlcc_ray.space.parameters import MAX_BOUND, MAX_WHOLE, Choice, Integer, Parameter, Real

MAX_DIM = 100_000
MOST_LISTED = 2**23


@dataclass(frozen=True, eq=False)
class Space:
    """The box that is searched. The search treats an integer variable as a real one, rounded for evaluation.

    With named ``parameters``, its variables are their columns, and only `decode` leads to the user's arrays.
    """

    lower: Floats
    upper: Floats
    integers: Bools | None
    parameters: Parameters | None = None
    feasible: float | None = None
    """Under ``keep_feasible``, how many points may be evaluated; infinity if they were not counted."""

    @property
    def size(self) -> int:
        """The entries of the user's arrays."""
        return len(self.parameters or self.lower)

    def search_box(self) -> tuple[Floats, Floats]:
        """The box that layers see. Each whole value of an integer variable gets an equal stretch of it."""
        if self.integers is None:
            return self.lower.copy(), self.upper.copy()
        return (
            np.where(self.integers, np.ceil(self.lower) - 0.5, self.lower),
            np.where(self.integers, np.floor(self.upper) + 0.5, self.upper),
        )

    def free(self) -> Ints:
        """The variables that can take more than one value."""
        lower, upper = self.search_box()
        return np.flatnonzero(upper - lower > (0 if self.integers is None else self.integers))

    @functools.cached_property
    def choices(self) -> list[slice]:
        """The columns of each choice that has one per option. Rounded, one of them is 1 and the others are 0."""
        return [] if self.parameters is None else [own for own in self.parameters.columns if own.stop - own.start > 1]

    @functools.cached_property
    def discrete(self) -> Bools | None:
        """The variables that have no gradient: the integers, and the logarithms of whole numbers. None if none is."""
        if self.parameters is None or not self._log_scales(Integer):
            return self.integers
        discrete = self.parameters.box()[1]
        discrete[[own.start for own, _ in self._log_scales(Integer)]] = True
        return discrete

    def _sizes(self) -> Floats:
        """How many values each variable without a name can take."""
        lower, upper = self.search_box()
        whole = False if self.integers is None else self.integers
        return np.where(whole, upper - lower, np.where(lower < upper, np.inf, 1.0))

    @functools.cached_property
    def count(self) -> float:
        """How many different points there are; infinity if any real variable is free."""
        with np.errstate(over="ignore"):
            return float(self._sizes().prod()) if self.parameters is None else self.parameters.count()

    def listing(self) -> Floats:
        """Every point, or none if they are too many to hold."""
        if self.count * len(self.lower) > MOST_LISTED:
            return np.empty((0, len(self.lower)))
        if self.parameters is not None:
            return self.parameters.listing()
        first = self.lower if self.integers is None else np.where(self.integers, np.ceil(self.lower) + 0.0, self.lower)
        points, rest, sizes = np.tile(first, (int(self.count), 1)), np.arange(int(self.count)), self._sizes()
        for j in np.flatnonzero(sizes > 1):
            rest, steps = np.divmod(rest, int(sizes[j]))
            points[:, j] += steps
        return points

    def uniform(self, rng: np.random.Generator, count: int) -> Floats:
        """Random points of the search's box."""
        return uniform_points(rng, count, *self.search_box())

    def canonical(self, points: Floats, exact: bool = True) -> Floats:
        """The one form that all points have which the objective cannot tell apart. It may be ``points`` itself.

        It is `rounded`. If ``exact``, a real column on a log scale also becomes the logarithm of the value that the
        objective gets, which has fewer digits.
        """
        points = self.rounded(points)
        return _snapped(points, self._log_scales(Real)) if exact else points

    def _log_scales(self, of: type) -> list[tuple[slice, Parameter]]:
        return [(own, kind) for own, kind in self._logarithmic if isinstance(kind, of)]

    @functools.cached_property
    def _logarithmic(self) -> list[tuple[slice, Parameter]]:
        if self.parameters is None:
            return []
        pairs = zip(self.parameters.columns, self.parameters.kinds.values(), strict=True)
        return [(own, kind) for own, kind in pairs if getattr(kind, "log", False)]

    def rounded(self, points: Floats) -> Floats:
        """Points with whole integers and steps, one option of each choice, and defaults for inactive parameters."""
        points = self._whole(points)
        if self.parameters is None:
            return points
        points = _snapped(points, self._log_scales(Integer))
        return np.where(self._active(points), points, self._defaults) if self.parameters.conditions else points

    def active(self, points: Floats) -> Bools:
        """For each coordinate of the points, whether its parameter is active there."""
        if self.parameters is None or not self.parameters.conditions:
            return np.ones(points.shape, bool)
        return self._active(self._whole(points))

    def held(self, point: Floats) -> Bools:
        """The variables along which a small step from a point changes nothing: the discrete and the inactive ones."""
        return ~self.active(point) | (False if self.discrete is None else self.discrete)

    def _active(self, whole: Floats) -> Bools:
        assert self.parameters is not None
        widths = [own.stop - own.start for own in self.parameters.columns]
        return self.parameters.conditions.active(self.parameters.from_search(whole)).repeat(widths, axis=-1)

    @functools.cached_property
    def _defaults(self) -> Floats:
        assert self.parameters is not None
        return self.parameters.to_search(self.parameters.defaults[None])[0]

    def _whole(self, points: Floats) -> Floats:
        if self.integers is None:
            return points
        whole = np.clip(np.rint(points), np.ceil(self.lower), np.floor(self.upper)) + 0.0  # no -0.0
        rounded = np.where(self.integers, whole, points)
        for own in self.choices:
            np.atleast_2d(rounded)[:, own] = _largest(np.atleast_2d(points), own)
        return rounded

    def decode(self, points: Floats) -> Floats:
        """A copy of ``points`` as the user's arrays."""
        if self.parameters is not None:
            return self.parameters.from_search(self.rounded(points))
        return points.copy() if self.integers is None else self.rounded(points)

    def params(self, x: Floats, inactive: bool = False) -> dict[str, Any]:
        """One decoded point as a dict, which has the ``inactive`` parameters only if asked."""
        return numbered(x) if self.parameters is None else self.parameters.named(x, inactive)

    def describe(self) -> list[dict[str, Any]]:
        """A description for `Parameters` as tables need it: all variables have names, and options are cells."""
        if self.parameters is not None:
            pairs = zip(self.parameters.describe(), self.parameters.kinds.values(), strict=True)
            return [
                fields | {"options": [{"value": cell} for cell in cells(kind)]} if isinstance(kind, Choice) else fields
                for fields, kind in pairs
            ]
        whole = np.zeros(len(self.lower), bool) if self.integers is None else self.integers
        return [
            {"name": f"x{j}", "kind": "integer", "low": math.ceil(low), "high": math.floor(high)}
            if whole[j] and max(-low, high) <= MAX_WHOLE
            else {"name": f"x{j}", "kind": "real", "low": low, "high": high, "log": False}
            for j, (low, high) in enumerate(zip(self.lower.tolist(), self.upper.tolist(), strict=True))
        ]

    def given_point(self, where: str, given: Any) -> Floats:
        """Check one point, a dict as from `params` or an array as from `decode`, and return its canonical form."""
        parameters = self.parameters or Parameters.from_description(self.describe())
        return self.canonical(parameters.to_search(np.array([parameters.entries(where, given)], float)))[0] + 0.0

    def starting_points(self, x0: Any) -> Floats:
        """Check ``x0``, one point or many, and return it with one of the search's points a row."""
        if self.parameters is not None:
            return self.parameters.starting_points(x0)
        if isinstance(x0, Mapping):
            raise TypeError("x0 has names, but bounds has none. Make bounds a dict too, or x0 a list of numbers.")
        dim = len(self.lower)
        points = _numbers("x0", x0, f"one point of {dim} numbers, or several, one a row")
        if points.ndim > 2 or np.atleast_2d(points).shape[1] != dim or not points.size:
            raise ValueError(f"x0 has shape {points.shape}. Use ({dim},) for one point or (n, {dim}) for n.")
        rows = np.atleast_2d(points)
        for row, j in np.argwhere(~((self.lower <= rows) & (rows <= self.upper)))[:1]:
            raise ValueError(
                f"x0[{j if points.ndim < 2 else f'{row}, {j}'}]={rows[row, j]} lies outside "
                f"bounds[{j}]=({self.lower[j]}, {self.upper[j]}). Move the point or widen the bounds."
            )
        return rows


def uniform_points(rng: np.random.Generator, count: int, lower: Floats, upper: Floats) -> Floats:
    return np.minimum(lower + rng.random((count, len(lower))) * (upper - lower), upper)


def make_space(bounds: Any, integrality: Any = None) -> Space:
    if isinstance(bounds, Mapping):
        if integrality is not None:
            raise ValueError("integrality is for bounds without names. In a dict, use Integer(low, high).")
        parameters = Parameters(bounds)
        pairs, whole = parameters.box()
        _check_dim(len(pairs))
        return Space(pairs[:, 0].copy(), pairs[:, 1].copy(), whole if whole.any() else None, parameters)
    pairs = _pairs(bounds)
    lower, upper = pairs[:, 0].copy(), pairs[:, 1].copy()
    _refuse(pairs, ~np.isfinite(pairs).all(axis=1), "is not finite. Give every variable two finite limits")
    _refuse(pairs, (abs(pairs) > MAX_BOUND).any(axis=1), f"is beyond {MAX_BOUND:g}. Rescale that variable")
    _refuse(pairs, lower > upper, "is reversed. Put the lower limit first")
    if integrality is None:
        return Space(lower, upper, None)
    mask = _numbers("integrality", integrality, "True or False for each variable")
    if mask.shape not in {(), (1,), lower.shape} or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"integrality={_short(integrality)} must be True or False for each of the {len(lower)} variables."
        )
    integers = np.broadcast_to(mask, lower.shape).astype(bool)
    empty = integers & (np.ceil(lower) > np.floor(upper))
    _refuse(pairs, empty, "holds no whole number, but integrality asks for one. Widen it")
    return Space(lower, upper, integers if integers.any() else None)


def _snapped(points: Floats, scales: list[tuple[slice, Parameter]]) -> Floats:
    """Points in which these columns are the logarithms of the values that the objective gets."""
    if not scales:
        return points
    rows = np.array(points, ndmin=2)
    for own, kind in scales:
        rows[:, own] = kind._columns(kind._entries(rows[:, own]))
    return rows.reshape(points.shape)


def _largest(points: Floats, own: slice) -> Bools:
    """Marks the largest of these columns in each row.

    Clipping and rounding make ties common. The point's own bits settle them, so that no column is favoured.
    """
    largest = points[:, own] == points[:, own].max(axis=1, keepdims=True)
    for row in np.flatnonzero(largest.sum(axis=1) != 1):
        tied = np.flatnonzero(largest[row] | ~largest[row].any())
        lot = int.from_bytes(hashlib.blake2s(points[row].tobytes(), digest_size=4).digest())
        largest[row] = np.arange(largest.shape[1]) == tied[lot % len(tied)]
    return largest


def _pairs(bounds: Any) -> Floats:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        _check_dim(max(np.size(bounds.lb), np.size(bounds.ub)))
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    elif isinstance(bounds, zip | map):
        bounds = list(bounds)
    if isinstance(bounds, list | tuple) or (isinstance(bounds, np.ndarray) and bounds.ndim):
        _check_dim(len(bounds))
    if isinstance(bounds, list | tuple) and any(isinstance(one, Parameter) for one in bounds):
        raise TypeError("Real, Integer and Choice need names. Make bounds a dict, such as {'fins': Integer(2, 12)}.")
    wanted = "one (lower, upper) pair per variable, such as [(-5, 5)] * 3"
    pairs = _numbers("bounds", bounds, wanted)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(f"bounds={_short(bounds)} has shape {pairs.shape}. Use {wanted}.")
    return pairs


def _check_dim(dim: int) -> None:
    if dim > MAX_DIM:
        raise ValueError(f"bounds has {dim:,} variables, and the limit is {MAX_DIM:,}. Fix or group some.")


def _numbers(argument: str, value: Any, wanted: str) -> Floats:
    try:
        if np.iscomplexobj(value) or np.ma.is_masked(value):
            raise TypeError("it holds complex or masked numbers")
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{argument}={_short(value)} is not an array of numbers. Use {wanted}.") from error


def _refuse(pairs: Floats, faulty: Any, complaint: str) -> None:
    for index in np.flatnonzero(faulty)[:1]:
        raise ValueError(f"bounds[{index}]=({pairs[index, 0]}, {pairs[index, 1]}) {complaint}.")


def _short(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
