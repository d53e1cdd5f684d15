"""What a run shows while it works."""

import io
import sys
from types import SimpleNamespace

import pytest
from running import BOX, SMALL, sphere

import mlcc_ray


def run(**options):
    return mlcc_ray.run(sphere, BOX, backend="inline", **SMALL, **options)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (True, False, False), (False, None, False), (False, True, True)],
)
def test_progress_shows_on_a_terminal_or_on_request(terminal, progress, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    result = run(progress=progress)
    text = stream.getvalue()
    assert f"203/203 evaluations, best {result.fun:.6g}" in text if shown else not text
    assert ("━" in text) == (terminal and shown)


def test_a_notebook_gets_one_output_that_is_updated(monkeypatch):
    outputs = []

    def display(bundle, raw, display_id):
        outputs.append([bundle])
        return SimpleNamespace(update=lambda bundle, raw: outputs[-1].append(bundle))

    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=1)))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    run()
    (versions,) = outputs
    assert '<progress value="203" max="203">' in versions[-1]["text/html"]
