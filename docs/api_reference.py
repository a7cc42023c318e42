"""A Sphinx extension that writes docs/reference/: one page per package, with the names in its modules' `__all__`."""

import importlib
import inspect
import pkgutil
import re
import shutil
from collections import defaultdict
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import eegjax

OUTPUT_DIRECTORY = Path(__file__).parent / "reference"


def group_exports_by_page() -> dict[str, list[str]]:
    """Return each page's autodoc directives. A name with several exporters is listed under the outermost."""
    names = ["eegjax", *(module.name for module in pkgutil.walk_packages(eegjax.__path__, "eegjax."))]
    pages, documented = defaultdict(list), set()
    for module in map(importlib.import_module, sorted(names, key=lambda name: name.count("."))):
        for name in getattr(module, "__all__", ()):
            export = getattr(module, name)
            if (inspect.isclass(export) or inspect.isfunction(export)) and export not in documented:
                documented.add(export)
                kind = "autoclass" if inspect.isclass(export) else "autofunction"
                page = ".".join(module.__name__.split(".")[:2])
                pages[page].append(f".. currentmodule:: {module.__name__}\n.. {kind}:: {name}\n")
    return pages


def write_pages(app: Sphinx) -> None:
    shutil.rmtree(OUTPUT_DIRECTORY, ignore_errors=True)
    OUTPUT_DIRECTORY.mkdir()
    for page, directives in group_exports_by_page().items():
        header = f"{page}\n{'=' * len(page)}\n\n.. automodule:: {page}\n   :no-members:\n   :no-special-members:\n"
        (OUTPUT_DIRECTORY / f"{page}.rst").write_text("\n".join([header, *directives]), encoding="utf-8")


def skip_member(app: Sphinx, kind: str, name: str, *_: Any) -> bool | None:
    """Skip the `set_*_request` methods that scikit-learn generates for an estimator."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def drop_flax_fields(app: Sphinx, kind: str, name: str, export: Any, options: Any, *parts: str | None) -> Any:
    signature, returns = parts
    return signature and re.sub(r", parent=<[^>]*>, name=None", "", signature), returns


def flatten_returns(app: Sphinx, kind: str, name: str, export: Any, options: Any, lines: list[str]) -> None:
    """Remove hanging indents under `Returns:`, which reStructuredText would parse as a definition list."""
    is_inside = False
    for index, line in enumerate(lines):
        if not line.startswith(" "):
            is_inside = line == "Returns:"
        elif is_inside:
            lines[index] = "    " + line.lstrip()


def escape_bars(app: Sphinx, kind: str, name: str, export: Any, options: Any, lines: list[str]) -> None:
    """Escape `|` outside code and examples, where reStructuredText would parse |x| as a substitution."""
    code_or_bar = re.compile(r"(`[^`]+`|>>>(?:.+\n?)+)|\|")
    lines[:] = code_or_bar.sub(lambda match: match[1] or r"\|", "\n".join(lines)).split("\n")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-signature", drop_flax_fields)
    for handler in (flatten_returns, escape_bars):
        app.connect("autodoc-process-docstring", handler, priority=400)  # Before napoleon reads the sections.
