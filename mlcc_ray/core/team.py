"""The layers of one run, as the coordinator addresses them."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from mlcc_ray._types import Floats, Ints
from mlcc_ray.core.layer import Challenge, Feedback, Layer, Setup, View, label_of
from mlcc_ray.core.parts import is_built_in

Message = TypeVar("Message", Setup, View, Feedback)


class Seat:
    """Holds one layer, in this process or in an actor, and keeps both sides to the protocol.

    A user's layer gets copies of all arrays, as it would through Ray, and its trials are checked.
    """

    def start(self, layer: Layer, setup: Setup, seed: np.random.SeedSequence) -> None:
        self.setup = setup
        self.trusted = is_built_in(layer)
        self.layer = copy.deepcopy(layer)
        self.layer.setup, self.layer.rng = _copied(setup), np.random.default_rng(seed)
        self.layer.start(self.layer.setup, self.layer.rng)

    def propose(self, view: View, targets: Ints) -> Floats | Challenge:
        if not len(targets):
            return np.empty((0, len(self.setup.lower)))
        if self.trusted:
            return self.layer.propose(view, targets)
        return self._checked(self.layer.propose(_copied(view), targets.copy()), len(targets))

    def learn(self, feedback: Feedback) -> None:
        if not self.trusted:
            feedback = _copied(feedback)
        if len(feedback.targets):
            self.layer.learn(feedback)
        if feedback.survivors is not None:
            self.layer.keep(feedback.survivors)

    def get_state(self) -> dict[str, Any]:
        return self.layer.get_state()

    def set_state(self, state: dict[str, Any]) -> None:
        self.layer.set_state(state)

    def parameters(self) -> tuple[Any, Any]:
        """The F and CR of the latest trials, for a trace; None where the layer has no such attribute."""
        return getattr(self.layer, "F", None), getattr(self.layer, "CR", None)

    def _checked(self, proposal: Any, count: int) -> Any:
        if isinstance(proposal, Challenge):  # From a user's subclass of a built-in layer.
            return Challenge(self._checked(proposal.points, count), proposal.rivals)
        dim = len(self.setup.lower)
        who = f"Layer {label_of(self.layer)!r}"
        wanted = f"propose must return an array of shape ({count}, {dim}), or several rows for each target."
        trials = np.asarray(proposal)
        if trials.dtype.kind not in "fiu":
            raise TypeError(f"{who} returned {type(proposal).__name__}; {wanted}")
        if trials.ndim != 2 or trials.shape[1] != dim or not len(trials) or len(trials) % count:
            raise ValueError(f"{who} returned shape {trials.shape}; {wanted}")
        if np.isnan(trials).any():
            raise ValueError(f"{who} proposed a point with a NaN coordinate; check its arithmetic.")
        return np.clip(np.ascontiguousarray(trials, dtype=float), self.setup.lower, self.setup.upper)


def _copied(message: Message) -> Message:
    values = (getattr(message, field.name) for field in dataclasses.fields(message))
    return type(message)(*(copy.copy(value) for value in values))


class Team(Protocol):
    """One :class:`Seat` per layer, wherever they are. Arguments and results have one entry per seat."""

    def propose(self, view: View, targets: Sequence[Ints]) -> list[Floats | Challenge]: ...

    def learn(self, feedbacks: Sequence[Feedback]) -> None:
        """Deliver feedback, now or at the latest before the next request of either kind."""

    def call(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call any other method of the seats. This is rare, so it need not be fast."""


class InlineTeam:
    """All seats in this process."""

    def __init__(self, size: int) -> None:
        self.seats = [Seat() for _ in range(size)]

    def propose(self, view: View, targets: Sequence[Ints]) -> list[Floats | Challenge]:
        return [seat.propose(view, targets[m]) for m, seat in enumerate(self.seats)]

    def learn(self, feedbacks: Sequence[Feedback]) -> None:
        for m, seat in enumerate(self.seats):
            seat.learn(feedbacks[m])

    def call(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        return [getattr(seat, method)(*own) for seat, own in zip(self.seats, args, strict=True)]
