"""A trial and its spectrum, before and after each augmentation."""

import numpy as np
from jaxtyping import Float

from eegjax.core.digests import compute_digest
from eegjax.evaluation.strength import MAX_ADDED_RMS
from eegjax.report import figures
from eegjax.report.context import ReportContext, Section
from eegjax.report.figures import COLORS, LegendKey, Panel
from eegjax.report.formatting import sanitize_text
from eegjax.study.records import Example

_BEFORE, _AFTER = LegendKey("before", "#8b94a3"), LegendKey("after", COLORS[0])
_MAX_POINTS_IN_SVG = 4000


def build_examples_section(context: ReportContext) -> Section | None:
    # Arms that differ only in their decoder or size share a figure.
    groups: dict[str, list[Example]] = {}
    for example in context.study.examples:
        groups.setdefault(compute_digest([np.asarray(example.before), np.asarray(example.after)]), []).append(example)
    descriptions = {arm.name: arm.description for arm in context.study.arms}
    items = [
        {
            "arms": [example.arm for example in group],
            "description": descriptions.get(group[0].arm, "") if len(group) == 1 else "",
            "unchanged": np.array_equal(group[0].before, group[0].after),
            "panels": [_plot_trial(group[0]), _plot_spectra(group[0])],
        }
        for group in groups.values()
    ]
    measured = [example for example in context.study.examples if example.change is not None]
    variables = {"examples": items, "measured": measured, "max_added": MAX_ADDED_RMS, "legend_keys": [_BEFORE, _AFTER]}
    return Section("examples", "What the augmentations do", "examples.html", variables) if items else None


def compute_spectrum(
    x: Float[np.ndarray, "channels times"], sfreq: float, window: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positive frequencies and Welch's power spectral density in dB, averaged over the channels."""
    from matplotlib import mlab

    x = np.asarray(x, float)
    spectra = np.array([mlab.psd(row, NFFT=window, Fs=sfreq, noverlap=window // 2, detrend="mean") for row in x])
    power, frequencies = spectra.mean(0)[:, 1:]
    return frequencies, 10 * np.log10(np.maximum(power, max(power.max() * 1e-8, np.finfo(float).tiny)))


def _plot_trial(example: Example) -> Panel:
    before, after = np.asarray(example.before), np.asarray(example.after)
    channel = int(np.abs(after - before).sum(1).argmax()) if before.shape == after.shape else 0
    name = f"Channel {example.ch_names[channel]}" if len(example.ch_names) == len(before) else f"Row {channel + 1}"
    axes = figures.create_axes("Time (s)", sanitize_text(name)[:24], height=2.1, left=0.3)
    gap = max(before[channel].max() - before[channel].min(), after[channel].max() - before[channel].min())
    traces = [(before[channel], example.sfreq, _BEFORE), (after[channel] - gap, example.sfreq_after, _AFTER)]
    for row, sfreq, key in traces:
        axes.plot(np.arange(len(row)) / sfreq, row, color=key.color, linewidth=0.7)
    axes.set_yticks([])
    alt = f"{name} of a training trial, before and after {example.arm}"
    return Panel("", axes, alt, raster=before.shape[1] > _MAX_POINTS_IN_SVG)


def _plot_spectra(example: Example) -> Panel:
    axes = figures.create_axes("Frequency (Hz)", "Power (dB)", height=2.1)
    signals = [(example.before, example.sfreq, _BEFORE, 2.2), (example.after, example.sfreq_after, _AFTER, 1.0)]
    # Use one frequency resolution for both signals; otherwise cropping would appear to widen the peaks.
    seconds = min(2.0, *(x.shape[1] / sfreq for x, sfreq, _, _ in signals))
    for x, sfreq, key, width in signals:
        axes.plot(*compute_spectrum(x, sfreq, max(round(seconds * sfreq), 4)), color=key.color, linewidth=width)
    return Panel("", axes, f"Spectrum of that trial, before and after {example.arm}")
