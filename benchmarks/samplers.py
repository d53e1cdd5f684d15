"""MLCCSampler beside Optuna's own samplers on BBOB. Needs the extras ``peers`` and ``optuna``, and ``cmaes``.

python benchmarks/samplers.py [--dim 5] [--trials 300] [--instances 6,7] [--setting alone] [--out results/samplers]

``pruned`` adds successive halving. ``widened`` allows only the lower half of each range in the first quarter of the
trials. With ``sqlite`` and ``journal``, ``--processes`` real processes share each study in that storage.
"""

import argparse
import functools
import multiprocessing
import tempfile
from dataclasses import dataclass

import numpy as np
import optuna
from scipy import stats

import mlcc_ray
from mlcc_ray.integrations.optuna import MLCCSampler

SAMPLERS = {
    "MLCCSampler": lambda trials, seed: MLCCSampler(trials, seed=seed),
    "TPESampler": lambda trials, seed: optuna.samplers.TPESampler(seed=seed),
    "CmaEsSampler": lambda trials, seed: optuna.samplers.CmaEsSampler(seed=seed),
}
SETTINGS = ("alone", "pruned", "widened", "sqlite", "journal")
optuna.logging.set_verbosity(optuna.logging.CRITICAL)


def suggest(trial, bounds):
    return [trial.suggest_float(f"x{j}", low, high) for j, (low, high) in enumerate(bounds)]


def storage_in(folder, setting):
    if setting == "sqlite":
        return f"sqlite:///{folder}/study.db"
    return optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(f"{folder}/journal.log"))


def work(pipe):
    """Join one study after another. The parent evaluates the points, so that it can count them."""
    while True:
        sampler, folder, setting, bounds, count = pipe.recv()
        study = optuna.load_study(study_name="s", storage=storage_in(folder, setting), sampler=sampler)
        for _ in range(count):
            pipe.send(suggest(trial := study.ask(), bounds))
            study.tell(trial, pipe.recv())
        pipe.send(None)


@functools.cache
def workers(count):
    context = multiprocessing.get_context("spawn")
    pipes = [context.Pipe() for _ in range(count)]
    for _, theirs in pipes:
        context.Process(target=work, args=(theirs,), daemon=True).start()
    return [ours for ours, _ in pipes]


@dataclass
class Study:
    sampler: str
    setting: str
    processes: int

    def __call__(self, func, bounds, max_evals, seed):
        bounds = np.asarray(bounds).tolist()
        if self.setting in ("sqlite", "journal"):
            return self.shared(func, bounds, max_evals, seed)

        def objective(trial):
            is_narrow = self.setting == "widened" and trial.number < max_evals // 4
            value = func(suggest(trial, [(low, (low + high) / 2) for low, high in bounds] if is_narrow else bounds))
            for step in (1, 3, 9) if self.setting == "pruned" else ():
                trial.report(value + 10 / step, step)
                if trial.should_prune():
                    raise optuna.TrialPruned
            return value

        sampler, pruner = SAMPLERS[self.sampler](max_evals, seed % 2**32), optuna.pruners.SuccessiveHalvingPruner(1)
        optuna.create_study(sampler=sampler, pruner=pruner).optimize(objective, max_evals)

    def shared(self, func, bounds, max_evals, seed):
        """Each process has a seed of its own, without which Optuna's samplers would repeat each other."""
        pipes = workers(self.processes)
        with tempfile.TemporaryDirectory() as folder:
            optuna.create_study(study_name="s", storage=storage_in(folder, self.setting))
            for j, pipe in enumerate(pipes):
                sampler = SAMPLERS[self.sampler](max_evals, (seed + j) % 2**32)
                pipe.send((sampler, folder, self.setting, bounds, max_evals // len(pipes)))
            while None not in (points := [pipe.recv() for pipe in pipes]):
                for pipe, point in zip(pipes, points, strict=True):
                    pipe.send(float(func(point)))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dim", type=int, default=5)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--instances", default="6,7")
    parser.add_argument("--samplers", default=",".join(SAMPLERS))
    parser.add_argument("--setting", choices=SETTINGS, default="alone")
    parser.add_argument("--processes", type=int, default=8)
    parser.add_argument("--out", default="results/samplers")
    options = parser.parse_args()
    names = options.samplers.split(",")
    runs = mlcc_ray.sweep(
        [mlcc_ray.Solver(name, Study(name, options.setting, options.processes)) for name in names],
        "bbob",
        dims=options.dim,
        instances=[int(word) for word in options.instances.split(",")],
        max_evals=options.trials,
        out=f"{options.out}/{options.setting}",
        backend="inline",
    )
    errors = {name: np.array([row["error"] for row in runs.to_pylist() if row["algorithm"] == name]) for name in names}
    shares = {name: (own[:, None] <= np.logspace(2, -8, 51)).mean(axis=1) for name, own in errors.items()}
    for name, own in shares.items():
        test = "" if name == names[0] else f", p = {stats.wilcoxon(own, shares[names[0]]).pvalue:.1g}"
        print(f"{name}: {own.mean():.3f} of the targets in {len(own)} runs{test}")


if __name__ == "__main__":
    main()
