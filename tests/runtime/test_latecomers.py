"""The warning that workers lack the resources to start."""

import contextlib
import time

import pytest

from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.ray import workers

pytestmark = pytest.mark.usefixtures("local_ray")


def notices_while_one_is_replaced(resources, patience, monkeypatch):
    with contextlib.closing(workers.Workers(Objective(sum), 2, float("inf"), resources, 9, 9)) as pool:
        monkeypatch.setattr(workers, "START_SECONDS", patience)
        time.sleep(2 * patience)
        pool.group.dismiss(pool.group.members[0])
        pool.collect(0, 0)
        return pool.notices


@pytest.mark.filterwarnings("ignore:workers=. share")
@pytest.mark.parametrize(("resources", "patience"), [({}, 0), ({"CPU": 0.25}, 0.5)])
def test_a_worker_that_reserves_nothing_or_has_just_been_hired_is_no_cause(resources, patience, monkeypatch):
    assert not notices_while_one_is_replaced(resources, patience, monkeypatch)


def test_a_worker_that_waits_for_its_resources_is_reported_once(local_ray, monkeypatch):
    held = local_ray.cluster_resources()["CPU"] - 0.25
    hog = local_ray.util.placement_group([{"CPU": held}])
    try:
        local_ray.get(hog.ready())
        monkeypatch.setattr(workers, "STRAGGLER_SECONDS", 0)
        with contextlib.closing(workers.Workers(Objective(sum), 2, float("inf"), {"CPU": 0.25}, 9, 9)) as pool:
            monkeypatch.setattr(workers, "START_SECONDS", 0)
            for _ in range(3):
                pool.collect(0, 0)
            assert len(pool.notices) == 1 and pool.notices[0].startswith("Only 1 of 2 workers have started")
    finally:
        local_ray.util.remove_placement_group(hog)
