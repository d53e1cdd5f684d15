"""The compiled functions in other processes, under other settings."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mlcc_ray
from mlcc_ray.problems import cec2014

POINTS = np.random.default_rng(0).uniform(-100, 100, (11, 30))

CHILD = """
import json, pickle, sys
problem, points = pickle.load(sys.stdin.buffer)
values = problem(points).tolist()
from mlcc_ray.problems import bases, evaluator
print(json.dumps({
    "values": values,
    "alone": [problem(point) for point in points],
    "source": evaluator.__file__,
    "cache": evaluator._evaluate.stats.cache_path,
    "compiled": len(evaluator._evaluate.stats.cache_misses) + len(bases.schwefel.stats.cache_misses),
    "unused": len(bases.weierstrass.signatures),
}))
"""


def python(code, stdin=b"", cwd=None, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, input=stdin, cwd=cwd, env=os.environ | variables, capture_output=True)


def evaluate_in_child(problem, cwd=None, **variables):
    child = python(CHILD, pickle.dumps((problem, POINTS)), cwd, **variables)
    assert child.returncode == 0, child.stderr.decode()
    return json.loads(child.stdout)


@pytest.mark.parametrize("threads", ["1", "4"])
def test_a_pickle_needs_no_data_files_or_compiling_and_gives_the_same_bits_at_any_thread_count(threads, tmp_path):
    problem = cec2014(25)
    expected = problem(POINTS).tolist()
    limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], threads)
    report = evaluate_in_child(problem, MLCC_RAY_CEC_DATA=str(tmp_path), **limits)
    assert report["values"] == report["alone"] == expected
    assert report["compiled"] == report["unused"] == 0


def test_kernels_work_where_nothing_can_be_written(tmp_path):
    package = tmp_path / "mlcc_ray"
    shutil.copytree(Path(mlcc_ray.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the place of a folder does.
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(package / "__pycache__"))
    report = evaluate_in_child(cec2014(25), cwd=tmp_path, **blocked)
    assert Path(report["source"]).is_relative_to(package)
    assert report["cache"] is None
    assert report["values"] == cec2014(25)(POINTS).tolist()


def test_a_processor_without_wide_vectors_agrees_and_keeps_values_independent_of_the_batch(tmp_path):
    report = evaluate_in_child(cec2014(25), NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert report["values"] == report["alone"]
    np.testing.assert_allclose(report["values"], cec2014(25)(POINTS), rtol=1e-12)


def test_the_data_is_found_without_importing_minionpy():
    child = python("import sys, mlcc_ray.problems as p; p.cec2017(1); print('minionpy' in sys.modules)")
    assert child.stdout.split() == [b"False"], child.stderr.decode()


def test_switching_the_compiler_off_gives_a_clear_error():
    child = python("import mlcc_ray.problems as p; p.cec2014(1, 10)([0] * 10)", NUMBA_DISABLE_JIT="1")
    assert b"Unset NUMBA_DISABLE_JIT" in child.stderr.splitlines()[-1]
