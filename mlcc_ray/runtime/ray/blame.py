"""Telling work that fails from work whose node was lost.

Ray reports a dead actor long before it lists the node as dead, and behind a cut link a call only seems slow.
So the node itself is asked. If it answers, the work was at fault; if Ray declares it dead, the work was not.
"""

import contextlib
from collections.abc import Hashable, Iterable
from time import monotonic
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mlcc_ray.runtime.ray import cluster

FREE_NODE_LOSSES = 12
"""Node losses beyond this number count as failures of the work, which may be what brings its nodes down."""
SILENT_SECONDS = 180.0
"""A node that neither answers nor is declared dead in this time is taken to be alive."""
_ANSWER: Any = ray.remote(num_cpus=0, max_retries=0)(lambda: None)


class _Incident:
    """One failure. ``node`` is None if the loss of a node cannot have caused it."""

    def __init__(self, node: str | None, weight: int) -> None:
        self.node, self.weight = node, weight
        self.lost: bool | None = False if node is None else None
        self._next_look, self._give_up = monotonic() + 1, monotonic() + SILENT_SECONDS
        if node is not None:
            self._ask(node)

    def inquire(self) -> None:
        if self.node is None or self.lost is not None:
            return
        if replied := ray.wait([self._question], timeout=0)[0]:
            with contextlib.suppress(RayError):
                ray.get(self._question)
                self.lost = False
                return
        if monotonic() < self._next_look:
            return
        self._next_look = monotonic() + 1
        if all(node.id != self.node for node in cluster.nodes()):
            self.lost = True
        elif monotonic() > self._give_up:
            self.lost = False
        elif replied:
            self._ask(self.node)

    def _ask(self, node: str) -> None:
        self._question = _ANSWER.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False)).remote()


class Blame:
    """Gives each piece of work ``attempts`` tries, not counting those on a node that was lost. Never waits."""

    def __init__(self, attempts: int, own_node: str | None) -> None:
        self._attempts, self._own_node = attempts, own_node
        self._incidents: dict[Hashable, list[_Incident]] = {}
        self.undecided: dict[Hashable, Any] = {}
        """The work that is neither retried nor given up yet, with the reason for its last failure."""

    def charge(self, keys: Iterable[Hashable], node: str | None, reason: Any, final: bool = False) -> None:
        """Note that this work failed on a node. A ``final`` failure uses up all attempts."""
        incident = _Incident(None if node == self._own_node else node, self._attempts if final else 1)
        for key in keys:
            self._incidents.setdefault(key, []).append(incident)
            self.undecided[key] = reason

    def next_ruling(self) -> tuple[Any, Any] | None:
        """Return ``(key, reason)`` for work that has failed for good, or ``(key, None)`` for work to try again.

        Work stays undecided only while that choice depends on a node that has not answered.
        """
        for key in self.undecided:
            incidents = self._incidents[key]
            for incident in incidents:
                incident.inquire()
            used = sum(incident.weight for incident in incidents if incident.lost is False)
            used += max(0, len({incident.node for incident in incidents if incident.lost}) - FREE_NODE_LOSSES)
            if used >= self._attempts:
                del self._incidents[key]
                return key, self.undecided.pop(key)
            if used + sum(incident.weight for incident in incidents if incident.lost is None) < self._attempts:
                del self.undecided[key]
                return key, None
        return None

    def forget(self, keys: Iterable[Hashable]) -> None:
        """Drop the failures of work that has now succeeded."""
        if self._incidents:
            for key in keys:
                self._incidents.pop(key, None)
                self.undecided.pop(key, None)
