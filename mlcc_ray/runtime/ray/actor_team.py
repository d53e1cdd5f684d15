"""A team whose layers each run in an actor of their own."""

import copy
import socket
from collections.abc import Sequence
from typing import Any, cast

from ray.exceptions import RayError

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Proposal, View
from mlcc_ray.core.team import Relay, Seat
from mlcc_ray.runtime.ray.hosts import ActorLostError, lost, opened
from mlcc_ray.runtime.ray.lines import Served, SocketLine, open_lines
from mlcc_ray.runtime.ray.shared_arrays import SharedArrays, is_in_shared_memory, nameless_file
from mlcc_ray.runtime.shipping import Failure, pack

_LOSSES = (RayError, EOFError, OSError)


class RemoteSeat(Seat, Served):
    """The object in a layer's actor, which answers the coordinator's messages."""

    def turn(self, *message: Any) -> Any:
        if (feedback := message[0]) is not None:
            self.learn(feedback)
        return super().turn(*message[1:])

    def share(self, number: int, layers: int) -> None:
        """Receive the file behind the shared arrays, in which this layer has the index ``number``."""
        self.line.post(b"?")
        descriptor = socket.recv_fds(self.line.incoming, 1, 1)[1][0]
        self.number, self.shared = number, SharedArrays(open(descriptor, "r+b", 0), layers)  # noqa: SIM115

    def answer(self, message: bytes) -> bytes:
        if not is_in_shared_memory(message):
            return super().answer(message)
        try:
            feedback, view, targets, news = self.shared.read(self.number, message)
            if feedback is not None:
                self.learn(feedback)
            proposal = self.propose(view, targets, news)
            return self.shared.answer(self.number, proposal) or pack((proposal, 0.0))
        except BaseException as error:
            return pack((Failure(error), 0.0))


class ActorTeam:
    """The coordinator's side. Feedback travels with the next request, so a generation is one round trip.

    A layer that has nothing to learn and no targets gets no message.
    """

    def __init__(self, hosts: Sequence[Any], labels: Sequence[str]) -> None:
        self.labels = labels
        self.feedbacks: Sequence[Feedback | None] = [None] * len(hosts)
        self.relay = Relay()
        self.shared: SharedArrays | None = None
        try:
            self.lines = open_lines(hosts)
            if all(isinstance(line, SocketLine) for line in self.lines):
                self._share(cast(list[SocketLine], self.lines))
        except _LOSSES as error:
            raise self._lost(error) from error

    def propose(self, view: View, targets: Sequence[Ints], readers: Sequence[bool]) -> list[Floats | Proposal]:
        shared, feedbacks, self.feedbacks = self.shared, self.feedbacks, [None] * len(targets)
        asked = []
        if shared is not None:
            shared.write_common(view, feedbacks[0])
        try:
            for m, line in enumerate(self.lines):
                own, feedback = targets[m], feedbacks[m]
                if len(own) or (feedback is not None and (len(feedback.targets) or feedback.survivors is not None)):
                    asked.append(m)
                    news = self.relay.news(view.record, m) if readers[m] and len(own) else None
                    if shared is not None and (message := shared.request(m, feedback, view, own, news)):
                        line.post(message)  # type: ignore[union-attr]
                    else:
                        bare = copy.copy(view)
                        bare.record = None
                        line.send((feedback, "propose", bare, own, news))
            answers = [self.lines[m].receive() for m in asked]
        except _LOSSES as error:
            raise self._lost(error) from error
        proposals: list[Floats | Proposal] = [view.population[:0]] * len(targets)
        for m, answer in zip(asked, answers, strict=True):
            proposals[m] = (
                shared.trials(m, answer) if shared is not None and is_in_shared_memory(answer) else opened(answer)[0]
            )
        return proposals

    def learn(self, feedbacks: Sequence[Feedback]) -> None:
        self.feedbacks = feedbacks

    def call(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        try:
            for line, feedback, own in zip(self.lines, self.feedbacks, args, strict=True):
                line.send((feedback, method, *own))
            answers = [line.receive() for line in self.lines]
        except _LOSSES as error:
            raise self._lost(error) from error
        self.feedbacks = [None] * len(answers)
        return [opened(answer)[0] for answer in answers]

    def close(self) -> None:
        for line in self.lines:
            line.close()
        if self.shared is not None:
            self.shared.file.close()

    def _share(self, lines: list[SocketLine]) -> None:
        self.shared = SharedArrays(nameless_file(), len(lines))
        for m, line in enumerate(lines):
            line.send((None, "share", m, len(lines)))
            line.receive()
            socket.send_fds(line.outgoing, [b"!"], [self.shared.file.fileno()])
            opened(line.receive())

    def _lost(self, error: Exception) -> ActorLostError:
        advice = "With a checkpoint the same call resumes; backend='inline' runs layers without actors."
        return lost(f"a layer ({' or '.join(self.labels)})", error, advice)
