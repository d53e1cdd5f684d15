"""Fit the rates of an epidemic model to noisy counts, solving the ODE for each guess."""

import numpy as np
from scipy.integrate import solve_ivp

import mlcc_ray

DAYS = np.arange(0, 60, 3)
TRUE_RATES = {"infection": 0.45, "recovery": 0.12}


def infected(rates):
    """The share of people who are infected on each of DAYS, by the SIR model."""
    infection, recovery = rates["infection"], rates["recovery"]

    def change(_, state):
        susceptible, ill = state
        return -infection * susceptible * ill, infection * susceptible * ill - recovery * ill

    return solve_ivp(change, (0, DAYS[-1]), (0.99, 0.01), t_eval=DAYS, rtol=1e-6).y[1]


if __name__ == "__main__":
    observed = infected(TRUE_RATES) + np.random.default_rng(0).normal(0, 0.005, len(DAYS))
    bounds = {"infection": (0.05, 2), "recovery": (0.01, 1)}
    result = mlcc_ray.fit(infected, observed, bounds, x=DAYS, max_evals=60, seed=1)
    print(result.uncertainty)
    print(f"The true rates are {TRUE_RATES}.")
