"""Named problems: the CEC2014 and CEC2017 benchmark suites, and your own."""

from mlcc_ray.problems.cec import SUITES, cec2014, cec2017
from mlcc_ray.problems.problem import Problem

__all__ = ["SUITES", "Problem", "cec2014", "cec2017"]
