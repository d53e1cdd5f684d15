"""A Sphinx extension that fills in what the pages would otherwise repeat.

A line such as ``<!-- docstring mlcc_ray.run -->`` is replaced by what the function of that name returns here. As a
comment, it is invisible where the page is read as a plain file.
"""

import inspect
import pkgutil
import re

import typer
from sphinx.addnodes import pending_xref
from sphinx.ext.napoleon import Config, NumpyDocstring

from mlcc_ray.cli import app as cli
from mlcc_ray.experiments.paper.catalogue import EXPERIMENTS
from mlcc_ray.presets import PRESETS
from mlcc_ray.problems.suites import PROTOCOLS

INTERNAL = {
    "mlcc_ray.MLCC": "checked, new_plan, describe, labels, reads_record",
    "mlcc_ray.Solver": "checked, new_plan, describe, labels, reads_record",
    "mlcc_ray.layers.Local": "learn",
    "mlcc_ray.layers.IDE": "stage_arrays, least_gain",
    "mlcc_ray.rules.IPLS": "draw_for_kernel",
    "mlcc_ray.rules.Reinforce": "kernel_span",
    "mlcc_ray.rules.Campaign": "growth, group_stage",
}
"""Members that only the package itself uses."""


def docstring(name, *members):
    """A function, a class with all or some of its members, or the text at the top of a module."""
    found = pkgutil.resolve_name(name)
    if inspect.ismodule(found):
        return _rst(inspect.getdoc(found))
    if not inspect.isclass(found):
        return _rst(f".. autofunction:: {name}")
    hidden = INTERNAL.get(name, "__init__")
    return _rst(f".. autoclass:: {name}\n   :members: {', '.join(members)}\n   :exclude-members: {hidden}")


def exports(module, *left_out):
    """Each public name of a module, under its own heading."""
    names = sorted({*pkgutil.resolve_name(module).__all__} - {*left_out}, key=str.lower)
    return "\n\n".join(f"### {name}\n\n{docstring(f'{module}.{name}')}" for name in names)


def commands(command=None, name="mlcc-ray"):
    """The help of the command and of all its subcommands."""
    command = command or typer.main.get_command(cli)
    parts = [f"## {name}", inspect.cleandoc(command.help)]
    if flags := [_flag(parameter) for parameter in command.params]:
        parts.append(_table(["Argument", "Meaning"], flags))
    parts += [commands(inner, f"{name} {word}") for word, inner in getattr(command, "commands", {}).items()]
    return "\n\n".join(parts)


def _flag(parameter):
    names = [*parameter.opts, *parameter.secondary_opts]
    default = parameter.show_default if isinstance(parameter.show_default, str) else parameter.default
    note = "" if default is None or isinstance(default, bool) else f" Default: {default}."
    return ", ".join(f"`{name if name[0] == '-' else name.upper()}`" for name in names), parameter.help + note


def presets():
    rows = []
    for name, preset in PRESETS.items():
        size, sizing = preset.algorithm.population_size, preset.algorithm.sizing
        members = size if isinstance(size, int) else f"{size.members(10)}, {size.members(30)}"
        if hasattr(sizing, "final"):
            fewest = max(sizing.final, *(layer.min_population for layer in preset.algorithm.layers))
            members = f"{members}, falling to {fewest}"
        members = "By search" if preset.algorithm.restarts else members
        rows.append((f"`{name}`", f"{preset.summary} ({preset.source})", members))
    return _table(["Name", "What it is", "Members at D = 10, 30"], rows)


def suites():
    rows = []
    for name, rules in PROTOCOLS.items():
        dims = ", ".join(map(str, rules.dims)) or "Each function's own"
        budgets = ", ".join(f"{rules.max_evals(dim):,}" for dim in rules.dims or [1]) if rules.budgets else "10,000 D"
        rows.append((f"`{name}`", len(rules.functions), dims, budgets, rules.runs))
    return _table(["Suite", "Functions", "Dimensions", "Evaluations", "Runs"], rows)


def experiments():
    rows = []
    for name, experiment in EXPERIMENTS.items():
        algorithms = dict.fromkeys(one for part in experiment.parts for one in part.need.algorithms)
        rows.append((f"`{name}`", experiment.title.partition(": ")[2], ", ".join(f"`{one}`" for one in algorithms)))
    return _table(["Name", "Shows", "Runs"], rows)


def _rst(text):
    return f"```{{eval-rst}}\n{text}\n```"


def _table(head, rows):
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [head, ["---"] * len(head), *rows])


def _navigation(readme):
    """The sidebar, from the README's table of pages."""
    trees = []
    for part, links in re.findall(r"^\| \*\*(.+?)\*\* \|(.+)", readme, re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\((.+?)\.md\)", links))
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n{pages}\n```\n")
    return "".join(trees)


def _fill_in(app, page, source):
    makers = {maker.__name__: maker for maker in (docstring, exports, commands, presets, suites, experiments)}
    source[0] = re.sub(r"^<!-- (\w+)(.*) -->$", lambda m: makers[m[1]](*m[2].split()), source[0], flags=re.MULTILINE)
    if page == app.config.root_doc:
        source[0] += _navigation(source[0])


def _read_sections(app, kind, name, found, options, lines):
    """NumPy's style, except on attributes, where all that stands before a colon would be taken for a type."""
    if kind in ("function", "class", "method"):
        parsed = NumpyDocstring(lines, Config(napoleon_use_param=False, napoleon_use_rtype=False))
        lines[:] = [line.replace(" -- ", ": ", 1) for line in parsed.lines()]


def _link_short_names(app, tree):
    """Let a docstring name a public class or function without its module."""
    for link in tree.findall(pending_xref):
        link["refspecific"] = True


def setup(app):
    app.connect("source-read", _fill_in)
    app.connect("autodoc-process-docstring", _read_sections)
    app.connect("doctree-read", _link_short_names)
