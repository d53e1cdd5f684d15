"""Write docs/explanation/reproduction-columns.md: how each published column of the MLCC paper agrees with our runs.

    python benchmarks/paper_columns.py results --published supplement.csv

A column's row is renewed if the folder has at least 10 runs on each of its functions, and no fewer than the row states.
The other rows stay, so the columns can be run a few at a time and on different machines.
"""

import argparse
import re
from pathlib import Path

from mlcc_ray import load_results
from mlcc_ray.experiments.paper.published import MOST_OFF, OFF_Z, Check, Column, check_column, load_published
from mlcc_ray.experiments.reporting.runs import Runs

FEWEST_RUNS = 10
PAGE = Path(__file__).parent.parent / "docs" / "explanation" / "reproduction-columns.md"
ROW = re.compile(r"^\| `(.+?)` \| (\w+) \| (\d+) \| (\d+) \| \**(\d+).*", re.MULTILINE)
HEAD = f"""\
# The paper's columns

Written by `python benchmarks/paper_columns.py results --published supplement.csv`. The [findings](reproduction.md) say
what it means. A function is off when our mean is more than {OFF_Z} standard errors from the published one, and a column
is reproduced with up to {MOST_OFF} of its 30 functions off.
"""


def row_of(column: Column, checks: list[Check], runs: int) -> str:
    off = [check for check in checks if check.off]
    sides = {side: [f"F{check.function}" for check in off if check.direction == side] for side in ("better", "worse")}
    which = "; ".join(f"{side}: {', '.join(functions)}" for side, functions in sides.items() if functions)
    count = f"**{len(off)}**" if len(off) > MOST_OFF else len(off)
    return f"| `{column.algorithm}` | {column.suite.upper()} | {column.dim} | {runs} | {count} | {which} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", help="a sweep's folder")
    parser.add_argument("--published", required=True, help="the supplement's columns, as a CSV file")
    parser.add_argument("--page", type=Path, default=PAGE)
    options = parser.parse_args()

    published, runs = load_published([options.published]), Runs.of(load_results(options.folder))
    before = options.page.read_text(encoding="utf-8") if options.page.exists() else ""
    stated = {Column(row[1], row[2].lower(), int(row[3])): row for row in ROW.finditer(before)}
    rows = {column: row[0] for column, row in stated.items()}
    for column, printed in published.items():
        checks = check_column(runs, column, printed)
        fewest = min(check.runs for check in checks) if len(checks) == len(printed) else 0
        if fewest >= (int(stated[column][4]) if column in stated else FEWEST_RUNS):
            rows[column] = row_of(column, checks, fewest)
    ordered = sorted(dict.fromkeys([*rows, *published]), key=lambda column: (column.suite, column.dim))
    table = "\n".join(
        rows.get(one, f"| `{one.algorithm}` | {one.suite.upper()} | {one.dim} | | | not run |") for one in ordered
    )
    reproduced = sum(int(row[5]) <= MOST_OFF for row in ROW.finditer(table))
    total = f"Of {len(ordered)} columns, {len(rows)} were run and {reproduced} are reproduced."
    header = "| Algorithm | Suite | D | Runs | Off | Ours is |\n|---|---|--:|--:|--:|---|"
    options.page.write_text(f"{HEAD}\n{total}\n\n{header}\n{table}\n", encoding="utf-8")
    print(total)


if __name__ == "__main__":
    main()
