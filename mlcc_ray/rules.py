"""The coordinator's replaceable rules, for ``MLCC(assignment=..., survival=..., sizing=...)``."""

from mlcc_ray.core.assignment import HDE, IPLS, Assignment
from mlcc_ray.core.sizing import FixedSize, LinearShrink, PerDimension
from mlcc_ray.core.survival import OneToOne, Survival

__all__ = ["HDE", "IPLS", "Assignment", "FixedSize", "LinearShrink", "OneToOne", "PerDimension", "Survival"]
