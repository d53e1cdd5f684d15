"""What the tests of reports and of the paper's experiments share."""

import pyarrow as pa
import pytest

from mlcc_ray.cli import main


def runs_table(errors, suite="cec2014", dim=30, **columns):
    """Rows from {algorithm: {function: [the error of each run]}}."""
    rows = [
        {"algorithm": name, "suite": suite, "dim": dim, "function": function, "run": run, "error": float(error)}
        | columns
        for name, functions in errors.items()
        for function, values in functions.items()
        for run, error in enumerate(values, 1)
    ]
    return pa.Table.from_pylist(rows)


def command(capsys, *arguments):
    """The exit code, the output and the error output of ``mlcc-ray``."""
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code, *capsys.readouterr()
