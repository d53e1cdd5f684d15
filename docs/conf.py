"""Sphinx's settings. The site's root is the checkout, so links between its files hold on the site too."""

import shutil
import sys
from pathlib import Path

import mlcc_ray

sys.path.insert(0, str(Path(__file__).parent))

project = "mlcc_ray"
release = mlcc_ray.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "generate"]

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**.md"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
smartquotes = False  # It would turn a flag's two hyphens into a dash.

nitpicky = True
nitpick_ignore_regex = [("py:.*", r"scipy\..*")]  # The site links to nothing outside it.
default_role = "py:obj"
add_module_names = False
toc_object_entries = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False

html_theme = "furo"
html_title = f"mlcc_ray {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # A page that is opened as a file may not fetch another.


def _add_home_page(app, error):
    if error is None and app.builder.format == "html":
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("build-finished", _add_home_page)
