"""Follows a page of the manual as its reader would: saves its files, and runs its Python and its commands."""

import contextlib
import io
import re
import shlex
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from mlcc_ray.cli import main

ROOT = Path(__file__).parent.parent
PAGES = sorted(str(path.relative_to(ROOT)) for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*/*.md")])


def blocks(page):
    """Each code block as its language, its text, and the file that the page says to save it as, if any."""
    pattern = r"(?:Save\s+this\s+as\s+`([^`]+)`:\n\n)?^```(\w*)\n(.*?)^```$"
    for name, language, text in re.findall(pattern, (ROOT / page).read_text("utf-8"), re.MULTILINE | re.DOTALL):
        yield language, text, name


def commands(text):
    return [shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines()]


def can_run(language, text):
    """Other shell blocks install, measure, or need a cluster."""
    return language == "python" or (language == "sh" and text.startswith("mlcc-ray "))


@dataclass
class Reader:
    """Works in the current folder."""

    names: dict = field(default_factory=lambda: {"__name__": "__main__"})
    outputs: list = field(default_factory=list)

    def follow(self, page):
        for language, text, name in blocks(page):
            if name:
                Path(name).write_text(text, "utf-8")
            elif can_run(language, text):
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    self.run(page, language, text)
                self.outputs.append(output.getvalue())
            elif language == "text" and self.outputs:
                assert has_outline(self.outputs[-1], text), self.outputs[-1]
        return self

    def run(self, page, language, text):
        if language == "python":
            exec(compile(text, page, "exec"), self.names)
        elif "&\n" in text:
            subprocess.run(["bash", "-ec", text], check=True, timeout=240)
        else:
            for _, *words in commands(text):  # In this process, which has the kernels and Ray at hand.
                with pytest.raises(SystemExit) as stop:
                    main(words)
                assert not stop.value.code, words


def has_outline(output, excerpt):
    """Whether the excerpt's lines begin lines of the output, in order. Numbers vary by CPU, and are left out."""
    lines = map(_words, output.splitlines())
    return all(
        any(line[: len(words)] == words for line in lines) for words in map(_words, excerpt.splitlines()) if words
    )


def _words(line):
    return re.findall(r"\b[A-Za-z]{3,}\b", line)
