"""``mlcc-ray list``: the algorithms and the benchmark suites."""


def command() -> None:
    """List the algorithms, each with its source, and the benchmark suites."""
    from mlcc_ray.presets import PRESETS
    from mlcc_ray.problems.cec import DIMS, SUITES

    width = max(map(len, PRESETS))
    print("Algorithms")
    for name, preset in PRESETS.items():
        print(f"  {name:<{width}}  {preset.summary} ({preset.source})")
    print("\nProblems")
    for suite in SUITES:
        print(f"  {suite + ':N':<{width}}  Function N of {suite.upper()}, with --dim {', '.join(map(str, DIMS))}")
