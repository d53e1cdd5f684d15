"""Keeping the runs of different releases' ``auto`` apart.

Each release has an ``auto`` of its own. In a folder, the first one that is stored has the name "auto", and any other
has its release in its name, such as "auto-0.3.0".
"""

import contextlib
import json
from collections.abc import Callable

import pyarrow as pa

from mlcc_ray._support.version import __version__
from mlcc_ray.experiments.store.settings import SettingsRegister

FIRST_RELEASE = "0.1.0"
"""Its ``auto`` is the preset "rdex-cma", and is the only earlier one that can still be run."""
_RELEASE_BY_RESTARTS = {"Campaign": FIRST_RELEASE, "Portfolio": "0.2.0"}  # Later descriptions state their release.


def name_with_release(release: str = __version__) -> str:
    return f"auto-{release}"


def release_of(name: str, description: str | None) -> str | None:
    """The release whose ``auto`` has this stored name and description, or None for any other algorithm."""
    with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError):  # A file may hold any text.
        restarts = json.loads(description or "")["restarts"]
        release = str(restarts.get("release") or _RELEASE_BY_RESTARTS[restarts["type"]])
        if name in ("auto", name_with_release(release)):
            return release
    return None


def can_be_run(name: str, folder: SettingsRegister) -> bool:
    """False if the name stands for another release's ``auto``, to which this release cannot add runs."""
    return release_of(name, folder.description(name)) in (None, FIRST_RELEASE, __version__)


def name_in(folder: SettingsRegister, name: str, release: str) -> str:
    """The name under which a folder stores a release's ``auto``. It is ``name`` if the folder has no ``auto`` yet."""
    first = release_of("auto", folder.description("auto"))
    if first == release:
        return "auto"
    if first is not None or folder.description(name_with_release(release)) is not None:
        return name_with_release(release)
    return name


def autos_in(table: pa.Table) -> dict[tuple[str, str], str]:
    """The release of each ``auto`` among the rows, by its name and description."""
    if "algorithm_settings" not in table.column_names:
        return {}
    return {key: release for key in dict.fromkeys(_keys(table)) if (release := release_of(*key))}


def rename_autos(table: pa.Table, new_name: Callable[[str, str], str]) -> pa.Table:
    """The table with each ``auto`` under the name ``new_name(name, release)``."""
    names = {key: new_name(key[0], release) for key, release in autos_in(table).items()}
    if not names:
        return table
    field = table.field("algorithm")
    column = pa.array([names.get(key, key[0]) for key in _keys(table)], field.type)
    return table.set_column(table.column_names.index("algorithm"), field, column)


def _keys(table: pa.Table) -> list[tuple[str, str]]:
    return list(zip(table["algorithm"].to_pylist(), table["algorithm_settings"].to_pylist(), strict=True))
