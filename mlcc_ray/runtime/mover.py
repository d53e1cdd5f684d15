"""Moving a run's coordinator and layers to their actors in mid-run, once their messages would not be noticed."""

import contextlib
import functools
import math
from pathlib import Path
from time import monotonic
from types import FunctionType
from typing import TYPE_CHECKING, Any, cast

from mlcc_ray._support import compiling
from mlcc_ray._support.content import digest
from mlcc_ray._support.state import Stateful, storable
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.summary import Summary
from mlcc_ray.core.team import InlineTeam
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.options import Options
from mlcc_ray.runtime.ray import session
from mlcc_ray.runtime.service import CoordinatorService

if TYPE_CHECKING:
    from mlcc_ray.runtime.ray.remote import RemoteService

STRETCH = 1.5
"""Seconds over which the pace of a run is judged."""
LEAST_LEFT = 3.0
"""A run that will end within this many seconds stays."""
UNNOTICED, TOO_MUCH = 0.03, 0.15
"""The shares of the time for messages below which a run leaves for its actors, and above which it comes back."""
TRIP_SECONDS, BYTES_PER_SECOND = 1e-4, 1e9
"""About what a message to an actor and its answer cost."""


class Pace:
    """What messages would cost a run, judged by its latest stretch without any compiling."""

    def __init__(self, settings: Settings, asynchronous: bool, compiling: compiling.Stopwatch) -> None:
        self.settings, self.asynchronous, self.compiling = settings, asynchronous, compiling
        self.since = self.queued = self.compiled = math.nan
        self.nit = self.nfev = self.reports = 0
        self.share = math.nan
        """Of the time, for messages."""
        self.seconds_per_point = math.nan

    def note(self, result: Summary) -> None:
        now, self.reports = monotonic(), self.reports + 1
        if self.compiled == self.compiling.seconds:
            if now - self.since < STRETCH:
                return
            seconds, generations, points = now - self.since, result.nit - self.nit, result.nfev - self.nfev
            trip = TRIP_SECONDS + 2 * result.population.nbytes / BYTES_PER_SECOND
            trips = self.reports + generations * len(result.layers) + (points if self.asynchronous else generations)
            self.share = trips * trip / max(seconds - (_seconds_queued() - self.queued), 1e-9)
            self.seconds_per_point = seconds / points if points else math.inf
        self.since, self.queued, self.compiled = now, _seconds_queued(), self.compiling.seconds
        self.nit, self.nfev, self.reports = result.nit, result.nfev, 0

    def suits_actors(self, result: Summary, deadline: float) -> bool:
        left = min(self.seconds_per_point * (self.settings.max_evals - result.nfev), deadline - monotonic())
        return self.share < UNNOTICED and left > LEAST_LEFT


class Mover:
    """Takes one short step between two slices of a loop. If any fails, the run stays where it is for good.

    The old service is given up only when the new one is whole, so Ctrl-C may come at any moment.
    """

    def __init__(self, loop: Loop, settings: Settings, options: Options) -> None:
        self.loop, self.settings, self.options = loop, settings, options
        self.backend = options.backend or "inline"
        self.moves: list[int] = []
        self.settled = options.backend is not None
        self.due = False
        """Whether all is ready, so that the loop should pause at the end of its generation."""
        self.checked = False
        self.actors: RemoteService | None = None
        self.cleanup = contextlib.ExitStack()
        self.pace = Pace(settings, options.asynchronous, self.cleanup.enter_context(compiling.timed()))

    def step(self, result: Summary, deadline: float) -> None:
        """``result`` is that of the latest progress report, since which the service has been told nothing."""
        if self.settled:
            return
        self.pace.note(result)
        try:
            if self.backend == "inline":
                self.due = self.pace.suits_actors(result, deadline) and self._prepare()
            else:
                self.due = self.pace.share > TOO_MUCH
            if self.due and self.loop.can_select:
                self._move(result.nit)
        except Exception:
            self.settled, self.due = True, False
            if self.backend == "inline":
                self._dismiss()

    def close(self) -> None:
        with self.cleanup:
            self._dismiss()

    def _prepare(self) -> bool:
        """Get a step nearer to having actors, and say whether they are there."""
        if not self.checked:
            self._handover()  # No Ray starts for a run that cannot move.
            self.checked = True
        if self.actors is None:
            with self.loop.undisturbed():  # A Ray that is half imported or half joined is of no more use.
                if not session.start_in_background():
                    return False
                session.import_ray()
                from mlcc_ray.runtime.ray.remote import RemoteService

                self.actors = RemoteService(self.settings.algorithm.labels)
        return self.actors.has_started()

    def _handover(self) -> dict[str, Any]:
        handover: dict[str, Any] = self.loop.call("hand_over")
        here = self.backend == "inline"
        if not storable(handover["state"]) or (here and any(map(_hides_state, _parts(self.loop.service.coordinator)))):
            raise TypeError("A layer or a rule has state that a checkpoint would not keep.")
        return handover

    def _move(self, generation: int) -> None:
        handover, begin = self._handover(), functools.partial(Coordinator, self.settings)
        if leaving := self.backend == "inline":
            from mlcc_ray.runtime.ray.remote import packed

            assert self.actors is not None
            self.actors.open(packed(begin, self.settings.algorithm.labels))
        service = cast(CoordinatorService, self.actors) if leaving else CoordinatorService(begin())
        service.call([], "take_over", handover)
        with self.loop.undisturbed():
            self.loop.service, self.backend, self.due = service, "ray" if leaving else "inline", False
            self.moves.append(generation)
        if not leaving:
            self._dismiss()

    def _dismiss(self) -> None:
        actors, self.actors = self.actors, None
        if actors is not None:
            actors.close()


def _seconds_queued() -> float:
    """How long this thread has waited for a CPU, where Linux tells. A busy machine makes no run costly."""
    with contextlib.suppress(OSError, IndexError, ValueError):
        return int(Path("/proc/thread-self/schedstat").read_bytes().split()[1]) / 1e9
    return 0.0


def _parts(coordinator: Coordinator) -> list[Stateful]:
    search, seats = coordinator.search, cast(InlineTeam, coordinator.team).seats
    return [coordinator.plan, search.assignment, search.survival, search.sizing, *(seat.layer for seat in seats)]


def _hides_state(value: Any) -> bool:
    """Whether a user's part holds something that may change unseen, such as a closure or an iterator."""
    if isinstance(value, Stateful):
        return any(_hides_state(getattr(value, name, None)) for name in getattr(value, "_at_start", ()))
    return bool(value.__closure__ if isinstance(value, FunctionType) else digest(value).unread)
