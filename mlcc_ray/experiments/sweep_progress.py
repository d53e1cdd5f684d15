"""Showing a sweep's progress on standard error: a bar on a terminal, otherwise a line now and then."""

import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from mlcc_ray.experiments.status import Note, duration

_FIRST_LINE_SECONDS = 10.0  # The pause between lines doubles from this to the next.
_LAST_LINE_SECONDS = 300.0


class SweepProgress:
    def __init__(self, note: Note, planned: int, shown: bool) -> None:
        self._note = note
        self._planned = planned
        self._stored = planned - note.missing
        self._shown = shown
        self._pause = _FIRST_LINE_SECONDS
        self._due = time.monotonic() + self._pause
        self._bar: Progress | None = None

    def __enter__(self) -> Self:
        console = Console(stderr=True)
        if self._shown and (console.is_interactive or console.is_jupyter):
            text = TextColumn("{task.description}", markup=False)
            self._bar = Progress(BarColumn(24), text, console=console, refresh_per_second=2)
            self._task = self._bar.add_task(self._line(), total=self._planned, completed=self._stored)
            self._due = 0.0
            self._bar.start()
        elif self._shown:
            print(f"{self._note.missing:,} of {self._planned:,} runs to compute", file=sys.stderr, flush=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._due = 0.0
            self.update()
            self._bar.stop()

    def update(self) -> None:
        now = time.monotonic()
        if not self._shown or now < self._due:
            return
        if self._bar is not None:
            self._bar.update(self._task, completed=self._stored + self._note.done, description=self._line())
            self._due = now + 0.25
        else:
            print(self._line(), file=sys.stderr, flush=True)
            self._pause = min(2 * self._pause, _LAST_LINE_SECONDS)
            self._due = now + self._pause

    def _line(self) -> str:
        note = self._note
        parts = [f"{self._stored + note.done:,} of {self._planned:,} runs"]
        if note.failed:
            parts.append(f"{note.failed:,} failed")
        if note.done + note.failed < note.missing:
            parts.append(f"{note.workers} at a time" if note.workers else "waiting for a CPU")
            if note.seconds_left is not None:
                parts.append(f"about {duration(note.seconds_left)} left")
        return ", ".join(parts)
