"""Other libraries' optimizers, behind one objective that counts evaluations itself."""

import itertools

import numpy as np

MINION = {
    "minion-rdex": "RDEX",
    "minion-rdex-boxed": "RDEX",
    "minion-l-srtde": "LSRTDE",
    "minion-rcmaes": "RCMAES",
    "minion-jso": "jSO",
    "minion-arrde": "ARRDE",
    "minion-l-shade": "LSHADE",
}
RESTARTING = ("minion-rcmaes", "minion-arrde")
"""Their tolerances trigger restarts rather than end the run, so they keep them."""
BOXED = ("minion-rdex-boxed",)
"""RDEx proposes points outside the box. Under this name they are evaluated at the nearest point inside."""


class Counted:
    """A batch objective that keeps the best of its first ``budget`` values and ignores the rest."""

    def __init__(self, problem, budget):
        self.problem, self.budget = problem, budget
        self.nfev, self.best = 0, np.inf

    def __call__(self, points):
        values = self.problem(np.asarray(points))
        counted = values[: self.budget - self.nfev]
        self.nfev += len(counted)
        self.best = min(self.best, counted.min(initial=np.inf))
        return values


def on_lists(func):
    """A batch function as minionpy calls it, with the quickest conversion that we found."""

    def wrapped(points):
        flat = np.fromiter(itertools.chain.from_iterable(points), float, len(points) * len(points[0]))
        return func(flat.reshape(len(points), -1)).tolist()

    return wrapped


def run_minion(name, func, seed):
    import minionpy

    options = {} if name in RESTARTING else {"x_tol": -1.0, "f_tol": -1.0}
    bounds = [tuple(pair) for pair in func.problem.bounds.tolist()]
    method = getattr(minionpy, MINION[name])
    objective = (lambda points: func(points.clip(*func.problem.bounds.T))) if name in BOXED else func
    method(on_lists(objective), bounds, maxevals=func.budget, seed=seed, options=options).optimize()


def run_cma(name, func, seed):
    """IPOP-CMA-ES: each restart doubles the population and starts at a new random point."""
    import cma

    rng = np.random.default_rng(seed)
    lower, upper = func.problem.bounds.T
    size = 4 + int(3 * np.log(len(lower)))
    while func.nfev < func.budget:
        options = {"bounds": [lower, upper], "popsize": size, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
        start = lower + (upper - lower) * rng.uniform(0.1, 0.9, len(lower))
        strategy = cma.CMAEvolutionStrategy(start, 0.2 * (upper - lower).max(), options)
        while func.nfev < func.budget and not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, func(points).tolist())
        size *= 2


def run_scipy(name, func, seed):
    from scipy.optimize import differential_evolution

    differential_evolution(
        lambda columns: func(columns.T), func.problem.bounds, maxiter=func.budget // (15 * func.problem.dim),
        tol=0, atol=-1, polish=False, vectorized=True, updating="deferred", rng=seed,
    )  # fmt: skip


PEERS = dict.fromkeys(MINION, run_minion) | {"cma": run_cma, "scipy": run_scipy}


def run_peer(name, problem, budget, seed):
    """Returns the error that the peer reached, and the evaluations that it used."""
    func = Counted(problem, budget)
    PEERS[name](name, func, seed)
    return func.best - problem.optimum, func.nfev
