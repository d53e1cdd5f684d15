"""Fixtures that all tests share."""

import compileall
import os
import signal

import pytest

# Tests never use a cluster that the developer's shell happens to name.
os.environ.pop("RAY_ADDRESS", None)
# Idle BLAS threads sleep at once. Otherwise they spin, in each of hundreds of processes, on a CPU that a test needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# Ray gives its actors the niceness 15, so beside another test they would get a thirtieth of a CPU.
os.environ.setdefault("RAY_worker_niceness", "0")


@pytest.fixture(scope="session")
def local_ray():
    """The ``ray`` module, with one real local Ray running for the whole test session."""
    from mlcc_ray.runtime.ray.session import connect

    ray = connect()
    yield ray
    ray.shutdown()


def pytest_xdist_auto_num_workers(config):
    """One file runs in this process. Otherwise there are more workers than CPUs, as many tests mostly wait."""
    from mlcc_ray.runtime.ray.session import available_cpus

    files = {argument.partition("::")[0] for argument in config.args}
    return 0 if len(files) == 1 and os.path.isfile(*files) else min(available_cpus() + 2, 8)


def pytest_collection_modifyitems(items):
    """The longest files begin, so that no CPU is idle at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_nodes.py", "test_docs.py", "test_on_actors.py"))


def pytest_configure():
    from mlcc_ray._support import compiling

    compiling.PATIENCE = 3600  # Which test first needs a kernel is chance.
    # Under PYTHONDONTWRITEBYTECODE, every process that a test starts would compile the package's source again.
    compileall.compile_dir(os.path.dirname(os.path.dirname(compiling.__file__)), quiet=2)
    # A shell starts background jobs with Ctrl-C ignored, and the tests that send it would wait for ever.
    signal.signal(signal.SIGINT, signal.default_int_handler)
