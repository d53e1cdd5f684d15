"""A group of actors that hold copies of one object. It grows and shrinks with the work and with the cluster."""

import contextlib
import logging
import math
import re
import time
from collections import deque
from time import monotonic
from typing import Any, NamedTuple

import ray
from ray.exceptions import ActorUnavailableError, RayError

from mlcc_ray.runtime.ray import cluster
from mlcc_ray.runtime.ray.blame import Blame
from mlcc_ray.runtime.ray.hosts import Actor, ActorLostError, Site, opened

# An actor that waits for a CPU is what makes the autoscaler add nodes. Unlike request_resources(), this
# demand ends with the driver, so a killed program cannot leave a cluster at full size.
WAITING_ACTORS = 64
GROWTH_SECONDS = 600.0
"""How long the autoscaler may leave actors waiting before the user is told."""
_FAILED_STARTS = 5
_COUNT_NODES_SECONDS = 1.0


class Member(Actor):
    """An actor that may have several requests open."""

    def __init__(self, role: str, site: Site, resources: cluster.Resources) -> None:
        super().__init__(role, site, resources)
        self.node: str | None = None
        """The id of its node, or None until its process runs."""
        self.ready = False
        """Whether it has loaded the group's object."""
        self.calls: deque[tuple[Any, Any]] = deque([(self.pending, None)])
        """The reference and the job of each open request, oldest first."""
        self.since = monotonic()
        """When it was created, or last given a job."""
        self.quick = False
        """Whether it may get its next job before it has finished this one. The group's owner sets this."""

    @property
    def working(self) -> bool:
        return self.ready and bool(self.calls)

    def give(self, job: Any, method: str, *args: Any) -> None:
        """Call a method of the actor's object. ``job`` comes back with the answer."""
        self.since = monotonic()
        self.send(method, *args)
        self.calls.append((self.pending, job))


class Reply(NamedTuple):
    member: Member
    job: Any
    value: Any = None
    seconds: float = 0.0
    death: RayError | None = None
    """If set, the member has left the group, and its ``calls`` are those that it never began."""


class ActorGroup:
    """Starts, loads and stops members. With a ``fixed`` number, all of them must be able to start."""

    def __init__(
        self, role: str, site: Site, parcel: bytes, resources: cluster.Resources, fixed: int | None = None
    ) -> None:
        self.role, self.site, self.resources, self.fixed = role, site, resources, fixed
        self.members: list[Member] = []
        self.ready = 0
        self.outlook = cluster.outlook()
        self.nodes = cluster.nodes()
        self._told: set[str] = set()
        self._parcel = ray.put(parcel)
        self._answered: deque[Member] = deque()
        self._starts = Blame(_FAILED_STARTS if fixed is None else fixed + 1, self.site.node)
        self._next_count = math.inf if self.site.private else 0.0
        self._last_satisfied = monotonic()

    @property
    def room(self) -> int:
        """How many members fit on today's nodes."""
        return cluster.room(self.nodes, self.resources)

    @property
    def reach(self) -> int:
        """The most members worth starting: at most one per CPU, plus some that wait for new nodes."""
        room, cpus = self.room, int(cluster.total(self.nodes, "CPU"))
        waiting = 0 if self.site.private or room > cpus else max(WAITING_ACTORS, self.ready)
        return max(1, min(room, cpus) + waiting)

    def resize(self, size: int) -> None:
        """Start or stop members without waiting. Those still starting are stopped first, and working ones never."""
        if (surplus := len(self.members) - size) > 0:
            spare = [member for member in reversed(self.members) if not member.working]
            for member in sorted(spare, key=lambda member: (member.ready, member.node is not None))[:surplus]:
                self.dismiss(member)
        for _ in range(-surplus):
            self.members.append(Member(self.role, self.site, self.resources))

    def dismiss(self, member: Member) -> None:
        self.members.remove(member)
        self.ready -= member.ready
        if member in self._answered:
            self._answered.remove(member)
        with contextlib.suppress(RayError):
            member.dismiss()

    def close(self) -> None:
        for member in list(self.members):
            self.dismiss(member)

    def tell(self, notice: str) -> None:
        """Give each notice once. It is logged, since `ray exec` turns Python's warnings off."""
        if notice not in self._told:
            self._told.add(notice)
            logging.getLogger("mlcc_ray").warning(notice)

    @property
    def has_answers(self) -> bool:
        """Whether an answer has arrived, so that `next_answer` need not wait."""
        return bool(self._answered)

    def next_answer(self, seconds: float) -> Reply | None:
        """Wait for one event, and return a reply if it ended a job. An error in loading the object is raised here."""
        self._count_nodes()
        self._check_starts()
        if not self._answered:
            self._listen(seconds)
        if not self._answered:
            return None
        member = self._answered.popleft()
        reference, job = member.calls.popleft()
        try:
            reply = ray.get(reference)
        except RayError as death:
            self.dismiss(member)
            if member.ready:
                return Reply(member, job, death=death)
            self._note_failed_start(member, death)
            return None
        if not member.calls:
            member.pending = None
        value, took = opened(reply)
        if member.ready:
            return Reply(member, job, value, took)
        self._advance_start(member, value)
        return None

    def _listen(self, seconds: float) -> None:
        oldest = {member.calls[0][0]: member for member in self.members if member.calls}
        if not oldest:
            return time.sleep(min(seconds, 0.02))
        done, rest = ray.wait(list(oldest), timeout=seconds)
        if done and len(rest) > 1:
            done += ray.wait(rest, num_returns=len(rest), timeout=0)[0]
        self._answered.extend(oldest[reference] for reference in done)

    def _advance_start(self, member: Member, answer: Any) -> None:
        """Handle a starting member's answer. The first names its node, and the second confirms the load."""
        if member.node is None:
            member.node = answer
            member.load(self._parcel)
            member.calls.append((member.pending, None))
        else:
            member.ready = True
            self.ready += 1
            self._starts.forget(["start"])

    def _note_failed_start(self, member: Member, death: RayError) -> None:
        if member.node is None and (member.reused or isinstance(death, ActorUnavailableError)):
            return  # It died while it was idle, or went out of reach before it could say where it was.
        # Actors that only wait for a CPU die with the node at which they queue. Only the message names it.
        named = re.search(r"Node Id: ([0-9a-f]{56})", str(death))
        self._starts.charge(["start"], named[1] if named else member.node, death)

    def _check_starts(self) -> None:
        _, death = self._starts.next_ruling() or (None, None)
        if death is not None and (self.fixed or not self.ready):
            raise ActorLostError(
                "Workers keep dying as they start. Check that the objective can be built and its modules imported "
                "in a new process, and that the same mlcc_ray is installed on every node. "
                f"Ray's last word: {str(death).strip().splitlines()[-1]}"
            ) from death

    def _count_nodes(self) -> None:
        """Count the nodes, and tell the user if there should be more."""
        if (now := monotonic()) < self._next_count:
            return
        self._next_count = now + _COUNT_NODES_SECONDS
        before, self.nodes = len(self.nodes), cluster.nodes()
        changed, outlook = len(self.nodes) != before, self.outlook
        advice = f"Nodes are used as they join. See `mlcc-ray cluster nodes`, and {outlook.log}."
        if (changed or not self._told) and (missing := outlook.shortfall(self.nodes)):
            self.tell(f"{missing} {advice}")
        if changed or self.room >= min(len(self.members), outlook.room(self.nodes, self.resources)):
            self._last_satisfied = now
        elif now - self._last_satisfied > GROWTH_SECONDS:
            self.tell(
                f"The autoscaler has added no node for {GROWTH_SECONDS / 60:g} minutes, though work waits. {advice}"
            )
