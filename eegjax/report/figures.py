"""Small matplotlib panels, embedded in the page. Panels wrap on a narrow screen, and their legends are HTML."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLACK, GRAY, LIGHT_GRAY = "#1c2430", "#667080", "#e3e6eb"
COLORS = ("#0072b2", "#d55e00", "#009e73", "#b05fa0", "#e69f00", "#56b4e9", "#7a5230", "#8a9a1b")
"""Mostly the Okabe-Ito palette, which is safe for color blindness."""

COLUMN_INCHES = 3.5
"""The width of every figure: one journal column. The page scales it."""
_SCALE = COLUMN_INCHES / 3.9
_PNG_OPTIONS: dict[str, Any] = {"format": "png", "dpi": 180}
_SVG_OPTIONS: dict[str, Any] = {"format": "svg", "metadata": {"Date": None}}

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 8.5,
    "pdf.fonttype": 42,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "svg.fonttype": "none",
    "svg.hashsalt": "eegjax",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GRAY,
    "axes.labelcolor": BLACK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": LIGHT_GRAY,
    "grid.linewidth": 0.6,
    "xtick.color": GRAY,
    "ytick.color": GRAY,
    "lines.linewidth": 1.45,
    "legend.frameon": False,
}


@dataclass(frozen=True)
class LegendKey:
    """A legend entry. `line_style` is a CSS border style."""

    label: str
    color: str
    line_style: str = "solid"


class Panel:
    """A figure with its title, alt text and legend. `source` is its data URI: SVG, or PNG if `raster` is true."""

    def __init__(
        self, title: str, figure: "Figure | Axes", alt: str, legend: Sequence[LegendKey] = (), raster: bool = False
    ) -> None:
        self.title, self.figure, self.alt, self.legend = title, get_root_figure(figure), alt, list(legend)
        self.figure.savefig(buffer := io.BytesIO(), **(_PNG_OPTIONS if raster else _SVG_OPTIONS))
        media_type = "image/png" if raster else "image/svg+xml"
        self.source = f"data:{media_type};base64,{base64.b64encode(buffer.getvalue()).decode()}"


@contextlib.contextmanager
def use_style() -> Iterator[None]:
    """Override matplotlibrc for drawing and for `Panel`. Mathtext is disabled, so avoid log tick labels."""
    import matplotlib.style

    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def create_axes(xlabel: str, ylabel: str, *, height: float = 2.7, left: float = 0.62) -> "Axes":
    """Create a panel's axes. Sizes refer to a width of 3.9. Margins are fixed: a layout engine doubles the time."""
    from matplotlib.figure import Figure

    width, bottom = 3.9, 0.48
    bounds = (left / width, bottom / height, 1 - (left + 0.18) / width, 1 - (bottom + 0.08) / height)
    axes = Figure(figsize=(COLUMN_INCHES, height * _SCALE)).add_axes(bounds)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.locator_params(nbins=5)
    return axes


def get_root_figure(figure: "Figure | Axes") -> "Figure":
    return cast("Figure", figure.get_figure(root=True))


def set_value_ticks(axes: "Axes", values: Sequence[float]) -> None:
    """Set the x ticks to `values`, on a logarithmic axis if they span a factor of 8 or more."""
    values = sorted(set(values))
    positive = [value for value in values if value > 0]
    if values[0] >= 0 and positive and positive[-1] >= 8 * positive[0]:
        if values[0] == 0:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
        else:
            axes.set_xscale("log")
    axes.minorticks_off()
    positions = axes.xaxis.get_transform().transform(np.array(values, float))
    ticks, last = [], -np.inf
    for value, position in zip(values, positions, strict=True):
        if position - last >= np.ptp(positions) * (len(f"{value:g}") + 1.5) / 42:
            ticks.append(value)
            last = position
    axes.set_xticks(ticks, [f"{value:g}" for value in ticks])
