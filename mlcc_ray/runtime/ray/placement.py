"""How many workers a run gets and what each reserves, decided before any of them starts."""

import math

from mlcc_ray._support.warn import warn
from mlcc_ray.runtime.ray import cluster, session
from mlcc_ray.runtime.ray.cluster import Resources

MOST_PER_CPU = 16


def place(workers: int, asked: Resources, population: int, largest: int) -> tuple[int | None, Resources]:
    """The number of workers, or None if it follows the cluster, and the resources of each.

    Refuses what Ray could never provide. ``population`` is the size at the start, and ``largest`` the size that
    restarts may bring.
    """
    nodes, outlook, private = cluster.nodes(), cluster.outlook(), session.is_private()
    cpus = int(cluster.total(nodes, "CPU"))
    each = {"CPU": 1.0, **asked}
    now, at_most = cluster.room(nodes, each), outlook.room(nodes, each)
    if workers == -1:
        if not private and (at_most or not asked):
            return None, each
        workers = max(1, min(now, cpus, largest))
    if workers > population:
        effect = "only that many start" if largest == population else "some wait for a restart with more members"
        warn(
            f"workers={workers} cannot all be kept busy by a population of {population}, so {effect}. "
            "Raise population_size to use more, or pass asynchronous=True."
        )
        workers = min(workers, largest)
    if now < workers <= at_most:
        return workers, each
    if workers > MOST_PER_CPU * cpus > 0:
        raise ValueError(
            f"workers={workers} is far more than Ray's {cpus} CPUs can serve. Use at most "
            f"{MOST_PER_CPU * cpus}, or -1 for one per CPU."
        )
    sharing = "CPU" not in asked and workers > cpus > 0
    if sharing:
        each["CPU"] = math.floor(10_000 / math.ceil(workers / cpus)) / 10_000  # Ray counts in these steps.
    if cluster.room(nodes, each) < workers:
        raise ValueError(_no_room(workers, each, nodes, outlook))
    if sharing:
        warn(
            f"workers={workers} share {cpus} CPUs, which helps only an objective that mostly waits. "
            "Use workers=-1 for one per CPU."
        )
    # Nothing competes for the private Ray's CPUs, and a worker that reserves none can be kept warm.
    return workers, {} if private and not asked else each


def expected_workers(asked: Resources) -> int:
    """How many workers ``workers=-1`` should come to: those of the cluster at its largest, if that is known."""
    nodes, each = cluster.nodes(), {"CPU": 1.0, **asked}
    at_most = cluster.outlook().room(nodes, each)
    return max(1, int(at_most if at_most < 10**6 else cluster.total(nodes, "CPU")))


def _no_room(workers: int, each: Resources, nodes: list[cluster.Node], outlook: cluster.Outlook) -> str:
    offers = [*(node.resources for node in nodes), *(kind.resources for kind in outlook.types)]
    largest = {name: max(offer.get(name, 0) for offer in offers) for name in each}
    return (
        f"Ray has room for {outlook.room(nodes, each):g} workers that each reserve {each}, and workers={workers} "
        f"were asked for. A worker must fit on one node, and none that Ray has or can add offers more than {largest}. "
        f"Lower workers or worker_resources. {outlook.shortfall(nodes) or ''}"
    ).rstrip()
