"""Built-in classes declare their state, and loading accepts exactly what is declared."""

import ast
import dataclasses
import importlib
import inspect
import pkgutil

import pytest
from asktell import drive

import mlcc_ray
from mlcc_ray import CheckpointError, Optimizer
from mlcc_ray._support.state import Stateful, stored_names
from mlcc_ray.storage import container


def built_in_classes():
    for package in ("auto", "core", "layers", "rules", "space"):
        for module in pkgutil.walk_packages([f"{mlcc_ray.__path__[0]}/{package}"], f"mlcc_ray.{package}."):
            for kind in vars(importlib.import_module(module.name)).values():
                if inspect.isclass(kind) and issubclass(kind, Stateful) and kind.__module__ == module.name:
                    yield kind


def assigned_attributes(kind):
    nodes = (node for node in ast.walk(ast.parse(inspect.getsource(kind))) if isinstance(node, ast.Attribute))
    return {node.attr for node in nodes if isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"}


def test_every_attribute_is_an_option_or_declared_as_stored_or_rebuilt():
    for kind in built_in_classes():
        options = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
        assert not assigned_attributes(kind) - {*stored_names(kind), *kind.rebuilt, *options}, kind


@pytest.mark.parametrize(("new_name", "words"), [("history", "unknown name 'history'"), (None, "lacks 'memory'")])
def test_a_state_with_a_renamed_or_missing_attribute_is_refused(new_name, words, tmp_path):
    optimizer, path = Optimizer([(-5, 5)] * 3, "shade", seed=0), tmp_path / "run.ckpt"
    drive(optimizer, batches=3)
    optimizer.save(path)
    tree, _ = container.read(path)
    layer = tree["state"]["search"]["layers"][0]["layer"]
    memory = layer.pop("memory")
    if new_name:
        layer[new_name] = memory
    container.write(path, tree)
    with pytest.raises(CheckpointError, match=f"SHADE.*{words}"):
        Optimizer.load(path)
