"""``mlcc-ray sweep``: many runs into one folder."""

import re
from typing import Annotated, Any

from typer import Option

from mlcc_ray.cli.loading import load_object
from mlcc_ray.cli.stopping import resumable

Words = list[str] | None


def command(
    algorithms: Annotated[
        list[str],
        Option(
            "--algorithms",
            "--algorithm",
            "-a",
            help="Names, such as shade,auto,pycma, or file.py:name for your own MLCC mixes and Solvers.",
        ),
    ],
    suite: Annotated[str | None, Option(help="One that `mlcc-ray list` names.", show_default="cec2014")] = None,
    functions: Annotated[Words, Option(help="Numbers and ranges, such as 1,4,9-12.", show_default="all")] = None,
    dims: Annotated[Words, Option("--dims", "--dim", help="Such as 10,30.", show_default="the suite's")] = None,
    instances: Annotated[Words, Option(help="Of bbob, which the runs take in turn.", show_default="1,2,...")] = None,
    problems: Annotated[Words, Option(help="file.py:name of your own Problem, or of a list of them.")] = None,
    runs: Annotated[int | None, Option(help="Of each algorithm on each problem.", show_default="the suite's")] = None,
    seed: Annotated[int, Option(help="The seed from which each run's own follows.")] = 0,
    max_evals: Annotated[int | None, Option(help="Evaluations in a run.", show_default="the suite's")] = None,
    population_size: Annotated[int | None, Option(help="Members, if not the algorithm's default.")] = None,
    out: Annotated[str, Option("--out", "-o", help="A folder or an s3:// URL.")] = "results",
    backend: Annotated[str, Option(help="ray, or inline for one process without Ray.")] = "ray",
    workers: Annotated[int | None, Option(help="The most runs at a time.", show_default="one per CPU")] = None,
    layer_actors: Annotated[bool, Option("--layer-actors", help="Give each layer its own actor.")] = False,
    progress: Annotated[bool, Option(help="Show the progress on standard error.")] = True,
) -> None:
    """Run algorithms x functions x dimensions x runs. The same command again computes only what is missing."""
    from mlcc_ray.experiments.store.folder import label_of
    from mlcc_ray.experiments.sweeps.grid import Grid
    from mlcc_ray.experiments.sweeps.plan import SweepPlan
    from mlcc_ray.experiments.sweeps.sweep import run_plan

    grid = Grid(
        [item for word in words(algorithms) for item in (_objects(word) if ":" in word else [word])],
        suite,
        numbers("--functions", functions),
        numbers("--dims", dims),
        runs,
        seed,
        max_evals,
        population_size,
        [item for word in words(problems) for item in _objects(word)] if problems else None,
        numbers("--instances", instances),
    )
    plan = SweepPlan([grid])
    with resumable(out):
        computed = run_plan(plan, out, backend=backend, workers=workers, layer_actors=layer_actors, progress=progress)
    print(f"{plan.total:,} runs are in {label_of(out)}, {computed:,} of them computed now.")


def words(options: list[str]) -> list[str]:
    """The items of an option that may be repeated and may hold commas."""
    return [word.strip() for option in options for word in option.split(",") if word.strip()]


def numbers(flag: str, options: Words) -> list[int] | None:
    """The numbers that text such as "1,4,9-12" stands for; None if the option is absent."""
    if not options:
        return None
    found: list[int] = []
    for word in words(options):
        match = re.fullmatch(r"(\d{1,5})(?:-(\d{1,5}))?", word)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else ()
        if not span:
            raise ValueError(f"{flag} holds {word!r}. Use numbers and rising ranges, such as 1,4,9-12.")
        found += span
    return found


def _objects(reference: str) -> list[Any]:
    found = load_object(reference)
    return list(found) if isinstance(found, list | tuple) else [found]
