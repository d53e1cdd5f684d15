"""Driving an Optimizer in tests."""

import numpy as np


def sphere(points):
    return (points**2).sum(axis=1)


def rastrigin(points):
    return (points**2 + 10 - 10 * np.cos(2 * np.pi * points)).sum(axis=1)


def drive(optimizer, func=sphere, violations=None, batches=None):
    """Run to the end, or for some batches. Returns the batches that were asked."""
    asked = []
    while not optimizer.done and len(asked) != batches:
        asked.append(optimizer.ask())
        optimizer.tell(func(asked[-1]), None if violations is None else violations(asked[-1]))
    return asked


def assert_same_result(one, other):
    assert one.keys() == other.keys()
    for key in one.keys() - {"trace"}:
        np.testing.assert_array_equal(one[key], other[key], err_msg=key)
