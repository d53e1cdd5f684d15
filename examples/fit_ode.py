"""Fit the rates of an epidemic model to noisy counts, solving the ODE for each guess."""

import numpy as np
from scipy.integrate import solve_ivp

import mlcc_ray

DAYS = np.arange(0, 60, 3)
TRUE_RATES = (0.45, 0.12)


def infected(rates):
    """The share of people who are infected on each of DAYS, by the SIR model."""
    infection, recovery = rates

    def change(_, state):
        susceptible, ill = state
        return -infection * susceptible * ill, infection * susceptible * ill - recovery * ill

    return solve_ivp(change, (0, DAYS[-1]), (0.99, 0.01), t_eval=DAYS, rtol=1e-6).y[1]


def misfit(rates, observed):
    return np.mean((infected(rates) - observed) ** 2)


if __name__ == "__main__":
    observed = infected(TRUE_RATES) + np.random.default_rng(0).normal(0, 0.005, len(DAYS))
    # For a slower model, add workers=-1. It takes every CPU, and gives the same result.
    result = mlcc_ray.run(misfit, [(0.05, 2), (0.01, 1)], args=(observed,), max_evals=300, seed=1)
    print(f"fitted rates {result.x.round(3)}, true rates {TRUE_RATES}, RMS error {result.fun**0.5:.4f}")
