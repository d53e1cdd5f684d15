"""Set up what a task needs in .venv, then do it. Needs only Python 3.11 or later.

python3 make.py demo [FLAGS]   optimise CEC2014's F9 on Ray actors; flags go to `mlcc-ray run`
python3 make.py test [FLAGS]   run the tests; flags go to pytest
python3 make.py lint           run ruff, mypy and the check of the order of imports
python3 make.py docs           build the manual as a site in build/site; flags go to Sphinx
python3 make.py install        only install, for all of the above
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {
    "demo": ("cec", ["mlcc_ray run cec2014:9 --dim 30 --algorithm mlcc-si --backend ray"]),
    "test": ("dev", ["pytest"]),
    "lint": ("dev", ["ruff check", "ruff format --check", "mypy"]),
    "docs": ("docs", ["sphinx --fresh-env --fail-on-warning --quiet --conf-dir docs . build/site"]),
    "install": ("dev", []),
}


def call(*command: object) -> None:
    if status := subprocess.call([str(word) for word in command], cwd=ROOT):
        sys.exit(status)


def install(extra: str) -> None:
    """Install the checkout with an extra, unless that was done for this folder and this pyproject.toml."""
    wanted = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamps = [VENV / f"installed-{name}" for name in (extra, "dev")]  # "dev" includes the others.
    if PYTHON.exists() and any(stamp.exists() and stamp.read_text() == wanted for stamp in stamps):
        return
    print(f"Installing into {VENV}; this is needed once.", flush=True)
    call(sys.executable, "-m", "venv", VENV)
    call(PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", f".[{extra}]")
    stamps[0].write_text(wanted)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"mlcc_ray needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extra, commands = TASKS[sys.argv[1]]
    install(extra)
    for command in commands:
        call(PYTHON, "-m", *command.split(), *sys.argv[2:])
    if sys.argv[1] == "lint":
        call(PYTHON.with_name("lint-imports"), "--no-cache")  # It cannot be run as a module.


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
