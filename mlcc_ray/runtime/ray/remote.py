"""A coordinator in an actor, with each layer in an actor of its own."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

from ray.exceptions import RayError

from mlcc_ray._support import compiling
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.team import Team
from mlcc_ray.runtime.evaluator import Evaluator, LocalEvaluator
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.ray.actor_team import ActorTeam, RemoteSeat
from mlcc_ray.runtime.ray.hosts import Actor, Site, lost, opened
from mlcc_ray.runtime.ray.lines import Served, open_lines
from mlcc_ray.runtime.service import CoordinatorService
from mlcc_ray.runtime.shipping import pack, receive, ship

Begin = Callable[[Team], Coordinator]


class HostedService(CoordinatorService, Served):
    """The actor's end."""

    def __init__(self, begin: Begin, labels: Sequence[str], announce: bool, *layers: Any) -> None:
        self.cleanup = contextlib.ExitStack()
        self.cleanup.enter_context(compiling.announced(announce))
        super().__init__(begin(self.cleanup.enter_context(contextlib.closing(ActorTeam(layers, labels)))))

    def adopt(self, parcel: bytes) -> None:
        self.loop = Loop(self, LocalEvaluator(receive(parcel)))

    def work(self, seconds: float, one_batch: bool) -> None:
        """Evaluate the adopted objective here."""
        try:
            self.loop.work(monotonic() + seconds, one_batch=one_batch)
        finally:
            self.loop.call()

    def close(self) -> None:
        self.cleanup.close()


def packed(begin: Begin, labels: Sequence[str], announce: bool = False) -> bytes:
    """``begin`` makes the coordinator, in its actor. With ``announce``, that says if it has long to compile."""
    hosted = functools.partial(HostedService, begin, labels, announce)
    return ship(hosted, "The algorithm", "Leave out backend='ray'.", shared=False)


class RemoteService:
    """The caller's end. It asks for its actors without waiting, and once it is open stands in for the service."""

    def __init__(self, labels: Sequence[str]) -> None:
        site = Site.here()
        self.actors = [Actor(role, site) for role in ["coordinator", *["layer"] * len(labels)]]
        self.fit = False
        """Whether every call so far has ended well, so that the actors can serve another run."""
        self.cleanup = contextlib.ExitStack()

    def has_started(self) -> bool:
        return all(actor.answers_within(0) for actor in self.actors)

    def open(self, parcel: bytes) -> None:
        """Make the coordinator, from what `packed` returned."""
        for index in range(len(self.actors)):
            self._await_start(index)
        coordinator, *layers = self.actors
        for layer in layers:
            layer.load(pack(RemoteSeat))
        for layer in layers:
            layer.receive()
        coordinator.load(parcel, *(layer.handle for layer in layers))
        coordinator.receive()
        self.line = self.cleanup.enter_context(contextlib.closing(open_lines([coordinator.handle])[0]))
        self.fit = True

    def call(self, results: Sequence[Evaluated], method: str | None, *args: Any) -> Any:
        return self._send("call", results, method, *args)

    def close(self) -> None:
        try:
            with self.cleanup, contextlib.suppress(RuntimeError):
                if self.fit:
                    self._send("close")
        finally:
            for actor in reversed(self.actors):  # Each then has the same layer next time, with its kernels loaded.
                actor.dismiss(keep=self.fit)

    def _send(self, *message: Any) -> Any:
        fit, self.fit = self.fit, False
        try:
            self.line.send(message)
            answer = self.line.receive()
        except (RayError, EOFError, OSError) as error:
            raise lost("the coordinator", error, "With a checkpoint the same call resumes.") from error
        value, self.fit = opened(answer)[0], fit
        return value

    def _await_start(self, index: int) -> None:
        while True:
            actor = self.actors[index]
            try:
                actor.receive()
                return
            except RayError as error:
                if not actor.reused:
                    raise RuntimeError(
                        "Ray could not start an actor. Is mlcc_ray installed on every node? "
                        f"Ray's last word: {str(error).strip().splitlines()[-1]}"
                    ) from error
                self.actors[index] = Actor(actor.key[0], actor.site)  # It died while it was idle.


class DistantLoop(Loop):
    """Has a benchmark evaluated beside the coordinator, which saves a round trip in every generation."""

    def __init__(self, service: CoordinatorService, evaluator: Evaluator) -> None:
        super().__init__(service, evaluator)
        self.call("adopt", ship(evaluator.objective, shared=False))

    def work(self, until: float = math.inf, last_start: float = math.inf, one_batch: bool = False) -> None:
        self.call("work", min(until, last_start) - monotonic(), one_batch)
