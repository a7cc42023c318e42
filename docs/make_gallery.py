"""Draw the figures of gallery.md from simulated trials: `python docs/make_gallery.py [NAME ...]`."""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy.signal import welch

from eegjax import augment
from eegjax.data import filter_trials, simulate

OUTPUT_DIRECTORY = Path(__file__).parent / "images"
SFREQ = 128.0
CHANNELS = ("C3", "C1", "C2", "C4")
SSVEP_AUGMENTATIONS = ("same", "ms_same", "phase_locked_shift")
BEFORE_COLOR, AFTER_COLOR = "#b4b4b4", "#0b5cad"
OPTIONS = {
    "gaussian_noise": {"sigma": 0.6},
    "pink_noise": {"sigma": 0.6},
    "amplitude_perturbation": {"sigma": 1.0, "relative": True},
    "sensor_rotation": {"axis": "y", "max_degrees": 45},
    **{name: {"strength": 0.25} for name in ("loose_electrode", "electrode_pop", "muscle_burst", "eye_blink")},
    "amplifier_limit": {"spread": 2.0},
    "session_faults": {"limit": 0.75},
}
"""Overrides for augmentations whose default effect is too small to see or too large to draw."""
BLINKS = np.outer([1.0, 0.7, 0.4, 0.2], np.sin(np.pi * np.arange(8 * SFREQ) / SFREQ) ** 20)
OPTIONS["recorded_artefacts"] = {"recording": BLINKS, "strength": 0.25}


def find_crop_offset(window: np.ndarray, trial: np.ndarray, step: int) -> int:
    """Return the sample index in `trial` at which the crop `window`, subsampled by `step`, starts."""
    candidates = np.lib.stride_tricks.sliding_window_view(trial[0], (window.shape[-1] - 1) * step + 1)[:, ::step]
    return int(np.abs(candidates - window[0]).sum(axis=1).argmin())


def save_comparison(before: np.ndarray, after: np.ndarray, after_sfreq: float, path: Path) -> None:
    """Plot the channels and the mean spectrum of `before` and `after`, and save the figure to `path`."""
    figure = Figure(figsize=(4.6, 1.3), dpi=100, layout="constrained")
    traces, spectra = figure.subplots(1, 2, width_ratios=(3, 1))
    rows = -5.0 * before.std() * np.arange(len(CHANNELS))
    for x, sfreq, color, width in ((before, SFREQ, BEFORE_COLOR, 1.3), (after, after_sfreq, AFTER_COLOR, 0.7)):
        times = find_crop_offset(x, before, round(SFREQ / sfreq)) / SFREQ + np.arange(x.shape[-1]) / sfreq
        traces.plot(times, x.T + rows, color=color, linewidth=width)
        freqs, power = welch(x, sfreq, nperseg=min(x.shape[-1], round(sfreq)))
        spectra.plot(freqs[1:], 10 * np.log10(power.mean(axis=0)[1:] / before.var()), color=color, linewidth=width)
    traces.set(xlim=(0, 2), ylim=(rows[-1] + 0.9 * rows[1], -0.9 * rows[1]), yticks=rows, yticklabels=CHANNELS)
    traces.set_xticks([0, 1, 2], ["0", "1", "2 s"])
    spectra.set(xlim=(0, 45), ylim=(-38, -2))
    spectra.set_xticks([0, 20, 40], ["0", "20", "40 Hz"])
    spectra.set_yticks([-30, -10], ["-30", "-10 dB"])
    figure.text(0.99, 0.97, "simulated", ha="right", va="top", fontsize=6.5, color="#666666")
    for axes in (traces, spectra):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=7, length=2, pad=1)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(48, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def main() -> None:
    OUTPUT_DIRECTORY.mkdir(exist_ok=True)
    trials = simulate(paradigm="imagery", n_subjects=1, n_sessions=1, n_trials=16, sfreq=SFREQ, duration=2.0, seed=0)
    trials = trials.pick_channels(CHANNELS)
    x, y = filter_trials(trials.x, SFREQ, 2.0, 45.0, None), np.eye(len(trials.class_names))[trials.y]
    context = {"sfreq": SFREQ, "shape": x.shape[1:], "ch_names": CHANNELS, "class_names": trials.class_names}
    frequencies = 7.0 + np.arange(y.shape[1])
    context["frequencies"] = dict(zip(trials.class_names, frequencies, strict=True))
    phase = 2 * np.pi * frequencies[trials.y, None, None] * np.arange(x.shape[-1]) / SFREQ
    background, ssvep = x, x.std() * np.sin(phase)
    for name in sys.argv[1:] or [*augment.AUGMENTATIONS, "trivial_augment"]:
        x = background + ssvep if name in SSVEP_AUGMENTATIONS else background
        policy = augment.build({"name": name, "probability": 1.0, **OPTIONS.get(name, {})}, **context)
        # Select the random draw that changes the first trial most.
        samples = np.array([policy(jax.random.key(seed), x, y)[0][0] for seed in range(16)])
        strongest = samples[np.abs(samples - x[0, :, : policy.n_times]).sum(axis=(1, 2)).argmax()]
        save_comparison(x[0], strongest, policy.sfreq, OUTPUT_DIRECTORY / f"{name}.png")


if __name__ == "__main__":
    main()
