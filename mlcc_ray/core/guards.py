"""Checks on what a user's layers and rules return. The kernels behind them check no index."""

import copy
import dataclasses
from typing import Any, TypeVar

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.values import reals
from mlcc_ray.core.layer import Proposal, Setup
from mlcc_ray.core.selection import Contest

Message = TypeVar("Message")


def copied(message: Message) -> Message:
    """A dataclass with copies of its arrays, as it would arrive through Ray."""
    values = (getattr(message, field.name) for field in dataclasses.fields(message))  # type: ignore[arg-type]
    return type(message)(*(value.copy("K") if isinstance(value, np.ndarray) else value for value in values))


def indices(what: str, given: Any, size: int, least: int = 0) -> Ints:
    array = np.asarray(given)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"{what} must be a flat array of whole numbers, not {array.dtype} of shape {array.shape}.")
    if array.size and not least <= array.min() <= array.max() < size:
        raise ValueError(f"{what} run from {array.min()} to {array.max()}. They must lie in {least} to {size - 1}.")
    return array.astype(np.int64)


def assigned(rule: object, returned: Any, layers: int, size: int) -> list[Ints]:
    who = f"{type(rule).__name__}.assign"
    if not hasattr(returned, "__len__") or len(returned) != layers:
        raise ValueError(f"{who} must return a list with an array of targets for each of the {layers} layers.")
    targets = [indices(f"The targets that {who} gave layer {m}", own, size) for m, own in enumerate(returned)]
    if not any(map(len, targets)):
        raise ValueError(f"{who} gave no layer a target.")
    return targets


def placed(rule: object, returned: Any, contest: Contest) -> tuple[Ints, Ints]:
    who = f"{type(rule).__name__}.place"
    wanted = f"{who} must return (trials, rows): the trials that survive, and a different row for each"
    if not hasattr(returned, "__len__") or len(returned) != 2:
        raise ValueError(f"{wanted}.")
    winners = indices(f"{wanted}. Its trials", returned[0], len(contest.targets))
    rows = indices(f"{wanted}. Its rows", returned[1], len(contest.best_trial))
    if not len(winners) == len(rows) == len(set(rows.tolist())):
        raise ValueError(f"{wanted}, not {len(winners)} trials and {len(set(rows.tolist()))} different rows.")
    return winners, rows


def proposed(label: str, returned: Any, setup: Setup, count: int, size: int) -> Floats | Proposal:
    """What layer ``label`` returned for ``count`` targets among ``size`` members, with its points in the box."""
    who, dim = f"Layer {label!r}", len(setup.lower)
    free = isinstance(returned, Proposal)
    given = returned.points if free else returned
    wanted = f"propose must return an array of shape ({count}, {dim}), several rows for each target, or a Proposal."
    wanted = f"a Proposal's points must have shape (n, {dim})." if free else wanted
    try:
        points = reals(given, booleans=False)
    except TypeError:
        raise TypeError(f"{who} returned {type(given).__name__}; {wanted}") from None
    if free and not points.size:
        return Proposal(np.empty((0, dim)))
    if points.ndim != 2 or points.shape[1] != dim or not len(points) or (not free and len(points) % count):
        raise ValueError(f"{who} returned shape {points.shape}; {wanted}")
    if np.isnan(points).any():
        raise ValueError(f"{who} proposed a point with a NaN coordinate; check its arithmetic.")
    points = np.clip(np.ascontiguousarray(points), setup.lower, setup.upper)
    if not free:
        return points
    proposal = copy.copy(returned)
    proposal.points = points
    for name, least in (("targets", -1), ("rivals", 0)):
        if (members := getattr(returned, name)) is not None:
            setattr(proposal, name, indices(f"The {name} of layer {label!r}", members, size, least))
            if len(members) != len(points):
                raise ValueError(f"{who} proposed {len(points)} points with {len(members)} {name}. Give one for each.")
    return proposal
