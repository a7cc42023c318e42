"""Writes the `paper` directory, which is regenerated with every report."""

import hashlib
import logging
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eegjax.core.atomic import write_atomically, write_text
from eegjax.core.outputs import escape_formula, write_csv
from eegjax.core.serialization import read_json, write_json
from eegjax.evaluation.statistics import Estimate
from eegjax.report import figures
from eegjax.report.page import ReportContents, build_contents, write_page
from eegjax.report.paper import latex
from eegjax.report.paper.citations import format_bibliography
from eegjax.report.paper.drawing import collect_figures, save_figure
from eegjax.report.paper.methods import MethodsDraft
from eegjax.report.tables import ResultTable, build_tables
from eegjax.study.directory import RunDirectory
from eegjax.study.records import StudyRecord

logger = logging.getLogger("eegjax")


def write_page_and_paper(study: StudyRecord, directory: RunDirectory) -> None:
    contents = build_contents(study)
    write_page(contents, directory.report)
    write_paper(contents, directory.paper)


def write_paper(contents: ReportContents, directory: Path) -> None:
    """Regenerate the files in `directory`. A file edited by the user is kept, and its update gets a .new suffix."""
    manifest = directory / ".written.json"
    previous, written = read_json(manifest)["digests"] if manifest.exists() else {}, {}
    with tempfile.TemporaryDirectory() as temp_directory:
        _write_parts(contents, Path(temp_directory))
        for part in sorted(path for path in Path(temp_directory).rglob("*") if path.is_file()):
            target = directory / part.relative_to(temp_directory)
            name = part.relative_to(temp_directory).as_posix()
            if target.exists() and _hash_file(target) not in (previous.get(name), _hash_file(part)):
                logger.warning("%s was edited and is not overwritten. Its update has .new in its name.", target)
                target = target.with_suffix(f".new{target.suffix}")
            with write_atomically(target) as path:
                shutil.copyfile(part, path)
            written[target.relative_to(directory).as_posix()] = _hash_file(part)
    for stale in directory.glob("*/*"):
        name = stale.relative_to(directory).as_posix()
        if name in previous and name not in written and _hash_file(stale) == previous[name]:
            stale.unlink()
    write_json(manifest, {"digests": written})


def _hash_file(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _write_parts(contents: ReportContents, directory: Path) -> None:
    context, study = contents.context, contents.context.study
    caption_prefix, tables = "Simulated data. " * study.simulated, build_tables(context, contents.bits)
    has_bits = any(column.key == "bits_per_minute" for table in tables for column in table.columns)
    methods, captions = MethodsDraft(context, contents.summary, has_bits), []
    (directory / "figures").mkdir()
    with_figures = (study.config.get("config") or {}).get("paper_figures", True)
    with figures.use_style():
        for name, (figure, caption, legend) in collect_figures(context, contents.sections) if with_figures else ():
            save_figure(figure, legend, directory / "figures" / name, study.simulated)
            captions.append((name, caption_prefix + caption))
    typeset = {table.name: latex.format_table(table, caption_prefix) for table in tables}
    for table in tables:
        _write_csv(table, directory / "tables" / f"{table.name}.csv")
        write_text(directory / "tables" / f"{table.name}.tex", typeset[table.name])
    write_text(directory / "methods.md", methods.markdown)
    write_text(directory / "references.bib", format_bibliography(methods.citations))
    write_text(directory / "paper.tex", latex.format_document(study.title, typeset, captions))


def _write_csv(table: ResultTable, path: Path) -> None:
    """Write `table` with 6 significant digits, and each interval as two columns."""
    is_interval = [any(isinstance(value, Estimate) for value in column) for column in zip(*table.rows, strict=True)]

    def flatten_row(row: list[Any]) -> Iterator[Any]:
        for value, is_pair in zip(row, is_interval, strict=True):
            for part in [value and value.low, value and value.high] if is_pair else [value]:
                yield float(f"{part:.6g}") if isinstance(part, float) else part

    keys = [escape_formula(column.key) for column in table.columns]
    suffixes = [("_low", "_high") if is_pair else ("",) for is_pair in is_interval]
    header = [key + suffix for key, key_suffixes in zip(keys, suffixes, strict=True) for suffix in key_suffixes]
    write_csv(path, header, (list(flatten_row(row)) for row in table.rows))
