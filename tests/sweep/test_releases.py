"""Today's ``auto`` beside that of 0.2.0. The folder ``auto_0_2`` was written by that release, with `GRID`."""

import shutil
from pathlib import Path

import pytest
from sweep_support import results

import mlcc_ray
from mlcc_ray.cli.merge import command as merge
from mlcc_ray.experiments.store.folder import open_folder
from mlcc_ray.experiments.store.results import Store
from mlcc_ray.experiments.sweeps.run import Runner
from mlcc_ray.experiments.sweeps.status import SweepNote, read_status

GRID = {"suite": "cec2014", "functions": 1, "dims": 10, "runs": 2, "max_evals": 200, "backend": "inline"}
TODAY = f"auto-{mlcc_ray.__version__}"


def sweep(out, **changes):
    return mlcc_ray.sweep("auto", out=out, **(GRID | changes))


def names(report):
    return report.by_algorithm["algorithm"].to_pylist()


def counts(folder):
    return {name: count for (name, _, _), count in read_status(folder).stored.items()}


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(Path(__file__).with_name("auto_0_2"), tmp_path / "old")


def test_todays_auto_is_stored_beside_an_earlier_one_and_resumes(old, tmp_path, monkeypatch):
    before = mlcc_ray.load_results(old).to_pylist()
    with pytest.warns(UserWarning, match=f"release 0.2.0.*{TODAY}") as notices:
        table = sweep(old, runs=3)
    assert len(notices) == 1
    assert results(table) == [row | {"algorithm": TODAY} for row in results(sweep(tmp_path / "new", runs=3))]
    assert mlcc_ray.load_results(old).to_pylist() == before + table.to_pylist()
    assert [note["algorithms"] for note in Store(open_folder(old)).notes().values()] == [["auto"], [TODAY]]
    monkeypatch.delattr(Runner, "__call__")
    with pytest.warns(UserWarning, match=TODAY):
        assert sweep(old, runs=3).equals(table)


def test_a_report_names_each_auto_by_its_release(old, tmp_path):
    new = tmp_path / "new"
    sweep(new)
    assert names(mlcc_ray.report(old)) == ["auto"]
    assert names(mlcc_ray.report([old, new])) == ["auto-0.2.0", TODAY]
    with pytest.warns(UserWarning, match=TODAY):
        sweep(old)
    for sources in (old, [old, new]):
        assert names(mlcc_ray.report(sources)) == ["auto-0.2.0", TODAY]
        assert names(mlcc_ray.report(sources, algorithms=["auto"])) == [TODAY]


def test_merge_keeps_releases_apart_and_stores_each_run_once(old, tmp_path):
    new = tmp_path / "new"
    sweep(new, runs=3)
    for source, target in [(new, old), (old, new), (new, old)]:
        merge(str(source), str(target))
    assert counts(old) == {"auto": 2, TODAY: 3}
    assert counts(new) == {"auto": 3, "auto-0.2.0": 2}


def test_status_does_not_wait_for_runs_of_an_auto_that_is_gone(old):
    note = SweepNote([("auto", "cec2014", 10, 5, [1]), ("shade", "cec2014", 10, 4, [1])], running=False)
    Store(open_folder(old)).put_note(note.key, note.as_json())
    assert +read_status(old).missing == {("shade", "cec2014", 10): 4}
