"""Fixtures that all tests share."""

import os

import pytest

# Tests never use a cluster that the developer's shell happens to name.
os.environ.pop("RAY_ADDRESS", None)


@pytest.fixture(scope="session")
def local_ray():
    """The ``ray`` module, with one real local Ray running for the whole test session."""
    from mlcc_ray.runtime.session import connect

    ray = connect()
    yield ray
    ray.shutdown()
