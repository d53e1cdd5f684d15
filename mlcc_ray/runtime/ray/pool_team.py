"""Layer actors for a run inside a pool's actor."""

import contextlib
from collections.abc import Iterator, Sequence

from mlcc_ray.runtime.ray.actor_team import ActorTeam, RemoteSeat
from mlcc_ray.runtime.ray.hosts import Actor, Site
from mlcc_ray.runtime.shipping import pack


@contextlib.contextmanager
def layer_team(labels: Sequence[str]) -> Iterator[ActorTeam]:
    """Give each layer an actor on this node. The actors are kept for this process's next run, and end with it.

    They reserve no CPU, as the coordinator waits while they work. So a full cluster cannot deadlock.
    """
    site = Site.here()
    actors = [Actor("layer", site) for _ in labels]
    fit = False
    try:
        for actor in actors:
            actor.receive()
            actor.load(pack(RemoteSeat))
        for actor in actors:
            actor.receive()
        with contextlib.closing(ActorTeam([actor.handle for actor in actors], labels)) as team:
            yield team
        fit = True
    finally:
        for actor in reversed(actors):  # Each then has the same layer next time.
            actor.dismiss(keep=fit)
