"""A program's command: checking its words, and running it so that no process outlives it."""

import contextlib
import itertools
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from mlcc_ray.programs import process_guard
from mlcc_ray.programs.inputs import PLACEHOLDER

_SHELLS = {"sh", "ash", "bash", "dash", "ksh", "zsh", "csh", "tcsh", "fish"}
_SHELL_WORDS = {"<", ">", ">>", "|", "&&", "2>&1"}


def checked_command(command: Any) -> list[str]:
    example = "['simulate', '--gap', '{{gap}}']"
    if not isinstance(command, list | tuple) or not command:
        raise TypeError(
            f"command={command!r} is not a list of arguments. There is no shell, so use one like {example}."
        )
    for word in command:
        if isinstance(word, bool) or not isinstance(word, str | os.PathLike | int | float):
            raise TypeError(f"command has {word!r}, which is not text. Use a list like {example}.")
    words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]
    if operators := _SHELL_WORDS.intersection(words):
        raise ValueError(f"command has {min(operators)!r}, but there is no shell. Use stdin and output, or a script.")
    if found := PLACEHOLDER.search(_shell_script(words)):
        raise ValueError(
            f"command puts {found[0]} into a shell's script, which would run its value as code. Pass it as an "
            f"argument: ['sh', '-c', 'simulate \"$1\"', 'sh', '{found[0]}']."
        )
    return words


def _shell_script(words: list[str]) -> str:
    """The code that a shell among these words is given with ``-c``, if any."""
    shell = next((index for index, word in enumerate(words) if os.path.basename(word) in _SHELLS), len(words))
    inline = False
    for before, word in itertools.pairwise(words[shell:]):
        if not word.startswith(("-", "+")) and not re.fullmatch(r"[-+][a-z]*o", before):  # As in -o pipefail.
            return word if inline else ""
        inline = inline or re.fullmatch(r"-[a-z]*c[a-z]*", word) is not None
    return ""


def run_command(command: list[str], folder: Path, stdin: str | None, timeout: float) -> int | None:
    """The command's exit code, or None after a timeout. However this is left, its processes have ended."""
    guarded = [sys.executable, "-I", "-S", process_guard.__file__, str(timeout), stdin or os.devnull, *command]
    pipe, environment = subprocess.PIPE, os.environ | {"PWD": str(folder)}
    process: Any = subprocess.Popen(
        guarded, 0, stdin=pipe, stdout=pipe, cwd=folder, env=environment, start_new_session=True
    )
    with process:
        try:
            verdict, _, number = process.stdout.read().decode().partition(" ")
        except BaseException:
            with contextlib.suppress(OSError):  # Closing is not enough if a forked process has the pipe too.
                process.stdin.write(b"x")
            process.wait()
            raise
    if verdict == "unstarted":
        raise OSError(
            f"The command {command[0]!r} cannot be started on {os.uname().nodename}: {os.strerror(int(number))}. "
            "Install it there, or give its path. A script needs a first line such as #!/bin/sh, with Unix line ends."
        )
    return None if verdict == "timeout" else int(number or -signal.SIGKILL)
