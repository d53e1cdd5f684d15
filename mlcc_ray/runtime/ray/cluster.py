"""What a cluster has, and what its autoscaler may add."""

import contextlib
import dataclasses
import math
import socket
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import psutil
import yaml

from mlcc_ray.runtime.ray import session

Resources = Mapping[str, float]


@dataclasses.dataclass(frozen=True)
class Node:
    id: str
    address: str
    resources: Resources

    @property
    def is_head(self) -> bool:
        return "node:__internal_head__" in self.resources


@dataclasses.dataclass(frozen=True)
class NodeType:
    """A kind of worker node. On-premises machines have no known resources until they join."""

    name: str
    resources: Resources
    least: int
    most: float


@dataclasses.dataclass(frozen=True)
class Outlook:
    """The worker nodes that a cluster should have and may get. By default none."""

    types: tuple[NodeType, ...] = ()
    most: float = math.inf
    addresses: tuple[str, ...] = ()
    log: str = "the autoscaler's log"

    @classmethod
    def of(cls, config: Mapping[str, Any], log: str) -> "Outlook":
        """Read the config that ``ray up`` leaves on the head."""
        most = config.get("max_workers", math.inf)
        types = (
            NodeType(name, kind.get("resources") or {}, kind.get("min_workers", 0), kind.get("max_workers", most))
            for name, kind in config.get("available_node_types", {}).items()
        )
        addresses = config.get("provider", {}).get("worker_ips", ())
        return cls(tuple(kind for kind in types if kind.most), most, tuple(addresses), log)

    @property
    def expected(self) -> int:
        """The nodes that should be up even without work, the head among them."""
        return 1 + sum(kind.least for kind in self.types)

    def room(self, present: list[Node], each: Resources) -> float:
        """How many workers fit on the cluster at its largest. A worker needs all its resources on one node."""
        total: float = room([node for node in present if node.is_head], each)
        left = self.most
        for fit, most in sorted(((_fit(kind.resources, each), kind.most) for kind in self.types), reverse=True):
            if fit:
                total += fit * min(most, left)
                left = left - most if most < left else 0
        return max(total, room(present, each))

    def shortfall(self, present: list[Node], expected: int | None = None) -> str | None:
        """A sentence on the nodes that are missing, if any are."""
        expected = expected or self.expected
        if len(present) >= expected:
            return None
        joined = {node.address for node in present}
        absent = ", ".join(name for name in self.addresses if _resolved(name) not in joined)
        return f"The cluster has {len(present)} of its {expected} nodes{f', and lacks {absent}' if absent else ''}."


@dataclasses.dataclass(frozen=True)
class Autoscaler:
    """The process that ``ray up`` starts on the head."""

    pid: int
    config: Path
    log: Path


def nodes() -> list[Node]:
    """The nodes that Ray takes to be alive."""
    listed = session.connect().nodes()
    return [Node(node["NodeID"], node["NodeManagerAddress"], node["Resources"]) for node in listed if node["Alive"]]


def room(present: Iterable[Node], each: Resources) -> int:
    """How many workers fit on these nodes."""
    return sum(_fit(node.resources, each) for node in present)


def total(present: Iterable[Node], name: str) -> float:
    return sum(node.resources.get(name, 0) for node in present)


def outlook() -> Outlook:
    """Ray's own autoscaler publishes no node types, so they are known only on the head, from its config."""
    if session.is_private():
        return Outlook()
    if (found := autoscaler()) is not None:
        with contextlib.suppress(OSError):
            return Outlook.of(yaml.safe_load(found.config.read_text()), f"{found.log} on the head")
    with contextlib.suppress(Exception):  # A hosted Ray may publish them. Ray Client cannot tell.
        from ray._private.state import state

        types = (
            NodeType(kind.name, dict(kind.resources), 0, math.inf if kind.max_count < 0 else kind.max_count)
            for kind in state.get_cluster_config().node_group_configs
        )
        return Outlook(tuple(types))
    return Outlook()


def autoscaler() -> Autoscaler | None:
    """This cluster's autoscaler, if it runs on this machine."""
    for pid, flags in services("monitor.py").items():
        if "--autoscaling-config" in flags:
            return Autoscaler(
                pid, Path(flags["--autoscaling-config"]).expanduser(), Path(flags["--logs-dir"], "monitor.*")
            )
    return None


def services(program: str) -> dict[int, dict[str, str]]:
    """The ids and flags of this machine's processes that run a program of Ray's for this cluster, and no other."""
    if session.node_id() is None:
        return {}
    name = session.connect().get_runtime_context().get_session_name()
    found = {}
    for process in psutil.process_iter(["cmdline"]):
        words = process.info["cmdline"] or []
        if any(Path(word).name == program for word in words[:3]) and any(name in word for word in words):
            found[process.pid] = dict(word.split("=", 1) for word in words if "=" in word)
    return found


def _fit(offer: Resources, each: Resources) -> int:
    return int(min([1e9, *(offer.get(name, 0) / amount for name, amount in each.items() if amount)]) + 1e-6)


def _resolved(host: str) -> str:
    with contextlib.suppress(OSError):
        return socket.gethostbyname(host)
    return host
