"""Whatever a caller does, in whatever order, no finished evaluation is lost or repeated.

One machine mixes ask and tell, suggest and observe, failures, saves, kills between the log and the checkpoint, and
larger budgets. A kill drops the optimizer, and loads the last checkpoint with the log, which is ahead of it.
"""

import math
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from log_support import BOUNDS, simulate

from mlcc_ray import Optimizer
from mlcc_ray.analysis.reading import read_run


class AnyHistory(RuleBasedStateMachine):
    @initialize(
        algorithm=st.sampled_from(["auto", "auto", "mlcc-si", "l-shade", "rdex-cma"]),
        suffix=st.sampled_from([".csv", ".csv", ".parquet"]),
        options=st.fixed_dictionaries(
            {"seed": st.integers(0, 9), "workers": st.sampled_from([1, 4]), "maximize": st.booleans()}
        ),
        budget=st.integers(5, 90),
        known=st.booleans(),
    )
    def begin(self, algorithm, suffix, options, budget, known):
        self.folder = tempfile.TemporaryDirectory()
        self.log, self.checkpoint = (Path(self.folder.name, f"run{end}") for end in (suffix, ".ckpt"))
        point = {"gap": 0.5, "leak": 0.01, "fins": 3, "metal": "al"}
        self.known = [point | simulate(point)] if known else []
        self.budget, self.paid, self.fails = budget, [], False
        self.optimizer = Optimizer(
            BOUNDS, algorithm, max_evals=budget, population_size=6, log=self.log, known=self.known or None, **options
        )
        self.sign = -1 if options["maximize"] else 1
        self.save()

    def evaluate(self, point):
        returned = math.nan if self.fails else simulate(point)
        self.paid.append(point | (returned if isinstance(returned, dict) else {"value": None}))
        return returned

    def has_batch_out(self):
        return self.optimizer._coordinator.pending.synchronous

    @precondition(lambda self: not self.optimizer.done and not self.optimizer.pending)
    @rule(batches=st.integers(0, 3))
    def ask_and_tell(self, batches):
        points = self.optimizer.ask()
        for _ in range(batches):
            self.optimizer.tell([*map(self.evaluate, points)])
            if self.optimizer.done:
                break
            points = self.optimizer.ask()

    @precondition(lambda self: self.has_batch_out())
    @rule()
    def tell(self):
        self.optimizer.tell([*map(self.evaluate, self.optimizer.ask())])

    @precondition(lambda self: not self.has_batch_out())
    @rule(steps=st.lists(st.tuples(st.integers(0, 3), st.integers(0, 99)), min_size=1, max_size=12))
    def suggest_and_observe(self, steps):
        for count, pick in steps:
            for _ in range(count):
                self.optimizer.suggest()
            if pending := self.optimizer.pending:
                trial = pending[pick % len(pending)]
                self.optimizer.observe(trial, self.evaluate(trial.params))

    @rule(fails=st.sampled_from([False, False, True]))
    def let_the_objective_fail_or_work(self, fails):
        self.fails = fails

    @rule()
    def save(self):
        self.optimizer.save(self.checkpoint)
        self.out_when_saved = [trial.params for trial in self.optimizer.pending]
        view = read_run(str(self.checkpoint))
        assert (view.nfev, None if view.best is None else view.values[view.best]) == self.expected()

    @rule(more=st.sampled_from([0, 0, 1, 30]))
    def kill_and_resume(self, more):
        self.budget += more
        self.optimizer = Optimizer.load(self.checkpoint, max_evals=self.budget, log=self.log)
        accounted = [trial.params for trial in self.optimizer.pending] + [*map(parameters, self.paid)]
        assert all(point in accounted for point in self.out_when_saved)

    def expected(self):
        valued = [row for row in self.known + self.paid if row["value"] is not None]
        best = min(valued, key=lambda row: (max(0, row["gap"] - 0.6), self.sign * row["value"]), default={})
        return len(self.paid), best.get("value")

    @invariant()
    def the_result_the_log_and_the_status_agree(self):
        result, view = self.optimizer.result(), read_run(str(self.log))
        assert (result.nfev, result.fun if np.isfinite(result.fun) else None) == self.expected()
        assert (view.nfev, None if view.best is None else view.values[view.best]) == self.expected()
        assert result.failures == view.failures == sum(row["value"] is None for row in self.paid)
        for table in (result.evaluations, view.table):
            rows = [row for row in table.to_pylist() if row["id"] is not None]
            assert len({row["id"] for row in rows}) == len(rows)
            assert sorted(map(outcome, rows)) == sorted(map(outcome, self.paid))

    def teardown(self):
        if not hasattr(self, "folder"):
            return
        with self.folder:
            for trial in self.optimizer.pending:
                self.optimizer.observe(trial, self.evaluate(trial.params))
            while not self.optimizer.done:
                self.tell()
            self.the_result_the_log_and_the_status_agree()
            assert sorted(self.optimizer.result().evaluations["id"].drop_null().to_pylist()) == [*range(self.budget)]
            if self.known or self.optimizer.result().algorithm == "auto":  # The others may propose a point again.
                assert len({str(parameters(row)) for row in self.known + self.paid}) == len(self.known) + self.budget


def parameters(row):
    return {name: row[name] for name in BOUNDS}


def outcome(row):
    return str((parameters(row), row["value"]))


TestAnyHistory = AnyHistory.TestCase
TestAnyHistory.settings = settings(
    max_examples=40,
    stateful_step_count=14,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
