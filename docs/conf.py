"""Sphinx config for `make docs`. The source root is the repository, so that links also work on a code host."""

import shutil
import sys
from pathlib import Path

from sphinx.application import Sphinx

sys.path[:0] = map(str, Path(__file__).parents[:2])

from eegjax.version import __version__  # noqa: E402

SIDEBAR = {
    "Start": ["docs/getting-started", "docs/calibration", "docs/population", "docs/report", "docs/results"],
    "A real session": ["docs/faults", "docs/live"],
    "Data and studies": ["docs/data", "docs/formats", "docs/datasets", "docs/configs", "docs/devices", "docs/speed"],
    "Methods": [
        *("docs/augmentations", "docs/gallery", "docs/preprocessing", "docs/decoders", "docs/classical"),
        *("docs/auto", "docs/generators", "docs/papers"),
    ],
    "Python": ["docs/api", "docs/own-loop", "docs/own-methods"],
    "Notebooks": ["notebooks/*"],
    "Reference": ["docs/reference/eegjax", "docs/reference/eegjax.*"],
    "Project": ["CHANGELOG", "CONTRIBUTING", "docs/architecture"],
}

project, release = "eegjax", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "api_reference"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "runs", "site"]
highlight_language = "text"
smartquotes_action = "D"  # Dashes only: a quoted value must paste as Python.

myst_heading_anchors = 4
nb_execution_mode = "off"  # Notebooks are stored with their outputs, and tests/test_notebooks.py runs them.

default_role = "literal"  # Docstrings mark code with single backticks, as Markdown does.
autodoc_default_options = {"members": True, "special-members": "__call__"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give shapes and units, and the full annotations would hide them.
autodoc_inherit_docstrings = False
napoleon_numpy_docstring = False
napoleon_custom_sections = ["Returns", ("Attributes", "params_style")]  # Verbatim, without types.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"eegjax {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False


def add_sidebar(app: Sphinx, name: str, source: list[str]) -> None:
    """Append the toctrees to the root document. In the README itself, a code host would show them as text."""
    if name == root_doc:
        for caption, pages in SIDEBAR.items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```\n"])


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", add_index)
