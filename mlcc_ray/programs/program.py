"""An outside command as the objective."""

import contextlib
import copy
import math
import os
import re
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlcc_ray._support.checks import real_number, whole_number
from mlcc_ray._support.content import digest
from mlcc_ray._support.warn import warn
from mlcc_ray.core.objectives import Objectives
from mlcc_ray.core.residuals import Fit
from mlcc_ray.core.returned import FailedEvaluation
from mlcc_ray.programs import process_guard
from mlcc_ray.programs.command import checked_command, run_command
from mlcc_ray.programs.curves import Mismatch, read_curves
from mlcc_ray.programs.inputs import filled, format_misfits, inner_name, is_inner, read_inputs, used_names
from mlcc_ray.programs.outputs import (
    NoResult,
    checked_patterns,
    earlier_output,
    end_of,
)
from mlcc_ray.programs.result_reader import ResultReader
from mlcc_ray.space.box import Space
from mlcc_ray.space.measurements import Measurements
from mlcc_ray.space.names import is_fixed, numbered

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike] | Mapping[str, PathLike]

_MOST_MISMATCHES = 10
_SHOWN_BYTES, _SHOWN_LINES = 1000, 8
_TERMINATED = (-signal.SIGTERM, 128 + signal.SIGTERM)
"""The exit codes after SIGTERM, of the program itself and of a shell around it."""
_SIGNAL_DELAY = 2.0
"""The seconds by which a scheduler's signal may reach the run later than the program."""


class ProgramError(FailedEvaluation):
    """The program failed at one point."""


class CurveError(ProgramError):
    """The program's table lacks a curve's columns, or does not reach all of its measured points."""


def check_curves_are_reached(first_error: str, count: int) -> None:
    """End a run whose ``count`` evaluations have all failed, if the study rather than the points seems to blame."""
    kind, _, cause = first_error.partition(": ")
    if kind == CurveError.__name__ and count >= _MOST_MISMATCHES:
        raise ValueError(f"The first {count} evaluations have all failed. In the first, {cause}")


class Program:
    """An objective that runs a command, each time in a new folder.

    >>> Program([sys.executable, "-c", "import sys; print(float(sys.argv[1]) ** 2)", "{{gap}}"])({"gap": 3.0})
    9.0

    A non-zero exit, a timeout or unreadable output fails the point, whatever ``on_error`` says, and the run goes on.
    The error has the end of the program's error output and names the folder, which holds ``stdout.txt``,
    ``stderr.txt`` and the parameters in ``failure.txt``. A command that cannot be started is an ordinary exception.

    No process outlives its evaluation, even when the run is killed: each gets SIGTERM, and SIGKILL two seconds later.
    This adds one start of Python to each evaluation, and needs Linux or macOS. On macOS, a process that leaves its
    process group escapes.

    With ``least_squares=True`` the output gives residuals: as a JSON list with null for a missing measurement, as a
    JSON object with ``"residuals"``, or by patterns. With ``curves`` the run is a fit without that flag.

    With ``objectives``, the JSON object or the patterns have a key for each.

    A checkpoint compares the command, the patterns, the curves and the content of the files, and refuses to resume
    after a change.

    Parameters
    ----------
    command
        The program and its arguments, as a list. ``{{name}}`` stands for a parameter's value, and
        ``{{name:.3e}}`` gives it a format; ``{{name:json}}`` writes JSON. Other braces are left alone. Parameters
        without names are x0, x1 and so on. There is no shell, and a value inside ``sh -c '...'`` is refused. A file
        that it names by a relative path is copied like ``files``, but a compiled program stays where it is.
    templates
        Text files that are written to the folder with their ``{{name}}`` filled in: paths, or a dict from
        the name in the folder to the path. They are read once, now, and travel with this object. They lose a
        byte-order mark and Windows line ends, and UTF-16 becomes UTF-8.
    files
        Likewise, files or folders that are copied as they are, with what their links lead to. With the templates,
        they may take 100 MiB.
    stdin
        Which of these files is the program's standard input.
    output
        The file that the result is read from. By default, the standard output. Its last 32 MiB are read.
        If it is also among the inputs, its copy ends in a newline, and only what the program writes to it counts.
    pattern
        A regular expression whose first group is the value, in its last match. Or a dict of them, shaped like
        the dict that an objective may return. Without it, the output must end in a number or a JSON object.
        If a pattern ends before a number's fraction or exponent, the whole number is read.
        ``"residuals"`` takes a list of patterns, or one pattern of which every match is a residual.
    curves
        Measured curves that the program's tables should match. Each is a dict of two dicts, such as
        ``{"simulated": {"file": "ac.txt", "x": 1, "y": 2}, "measured": {"file": "gain.csv", "x": "Hz", "y": "dB"}}``.
        A column is its name in the header, or its number from 1. The simulated ``file`` is ``output`` by default.
        The measured one is text or a workbook, and an empty cell in it is a missing measurement. ``measured`` may also
        have the standard deviation, as one number ``sigma`` or as a ``sigma_column``, and the ``decimal`` mark if the
        file leaves that open. ``pattern`` then gives only constraints and side outputs.

        The simulated x may rise or fall, and repeat at a jump. The values are interpolated onto the measured x by
        monotone cubics, in log x for a logarithmic sweep, so simulate finely enough to show every peak. A table that
        lacks a column or does not reach a measured point fails its evaluation. If the first evaluation fails in this
        way and the next nine fail too, the run ends with that error.
    timeout
        Seconds after which the program, and every process that it started, is ended.
    folder
        Where the folders are made. By default, and on a node where it cannot be made, the temporary folder.
    keep_failed
        How many folders of failed evaluations are kept on each node, the latest ones. All others are removed.
    base
        Where relative paths start. By default, the working folder.
    """

    _inactive: Mapping[str, Any] = {}
    """In a run, what the placeholder of each conditional parameter gets while that is inactive."""

    def __init__(
        self,
        command: Sequence[Any],
        *,
        templates: Paths = (),
        files: Paths = (),
        stdin: str | None = None,
        output: str | None = None,
        pattern: Any = None,
        curves: Sequence[Mapping[str, Any]] = (),
        timeout: float | None = None,
        folder: PathLike | None = None,
        keep_failed: int = 10,
        base: PathLike = ".",
    ) -> None:
        if sys.platform == "win32":
            raise OSError("Program needs Linux or macOS. On Windows, run it under WSL.")
        base = Path(base).expanduser().absolute()
        words = checked_command(command)
        self._inputs = read_inputs(base, templates, files)
        self._stdin = None if stdin is None else inner_name("stdin", stdin)
        self._output = process_guard.STDOUT if output is None else inner_name("output", output)
        checked_curves = read_curves(curves, base, self._output)
        self._outputs = {self._output, *(curve.output for curve in checked_curves)}
        measured = [curve.measured for curve in checked_curves]
        self._measurements = Measurements(measured, (sum(len(one.y) for one in measured),)) if measured else None
        self._reader = ResultReader(self._output, checked_patterns(pattern, bool(measured)), checked_curves)
        self._command = [self._reachable(base, word, index == 0) for index, word in enumerate(words)]
        if self._stdin is not None and self._stdin not in self._inputs:
            raise ValueError(f"stdin={stdin!r} is not among the templates and files. List it there too.")
        if taken := sorted({process_guard.STDOUT, process_guard.STDERR} & self._inputs.keys()):
            raise ValueError(f"{taken[0]} is where the program's own output goes. Give that input another name.")
        if not isinstance(folder, str | os.PathLike | None):
            raise TypeError(f"folder={folder!r} is not a path. Name a folder, such as 'runs'.")
        self._timeout = math.inf if timeout is None else real_number("timeout", timeout, 0.001)
        self._folder = None if folder is None else base / os.path.expanduser(folder)
        self._keep_failed = whole_number("keep_failed", keep_failed, 0)
        self._content: dict[str, Any] = {"command": tuple(words), "stdin": self._stdin, "output": self._output}
        self._content |= {"pattern": self._reader.patterns} | {
            f"file {name}": one.content for name, one in self._inputs.items() if one.content is not None
        }
        """All that decides the values, for a checkpoint to compare."""
        if checked_curves:
            self._content["curves"] = [(curve.output, *curve.columns) for curve in checked_curves]
        self._prefix = f"mlcc-ray-{digest(self._content).text[:8]}-"

    def __repr__(self) -> str:
        return f"Program({self._command})"

    def __call__(self, params: Any) -> Any:
        """Evaluate one point: a dict, or an array whose entries are called x0, x1 and so on."""
        params = params if isinstance(params, Mapping) else numbered(np.asarray(params, float))
        params = {**params, **{name: value for name, value in self._inactive.items() if name not in params}}
        self._names_used(params)
        folder, prefix = self._new_folder()
        try:
            for name, one in self._inputs.items():
                one.write(folder / name, params)
            earlier = {name: earlier_output(folder / name) for name in self._outputs}
            code = run_command([filled(word, params) for word in self._command], folder, self._stdin, self._timeout)
            # If the whole job is being ended, this point must be repeated, not stored as failed.
            if code in _TERMINATED:
                time.sleep(_SIGNAL_DELAY)
            try:
                return self._result(folder, code, earlier)
            except NoResult as trouble:
                ends = _last_words(folder)
                if code == 0 and self._output != process_guard.STDOUT:
                    output = _quoted_end(folder / self._output, f"The file {self._output}")
                    ends = "\n".join(filter(None, [output, ends]))
                text = f"{Path(self._command[0]).name} {trouble}.{ends}"
                kind = CurveError if isinstance(trouble, Mismatch) else ProgramError
                raise kind(text + self._keep(folder, prefix, f"{params}\n{text}\n")) from None
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _prepared(self, space: Space, timeout: float, fit: Fit | None, objectives: Objectives | None) -> "Program":
        """A copy for one run. Refuses a placeholder that fits no parameter, and patterns for another kind of run.

        It warns of a parameter that has no placeholder, and of a format that does not fit its parameter's bounds.
        """
        reader = self._reader.for_run(fit, objectives)
        named, ends = space.parameters, (space.lower, space.upper)
        kinds = {} if named is None else named.kinds
        params, upper = (space.params(space.decode(x) if named is None else named.from_search(x), True) for x in ends)
        used = self._names_used(params) | {name for name, kind in kinds.items() if is_fixed(kind)}
        if unused := [name for name in params if name not in used]:
            warn(f"The program never sees {', '.join(unused)}. Write {{{{{unused[0]}}}}} in its command or a template.")
        for where, text in self._texts():
            for misfit in dict.fromkeys(format_misfits(text, params, upper)):
                warn(f"In {where}, {misfit}")
        program = copy.copy(self)
        program._reader, program._timeout = reader, min(self._timeout, timeout)
        if named is not None:
            program._inactive = {
                name: one for name, one in named.named(named.defaults, True).items() if kinds[name].when
            }
        return program

    def _texts(self) -> list[tuple[str, str]]:
        """All that may hold placeholders, each with its name."""
        templates = [(name, one.content) for name, one in self._inputs.items() if isinstance(one.content, str)]
        return [("command", word) for word in self._command] + templates

    def _names_used(self, params: Mapping[str, Any]) -> set[str]:
        return {name for where, text in self._texts() for name in used_names(where, text, params)}

    def _reachable(self, base: Path, word: str, is_program: bool) -> str:
        """``word`` such that a file which it names is found from the program's folder."""
        path = base / os.path.expanduser(word)
        named = os.path.isfile(path) and not os.path.isabs(word) and ("/" in word or not is_program)
        if not named or (is_inner(word) and inner_name("command", word) in (*self._inputs, *self._outputs)):
            return word
        with open(path, "rb") as file:
            compiled = is_program and file.read(2) != b"#!"  # It may need the libraries that lie beside it.
        if compiled or not is_inner(word):
            return str(path)
        self._inputs |= read_inputs(base, (), word)
        return word

    def _new_folder(self) -> tuple[Path, str]:
        """A new folder, and how the names of this program's folders begin there."""
        if self._folder is not None:
            with contextlib.suppress(OSError):
                self._folder.mkdir(parents=True, exist_ok=True)
                return Path(tempfile.mkdtemp(prefix="running-", dir=self._folder)), ""
        return Path(tempfile.mkdtemp(prefix=f"{self._prefix}running-")), self._prefix

    def _result(self, folder: Path, code: int | None, earlier: dict[str, bytes | None]) -> Any:
        if code is None:
            raise NoResult(f"was ended after the timeout of {self._timeout:g} s")
        if code:
            raise NoResult(f"exited with code {code}" if code > 0 else f"was killed: {signal.strsignal(-code)}")
        return self._reader.read(folder, earlier)

    def _keep(self, folder: Path, prefix: str, account: str) -> str:
        """Keep a failed folder in place of the oldest one, and say where."""
        if not self._keep_failed:
            return ""
        kept = folder.with_name(f"{prefix}failed-{time.time_ns()}-{os.getpid()}")
        try:
            (folder / "failure.txt").write_text(account, "utf-8", "replace")
            folder.rename(kept)
        except OSError:
            return ""
        ours = [one for one in os.listdir(kept.parent) if re.fullmatch(rf"{prefix}failed-\d{{19}}-\d+", one)]
        for name in sorted(ours)[: -self._keep_failed]:
            shutil.rmtree(kept.with_name(name), ignore_errors=True)
        return f"\nIts folder is {kept} on {os.uname().nodename}."


def _last_words(folder: Path) -> str:
    errors = _quoted_end(folder / process_guard.STDERR, "Its error output")
    return errors or _quoted_end(folder / process_guard.STDOUT, "Its output")


def _quoted_end(path: Path, what: str) -> str:
    """The last lines of a file under a heading, or nothing if it has none."""
    lines = [line for line in end_of(path, _SHOWN_BYTES).strip().split("\n") if line.strip()] if path.is_file() else []
    return "\n".join([f" {what} ends:", *lines[-_SHOWN_LINES:]]) if lines else ""
