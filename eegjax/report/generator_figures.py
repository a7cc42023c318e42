"""The plots of one `Judgement`. Each plot function draws on `axes` and returns the legend keys."""

import functools
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from eegjax.evaluation.judgement import COPY_DISTANCE, Judgement
from eegjax.report import figures
from eegjax.report.figures import BLACK, COLORS, GRAY, LegendKey
from eegjax.report.formatting import sanitize_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LINE_STYLES = {"real": "solid", "synthetic": "dashed"}
ORIGIN_COLORS = {"real": BLACK, "synthetic": COLORS[1]}
MAX_FREQUENCY_HZ = 45.0


@dataclass(frozen=True)
class PlotSpec:
    title: str
    xlabel: str
    ylabel: str
    draw: Callable[["Axes", Judgement], list[LegendKey]]


def _build_class_keys(judgement: Judgement) -> list[LegendKey]:
    """Return one legend key per class. Classes beyond the palette's length are not drawn."""
    return list(map(LegendKey, map(sanitize_text, judgement.plots["classes"]), COLORS))


def _get_channel_name(judgement: Judgement, index: int) -> str:
    names = judgement.plots["ch_names"]
    return sanitize_text(names[index])[:8] if names else str(index + 1)


def _get_channel_ticks(judgement: Judgement) -> tuple[np.ndarray, list[str]]:
    indices = judgement.plots["drawn_channels"]
    return indices, [_get_channel_name(judgement, index) for index in indices]


def _plot_trial(origin: str, axes: "Axes", judgement: Judgement) -> list[LegendKey]:
    plots = judgement.plots
    trial = plots[origin]["trial"][:, : max(2, round(3 * plots["sfreq"]))]
    spacing = 5 * np.median(plots["real"]["trial"].std(axis=-1)) or 1.0
    rows = (trial - trial.mean(axis=-1, keepdims=True)) / spacing - np.arange(len(trial))[:, None]
    axes.plot(np.arange(rows.shape[1]) / plots["sfreq"], rows.T, color=ORIGIN_COLORS[origin], linewidth=0.5)
    axes.set_yticks(-np.arange(len(trial)), _get_channel_ticks(judgement)[1])
    axes.set_ylim(-len(trial), 1)
    return []


def _plot_spectra(origin: str, axes: "Axes", judgement: Judgement) -> list[LegendKey]:
    plots = judgement.plots
    visible = plots["freqs"] <= max(MAX_FREQUENCY_HZ, plots["freqs"][:4].max())
    keys = _build_class_keys(judgement)
    for key, spectrum in zip(keys, plots[origin]["spectra"], strict=False):
        axes.plot(plots["freqs"][visible], spectrum[visible], color=key.color, linewidth=1.1)
    both = np.concatenate([plots[name]["spectra"][:, visible] for name in LINE_STYLES])
    real = plots["real"]["spectra"][:, visible]
    # Limit the range to 40 dB, since a filter's stop band would compress the pass band.
    axes.set_ylim(min(max(both.min(), real.max() - 40), plots["synthetic"]["spectra"].max() - 5) - 1, both.max() + 1)
    return keys


def _plot_class_curves(
    axes: "Axes", judgement: Judgement, x: np.ndarray, curves: dict[str, np.ndarray], marker: str
) -> list[LegendKey]:
    keys = _build_class_keys(judgement)
    for origin, line in LINE_STYLES.items():
        for key, curve in zip(keys, curves[origin], strict=False):
            axes.plot(x, curve, color=key.color, linestyle=line, linewidth=1.1, marker=marker, markersize=3)
    return [*keys, *(LegendKey(origin, GRAY, line) for origin, line in LINE_STYLES.items())]


def _plot_band_power(axes: "Axes", judgement: Judgement) -> list[LegendKey]:
    powers = {origin: judgement.plots[origin]["band_power"] for origin in LINE_STYLES}
    n_classes, n_channels = powers["real"].shape
    centers = {origin: powers[origin if n_classes > 1 else "real"].mean(axis=0) for origin in LINE_STYLES}
    axes.set_xticks(*_get_channel_ticks(judgement))
    contrasts = {origin: powers[origin] - centers[origin] for origin in LINE_STYLES}
    return _plot_class_curves(axes, judgement, np.arange(n_channels), contrasts, "o" if n_channels <= 16 else "")


def _plot_erp(axes: "Axes", judgement: Judgement) -> list[LegendKey]:
    plots = judgement.plots
    means = {origin: plots[origin]["evoked"][:, : max(2, round(plots["sfreq"]))] for origin in LINE_STYLES}
    axes.set_ylabel(f"channel {_get_channel_name(judgement, plots['evoked_channel'])}, in SDs")
    return _plot_class_curves(axes, judgement, np.arange(means["real"].shape[1]) / plots["sfreq"], means, "")


def _plot_correlations(axes: "Axes", judgement: Judgement) -> list[LegendKey]:
    real, synthetic = (judgement.plots[origin]["correlation"] for origin in LINE_STYLES)
    matrix = np.tril(real, -1) + np.triu(synthetic, 1)
    np.fill_diagonal(matrix, np.nan)
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
    axes.set_xticks(*_get_channel_ticks(judgement))
    axes.set_yticks(*_get_channel_ticks(judgement))
    axes.grid(False)
    axes.figure.colorbar(image, ax=axes, ticks=[-1, 0, 1], fraction=0.1, pad=0.03)
    return []


def _plot_embedding(axes: "Axes", judgement: Judgement) -> list[LegendKey]:
    keys = _build_class_keys(judgement)
    for origin, marker in (("real", "o"), ("synthetic", "x")):
        points, labels = judgement.plots[origin]["embedding"], judgement.plots[origin]["embedded_labels"]
        for label, key in enumerate(keys):
            axes.plot(*points[labels == label].T, marker, color=key.color, markersize=4)
    axes.set(xticks=[], yticks=[])
    return keys


def _plot_distances(axes: "Axes", judgement: Judgement) -> list[LegendKey]:
    sets = {"real": judgement.held_out_distances, "synthetic": judgement.synthetic_distances}
    edges = np.linspace(0, 1.05 * max(1.2, *(distances.max() for distances in sets.values())), 41)
    for origin, distances in sets.items():
        fractions = np.histogram(distances, edges)[0] / len(distances)
        axes.stairs(fractions, edges, color=ORIGIN_COLORS[origin], linewidth=1.4)
    axes.axvline(COPY_DISTANCE, color=GRAY, linestyle="dotted")
    return [
        LegendKey("held-out real", ORIGIN_COLORS["real"]),
        LegendKey("synthetic", ORIGIN_COLORS["synthetic"]),
        LegendKey("copies lie to the left", GRAY, "dotted"),
    ]


PLOT_SPECS = (
    PlotSpec("A real trial", "time (s)", "", functools.partial(_plot_trial, "real")),
    PlotSpec("A synthetic trial, on the same scale", "time (s)", "", functools.partial(_plot_trial, "synthetic")),
    PlotSpec("Real spectra", "frequency (Hz)", "power (dB)", functools.partial(_plot_spectra, "real")),
    PlotSpec("Synthetic spectra", "frequency (Hz)", "power (dB)", functools.partial(_plot_spectra, "synthetic")),
    PlotSpec("Power at 8-30 Hz, against the classes' mean", "channel", "dB", _plot_band_power),
    PlotSpec("Mean response", "time (s)", "", _plot_erp),
    PlotSpec("Channel correlation: real below, synthetic above", "channel", "", _plot_correlations),
    PlotSpec("t-SNE: dots are real, crosses synthetic", "", "", _plot_embedding),
    PlotSpec(
        "Distance to the nearest training trial", "real trials lie at about 1", "share of trials", _plot_distances
    ),
)


def judgement_figure(judgement: Judgement) -> "Figure":
    """Plot the real and the synthetic trials of `judgement` side by side in one figure.

    Args:
        judgement: The result of `eegjax.judge`.

    Returns:
        A matplotlib figure, which a notebook displays and `savefig` writes.
    """
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    class Displayable(Figure):
        def _repr_png_(self) -> bytes:
            """Return the figure as PNG, so that a notebook can display it without pyplot."""
            buffer = io.BytesIO()
            self.savefig(buffer, format="png")
            return buffer.getvalue()

    with figures.use_style():
        figure = Displayable(figsize=(13, 9.5), layout="constrained")
        layout = [[0, 2, 4], [1, 3, 5], [6, 7, 8]]
        for index, axes in figure.subplot_mosaic(layout).items():  # type: ignore[arg-type]
            spec = PLOT_SPECS[index]
            axes.set(title=spec.title, xlabel=spec.xlabel, ylabel=spec.ylabel)
            if keys := spec.draw(axes, judgement):
                handles = [Line2D([], [], color=key.color, ls=key.line_style) for key in keys]
                axes.legend(handles, [key.label for key in keys], fontsize=8, ncols=1 + len(keys) // 4)
    return figure
