"""Draw docs/images/quality.png from the runs that quality.py has stored for the tracks below.

python benchmarks/quality_picture.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from quality import TRACKS, share

import mlcc_ray
from mlcc_ray.analysis.documents.canvas import colour, image
from mlcc_ray.analysis.documents.document import Picture

TITLES = {
    "fewest": "25 evaluations per variable",
    "rough": "Rough, 100 per variable",
    "medium": "1,000 per variable",
    "constrained": "Constraints, 2,000 in all",
}
NAMES = {"auto": "mlcc_ray", "lq-cma": "lq-CMA-ES", "pycma": "CMA-ES", "slsqp": "SLSQP", "scipy-de": "SciPy's DE"}


def scores(folder, track):
    rows = mlcc_ray.load_results(folder / track).to_pylist()
    shares = {name: [share(row, TRACKS[track].suite) for row in rows if row["algorithm"] == name] for name in NAMES}
    return {NAMES[name]: 100 * np.mean(values) for name, values in shares.items() if values}


def draw(figure, folder):
    figure.set_size_inches(7.2, 3.6)
    figure.supxlabel("Target errors reached; more is better", fontsize=10)
    for axes, (track, title) in zip(figure.subplots(2, 2).flat, TITLES.items(), strict=True):
        found = scores(folder, track)
        bars = axes.barh(list(found), list(found.values()), 0.7, color=[colour(0)] + ["#b4bcc6"] * (len(found) - 1))
        axes.bar_label(bars, fmt="%.0f%%", padding=3)
        axes.set(xlim=(0, 110), ylim=(3.5, -0.5), xticks=[])
        axes.set_title(title, loc="left", fontsize=10)
        axes.spines.bottom.set_visible(False)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "results/quality")
    picture = Picture("quality", lambda figure: draw(figure, folder))
    (Path(__file__).parent.parent / "docs/images/quality.png").write_bytes(image(picture, "png"))
