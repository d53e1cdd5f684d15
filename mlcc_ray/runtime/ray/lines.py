"""Quick calls to an object in an actor.

A Ray call costs more than a whole generation's work. So an actor on the same machine gets its messages through
Unix sockets, which it serves during one long call. Any other gets a Ray call for each.
"""

import contextlib
import os
import pickle
import shutil
import socket
from collections.abc import Sequence
from typing import Any

import ray

from mlcc_ray.runtime.ray.folder import short_folder
from mlcc_ray.runtime.ray.hosts import opened, reply
from mlcc_ray.runtime.shipping import pack

_PREFIX = 8
"""The bytes that give a message's length."""


class Served:
    """The actor's side of a connection. Each message holds the arguments of one call of `turn`."""

    def turn(self, *message: Any) -> Any:
        return getattr(self, message[0])(*message[1:])

    def connect(self, path: str) -> bool:
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX) as incoming,
            socket.socket(socket.AF_UNIX) as outgoing,
        ):
            outgoing.connect(path)
            incoming.connect(path)
            self.line = SocketLine(incoming.dup(), outgoing.dup())
            return True
        return False

    def serve(self) -> None:
        line = self.line
        with line.incoming, line.outgoing, contextlib.suppress(EOFError, OSError):
            while message := line.receive():
                line.post(self.answer(message))

    def answer(self, message: bytes) -> bytes:
        return reply(self._turn_from, message)

    def _turn_from(self, message: bytes) -> Any:
        return self.turn(*pickle.loads(message))


class CallLine:
    """The caller's side of a connection that makes a Ray call for each message."""

    def __init__(self, host: Any) -> None:
        self.host = host

    def send(self, turn: tuple[Any, ...], method: str = "turn") -> None:
        self.pending = self.host.call.remote(pack((method, turn)))

    def receive(self) -> bytes:
        answer: bytes = ray.get(self.pending)
        return answer

    def close(self) -> None:
        pass


class SocketLine:
    """Either side of a socket connection. The sides take turns, so most messages cost one write and one read.

    Each direction has its own socket. On a single one, Linux also wakes the sender when its message is read.
    """

    def __init__(self, incoming: socket.socket, outgoing: socket.socket) -> None:
        self.incoming, self.outgoing = incoming, outgoing
        for end in (incoming, outgoing):
            end.settimeout(None)  # The program may have set a default.

    def send(self, turn: tuple[Any, ...]) -> None:
        self.post(pack(turn))

    def post(self, message: bytes) -> None:
        self.outgoing.sendall(len(message).to_bytes(_PREFIX) + message)

    def receive(self) -> bytes:
        start = self._some(2**16)
        while len(start) < _PREFIX:
            start += self._some(2**16)
        parts = [start[_PREFIX:]]
        lacking = int.from_bytes(start[:_PREFIX]) - len(parts[0])
        while lacking > 0:
            parts.append(self._some(min(lacking, 2**20)))
            lacking -= len(parts[-1])
        return b"".join(parts)

    def close(self) -> None:
        with self.incoming, self.outgoing, contextlib.suppress(OSError):
            self.post(b"")  # Closing is not enough if the objective forked.

    def _some(self, most: int) -> bytes:
        if part := self.incoming.recv(most):
            return part
        raise EOFError


def open_lines(hosts: Sequence[Any]) -> list[CallLine | SocketLine]:
    """Connect to each host, by sockets if possible and otherwise by Ray calls."""
    calls = [CallLine(host) for host in hosts]
    lines: list[CallLine | SocketLine] = [*calls]
    if hasattr(socket, "AF_UNIX"):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            folder = short_folder(f"/{len(hosts)}")
            stack.callback(shutil.rmtree, folder)  # Connected sockets no longer need their paths.
            listeners = [stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in hosts]
            for m, listener in enumerate(listeners):
                listener.bind(os.path.join(folder, str(m)))
                listener.listen()
            for call, listener in zip(calls, listeners, strict=True):
                call.send((listener.getsockname(),), "connect")
            for m, call in enumerate(calls):
                if opened(call.receive())[0]:
                    lines[m] = SocketLine(incoming=listeners[m].accept()[0], outgoing=listeners[m].accept()[0])
                    call.send((), "serve")
    return lines
