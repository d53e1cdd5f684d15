"""The layers of one run, as the coordinator addresses them."""

import contextlib
import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from mlcc_ray._support.state import is_built_in, note_start
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core import guards
from mlcc_ray.core.layer import Feedback, Layer, Proposal, Setup, View, label_of
from mlcc_ray.core.parts import fresh
from mlcc_ray.core.record import Record
from mlcc_ray.core.trial_attributes import TrialAttributes
from mlcc_ray.space.limits import Limits


class Seat:
    """Holds one layer, in this process or in an actor, and keeps both sides to the protocol.

    A user's layer gets copies of all arrays, as it would through Ray, and its trials are checked.
    """

    record: Record
    """In an actor, a copy that follows the run's."""

    def start(self, layer: Layer, setup: Setup, seed: np.random.SeedSequence) -> None:
        self.setup = setup
        self.trusted = is_built_in(layer)
        self.lesson: Feedback | None = None
        """Feedback at which ``learn`` raised. It gets one more try before the next proposal."""
        self.per_trial, self.nothing = TrialAttributes(), np.empty((0, len(setup.lower)))
        self.layer = fresh(layer)
        self.layer.setup, self.layer.rng = setup if self.trusted else guards.copied(setup), np.random.default_rng(seed)
        self.layer.start(self.layer.setup, self.layer.rng)
        note_start(self.layer)

    def propose(self, view: View, targets: Ints, news: tuple[Any, ...] | None = None) -> Floats | Proposal:
        if not len(targets):
            return self.nothing
        if news is not None:
            view.record = self._follow(*news)
        if self.lesson is not None:
            self._learn_again(self.lesson)
        before = None if view.awaited is None else dict(vars(self.layer))
        if self.trusted:
            proposal = self.layer.propose(view, targets)
        else:
            own = guards.copied(view)
            own.record = view.record if self.layer.reads_record else None
            proposal = self.layer.propose(own, targets.copy())
            proposal = guards.proposed(label_of(self.layer), proposal, self.setup, len(targets), len(view.order))
        if before is not None:
            self.per_trial.take(self.layer, before, len(proposal), view)
        return proposal

    def _follow(self, limits: Limits, first: int, capacity: int, rows: dict[str, Any]) -> Record:
        if not first:
            self.record = Record(rows["points"].shape[1], 0, limits, read=True)
        self.record.limits = limits
        self.record.update(first, capacity, rows)
        return self.record

    def learn(self, feedback: Feedback) -> None:
        if not self.trusted:
            lesson, feedback = feedback, guards.copied(feedback)
        if len(feedback.targets):
            try:
                if feedback.origins is not None:
                    vars(self.layer).update(
                        dict.fromkeys(self.layer.per_trial or ()) | self.per_trial.of(feedback.origins)
                    )
                self.layer.learn(feedback)
            except BaseException:
                self.lesson = feedback if self.trusted else lesson
                raise
        if feedback.survivors is not None:
            self.layer.keep(feedback.survivors)

    def _learn_again(self, lesson: Feedback) -> None:
        """If this fails too, the lesson is dropped, but the layer must still shrink."""
        try:
            self.lesson = None
            self.learn(lesson)
        except BaseException:
            if self.lesson is not None and lesson.survivors is not None:
                self.layer.keep(lesson.survivors)
            self.lesson = None
            raise

    def get_state(self) -> dict[str, Any]:
        lesson = None if self.lesson is None else dataclasses.asdict(self.lesson)
        return {"layer": self.layer.get_state(), "lesson": lesson, "notes": self.per_trial.by_generation}

    def set_state(self, state: dict[str, Any] | None) -> None:
        if state is None:
            return
        own = self.layer.rng
        self.layer.set_state(_with_generator(state["layer"], own))
        self.lesson = None if state["lesson"] is None else Feedback(**state["lesson"])
        self.per_trial.by_generation = state["notes"]

    def parameters(self, origins: Ints | None = None) -> tuple[Any, Any]:
        """The F and CR of the latest trials, for a trace; None where the layer has no such attribute."""
        if origins is not None:
            kept = self.per_trial.of(origins)
            return kept.get("F"), kept.get("CR")
        return getattr(self.layer, "F", None), getattr(self.layer, "CR", None)


def _with_generator(state: Any, own: np.random.Generator) -> Any:
    """``state`` with the layer's generator restored in place, as functions made in ``start`` may hold on to it."""
    saved = state.get("rng") if isinstance(state, dict) else None
    if not isinstance(saved, np.random.Generator) or type(saved.bit_generator) is not type(own.bit_generator):
        return state
    own.bit_generator.state = saved.bit_generator.state
    return copy.deepcopy(state, {id(saved): own})


class Team(Protocol):
    """One :class:`Seat` per layer, wherever they are. Arguments and results have one entry per seat."""

    def propose(self, view: View, targets: Sequence[Ints], readers: Sequence[bool]) -> list[Floats | Proposal]:
        """``readers`` says which layers need ``view.record``."""

    def learn(self, feedbacks: Sequence[Feedback]) -> None:
        """Deliver feedback, now or at the latest before the next request of either kind."""

    def call(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call any other method of the seats. This is rare, so it need not be fast."""


class InlineTeam:
    """All seats in this process."""

    def __init__(self, size: int) -> None:
        self.seats = [Seat() for _ in range(size)]

    def propose(self, view: View, targets: Sequence[Ints], readers: Sequence[bool]) -> list[Floats | Proposal]:
        return [seat.propose(view, targets[m]) for m, seat in enumerate(self.seats)]

    def learn(self, feedbacks: Sequence[Feedback]) -> None:
        for m, seat in enumerate(self.seats):
            try:
                seat.learn(feedbacks[m])
            except Exception:
                for other, feedback in zip(self.seats[m + 1 :], feedbacks[m + 1 :], strict=True):
                    with contextlib.suppress(Exception):  # It keeps its lesson, and raises again at its next turn.
                        other.learn(feedback)
                raise

    def call(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        return [getattr(seat, method)(*own) for seat, own in zip(self.seats, args, strict=True)]


class Relay:
    """Keeps the record up to date for seats in other processes: each gets only the rows that its copy lacks."""

    def __init__(self) -> None:
        self.arrays: object = None
        self.sent: dict[int, int] = {}

    def news(self, record: Record | None, seat: int) -> tuple[Any, ...] | None:
        """The last argument of `Seat.propose`."""
        if record is None:
            return None
        if record.arrays is not self.arrays:
            self.arrays, self.sent = record.arrays, {}
        first, self.sent[seat] = self.sent.get(seat, 0), record.size
        return record.limits, first, record.capacity, record.rows_from(first)
