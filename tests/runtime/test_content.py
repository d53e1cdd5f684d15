"""The digest of an object's content: it changes with the data, and with nothing else."""

import argparse
import collections
import datetime
import decimal
import functools
import json
import logging
import re
import threading
import types

import numpy as np
import pyarrow as pa
import pytest
from running import finish, start_script
from scipy import interpolate, sparse, stats

from mlcc_ray._support.content import digest


class Slotted:
    __slots__ = ("c",)

    def __init__(self, c):
        self.c = c


class Model:
    def __init__(self, c):
        self.c, self.me, self.log = c, self, logging.getLogger("model")

    def loss(self, x):
        return x - self.c


KINDS = {
    "namespace": lambda c: argparse.Namespace(c=c),
    "nested": lambda c: functools.reduce(lambda inner, _: [inner], range(30), c),
    "wide": lambda c: {str(key): c * (key == 99) for key in range(100)},
    "set": lambda c: {"a", "b", ("c", c), frozenset("xyz")},
    "deque": lambda c: collections.deque([c]),
    "date": lambda c: datetime.date(2026, 1, c),
    "decimal": decimal.Decimal,
    "pattern": lambda c: re.compile(str(c)),
    "slots": Slotted,
    "cycle": Model,
    "method": lambda c: Model(c).loss,
    "closure": lambda c: lambda x: x - c,
    "partial": lambda c: functools.partial(np.add, Model(c)),
    "cached": lambda c: functools.cache(lambda x: x - c),
    "mask": lambda c: np.ma.array([1.0, 2.0], mask=[c == 1, False]),
    "fields": lambda c: np.array([(1, c)], np.dtype("i1,f8", align=True)),
    "objects": lambda c: np.array([Model(c)]),
    "days": lambda c: np.array([c], "datetime64[D]"),
    "sparse": lambda c: sparse.csr_array([[0, c]]),
    "table": lambda c: pa.table({"a": [c], "b": ["text"]}),
    "spline": lambda c: interpolate.CubicSpline([0, 1], [c, c]),
    "nearest": lambda c: interpolate.NearestNDInterpolator(np.arange(80.0).reshape(40, 2) * c, np.arange(40)),
    "distribution": stats.norm,
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_data_give_another_digest_and_another_part(kind):
    one, same, other = (digest(KINDS[kind](c)) for c in (1, 1, 2))
    assert one == same
    assert not one.unread
    assert one.text != other.text
    assert any(other.parts.get(path, text) != text for path, text in one.parts.items())


def test_another_process_gives_the_same_digests(tmp_path):
    source = f"""
        import json, runpy
        from mlcc_ray._support.content import digest
        kinds = runpy.run_path({__file__!r})["KINDS"]
        print(json.dumps([digest(make(1)).text for make in kinds.values()]))
    """
    out, _ = finish(start_script(tmp_path, source, PYTHONHASHSEED="5"))
    assert dict(zip(KINDS, json.loads(out), strict=True)) == {kind: digest(KINDS[kind](1)).text for kind in KINDS}


def test_what_cannot_be_read_is_named_and_the_rest_still_counts():
    one, other = (digest(types.SimpleNamespace(c=c, lock=threading.Lock()), "model") for c in (1, 2))
    assert one.unread == ("model.lock (lock)",)
    assert [path for path in one.parts if one.parts[path] != other.parts[path]] == ["model.c"]


def test_using_a_sparse_matrix_does_not_change_its_digest():
    matrix = sparse.csr_array(([1.0, 2.0], [1, 0], [0, 2]))
    before = digest(matrix)
    matrix.sort_indices()
    assert digest(matrix) == before
