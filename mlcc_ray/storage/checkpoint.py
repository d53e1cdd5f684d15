"""Saving a coordinator, and continuing it only on the problem that it was saved from."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mlcc_ray import presets
from mlcc_ray._support.version import __version__
from mlcc_ray._support.warn import warn
from mlcc_ray.algorithm import MLCC
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated, joined
from mlcc_ray.core.incumbent import Estimate
from mlcc_ray.core.known_check import KnownCheck
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.objectives import Objectives
from mlcc_ray.core.residuals import Fit
from mlcc_ray.core.schema import Schema
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.snapshot import Snapshot
from mlcc_ray.core.team import Team
from mlcc_ray.space.measurements import Measurements
from mlcc_ray.space.names import Parameters
from mlcc_ray.storage import container, migrations
from mlcc_ray.storage.container import CheckpointError
from mlcc_ray.storage.migrations import same_description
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
    session: Session | None
    outdated_by: str | None
    """The release that wrote it, if its algorithm has changed since. The run then goes on from its evaluations."""

    @property
    def parameters(self) -> Parameters | None:
        """The named parameters, with a label in place of each option that a checkpoint cannot hold."""
        described = self.settings["parameters"]
        return None if described is None else Parameters.from_description(described)

    @property
    def fit(self) -> Fit | None:
        measurements = self.settings["measurements"] and Measurements.from_state(self.settings["measurements"])
        return Fit(measurements) if self.settings["least_squares"] else None

    def algorithm(self) -> MLCC:
        try:
            return presets.rebuild(self.settings["algorithm"], self.settings["name"])
        except LookupError as error:
            raise CheckpointError(
                f"{self.path} uses {error.args[0]}, which is not part of this release. If it is your own, pass "
                "its algorithm: Optimizer.load(path, MLCC(layers=[...])). Otherwise upgrade mlcc_ray."
            ) from None

    def continued(self, settings: Settings, problem: Mapping[str, Any] | None = None) -> Settings:
        """`check` the settings, and tell the user if the run's algorithm is not the one that they would get today."""
        stored, auto = self.settings["algorithm"], migrations.todays_auto(self.settings)
        is_auto = self.settings["name"] == settings.algorithm.name == "auto"
        if is_auto and stored != auto and settings.description == auto:  # The earlier one is still a preset.
            settings = dataclasses.replace(settings, algorithm=self.algorithm(), description=stored)
        settings = self.check(settings, problem)
        if is_auto and stored != auto:
            warn(
                f"{self.path} was begun with an earlier 'auto', and goes on with it. Use a new checkpoint for today's."
            )
        elif self.outdated_by is not None:
            what = "'auto'" if is_auto else "version of its algorithm"
            warn(
                f"{self.path} was begun with an earlier {what}, that of release {self.outdated_by}. Its evaluations "
                "are kept, and today's goes on from them."
            )
        return settings

    def check(self, settings: Settings, problem: Mapping[str, Any] | None = None) -> Settings:
        """Refuse other settings or another problem. Returns ``settings`` with what the caller left to the file."""
        left = list(settings.defaults)
        if self.settings["known"]:  # The stored x0 is the user's own, followed by known points.
            given, stored = settings.x0, self.settings["x0"]
            is_same = given is None or (stored is not None and np.array_equal(given, stored[: len(given)]))
            left += ["known", "known_digest", *["x0"] * is_same]
        settings = dataclasses.replace(settings, **{key: self.settings[key] for key in left})
        pairs = [(key, self.settings[key], new) for key, new in _describe(settings).items() if key not in _FREE]
        if problem is not None and self.problem is not None:
            pairs += [(key, old, problem[key]) for key, old in self.problem.items() if key in problem]
        for key, old, new in pairs:
            if same_description(old, new):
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
            if self.outdated_by is None:
                coordinator.set_state(self.state)
            else:
                coordinator.set_state(migrations.restarted(self.settings, self.state, coordinator.plan.get_state()))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise CheckpointError(
                f"{self.path} does not fit its algorithm ({error!r}). It was left untouched."
            ) from error
        if more := settings.max_evals - self.settings["max_evals"]:
            coordinator.extend(more)
        return coordinator

    def evaluations(self) -> tuple[Snapshot, np.ndarray]:
        """The run's evaluations and its history. They can be read without the algorithm, which may be the user's."""
        stored, layers = self.settings, len(self.state["search"]["layers"])
        several = Objectives.of(dict(stored["objectives"])) if len(stored["objectives"] or ()) > 1 else None
        schema = Schema(
            migrations.space_of(stored), stored["maximize"], stored["equality_tolerance"], self.fit, several
        )
        ledger = Ledger(
            schema,
            1,
            layers,
            stored["known"],
            KnownCheck(False, stored["noisy"]),
            skips_repeats=False,
            reads_record=False,
        )
        ledger.set_state(self.state["ledger"])
        arrived = [*map(Evaluated.from_state, self.state["pending"]["arrived"])]
        about = {"algorithm": stored["name"] or "its own algorithm", "layers": [""] * layers, "session": self.session}
        about |= {name: stored[name] for name in ("seed", "max_evals", "known", "noisy")}
        estimate = self.state["estimate"] and Estimate(*self.state["estimate"])
        history = ledger.history.rows()
        history["best"] *= schema.sign
        return Snapshot.of(ledger, joined(arrived) if arrived else None, about, estimate), history


def save(
    path: PathLike, settings: Settings, state: dict[str, Any], problem: Mapping[str, Any] | None, session: Session
) -> None:
    """Save the state of a coordinator, which may be in another process."""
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
    tree, version = container.read(path)
    if not isinstance(tree, dict) or not {"settings", "problem", "state"} <= tree.keys():
        raise CheckpointError(f"{path} is damaged: it lacks a part. It was left untouched.")
    try:
        tree = migrations.upgraded(tree, version)
        if outdated := migrations.is_outdated(tree):
            tree["settings"]["algorithm"] = migrations.todays_algorithm(tree["settings"])
            migrations.add_idle_layers(tree["state"], len(tree["settings"]["algorithm"]["layers"]))
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"{path} is damaged: it lacks {error}. It was left untouched.") from error
    return Saved(
        path,
        tree["settings"],
        tree["problem"],
        tree["state"],
        tree.get("session"),
        tree["release"] if outdated else None,
    )


_FREE = ("name", "target")
"""Settings that change no point of the search, and so may differ on resuming."""


def _describe(settings: Settings) -> dict[str, Any]:
    parameters = settings.space.parameters
    measurements = settings.fit and settings.fit.measurements
    return {
        "least_squares": settings.fit is not None,
        "objectives": settings.objectives and list(settings.objectives.describe().items()),
        "measurements": measurements and measurements.get_state(),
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
