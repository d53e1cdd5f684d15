"""Layers in actors, as the coordinator addresses them."""

import copy
import socket
from collections.abc import Sequence
from typing import Any, cast

from ray.exceptions import RayError

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Proposal, View
from mlcc_ray.core.team import Relay, Seat
from mlcc_ray.runtime.ray.board import Board, is_posted, nameless_file
from mlcc_ray.runtime.ray.hosts import ActorLostError, lost, opened
from mlcc_ray.runtime.ray.lines import Served, SocketLine, open_lines
from mlcc_ray.runtime.shipping import Failure, pack

_LOSSES = (RayError, EOFError, OSError)


class RemoteSeat(Seat, Served):
    """The layer's end."""

    def turn(self, *message: Any) -> Any:
        if (feedback := message[0]) is not None:
            self.learn(feedback)
        return super().turn(*message[1:])

    def share(self, number: int, layers: int) -> None:
        """Ask for the board's file, and take a place on it."""
        self.line.post(b"?")
        descriptor = socket.recv_fds(self.line.ear, 1, 1)[1][0]
        self.number, self.board = number, Board(open(descriptor, "r+b", 0), layers)  # noqa: SIM115

    def answer(self, message: bytes) -> bytes:
        if not is_posted(message):
            return super().answer(message)
        try:
            feedback, view, targets, news = self.board.read(self.number, message)
            if feedback is not None:
                self.learn(feedback)
            proposal = self.propose(view, targets, news)
            return self.board.answer(self.number, proposal) or pack((proposal, 0.0))
        except BaseException as error:
            return pack((Failure(error), 0.0))


class ActorTeam:
    """Seats in actors. Feedback travels with the next request, so a generation is one round trip.

    A layer that has nothing to learn and no targets is left asleep.
    """

    def __init__(self, hosts: Sequence[Any], labels: Sequence[str]) -> None:
        self.labels = labels
        self.feedbacks: Sequence[Feedback | None] = [None] * len(hosts)
        self.relay = Relay()
        self.board: Board | None = None
        try:
            self.lines = open_lines(hosts)
            if all(isinstance(line, SocketLine) for line in self.lines):
                self._share(cast(list[SocketLine], self.lines))
        except _LOSSES as error:
            raise self._lost(error) from error

    def propose(self, view: View, targets: Sequence[Ints], readers: Sequence[bool]) -> list[Floats | Proposal]:
        board, feedbacks, self.feedbacks = self.board, self.feedbacks, [None] * len(targets)
        asked = []
        if board is not None:
            board.post(view, feedbacks[0])
        try:
            for m, line in enumerate(self.lines):
                own, feedback = targets[m], feedbacks[m]
                if len(own) or (feedback is not None and (len(feedback.targets) or feedback.survivors is not None)):
                    asked.append(m)
                    news = self.relay.news(view.record, m) if readers[m] and len(own) else None
                    if board is not None and (message := board.request(m, feedback, view, own, news)):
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
            proposals[m] = board.trials(m, answer) if board is not None and is_posted(answer) else opened(answer)[0]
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
        if self.board is not None:
            self.board.file.close()

    def _share(self, lines: list[SocketLine]) -> None:
        self.board = Board(nameless_file(), len(lines))
        for m, line in enumerate(lines):
            line.send((None, "share", m, len(lines)))
            line.receive()
            socket.send_fds(line.mouth, [b"!"], [self.board.file.fileno()])
            opened(line.receive())

    def _lost(self, error: Exception) -> ActorLostError:
        advice = "With a checkpoint the same call resumes; backend='inline' runs layers without actors."
        return lost(f"a layer ({' or '.join(self.labels)})", error, advice)
