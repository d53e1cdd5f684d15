"""Cached machine code follows the source that it was made from, in real processes on real files."""

import importlib
import json
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.extending import is_jitted

import mlcc_ray
from mlcc_ray._support.fingerprint import fingerprint

FILES = {
    "numbers": """
import numpy as np
SCALE, OFFSET, UNUSED = 2, 10, 0
TABLE = np.arange(2000)
""",
    "helpers": """
from toy.jit import inner
from toy.numbers import SCALE

@inner
def deep(x):
    return x + 1

@inner
def middle(x):
    return deep(x)

@inner
def scaled(x):
    return SCALE * x
""",
    "intrinsics": """
from numba.extending import intrinsic

@intrinsic
def combine(context, x):
    return x(x), lambda context, builder, signature, arguments: builder.add(arguments[0], arguments[0])
""",
    "lowered": """
from toy.jit import loop
from toy.intrinsics import combine

@loop
def through_intrinsic(x):
    return combine(x)
""",
    "kernels": """
from toy import numbers
from toy.helpers import middle, scaled
from toy.jit import loop
from toy.numbers import TABLE

@loop
def through_kernels(x):
    return defined_later(x)

@loop
def defined_later(x):
    return middle(x)

@loop
def through_constant(x):
    return scaled(x)

@loop
def through_module(x):
    return x + numbers.OFFSET

@loop
def through_array(x):
    return TABLE[1000 + x]

@loop
def untouched(x):
    return -x if x in (1, 3) else x
""",
}
CHILD = """
import json
from toy import kernels, lowered
held = vars(kernels) | vars(lowered)
found = {name: one for name, one in held.items() if name.startswith(("through", "untouched"))}
values = {name: one(3) for name, one in found.items()}
print(json.dumps([values, [name for name, one in found.items() if one.stats.cache_misses]]))
"""
BEFORE = {
    "through_kernels": 4,
    "through_constant": 6,
    "through_module": 13,
    "through_array": 1003,
    "through_intrinsic": 6,
    "untouched": -3,
}


@pytest.fixture
def toy(tmp_path):
    """A package with its own copy of the decorators, which spares each process the import of the rest."""
    folder, source = tmp_path / "toy", Path(mlcc_ray.__file__).parent
    folder.mkdir()
    shutil.copy(source / "_support" / "fingerprint.py", folder)
    decorators = (source / "_support" / "jit.py").read_text().replace("from mlcc_ray._support.", "from toy.")
    for name, text in (FILES | {"jit": decorators, "__init__": ""}).items():
        (folder / f"{name}.py").write_text(text)
    return folder


def run(toy, first=""):
    """The kernels' values in a new process, the names of those that it compiled, and its warnings."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "-c", first + CHILD]
    child = subprocess.run(command, cwd=toy.parent, env=environment, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    return *json.loads(child.stdout), child.stderr


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_kernel_is_compiled_again_exactly_when_something_that_it_uses_has_changed(toy):
    newer = shutil.copytree(toy, toy.with_name("newer"))
    edit(newer / "helpers.py", "x + 1", "x + 2")
    edit(newer / "numbers.py", "2, 10, 0", "5, 20, 0")
    edit(newer / "numbers.py", "arange(2000)", "arange(2000); TABLE[1003] = 0")
    edit(newer / "intrinsics.py", "builder.add", "builder.mul")
    # The worst moment for an upgrade: the old code is imported, and not yet compiled.
    upgrade = "import shutil, toy.kernels, toy.lowered; shutil.copytree('newer', 'toy', dirs_exist_ok=True)"
    assert run(toy, upgrade)[0] == BEFORE

    changed = dict(zip(BEFORE, [5, 15, 23, 0, 9], strict=False))
    values, compiled, _ = run(toy)
    assert values == BEFORE | changed
    assert set(compiled) == set(changed)

    edit(toy / "numbers.py", "5, 20, 0", "5, 20, 7")
    edit(toy / "helpers.py", "@inner\ndef deep", "def other(): ...\n@inner\ndef deep")
    edit(toy / "kernels.py", "from toy import", "# A comment moves every line.\nfrom toy import")
    os.utime(toy / "intrinsics.py", (0, 0))
    assert run(toy) == (values, [], "")


def test_cached_kernels_load_without_setting_up_the_compiler(toy):
    tell = "import atexit, sys; atexit.register(lambda: print('numba.np.linalg' in sys.modules, file=sys.stderr))\n"
    assert run(toy, tell)[2] == "True\n"
    assert run(toy, tell) == (BEFORE, [], "False\n")


def test_with_a_numba_whose_private_names_differ_kernels_work_uncached_after_one_warning(toy):
    rename = """
import inspect, numba.core.caching as caching, numba.core.dispatcher as dispatcher
exec(inspect.getsource(caching).replace("._cache_file", "._renamed"), vars(caching))
dispatcher.FunctionCache = caching.FunctionCache
"""
    values, _, warnings = run(toy, rename)
    assert values == BEFORE
    assert warnings.count("compiles its kernels anew") == 1
    assert not list(toy.rglob("*.nb?"))


@pytest.mark.parametrize(("files", "size"), [("*.nbi", 0), ("*.nbc", 0), ("*.nbc", 500)])
def test_a_damaged_cache_is_compiled_again_and_replaced(toy, files, size):
    run(toy)
    for path in toy.rglob(files):
        os.truncate(path, size)
    values, compiled, _ = run(toy)
    assert values == BEFORE and set(compiled) == set(BEFORE)
    assert not run(toy)[1]


def test_kernels_work_when_the_disk_takes_no_more_bytes(toy):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))\n"
    assert run(toy, full)[0] == BEFORE
    assert not list(toy.rglob("*.nb?"))


def test_two_processors_share_no_file(toy):
    run(toy)
    first = {path: path.read_bytes() for path in toy.rglob("*.nb?")}
    assert run(toy, "import os; os.environ['NUMBA_CPU_NAME'] = 'generic'\n")[0] == BEFORE
    assert len(list(toy.rglob("*.nb?"))) == 2 * len(first)
    assert all(path.read_bytes() == content for path, content in first.items())


def fingerprints():
    found = {}
    for module in pkgutil.walk_packages(mlcc_ray.__path__, "mlcc_ray."):
        if module.name.split(".")[1] in ("core", "layers", "rules", "problems"):
            for name, value in vars(importlib.import_module(module.name)).items():
                if is_jitted(value):
                    found[f"{module.name}.{name}"] = fingerprint(value, "mlcc_ray")
    return found


def test_every_kernel_of_the_package_has_the_same_fingerprint_in_another_process():
    code = "import json, test_kernel_cache as tests; print(json.dumps(tests.fingerprints()))"
    child = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent, capture_output=True, check=True)
    assert json.loads(child.stdout) == fingerprints() != {}
