"""``mlcc-ray run``: one search, on a benchmark function, on your own or on an outside program."""

import contextlib
import json
import re
import signal
import sys
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option

from mlcc_ray._support.checks import whole_number
from mlcc_ray.cli.loading import load_object
from mlcc_ray.cli.problem import Words, problem_of, starting_point
from mlcc_ray.cli.summary import facts_of, summary
from mlcc_ray.runtime.streams import stdout_on_stderr

_AS_GIVEN = {"population_size", "seed", "vectorized", "factory", "target", "max_time", "maximize", "noisy"}
_AS_GIVEN |= {"backend", "workers", "on_error", "timeout", "checkpoint", "log", "known", "progress"}
_AS_GIVEN |= {"asynchronous", "equality_tolerance", "least_squares", "patience"}
"""The flags that ``run`` takes as they are."""


def _flag(panel: str, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, **more)


def command(
    context: Context,
    problem: Annotated[str, Argument(help="cec2014:9, your own file.py:function or module:function, or study.toml.")],
    dim: Annotated[int | None, _flag("Problem", "The number of variables; 30 for a benchmark.")] = None,
    bounds: Annotated[Words, _flag("Problem", "LOW:HIGH,... for each, or once with --dim; or with names.")] = None,
    vectorized: Annotated[bool, _flag("Problem", "The function takes one point a row.", "--vectorized")] = False,
    arg: Annotated[Words, _flag("Problem", "A further argument, as JSON or else text. Repeatable.")] = None,
    constraint: Annotated[Words, _flag("Problem", "file.py:name of g(x) <= 0 or of constraints. Repeatable.")] = None,
    integer: Annotated[Words, _flag("Problem", "The whole-valued variables, counted from 0: 0,2-4.")] = None,
    factory: Annotated[bool, _flag("Problem", "The function builds the objective.", "--factory")] = False,
    maximize: Annotated[bool, _flag("Problem", "Seek the largest value.", "--maximize")] = False,
    objectives: Annotated[Words, _flag("Problem", "The keys to trade off, such as mass,range:max.")] = None,
    noisy: Annotated[bool, _flag("Problem", "The same point gives different values.", "--noisy")] = False,
    least_squares: Annotated[bool, _flag("Problem", "Fit the residuals that it returns.", "--least-squares")] = False,
    equality_tolerance: Annotated[float | None, _flag("Problem", "By how much an equality may be missed.")] = None,
    algorithm: Annotated[str, _flag("Search", "A preset, or file.py:name of an MLCC.", "--algorithm", "-a")] = "auto",
    max_evals: Annotated[float | None, _flag("Search", "Points to evaluate; 10000 x dim.", metavar="COUNT")] = None,
    population_size: Annotated[int | None, _flag("Search", "Members, if not the algorithm's default.")] = None,
    seed: Annotated[int | None, _flag("Search", "Repeats a run.")] = None,
    x0: Annotated[Words, _flag("Search", "A starting point, such as 1,0.5 or a=1,b=0.5. Repeatable.")] = None,
    known: Annotated[str | None, _flag("Search", "A log or a table of evaluations already paid for.")] = None,
    target: Annotated[float | None, _flag("Search", "Stop at this value of the function.")] = None,
    patience: Annotated[int | None, _flag("Search", "Stop after so many evaluations without a real gain.")] = None,
    max_time: Annotated[float | None, _flag("Search", "Stop after this many seconds.")] = None,
    backend: Annotated[str | None, _flag("Execution", "ray: actors at once; inline: never; else as suits.")] = None,
    workers: Annotated[int, _flag("Execution", "Processes that evaluate; -1 for one per CPU.")] = 1,
    asynchronous: Annotated[bool, _flag("Execution", "Let no worker wait for another.", "--asynchronous")] = False,
    worker_resources: Annotated[Words, _flag("Execution", "What each reserves, such as CPU=4,GPU=1.")] = None,
    on_error: Annotated[str, _flag("Execution", "raise, or skip to count failures and go on.")] = "raise",
    timeout: Annotated[float | None, _flag("Execution", "Seconds after which an evaluation fails.")] = None,
    checkpoint: Annotated[str | None, _flag("Execution", "A file to keep up to date and resume from.")] = None,
    log: Annotated[str | None, _flag("Output", "A .csv or .parquet file that gets every evaluation.")] = None,
    progress: Annotated[bool | None, _flag("Output", "By default on a terminal.", "--progress/--no-progress")] = None,
    as_json: Annotated[bool, _flag("Output", "Print the result as JSON, and nothing else.", "--json")] = False,
) -> None:
    """Optimise one function or outside program.

        mlcc-ray run cec2014:9 --dim 10 --algorithm mlcc-si

    Your own file can import its siblings, and a module may be in the current folder. The name after the colon is a
    function, or a `Problem`, which brings its bounds. A function with named parameters gets a dict; write them as
    `--bounds gap=0:1,leak=1e-9:1:log,fins=2:12:int,metal=al/ti`, or `batch=1:512:logint,oven=20:90:step5`.
    Flags mean what the arguments of `mlcc_ray.run` do.

    Ctrl-C or SIGTERM prints the best point so far, and with a checkpoint the same command then continues. The exit code
    is 1 if no feasible point with a finite value was found.

    `--json` prints one object, and sends what the function prints to standard error. Its keys `x`, `params`, `fun`,
    `violation`, `success`, `stop`, `message`, `nfev`, `nit`, `failures`, `algorithm`, `seed`, `backend` and `moves` are
    the result's, with null for what is not finite. It also has `problem`, `dim`, `seconds`, the `error` from the
    problem's optimum if that is known, and `layers`, each with its `name`, `trials` and `wins`. A fit adds
    `uncertainty`, with `stderr` and the 95% `interval` by parameter, the `undetermined` names and the `warnings`.
    With several objectives, `fun` is a list in the order of `objectives`, and there are also the `hypervolume`, the
    `picked` row and all rows of the `front`.
    """
    given = {name: value for name, value in locals().items() if name in _AS_GIVEN}
    from mlcc_ray.api import run

    start = time.monotonic()
    with stdout_on_stderr() if as_json else contextlib.nullcontext():
        given |= {
            "algorithm": load_object(algorithm) if ":" in algorithm else algorithm,
            "max_evals": None if max_evals is None else whole_number("--max-evals", max_evals, 1),
            "x0": [*map(starting_point, x0)] if x0 else None,
            "objectives": _objectives(objectives),
            "worker_resources": _resources(worker_resources),
        }
        if problem.lower().endswith(".toml"):
            arguments = _study(problem, context, given)
        else:
            func, box = problem_of(problem, dim, bounds)
            arguments = given | {"func": func, "bounds": box, "integrality": _integrality(integer, len(box))}
            arguments["args"] = tuple(map(_json_or_text, arg or []))
        arguments["constraints"] = [one for reference in constraint or [] for one in _as_list(load_object(reference))]
        handler = signal.signal(signal.SIGTERM, _like_ctrl_c)
        try:
            result = run(**arguments)
        finally:
            signal.signal(signal.SIGTERM, handler)
    facts = facts_of(problem, arguments["func"], result, time.monotonic() - start)
    print(json.dumps(facts, allow_nan=False) if as_json else summary(facts, getattr(result, "uncertainty", None)))
    if result.stop == "interrupted":
        if arguments["checkpoint"]:
            print(f"The same command continues from {arguments['checkpoint']}.", file=sys.stderr)
        raise Exit(130)
    if not result.success:
        raise Exit(1)


def _study(path: str, context: Context, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a study file, with the flags that were typed in place of its own."""
    from mlcc_ray.cli.study import read_study

    typed = {name for name in context.params if getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"}
    for name in sorted(typed & {"dim", "bounds", "integer", "arg", "vectorized", "factory"}):
        raise ValueError(f"--{name} is for a Python function. {path} has the parameters and the program.")
    return read_study(Path(path).expanduser()) | {name: given[name] for name in typed & given.keys()}


def _like_ctrl_c(number: int, frame: Any) -> None:
    """A scheduler's SIGTERM also leaves a result and a checkpoint."""
    handler = signal.getsignal(signal.SIGINT)
    (handler if callable(handler) else signal.default_int_handler)(number, frame)


def _json_or_text(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _as_list(found: Any) -> list[Any]:
    return list(found) if isinstance(found, list | tuple) else [found]


def _integrality(options: Words, dim: int) -> list[bool] | None:
    from mlcc_ray.cli.sweep import numbers

    chosen = set(numbers("--integer", options) or ())
    if chosen and max(chosen) >= dim:
        raise ValueError(f"--integer {max(chosen)} is no variable. They are counted from 0 to {dim - 1}.")
    return [index in chosen for index in range(dim)] if chosen else None


def _objectives(options: Words) -> dict[str, str] | None:
    directions = {}
    for word in (word.strip() for option in options or [] for word in option.split(",")):
        name, _, direction = word.rpartition(":") if ":" in word else (word, "", "min")
        if name in directions:
            raise ValueError(f"--objectives has {name!r} twice. Name each once, as in mass,range:max.")
        directions[name] = direction
    return directions or None


def _resources(options: Words) -> dict[str, float]:
    amounts = {}
    for word in (word for option in options or [] for word in option.split(",")):
        match = re.fullmatch(r"(.+)=(\d+\.?\d*|\.\d+)", word.strip())
        if match is None:
            raise ValueError(f"--worker-resources holds {word!r}. Use NAME=AMOUNT, such as CPU=4,GPU=1.")
        amounts[match[1]] = float(match[2])
    return amounts
