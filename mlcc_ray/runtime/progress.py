"""Showing how far a run is: in a terminal, in a notebook, in a log, or not at all."""

import math
import sys
from time import monotonic
from typing import Any

from mlcc_ray.core.summary import Summary


class Display:
    """Shows nothing. Subclasses draw at most once in ``interval`` seconds, and the last state."""

    interval = 0.0

    def __init__(self, total: int) -> None:
        self.total = total
        self.due = 0.0
        self.undrawn: tuple[int, str] | None = None

    def update(self, result: Summary) -> None:
        if "hypervolume" in result:
            remarks = [f"{result.front_size:,} on the front, hypervolume {result.hypervolume:.6g}"]
        else:
            remarks = [f"best {result.fun:.6g}" if math.isfinite(result.fun) else "no value yet"]
        if 0 < result.violation < math.inf:
            remarks.append("infeasible")
        if result.failures:
            remarks.append(f"{result.failures:,} failed")
        self.undrawn = result.nfev, f"{result.nfev:,}/{self.total:,} evaluations, {', '.join(remarks)}"
        if monotonic() >= self.due:
            self._flush()

    def close(self) -> None:
        self._flush()

    def draw(self, done: int, text: str) -> None:
        pass

    def _flush(self) -> None:
        if self.undrawn is not None:
            self.draw(*self.undrawn)
            self.undrawn, self.due = None, monotonic() + self.interval


class Lines(Display):
    interval = 10.0

    def draw(self, done: int, text: str) -> None:
        print(text, file=sys.stderr, flush=True)


class Terminal(Display):
    def __init__(self, total: int) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

        super().__init__(total)
        self.bar = Progress(
            BarColumn(bar_width=20),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            console=Console(file=sys.stderr),
            refresh_per_second=4,
            speed_estimate_period=3600,
            redirect_stdout=_is_terminal(sys.stdout),
        )
        self.task = self.bar.add_task("starting", total=None)
        self.bar.start()

    def draw(self, done: int, text: str) -> None:
        first = self.bar.tasks[0].total is None
        if first:  # Neither the start nor what a checkpoint brought says anything about the speed.
            self.bar.reset(self.task, total=self.total, completed=done)
        self.bar.update(self.task, completed=done, description=text)

    def close(self) -> None:
        super().close()
        self.bar.stop()


class Notebook(Display):
    """One output that is updated in place. It needs no widgets."""

    interval = 0.25

    def __init__(self, total: int) -> None:
        from IPython.display import display

        super().__init__(total)
        self.handle = display(self._bundle(0, "starting"), raw=True, display_id=True)

    def draw(self, done: int, text: str) -> None:
        self.handle.update(self._bundle(done, text), raw=True)

    def _bundle(self, done: int, text: str) -> dict[str, str]:
        bar = f'<progress value="{done}" max="{self.total}"></progress>'
        return {"text/plain": text, "text/html": f"{bar} {text}"}


def open_display(progress: bool | None, total: int) -> Display:
    if progress is None or progress:
        if _in_notebook():
            return Notebook(total)
        if _is_terminal(sys.stderr):
            return Terminal(total)
    return Lines(total) if progress else Display(total)


def _in_notebook() -> bool:
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_shell is not None and hasattr(get_shell(), "kernel")


def _is_terminal(stream: Any) -> bool:
    return bool(getattr(stream, "isatty", bool)())
