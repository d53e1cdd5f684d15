import csv
import itertools
import json
import math
import random
import shutil
import signal
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from log_support import BOUNDS, STUDY, rows, simulate, strict, study, told
from running import BOX, SMALL, assert_same, notes, sphere, start_script
from scipy.optimize import NonlinearConstraint

from mlcc_ray import Optimizer, run
from mlcc_ray.storage import log_files as files
from mlcc_ray.storage.log import Log

STORED = Path(__file__).parent / "logs_1"
"""Never regenerated: a new format adds a folder."""
INLINE = STUDY | {"backend": "inline", "on_error": "skip"}


@pytest.fixture(params=["run.csv", "run.parquet"])
def path(request, tmp_path):
    return tmp_path / request.param


def outside(path):
    """The file as another program reads it."""
    return pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)


def test_the_log_can_be_read_during_the_run_and_ends_as_the_result_does(path):
    seen = []
    result = run(strict, BOUNDS, log=path, callback=lambda r: seen.append((r.nfev, len(outside(path)))), **INLINE)
    assert len(seen) > 5 and all(nfev == count for nfev, count in seen)
    assert Log(path).table().to_pylist() == result.evaluations.to_pylist()
    assert outside(path)["gap"].tolist() == pytest.approx(result.evaluations["gap"].to_pylist(), rel=1e-12)
    assert outside(path).query("violation == 0")["value"].max() == pytest.approx(result.fun, rel=1e-12)
    assert sorted(one.name for one in path.parent.iterdir()) == [path.name, f"{path.name}.json"]
    assert_same(result, run(strict, BOUNDS, **INLINE))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.text("=+-@'\" \t\r\n,;1aé\x00"), min_size=1, max_size=4))
@example(["=1+1", "+a", "-2", "@x", " =y", "'", "", "'=z", "NA"])
def test_text_is_no_formula_and_reads_back_unchanged(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("text") / "run.csv"
    optimizer = Optimizer({"=a": (-2, -1)}, log=path, seed=1)
    for text in texts:
        optimizer.observe(optimizer.suggest(), {"value": -1.5, "@note": text})
    assert Log(path).table()["@note"].to_pylist() == texts
    with open(path, newline="", encoding="utf-8-sig") as file:
        header, *lines = csv.reader(file)
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in [*header, *(line[-1] for line in lines)])
    assert [line[header.index("value")] for line in lines] == ["-1.5"] * len(texts)


def test_columns_that_come_late_or_change_their_type_keep_every_row(path):
    optimizer = Optimizer(BOX, log=path, seed=1)
    later = [{"n": 1, "c": [1, 2]}, {"n": 2.5, "ok": True}, {"n": "many", "c": None}]
    for returned in [math.nan, *({"value": 1, "constraints": [-1]} | more for more in later)]:
        optimizer.observe(optimizer.suggest(), returned)
    table = Log(path).table().to_pydict()
    assert table["n"] == [None, "1.0", "2.5", "many"] and table["c"] == [None, [1, 2], None, None]
    assert table["ok"] == [None, None, True, None] and table["constraints[0]"] == [None, -1, -1, -1]


def test_ever_new_side_outputs_share_a_column(tmp_path, monkeypatch):
    monkeypatch.setattr("mlcc_ray.storage.table.MOST_OUTPUTS", 3)
    optimizer, numbers = Optimizer(BOX, log=tmp_path / "run.csv", **SMALL), itertools.count()
    told(optimizer, lambda x: {"value": 1, f"key{next(numbers)}": 7})
    table = Log(tmp_path / "run.csv").table()
    assert table.column_names[-4:] == ["key0", "key1", "key2", "more_outputs"]
    assert json.loads(table["more_outputs"][-1].as_py()) == {"key202": 7}


KILLED = """
import os, signal, sys, time
from log_support import BOUNDS, STUDY, strict
from running import note, notes
from pathlib import Path
import mlcc_ray
from mlcc_ray.runtime import driver, loop

driver.SLICE = loop.SLICE = 1e-3  # Each evaluation is then a costly one.
driver.SAVE_INTERVAL = 1e9

def dying(p):
    if len(notes(Path("calls"))) == 41:
        os.kill(os.getpid(), signal.SIGKILL)
    note("calls", p)
    time.sleep(2e-3)
    return strict(p)

dying.name = "strict"
mlcc_ray.run(dying, BOUNDS, log=sys.argv[1], checkpoint="run.ckpt", on_error="skip", backend="inline", **STUDY)
"""


@pytest.mark.filterwarnings("ignore:.*a change in objective")
def test_after_a_kill_no_row_is_lost_repeated_or_paid_for_again(path):
    process = start_script(path.parent, KILLED, path.name)
    _, errors = process.communicate()
    assert process.returncode == -signal.SIGKILL, errors
    assert len(Log(path).table()) == len(notes(path.parent / "calls")) == 41 >= len(outside(path))
    with open(getattr(Log(path).file, "tail", path), "ab") as file:
        file.write(b'41,0.5,"half a\nrow')
    calls = []

    def counting(p):
        return calls.append(p) or strict(p)

    counting.name = "strict"
    resumed = run(counting, BOUNDS, log=path, known=path, checkpoint=path.parent / "run.ckpt", **INLINE)
    whole = run(strict, BOUNDS, **INLINE)
    assert_same(resumed, whole)
    assert len(calls) == 90 - 41 and len(outside(path)) == 90
    assert rows(Log(path).table()) == rows(resumed.evaluations) == rows(whole.evaluations)


def test_a_replay_under_limits_and_equalities_keeps_the_bits(tmp_path):
    limits = [NonlinearConstraint(lambda x: x[0] + x[1], 1.1, 1.1), NonlinearConstraint(lambda x: x[2], 0.3, 2)]
    options = SMALL | {
        "constraints": limits,
        "backend": "inline",
        "checkpoint": tmp_path / "c",
        "log": tmp_path / "l.csv",
    }
    run(sphere, BOX, max_time=0, **options)
    start = (tmp_path / "c").read_bytes()
    whole = run(sphere, BOX, **options)
    (tmp_path / "c").write_bytes(start)
    assert_same(run(sphere, BOX, max_time=0, **options), whole)


@pytest.mark.parametrize("algorithm", ["auto", "mlcc-si"])
@pytest.mark.parametrize("seed", range(3))
def test_results_in_any_order_resume_with_each_id_once(tmp_path, algorithm, seed):
    rng, paid, log, file = random.Random(seed), {}, tmp_path / "run.csv", tmp_path / "run.ckpt"
    optimizer = study(algorithm=algorithm, workers=5, log=log)
    optimizer.save(file)
    while not optimizer.done:
        while len(optimizer.pending) < 5 and optimizer.suggest():
            pass
        trial = rng.choice(optimizer.pending)
        assert trial.id not in paid
        paid[trial.id] = trial.params
        optimizer.observe(trial, simulate(trial.params))
        if (fate := rng.random()) < 0.06:
            optimizer.save(file)
        elif fate < 0.14:
            optimizer = Optimizer.load(file, log=log)
    logged = Log(log).table().sort_by("id")
    assert {row["id"]: {name: row[name] for name in BOUNDS} for row in logged.to_pylist()} == paid
    assert len(logged) == 90 and logged["value"] == optimizer.result().evaluations["value"]


def test_logged_rows_count_even_if_a_larger_budget_changes_the_proposals(path):
    first = study(algorithm="l-shade", log=path)
    told(first, batches=2)
    first.save(path.parent / "run.ckpt")
    told(first)
    before = Log(path).table()
    longer = Optimizer.load(path.parent / "run.ckpt", max_evals=150, log=path)
    assert longer.result().nfev == 90 and longer.result().fun == first.result().fun
    assert len(told(longer)) == 60
    after = Log(path).table()
    assert after["id"].to_pylist() == list(range(150)) and after[:90] == before
    assert longer.result().evaluations["value"] == after["value"]


@pytest.mark.filterwarnings("ignore:.*a change in objective")
def test_the_calls_of_an_outage_leave_the_log_and_come_again(path):
    def licensed(x):
        if next(calls) >= 70:
            raise OSError("no licence")
        return sphere(x)

    options = SMALL | {"backend": "inline", "on_error": "skip", "checkpoint": path.parent / "c", "log": path}
    calls = itertools.count()
    assert run(licensed, BOX, callback=lambda _: None, **options).stop == "outage"
    assert outside(path)["status"].tolist() == ["ok"] * 70
    calls = itertools.repeat(0)
    result = run(licensed, BOX, **options)
    assert rows(Log(path).table()) == rows(result.evaluations) and result.failures == 0


def test_a_log_that_is_added_later_catches_up(path):
    told(optimizer := study(), batches=3)
    optimizer.save(path.parent / "run.ckpt")
    told(optimizer := Optimizer.load(path.parent / "run.ckpt", log=path))
    assert Log(path).table().to_pylist() == optimizer.result().evaluations.to_pylist()


@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_write_that_breaks_off_neither_loses_nor_repeats_a_row(path, trouble, monkeypatch):
    def append(file, content):
        if next(count) == 2:
            if isinstance(trouble, KeyboardInterrupt):
                real(file, content)
            raise trouble
        real(file, content)

    real, count = files._append, itertools.count()
    monkeypatch.setattr(files, "_append", append)
    try:
        result = run(strict, BOUNDS, log=path, callback=lambda _: None, **INLINE)
    except OSError as error:
        assert "Cannot write the log" in str(error)
        result = error.partial_result
    assert outside(path)["id"].tolist() == list(range(result.nfev)) and 0 < result.nfev < 90


def test_a_parquet_file_that_is_costly_to_rewrite_keeps_its_last_rows_in_a_tail(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "REWRITE_CREDIT", 0)
    monkeypatch.setattr(files, "REWRITE_SHARE", 0)
    optimizer = Optimizer(BOX, log=(path := tmp_path / "run.parquet"), **SMALL)
    told(optimizer, sphere, batches=4)
    assert (len(pq.read_table(path)), len(Log(path).table())) == (0, optimizer.result().nfev)
    stale = (tail := tmp_path / "run.parquet.tail").read_bytes()
    told(optimizer, sphere)
    assert len(pq.read_table(path)) == 203 and not tail.exists()
    tail.write_bytes(stale)  # As if killed between the rewrite and the removal.
    assert len(Log(path).table()) == 203


def test_no_other_file_is_ever_overwritten(path):
    path.write_text("my,own\n1,2\n")
    with pytest.raises(ValueError, match="is not a log"):
        study(log=path)
    assert path.read_text() == "my,own\n1,2\n"
    path.write_text("")
    study(log=path)
    told(study(log=path), batches=1)  # Neither an empty file nor a log without evaluations is in the way.
    before = path.read_bytes()
    study().save(path.parent / "twin.ckpt")
    for begin in (lambda: study(log=path), lambda: Optimizer.load(path.parent / "twin.ckpt", log=path)):
        with pytest.raises(ValueError, match="is the log of another run"):
            begin()
    assert path.read_bytes() == before
    (path.parent / "new.csv.json").write_text("{}")
    with pytest.raises(ValueError, match=r"new.csv.json is in the way"):
        study(log=path.parent / "new.csv")
    with pytest.raises(ValueError, match="a file of its own"):
        run(strict, BOUNDS, log=path.parent / "both.csv", checkpoint=path.parent / "both.csv", **INLINE)


@pytest.mark.parametrize("bad", ["run.txt", "s3://bucket/run.csv", True])
def test_a_log_needs_a_local_csv_or_parquet_file(bad):
    with pytest.raises((TypeError, ValueError), match=r"log=.*\.parquet"):
        study(log=bad)


def test_the_stored_logs_of_format_1_open_and_resume(path):
    shutil.copytree(STORED, path.parent, dirs_exist_ok=True)
    stored = Log(path).table()
    assert len(stored) == 36 and stored["status"].to_pylist().count("failed") > 0
    for row in stored.to_pylist():
        assert row["value"] == (None if row["gap"] > 0.8 else pytest.approx(simulate(row)["value"]))
        assert row["tag"] == (None if row["gap"] > 0.8 else row["metal"])
    optimizer = Optimizer.load(path.with_name(f"{path.suffix[1:]}.ckpt"), log=path)
    assert len(told(optimizer)) == 90 - 36 and Log(path).table()[:36].to_pylist() == stored.to_pylist()


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    study(log=tmp_path / "run.csv")
    beside = tmp_path / "run.csv.json"
    beside.write_text(json.dumps(json.loads(beside.read_text()) | {"version": 3}))
    with pytest.raises(ValueError, match="format version 3, newer"):
        study(log=tmp_path / "run.csv")
