"""A run keeps other processes away from its files, and notices when its log goes."""

import os
import socket

import pytest
from log_support import BOUNDS, STUDY, rows, simulate, study, told
from running import BOX, SMALL, sphere, start_script, wait_until

import mlcc_ray
from mlcc_ray import CheckpointError, Optimizer
from mlcc_ray.core import record
from mlcc_ray.storage.log import Log

HOLDER = """
    import os, time, mlcc_ray
    from running import BOX, SMALL, wait_until

    def sphere():
        if not os.fork():  # A child that outlives the run must not keep its claim.
            os.close(1), os.close(2)
            open("building", "w").close()
            wait_until(lambda: os.path.exists("done"))
            os._exit(0)
        time.sleep(200)

    mlcc_ray.run(sphere, BOX, factory=True, checkpoint="run.ckpt", log="run.csv", backend="inline", **SMALL)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="uses fork")
def test_a_second_process_is_refused_from_the_start_and_a_killed_one_blocks_nothing(tmp_path):
    files = {"checkpoint": tmp_path / "run.ckpt", "log": tmp_path / "run.csv"}
    with start_script(tmp_path, HOLDER) as first:
        try:
            wait_until((tmp_path / "building").exists)
            holder = f"in use by process {first.pid} on {socket.gethostname()}"
            with pytest.raises(CheckpointError, match=holder):
                mlcc_ray.run(pytest.fail, BOX, checkpoint=files["checkpoint"], **SMALL)
            with pytest.raises(CheckpointError, match=holder):
                Optimizer(BOX).save(files["checkpoint"])
            (tmp_path / "link.csv").symlink_to(files["log"])
            for log in (files["log"], tmp_path / "link.csv"):
                with pytest.raises(ValueError, match=holder):
                    Optimizer(BOX, log=log)
            first.kill()
            first.wait()
            assert mlcc_ray.run(sphere, BOX, backend="inline", **files, **SMALL).nfev == 203
        finally:
            first.kill()
            (tmp_path / "done").touch()
    assert not list(tmp_path.glob(".*"))


def test_an_optimizer_gives_up_its_log_when_it_is_done_or_dropped(tmp_path):
    finished, dropped = study(log=tmp_path / "a.csv"), study(log=tmp_path / "b.csv")
    assert len(list(tmp_path.glob(".*.lock"))) == 2
    told(finished)
    del dropped
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["run.csv", "run.parquet"])
def test_a_log_that_is_moved_or_deleted_in_mid_run_is_written_again_whole(name, tmp_path):
    def meddle(so_far):
        if so_far.nit == 2:
            path.rename(tmp_path / "elsewhere")
        if so_far.nit == 4:
            for file in tmp_path.glob(f"{name}*"):
                file.unlink()

    path = tmp_path / name
    result = mlcc_ray.run(simulate, BOUNDS, log=path, callback=meddle, backend="inline", **STUDY)
    assert rows(Log(path).table()) == rows(result.evaluations) and result.nfev == 90


@pytest.mark.parametrize("fate", ["deleted", "changed"])
def test_a_log_that_cannot_be_made_whole_stops_the_run_and_loses_nothing(fate, tmp_path, monkeypatch):
    def meddle(so_far):
        if so_far.nit == 4 and not kept.exists():
            path.rename(kept)
            if fate == "changed":
                path.write_text("my;own\n")

    monkeypatch.setattr(record, "MOST_BYTES", 50 * 60)
    path, kept = tmp_path / "run.csv", tmp_path / "kept"
    options = SMALL | {"log": path, "checkpoint": tmp_path / "run.ckpt", "callback": meddle, "backend": "inline"}
    with pytest.raises(OSError, match="moved or deleted" if fate == "deleted" else "Another program") as caught:
        mlcc_ray.run(sphere, BOX, **options)
    assert not path.exists() if fate == "deleted" else path.read_text() == "my;own\n"
    path.write_bytes(kept.read_bytes())
    assert caught.value.partial_result.nfev < mlcc_ray.run(sphere, BOX, **options).nfev == 203
    assert Log(path).table()["id"].to_pylist() == list(range(203))
