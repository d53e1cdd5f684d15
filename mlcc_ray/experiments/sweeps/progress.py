"""Showing a sweep's progress: a bar on a terminal or in a notebook, otherwise a line now and then."""

import sys
import time
from typing import Self

from mlcc_ray._support.text import duration
from mlcc_ray.experiments.sweeps.status import SweepNote
from mlcc_ray.runtime.progress import Notebook, Terminal, open_display

_BAR_SECONDS = 0.25
_FIRST_LINE_SECONDS = 10.0  # The pause between lines doubles from this to the next.
_LAST_LINE_SECONDS = 300.0


class SweepProgress:
    def __init__(self, note: SweepNote, planned: int, shown: bool) -> None:
        self._note = note
        self._planned = planned
        self._shown = shown
        self._pause = _FIRST_LINE_SECONDS
        self._due = 0.0
        self._bar: Terminal | Notebook | None = None

    def __enter__(self) -> Self:
        if self._shown:
            display = open_display(None, self._planned)
            if isinstance(display, Terminal | Notebook):
                self._bar = display
            else:
                print(f"{self._note.missing:,} of {self._planned:,} runs to compute", file=sys.stderr, flush=True)
                self._due = time.monotonic() + self._pause
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._due = 0.0
            self.update()
            self._bar.close()

    def update(self) -> None:
        now = time.monotonic()
        if not self._shown or now < self._due:
            return
        stored = self._planned - self._note.missing + self._note.done
        if self._bar is not None:
            self._bar.draw(stored, self._line(stored))
            self._due = now + _BAR_SECONDS
        else:
            print(self._line(stored), file=sys.stderr, flush=True)
            self._pause = min(2 * self._pause, _LAST_LINE_SECONDS)
            self._due = now + self._pause

    def _line(self, stored: int) -> str:
        note = self._note
        parts = [f"{stored:,} of {self._planned:,} runs"]
        if note.failed:
            parts.append(f"{note.failed:,} failed")
        if note.done + note.failed < note.missing:
            parts.append(f"{note.workers} at a time" if note.workers else "waiting for a CPU")
            if note.seconds_left is not None and not isinstance(self._bar, Terminal):  # That has its own clock.
                parts.append(f"about {duration(note.seconds_left)} left")
        return ", ".join(parts)
