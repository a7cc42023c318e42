"""LaTeX tables and the LaTeX document. All user-supplied names are escaped."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from eegjax.report.formatting import sanitize_text
from eegjax.report.tables import ResultTable

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "`": r"\textasciigrave{}", '"': "''"},
    # After a row's \\, these would be read as its argument.
    **{"[": "{[}", "*": "{*}"},
}
_MAX_ROWS, _MAX_COLUMNS = 36, 11
_LAST_LATIN = "\u017f"
_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu pi rho sigma tau phi chi psi omega"


def escape_latex(text: str) -> str:
    escaped = "".join(_ESCAPES.get(character, character) for character in sanitize_text(text))
    return escaped.replace("--", "-{}-").replace("--", "-{}-")


def format_table(table: ResultTable, caption_prefix: str) -> str:
    """Format `table` as one or more page-sized floats. The output requires booktabs and graphicx."""
    floats: list[str] = []
    rows = table.formatted_rows
    for start in range(1, len(table.columns), _MAX_COLUMNS - 1):
        indices = [0, *range(start, min(start + _MAX_COLUMNS - 1, len(table.columns)))]
        for first in range(0, len(rows), _MAX_ROWS):
            caption = f"{caption_prefix}{table.caption}" + " (Continued.)" * bool(floats)
            label = f"tab:{table.name}" + f"-{len(floats) + 1}" * bool(floats)
            floats.append("\n".join(_format_float(table, indices, rows[first : first + _MAX_ROWS], caption, label)))
    return "\n\n".join(floats) + "\n"


def _format_float(
    table: ResultTable, indices: list[int], rows: list[list[str]], caption: str, label: str
) -> Iterator[str]:
    columns = [table.columns[index] for index in indices]
    yield from (r"\begin{table}[htbp]", r"\centering\small")
    yield from (rf"\caption{{{escape_latex(caption)}}}", rf"\label{{{label}}}\smallskip")
    yield r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
    alignment = "".join("r" if column.formatter else "l" for column in columns)
    yield from (rf"\begin{{tabular}}{{{alignment}}}", r"\toprule")
    yield from (" & ".join(escape_latex(column.title) for column in columns) + r" \\", r"\midrule")
    for row in rows:
        cells = zip(columns, (escape_latex(row[index]) for index in indices), strict=True)
        yield " & ".join(cell.replace("-", "$-$") if column.formatter else cell for column, cell in cells) + r" \\"
    yield from (r"\bottomrule", r"\end{tabular}}", r"\end{table}")


def format_document(title: str, tables: dict[str, str], figures: Sequence[tuple[str, str]]) -> str:
    """Format a proof of all output. `tables` maps names to LaTeX source, and `figures` holds (name, caption) pairs."""
    body = [
        r"\suppressfloats[t]",
        rf"\section*{{{escape_latex(title)}}}",
        *(rf"\input{{tables/{name}}}" for name in tables),
        r"\clearpage",
    ]
    for name, caption in figures:
        graphic = rf"\includegraphics{{figures/{name}}}"
        body.append(rf"\begin{{figure}}[htbp]\centering{graphic}")
        body += [rf"\caption{{{escape_latex(caption)}}}\label{{fig:{name}}}", r"\end{figure}"]
    body += [r"\clearpage", r"\nocite{*}", r"\bibliographystyle{plain}", r"\bibliography{references}"]
    preamble = [r"\documentclass{article}", r"\usepackage[margin=2cm]{geometry}", r"\usepackage{booktabs,graphicx}"]
    preamble += [r"\extrafloats{200}", r"\renewcommand{\topfraction}{0.95}\renewcommand{\textfraction}{0.05}"]
    if fallbacks := list(_declare_fallbacks([*body, *tables.values()])):
        preamble += [r"\ifdefined\DeclareUnicodeCharacter", *fallbacks, r"\fi"]
    return "\n".join([*preamble, r"\begin{document}", *body, r"\end{document}", ""])


def _declare_fallbacks(texts: Iterable[str]) -> Iterator[str]:
    """Declare the characters that would abort pdfLaTeX: Greek letters as math symbols, others as their code point."""
    for character in sorted({character for text in texts for character in text if not _is_in_default_font(character)}):
        name = unicodedata.name(character, "").removeprefix("GREEK SMALL LETTER ").lower().replace("lamda", "lambda")
        fallback = rf"\ensuremath{{\{name}}}" if name in _GREEK.split() else f"(U+{ord(character):04X})"
        yield rf"\DeclareUnicodeCharacter{{{ord(character):04X}}}{{{fallback}}}"


def _is_in_default_font(character: str) -> bool:
    """Return whether LaTeX's default fonts have `character`: ASCII, or accented ASCII other than with an ogonek."""
    parts = unicodedata.normalize("NFD", character)
    is_accented = character <= _LAST_LATIN and parts[0].isascii() and "\u0328" not in parts
    return is_accented or character in "ßøØæÆœŒłŁµ°±×"  # noqa: RUF001
