"""Shutting a cluster down from its head when a given process ends, however it ends.

A guard process does that by running this module. It belongs to no terminal, process group or parent,
so that what kills the watched process does not kill it.
"""

import contextlib
import dataclasses
import glob
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import psutil
import yaml

from mlcc_ray.runtime.ray import cluster

UNSAVED_FILES_HOURS = 24.0
_SETTLE_SECONDS = 5.0  # A cloud lists a new node only after a moment.


@dataclasses.dataclass(frozen=True)
class GuardSettings:
    watched: int
    config: str
    services: list[int]
    """The autoscaler, which would replace the workers, and Ray's control store, without which they end themselves."""
    linger_minutes: float
    unsaved_files: str
    """A pattern for files that exist nowhere else. A new one keeps the head for up to `UNSAVED_FILES_HOURS`."""


def post_guard(autoscaler: cluster.Autoscaler, linger_minutes: float, unsaved_files: str) -> Path:
    """Have the cluster ended when this process ends. Return the guard's log once it has reached the provider."""
    services = [autoscaler.pid, *cluster.services("gcs_server")]
    settings = GuardSettings(os.getpid(), str(autoscaler.config), services, linger_minutes, unsaved_files)
    log = autoscaler.log.with_name("end-after.log")
    with log.open("a") as file:
        command = [sys.executable, "-u", "-m", __name__, json.dumps(dataclasses.asdict(settings))]
        guard = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True)
    if guard.returncode:
        last_line = log.read_text().strip().rpartition("\n")[2]
        raise RuntimeError(
            f"The head cannot list the cluster's nodes, so it could not end them: {last_line} See {log}."
        )
    return log


def _guard(settings: GuardSettings) -> None:
    from ray.autoscaler._private.providers import _get_node_provider

    watched, *services = map(psutil.Process, [settings.watched, *settings.services])
    config = yaml.safe_load(Path(settings.config).read_text())
    provider = _get_node_provider(config["provider"], config["cluster_name"])
    provider.non_terminated_nodes({})
    old = set(glob.glob(settings.unsaved_files))
    if os.fork():
        os._exit(0)

    while _runs(watched):
        time.sleep(0.5)
    for service in services:
        with contextlib.suppress(psutil.NoSuchProcess):
            service.kill()
    _terminate(provider, "worker")
    time.sleep(max(_SETTLE_SECONDS, 60 * settings.linger_minutes))
    _terminate(provider, "worker")
    give_up = time.monotonic() + 3600 * UNSAVED_FILES_HOURS
    if new := set(glob.glob(settings.unsaved_files)) - old:
        print(f"The head stays for {UNSAVED_FILES_HOURS:g} hours, or until these are gone: {', '.join(new)}")
    while any(map(os.path.exists, new)) and time.monotonic() < give_up:
        time.sleep(1)
    _terminate(provider, "head")


def _runs(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def _terminate(provider: Any, kind: str) -> None:
    """Return when no node of this kind is left. Giving up would cost money, so no error ends it."""
    from ray.autoscaler.tags import TAG_RAY_NODE_KIND

    while True:
        try:
            if not (nodes := provider.non_terminated_nodes({TAG_RAY_NODE_KIND: kind})):
                return
            print(f"Terminating the {kind} nodes {', '.join(nodes)}")
            provider.terminate_nodes(nodes)
            time.sleep(1)
        except (Exception, SystemExit) as error:
            print(f"Trying again after {type(error).__name__}: {error}")
            time.sleep(_SETTLE_SECONDS)


if __name__ == "__main__":
    _guard(GuardSettings(**json.loads(sys.argv[1])))
