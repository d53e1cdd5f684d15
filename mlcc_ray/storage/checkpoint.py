"""Saving a coordinator, and continuing it only on the problem that it was saved from."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mlcc_ray._support.version import __version__
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.parts import same_description
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.team import Team
from mlcc_ray.space.names import Parameters
from mlcc_ray.storage import container
from mlcc_ray.storage.container import CheckpointError
from mlcc_ray.storage.migrations import upgraded
from mlcc_ray.storage.session import Session

PathLike = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Saved:
    """A checkpoint that was read whole."""

    path: Path
    settings: dict[str, Any]
    problem: dict[str, Any] | None
    """The caller's description of the objective; None if only ask and tell ever saw it."""
    state: dict[str, Any]
    session: Session | None = None

    @property
    def parameters(self) -> Parameters | None:
        """The named parameters, with a label in place of each option that a checkpoint cannot hold."""
        described = self.settings["parameters"]
        return None if described is None else Parameters.from_description(described)

    def check(self, settings: Settings, problem: Mapping[str, Any] | None = None) -> Settings:
        """Refuse other settings or another problem. Returns ``settings`` with what the caller left to the file."""
        left = [*settings.defaults, *(("known", "known_digest", "x0") if self.settings["known"] else ())]
        settings = dataclasses.replace(settings, **{key: self.settings[key] for key in left})
        pairs = [(key, self.settings[key], new) for key, new in _describe(settings).items() if key not in _FREE]
        if problem is not None and self.problem is not None:
            pairs += [(key, old, problem[key]) for key, old in self.problem.items() if key in problem]
        for key, old, new in pairs:
            if np.array_equal(old, new) if np.ndarray in (type(old), type(new)) else same_description(old, new):
                continue
            if key == "max_evals" and new > old:
                continue
            if key == "algorithm":
                old, new = self.settings["name"], settings.algorithm.name
            if key == "parameters" and old and new:
                key = next((f"the parameter {a['name']!r}" for a, b in zip(old, new, strict=False) if a != b), key)
            plain = isinstance(old, int | str) and isinstance(new, int | str) and old != new
            raise CheckpointError(
                f"{self.path} belongs to another run: it differs in {key}"
                f"{f' ({old!r} there, {new!r} here)' if plain else ''}. It was left untouched; "
                "use the same settings to resume it, or another path to start afresh."
            )
        return settings

    def resume(self, settings: Settings, team: Team | None = None) -> Coordinator:
        """Continue with settings that :meth:`check` returned."""
        coordinator = Coordinator(settings, team)
        try:
            coordinator.set_state(self.state)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise CheckpointError(
                f"{self.path} does not fit its algorithm ({error!r}). It was left untouched."
            ) from error
        if more := settings.max_evals - self.settings["max_evals"]:
            coordinator.extend(more)
        return coordinator


def save(
    coordinator: Coordinator, path: PathLike, problem: Mapping[str, Any] | None = None, session: Session | None = None
) -> None:
    save_state(coordinator.settings, coordinator.get_state(), path, problem, session)


def save_state(
    settings: Settings,
    state: dict[str, Any],
    path: PathLike,
    problem: Mapping[str, Any] | None,
    session: Session | None,
) -> None:
    """Save the state of a coordinator that may be in another process."""
    tree = {
        "release": __version__,
        "settings": _describe(settings),
        "problem": None if problem is None else dict(problem),
        "state": state,
        "session": session,
    }
    container.write(Path(path).expanduser(), tree)


def load(path: PathLike) -> Saved:
    path = Path(path).expanduser()
    tree = container.read(path)
    if not isinstance(tree, dict) or not {"settings", "problem", "state"} <= tree.keys():
        raise CheckpointError(f"{path} is damaged: it lacks a part. It was left untouched.")
    try:
        tree = upgraded(tree)
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"{path} is damaged: it lacks {error}. It was left untouched.") from error
    return Saved(path, tree["settings"], tree["problem"], tree["state"], tree.get("session"))


_FREE = ("name", "target")
"""Settings that change no point of the search, and so may differ on resuming."""


def _describe(settings: Settings) -> dict[str, Any]:
    parameters = settings.space.parameters
    return {
        "parameters": None if parameters is None else parameters.describe(),
        "maximize": settings.maximize,
        "bounds": np.column_stack([settings.space.lower, settings.space.upper]),
        "integrality": settings.space.integers,
        "algorithm": settings.description,
        "name": settings.algorithm.name,
        "max_evals": settings.max_evals,
        "x0": settings.x0,
        "population_size": settings.population_size,
        "seed": settings.seed,
        "target": settings.target,
        "trace": settings.trace,
        "equality_tolerance": settings.equality_tolerance,
        "workers": settings.workers,
        "noisy": settings.noisy,
        "known": settings.known,
        "known_digest": settings.known_digest,
    }
