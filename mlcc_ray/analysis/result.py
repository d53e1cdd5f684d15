"""What a run returns."""

from typing import Any, Self

import numpy as np
from scipy.optimize import OptimizeResult

from mlcc_ray._support.warn import warn
from mlcc_ray.analysis.uncertainty import Uncertainty
from mlcc_ray.core.snapshot import Snapshot, omissions
from mlcc_ray.space.names import numbered


class Result(OptimizeResult):
    """What a run returns: SciPy's ``OptimizeResult``, with these fields.

    >>> import mlcc_ray
    >>> result = mlcc_ray.run(lambda p: (p["gap"] - 2) ** 2, {"gap": (0, 5)}, max_evals=100, seed=1)
    >>> round(result.params["gap"], 2), result.stop, result.evaluations.num_rows
    (2.0, 'max_evals', 100)

    ``x``, ``fun``
        The best point evaluated and its value: feasible if any was, else the least violating one.
        If no value was finite, ``x`` is all NaN and ``fun`` is infinity, or minus infinity under ``maximize``.
    ``params``
        ``x`` as a dict, with the keys x0, x1 and so on if the parameters have no names; None if no value was
        finite. For a choice, ``params`` has the option and ``x`` its position.
    ``success``
        Whether ``x`` is feasible and has a finite value, and the run did not stop for an outage. It does not say that
        a ``target`` was reached.
    ``stop``, ``message``
        Why the run ended, as a word and as a sentence. The words are "max_evals", "target", "max_time", "callback",
        "interrupted", "error", "stalled" (the patience is spent), "exhausted" (no point is left), "outage" (the
        objective keeps raising) and, until then, "running". The sentence also says if a tenth or more of the
        evaluations failed.
    ``nfev``, ``nit``, ``failures``
        Points evaluated; generations after the first population; evaluations without a finite value.
    ``violation``
        The sum of what the constraints miss at ``x``, beyond the tolerance of equalities.
    ``constraint_misses``
        How far each constraint is from its limits at ``x``, in its own unit and without any tolerance. Those of
        ``constraints=`` come before those that the objective returns.
    ``standard_error``
        With ``noisy=True``, that of ``fun``, which is then a mean. It is NaN if the run stopped early.
    ``front_size``, ``hypervolume``
        With several objectives, the rows of :attr:`front`, and the volume that they dominate, in the product of the
        objectives' units. It reaches up to a tenth of the front's range beyond its worst values. ``x`` is then the best
        compromise, ``fun`` an array of its objectives, and the history's ``best`` the best of the first objective.
    ``residuals``
        In a fit, those at ``x``, with NaN for a missing measurement. The fit's errors are in :attr:`uncertainty`.
    ``seed``, ``algorithm``, ``layers``
        The seed that replays the run, and the names of the algorithm and its layers.
    ``backend``, ``moves``
        From ``run``: where the coordinator and the layers were at the end, "inline" or "ray", and the values
        of ``nit`` at which they changed places.
    ``population``, ``population_energies``
        The members and their values. After a restart, or under a queue of winners, ``x`` may not be among them.
    ``history``
        A structured array with a row per batch: ``nfev``, ``best``, ``violation``, ``population_size``,
        and for each layer its ``trials`` and ``wins``, the trials that entered the population. A first population has
        no trials. Beyond 262,144 rows, or 8,192 if ``max_evals`` is 1e8 or more, neighbouring rows merge.
    ``trace``
        With ``trace=True``, a dict of arrays about every trial.
    """

    @property
    def evaluations(self) -> Any:
        """A ``pyarrow.Table`` with a row per evaluation, built when first asked for. It is not among the keys.

        It travels with a pickled result and is kept in a checkpoint. It is complete if the budget fits in 32 MiB. A row
        takes 36 bytes and 8 for each variable and constraint, so 289,000 evaluations of 10 variables fit. A longer run
        keeps about 10,000 rows, or as many as fit:
        the latest if its algorithm reads them, as "auto" does, and otherwise the first. Side outputs and errors have
        another 32 MiB, beyond which the earlier ones go. The best row is always there. If rows are left out you get a
        warning, and their number is in ``table.schema.metadata[b"left_out"]``.
        """
        if (snapshot := vars(self).get("_snapshot")) is None:
            raise AttributeError("evaluations")
        if "_table" not in vars(self):
            from mlcc_ray.storage.table import described, to_table  # Loads PyArrow.

            about, rows = snapshot.read()
            self.__dict__["_table"] = described(to_table(about, rows), about)
            if note := omissions(about):
                warn(f"result.evaluations {note} Pass log= for a file with everything.")
        return vars(self)["_table"]

    @property
    def front(self) -> Any:
        """With several objectives, the feasible rows of ``evaluations`` that no other beats in every objective.

        It is a ``pyarrow.Table``, in the order of the first objective from its best value. It has all such rows up to
        10,000. A front that grows beyond that is thinned evenly to 7,500.
        """
        if "hypervolume" not in self or (snapshot := vars(self).get("_snapshot")) is None:
            raise AttributeError("front")
        from mlcc_ray.analysis.front import front_table

        return front_table(*snapshot.read())

    def pick(self, **limits: tuple[float | None, float | None]) -> dict[str, Any]:
        """The row of the :attr:`front` that is the best compromise within some limits, as a dict.

        Each limit names a column and gives its lowest and highest value, with None for an open end, as in
        ``result.pick(mass=(None, 50))``. Every objective is scaled from 0 at its best value on the front to 1 at its
        worst, and the best compromise is the row whose largest such share is smallest. Without limits, that is ``x``.
        """
        if "hypervolume" not in self:
            raise ValueError("Only a run with several objectives has a front to pick from. This run's answer is x.")
        from mlcc_ray.analysis.front import pick

        return pick(self.front, limits)

    @property
    def uncertainty(self) -> Uncertainty:
        """In a fit, the parameters' standard errors, intervals and correlations. It is not among the keys."""
        if "residuals" not in self or (snapshot := vars(self).get("_snapshot")) is None:
            raise AttributeError("uncertainty")
        if "_uncertainty" not in vars(self):
            from mlcc_ray.analysis.covariance import uncertainty_of

            self.__dict__["_uncertainty"] = uncertainty_of(*snapshot.read())
        found: Uncertainty = vars(self)["_uncertainty"]
        return found

    def with_evaluations(self, evaluations: Snapshot | None) -> Self:
        self.__dict__["_snapshot"] = evaluations
        return self

    def __missing__(self, key: str) -> Any:
        if key == "evaluations" and vars(self).get("_snapshot") is not None:
            return self.evaluations
        if key != "params" or "x" not in self:
            raise KeyError(key)
        return None if np.isnan(self["x"]).any() else numbered(self["x"])

    def __repr__(self) -> str:
        bulky = ("population", "population_energies", "history", "trace", "residuals")
        text = repr(OptimizeResult({key: value for key, value in self.items() if key not in bulky}))
        return f"{text}\n\n{self.uncertainty}" if hasattr(self, "uncertainty") else text

    def plot(self, kind: str = "history", **limits: tuple[float | None, float | None]) -> Any:
        """Draw one view of the run, and return the Matplotlib figure. It needs the extra ``plot``.

        ``"history"``
            The convergence, and each layer's share of the trials.
        ``"progress"``
            Every value, and the best feasible one so far.
        ``"parameters"``
            The value against each parameter, with the failures in a strip above.
        ``"parallel"``
            Parallel coordinates, coloured by rank.
        ``"failures"``
            The share that failed along each parameter, and a map over the two that tell most.
        ``"constraints"``
            The value against each constraint. One is *active* if the best point is a hundred times nearer to its limit
            than the median of the first 50 points.
        ``"bounds"``
            Where the best point and the best tenth lie in each range. *On* a bound is within 0.1% of the range, and
            *near* within 2%.
        ``"fit"``, ``"residuals"``
            In a fit, the model with the measurements, or what it leaves of them, in a panel for each curve. An axis is
            logarithmic if its values span decades.
        ``"correlations"``
            In a fit, those of each pair of parameters.
        ``"front"``
            With two objectives, the front as a curve over the other evaluations near it, and with more a matrix of
            pairs. It marks the design that :meth:`pick` gives for the same ``limits``.

        With several objectives, ``"history"`` and ``"progress"`` show the hypervolume, and ``"parallel"`` and
        ``"bounds"`` the front's designs. The value in any other plot is the *worst scaled objective*, which
        :meth:`pick` minimises.

        A plot draws up to 1,500 evaluations, the best among them, up to 24 parameters, and up to 500 measurements.
        """
        from mlcc_ray.analysis.result_plot import plot

        return plot(self, vars(self).get("_snapshot"), kind, limits)


def present(summary: OptimizeResult, snapshot: Snapshot | None) -> Result:
    """The message of a fit that has ended says if its errors cannot be trusted."""
    result = Result(summary).with_evaluations(snapshot)
    if "residuals" in result and snapshot is not None and result.stop != "running" and result.nfev > result.failures:
        result.message = " ".join([result.message, *result.uncertainty.warnings])
    return result
