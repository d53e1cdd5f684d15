"""The coordinator's replaceable rules, for ``MLCC(assignment=..., survival=..., sizing=..., restarts=...)``."""

from mlcc_ray.core.protocols import Assignment, FixedSize, Survival
from mlcc_ray.rules.assignment import HDE, IPLS, Reinforce
from mlcc_ray.rules.campaign import Campaign
from mlcc_ray.rules.restarts import Restarts
from mlcc_ray.rules.sizing import LinearShrink, Logarithmic, PerDimension, RootLog
from mlcc_ray.rules.survival import OneToOne, WinnerQueue

__all__ = [
    "HDE",
    "IPLS",
    "Assignment",
    "Campaign",
    "FixedSize",
    "LinearShrink",
    "Logarithmic",
    "OneToOne",
    "PerDimension",
    "Reinforce",
    "Restarts",
    "RootLog",
    "Survival",
    "WinnerQueue",
]
