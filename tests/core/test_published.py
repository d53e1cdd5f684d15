"""A few cells of the paper's Table 3, chosen because they tell the released rules from the printed ones."""

from dataclasses import replace

import pytest

import mlcc_ray
from mlcc_ray.experiments.paper.published import Column, load_published, z_score
from mlcc_ray.layers import IDE
from mlcc_ray.presets import resolve
from mlcc_ray.rules import IPLS


@pytest.mark.parametrize(
    ("column", "change"),
    [
        ("mlcc-si", {}),
        ("mlcc-si", {"assignment": IPLS(failure_rule="switch")}),
        ("ide", {}),
        ("ide", {"layers": [IDE(operator="printed", out_of_range="printed")]}),
        ("shade", {}),
    ],
)
def test_a_preset_matches_the_published_f15_and_a_swapped_rule_does_not(tmp_path, column, change):
    algorithm = replace(resolve(column), **change)
    table = mlcc_ray.sweep(algorithm, functions=15, runs=15, out=tmp_path, backend="inline", progress=False)
    z = z_score(table["error"].to_numpy(), load_published()[Column(column, "cec2014", 30)][15])
    assert (abs(z) > 3.3) == bool(change)
