"""A cached font subset. Matplotlib would subset the full font for each PDF, which takes longer than drawing."""

import functools
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CHARACTERS = frozenset(map(chr, [*range(0x20, 0x7F), *range(0xA0, 0x100), 0x2212]))
"""Latin-1, and the minus sign of the ticks."""


def use_font_subset(figure: "Figure") -> None:
    """Switch each text of `figure` to the subset, unless it needs other characters. The rendering is identical."""
    from matplotlib.font_manager import findfont
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        font = text.get_fontproperties()
        if font.get_file() is None and set(text.get_text()) <= _CHARACTERS | {"\n"}:
            font.set_file(_create_subset(str(findfont(font))))


@functools.cache
def _get_temp_directory() -> tempfile.TemporaryDirectory[str]:
    """Return a temporary directory that is removed when the process exits."""
    return tempfile.TemporaryDirectory(prefix="eegjax-fonts-")


@functools.cache
def _create_subset(font_path: str) -> Path:
    from fontTools import subset

    options = subset.Options(glyph_names=True, legacy_kern=True, name_IDs=["*"], notdef_outline=True)
    options.drop_tables += ["FFTM", "MATH"]
    path, subsetter = Path(_get_temp_directory().name, Path(font_path).name), subset.Subsetter(options)
    subsetter.populate(text="".join(_CHARACTERS))
    with subset.load_font(font_path, options) as font:
        subsetter.subset(font)
        font.save(path)
    return path
