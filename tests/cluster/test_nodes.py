"""Sweeps and runs on a real cluster of several nodes on loopback, whose head has no CPUs."""

import contextlib
import textwrap
import time

import psutil
import pytest
from cluster_support import config, loopback_cluster
from running import notes
from sweep_support import ALL_RUNS, gated_command, held, raw_runs, results, stored, undisturbed, wait_for

from mlcc_ray.experiments.store.results import load_results
from mlcc_ray.experiments.sweeps.status import read_status


@pytest.fixture(scope="module")
def cluster():
    """Its config is local.yaml with two workers of one CPU. Only the tests add nodes."""
    settings = config("local.yaml")
    settings["provider"] |= {"head_ip": "127.0.0.1", "worker_ips": ["127.0.0.2", "127.0.0.3"]}
    settings["available_node_types"]["local.cluster.node"]["resources"] = {"CPU": 1}
    with loopback_cluster(settings) as cluster:
        yield cluster


def sweep(cluster, folder):
    return cluster.python(*gated_command(folder, folder / "out"))


@contextlib.contextmanager
def script(cluster, folder, source):
    imports = "import os, pathlib, signal, time, psutil, pytest, ray, mlcc_ray.layers\nfrom running import *\n"
    (folder / "script.py").write_text(imports + textwrap.dedent(source))
    with cluster.python("script.py", cwd=folder) as process:
        yield process


def output(process, code=0):
    out, err = process.communicate(timeout=200)
    assert process.returncode == code, err
    return out + err


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def finish(driver, folder):
    (folder / "open").touch()
    out = output(driver)
    assert results(load_results(folder / "out")) == undisturbed(folder)
    assert raw_runs(folder / "out") == ALL_RUNS
    return out


def test_a_sweep_asks_for_nodes_uses_those_that_join_and_survives_losing_one(cluster, tmp_path):
    cluster.empty()
    with sweep(cluster, tmp_path) as driver:
        wait_for(lambda: cluster.ask("demand") == 20)
        assert (driver.poll(), stored(tmp_path / "out")) == (None, 0)

        cluster.ask("add")
        [doomed] = wait_for(lambda: held(tmp_path))
        cluster.ask("add")
        wait_for(lambda: len(held(tmp_path)) == 2)

        cluster.ask("kill oldest")
        wait_for(lambda: has_ended(doomed))
        said = finish(driver, tmp_path)
    assert "20 of them computed now" in said
    assert "has 1 of its 3 nodes, and lacks 127.0.0.2, 127.0.0.3" in said and "logs/monitor" in said
    wait_for(lambda: cluster.ask("demand") == 0)


def test_a_killed_driver_stops_asking_for_nodes_and_its_sweep_resumes(cluster, tmp_path):
    if not cluster.ask("workers"):
        cluster.ask("add")
    with sweep(cluster, tmp_path) as driver:
        wait_for(lambda: stored(tmp_path / "out") == 3 and cluster.ask("demand") > 0)
        driver.kill()
    assert not read_status(tmp_path / "out").unfinished[0].is_alive()
    wait_for(lambda: cluster.ask("demand") == 0)
    with sweep(cluster, tmp_path) as driver:
        assert "17 of them computed now" in finish(driver, tmp_path)


def test_the_nodes_command_names_what_is_missing_and_waits_for_it(cluster):
    command = "-m", "mlcc_ray", "cluster", "nodes"
    if not cluster.ask("workers"):
        cluster.ask("add")
    with cluster.python(*command, "--wait", 0) as hasty, cluster.python(*command) as patient:
        assert "of its 3 nodes, and lacks 127.0.0.2" in output(hasty, code=1)
        assert "Waiting" in patient.stderr.readline()
        cluster.ask("add")
        lines = [line.split()[:4] for line in output(patient).splitlines()[:3]]
    assert lines == [["head", "127.0.0.1", "0", "CPU,"], *[["worker", "127.0.0.1", "1", "CPU,"]] * 2]


def test_layers_stay_on_the_callers_node_and_a_worker_must_fit_on_one_node(cluster, tmp_path):
    while cluster.ask("workers") < 2:
        cluster.ask("add")
    source = """
        def here():
            return ray.get_runtime_context().get_node_id()

        class Traced(mlcc_ray.layers.SHADE):
            def propose(self, view, targets):
                note(log, here())
                return super().propose(view, targets)

        log = os.path.abspath("nodes")
        mix = mlcc_ray.MLCC([Traced(), Traced(), Traced()])
        mlcc_ray.run(sphere, BOX, mix, max_evals=60, population_size=20, backend="ray")
        assert set(notes(pathlib.Path(log))) == {here()}
        for workers in (1, -1):
            with pytest.raises(ValueError, match="must fit on one node"):
                mlcc_ray.run(sphere, BOX, workers=workers, worker_resources={"CPU": 2})
    """
    with script(cluster, tmp_path, source) as driver:
        output(driver)


def test_a_program_takes_its_files_to_other_nodes_and_the_caller_logs_what_it_gave(cluster, tmp_path):
    """The nodes share this disk, so the files are removed before the run."""
    while cluster.ask("workers") < 2:
        cluster.ask("add")
    (tmp_path / "model").mkdir()
    (tmp_path / "model/gap.txt").write_text("{{gap}}\n")
    (tmp_path / "model/solve").write_text(
        "#!/bin/sh\necho node $RAY_RAYLET_PID\nawk '$1 == 1 { exit 3 } { print \"gain\", $1 * $1 }' gap.txt\n"
    )
    (tmp_path / "model/solve").chmod(0o755)
    source = """
        import pyarrow.csv, shutil
        pattern = {"value": "gain (.+)", "node": "node (.+)"}
        program = mlcc_ray.Program(["./solve"], templates="gap.txt", pattern=pattern, base="model", folder="../runs")
        shutil.rmtree("model")
        options = {"max_evals": 30, "x0": {"gap": 1}, "workers": 2, "asynchronous": True, "log": "log.csv"}
        result = mlcc_ray.run(program, {"gap": (0, 1)}, "jade", **options)
        rows = pyarrow.csv.read_csv("log.csv").to_pylist()
        assert sorted(row["id"] for row in rows) == list(range(30))
        failed, worked = ([row for row in rows if (row["gap"] == 1) == fails] for fails in (True, False))
        assert failed and all("exited with code 3" in row["error"] for row in failed)
        assert [row["value"] for row in worked] == pytest.approx([row["gap"] ** 2 for row in worked], rel=1e-5)
        assert result.fun == min(row["value"] for row in worked)
        for raylet in {int(row["node"]) for row in worked}:
            assert "CPU,1" in " ".join(psutil.Process(raylet).cmdline())  # The caller's node has none.
    """
    with script(cluster, tmp_path, source) as driver:
        output(driver)


def test_a_run_follows_the_cluster_and_no_lost_node_counts_against_a_point(cluster, tmp_path):
    """Under one point a node crashes, the next is shut down, and the third falls silent beyond the timeout."""
    source = """
        log, first = pathlib.Path("visits").absolute(), [1.0, 2.0, 3.0]
        fates = [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP]

        def model(x):
            if x.tolist() == first and (visit := len(notes(log))) < len(fates):
                wait_until(log.with_name(f"added-{visit + 1}").exists)  # Ray checks on a node that it starts.
                [raylet] = [parent for parent in psutil.Process().parents() if parent.name() == "raylet"]
                note(log, raylet.pid)
                raylet.send_signal(fates[visit])
                if fates[visit] != signal.SIGSTOP:
                    os.kill(os.getpid(), fates[visit])
                time.sleep(200)
            return sphere(x)

        result = mlcc_ray.run(model, BOX, x0=first, workers=-1, timeout=3, **SMALL)
        assert_same(result, mlcc_ray.run(sphere, BOX, x0=first, backend="inline", **SMALL))
    """
    cluster.empty()
    with script(cluster, tmp_path, source) as driver:
        wait_for(lambda: cluster.ask("demand") == 20)
        for visits in (1, 2, 3):
            cluster.ask("add")
            (tmp_path / f"added-{visits}").touch()
            wait_for(lambda: len(notes(tmp_path / "visits")) == visits or driver.poll() is not None)  # noqa: B023
        time.sleep(4)
        cluster.empty()
        cluster.ask("add")
        assert "The run waits for one to join" in output(driver)
    wait_for(lambda: cluster.ask("demand") == 0)


def test_an_asynchronous_run_takes_up_nodes_and_outlives_one(cluster, tmp_path):
    source = """
        log, gate = pathlib.Path("visits").absolute(), pathlib.Path("open").absolute()

        def model(x):
            note(log, x.tolist())
            wait_until(gate.exists)
            return sphere(x)

        result = mlcc_ray.run(model, BOX, max_evals=60, workers=-1, asynchronous=True, backend="inline")
        assert (result.nfev, result.failures, len(notes(log)), len(set(notes(log)))) == (60, 0, 61, 60)
    """
    cluster.empty()
    with script(cluster, tmp_path, source) as driver:
        wait_for(lambda: cluster.ask("demand") == 6)
        for visits in (1, 2):
            cluster.ask("add")
            wait_for(lambda: len(notes(tmp_path / "visits")) == visits)  # noqa: B023
        cluster.ask("kill oldest")
        time.sleep(1)
        (tmp_path / "open").touch()
        output(driver)
    wait_for(lambda: cluster.ask("demand") == 0)


def test_a_killed_run_stops_asking_for_nodes(cluster, tmp_path):
    source = "mlcc_ray.run(lambda x: time.sleep(200), BOX, workers=-1, **SMALL)"
    with script(cluster, tmp_path, source) as driver:
        wait_for(lambda: cluster.ask("demand") == 20 - cluster.ask("workers"))
        driver.kill()
    wait_for(lambda: cluster.ask("demand") == 0)


def test_lost_nodes_cost_a_sweeps_run_no_attempt(cluster, tmp_path):
    """The run has two failures of its own, so a charge for the node would be its last."""
    source = """
        from sweep_support import problem
        log = pathlib.Path("visits").absolute()

        def func(points):
            if (visit := len(notes(log))) < 3:
                note(log, visit)
                if visit == 2:
                    next(parent for parent in psutil.Process().parents() if parent.name() == "raylet").kill()
                    os._exit(1)
                raise ValueError("Not yet.")
            return sphere(points)

        assert len(mlcc_ray.sweep("shade", problems=problem(func), runs=1, max_evals=100)) == 1
    """
    while cluster.ask("workers") < 2:
        cluster.ask("add")
    with script(cluster, tmp_path, source) as driver:
        output(driver)
    cluster.empty()
