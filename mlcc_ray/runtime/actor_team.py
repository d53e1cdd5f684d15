"""Layers in actors, as the coordinator addresses them."""

from collections.abc import Sequence
from time import monotonic
from typing import Any

import ray
from ray.exceptions import RayError

from mlcc_ray._types import Floats, Ints
from mlcc_ray.core.layer import Feedback, View
from mlcc_ray.core.team import Seat
from mlcc_ray.runtime.hosts import lost, opened
from mlcc_ray.runtime.shipping import pack


class RemoteSeat(Seat):
    def turn(self, feedback: Feedback | None, method: str, *args: Any) -> Any:
        if feedback is not None:
            self.learn(feedback)
        return getattr(self, method)(*args)


class ActorTeam:
    """Seats in actors. Feedback travels with the next request, so a generation is one round trip."""

    def __init__(self, hosts: Sequence[Any], labels: Sequence[str]) -> None:
        self.calls = [host.call for host in hosts]
        self.labels = labels
        self.feedbacks: Sequence[Feedback | None] = [None] * len(hosts)
        self.message_seconds = 0.0

    def propose(self, view: View, targets: Sequence[Ints]) -> list[Floats]:
        return self.call("propose", [(view, own) for own in targets])

    def learn(self, feedbacks: Sequence[Feedback]) -> None:
        self.feedbacks = feedbacks

    def call(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        start = monotonic()
        requests = [
            call.remote(pack(("turn", (feedback, method, *own))))
            for call, feedback, own in zip(self.calls, self.feedbacks, args, strict=True)
        ]
        self.feedbacks = [None] * len(requests)
        try:
            replies = ray.get(requests)
        except RayError as error:
            advice = "With a checkpoint the same call resumes; backend='inline' runs layers without actors."
            raise lost(f"a layer ({' or '.join(self.labels)})", error, advice) from error
        values, seconds = zip(*map(opened, replies), strict=True)
        self.message_seconds += monotonic() - start - max(seconds)
        return list(values)
