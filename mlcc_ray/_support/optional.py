"""Packages that only some features need."""

import importlib
import importlib.util
from typing import Any

_DISTRIBUTIONS = {"cocoex": "coco-experiment"}


def require(module: str, user: str) -> None:
    """Refuse early if a package is missing, without loading it."""
    if importlib.util.find_spec(module) is None:
        name = _DISTRIBUTIONS.get(module, module)
        raise ModuleNotFoundError(
            f"{user} needs the package {name}. Install it with `pip install {name}`, on a cluster on every node.",
            name=module,
        )


def optional(module: str, user: str) -> Any:
    require(module, user)
    return importlib.import_module(module)
