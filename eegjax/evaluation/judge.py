"""Evaluation of synthetic trials from any source against real trials."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eegjax.classical.images import RowPower
from eegjax.classical.reference import fit_reference
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.evaluation import fidelity
from eegjax.evaluation.fidelity import LabelledSet, compute_correlations, compute_effective_rank
from eegjax.evaluation.judgement import Judgement
from eegjax.generative import BASELINE, fit_generator
from eegjax.generative.generator import MIN_TIMES, MIN_TRIALS_PER_CLASS

__all__ = ["Judgement", "judge"]

type Arrays = list[np.ndarray]
MAX_FEATURE_TRIALS = 200
MAX_EMBEDDED_TRIALS = 60
MAX_DECODER_TRIALS = 1000
MAX_PLOTTED_CHANNELS = 8


def judge(
    train_x: ArrayLike,
    train_y: ArrayLike,
    synthetic_x: ArrayLike,
    synthetic_y: ArrayLike,
    held_out_x: ArrayLike,
    held_out_y: ArrayLike,
    *,
    sfreq: float,
    paradigm: str | None = None,
    frequencies: Any = None,
    ch_names: Sequence[str] | None = None,
    n_freqs: int = 1,
) -> Judgement:
    """Evaluate the utility, diversity and novelty of synthetic trials. Read the `warnings` of the result first.

    A classical decoder is trained on the synthetic trials and tested on real ones. For comparison, it is also trained
    on real trials and on those of `cross_spectrum`, the generator without a network. Further checks detect copies of
    training trials, mode collapse across trials or channels, and a spectral mismatch.

    Args:
        train_x: The generator's training trials, `(trials, channels, times)`.
        train_y: Their labels, of any type, with at least two trials of each class.
        synthetic_x: The synthetic trials, of the same channels, length and unit.
        synthetic_y: Their labels, with at least two trials of each class of `train_y`.
        held_out_x: Real trials not used in training, of the same channels, length and unit.
        held_out_y: Their labels.
        sfreq: The sampling rate in hertz.
        paradigm: Selects the classical decoder: "imagery", "ssvep" or "p300". None selects it on the training trials.
        frequencies: The SSVEP stimuli in hertz, or a map from label to hertz. None detects them in the training trials.
        ch_names: The name of each channel, for the figures.
        n_freqs: For wavelet images, how many consecutive rows belong to one channel.

    Returns:
        The scores and metrics, and the `warnings` derived from them.

    Raises:
        InputError: If the sets differ in shape or labels, contain NaN, or have too few trials of a class.

    Examples:
        A generator that only rescales its training trials is detected:

        >>> import eegjax
        >>> trials = eegjax.simulate("imagery", n_subjects=1, n_trials=16, n_channels=4)
        >>> x, y = trials.x[:16], trials.y[:16]
        >>> result = eegjax.judge(x, y, 1.1 * x, y, trials.x[16:], trials.y[16:], sfreq=128, paradigm="imagery")
        >>> list(result.findings), result.copied_share
        (['Copying'], 1.0)
    """
    if not (isinstance(sfreq, int | float | np.number) and 0 < sfreq < math.inf):
        raise InputError(f"sfreq must be a finite number above 0; got {sfreq!r}.")
    train, synthetic, held_out, classes = _validate_sets(
        train=(train_x, train_y), synthetic=(synthetic_x, synthetic_y), held_out=(held_out_x, held_out_y)
    )
    _, n_rows, n_times = train.x.shape
    if not isinstance(n_freqs, int | np.integer) or n_freqs < 1 or n_rows % n_freqs:
        raise InputError(f"n_freqs must be an integer that divides the {n_rows} rows of a trial; got {n_freqs!r}.")
    if ch_names is not None and len(ch_names) != n_rows:
        raise InputError(f"ch_names must name the {n_rows} channels; got {len(ch_names)} names.")

    sets = [trials.subsample(MAX_FEATURE_TRIALS) for trials in (train, synthetic, held_out)]
    spectra = [fidelity.compute_spectra(trials.x, sfreq) for trials in sets]
    freqs, powers = spectra[0][0], [power for _, power in spectra]
    features = [fidelity.extract_features(t.x, power, powers[0]) for t, power in zip(sets, powers, strict=True)]
    channels = [compute_effective_rank(t.x[:64].reshape(-1, n_rows // n_freqs, n_freqs * n_times)) for t in sets]
    synthetic_distances, held_out_distances = fidelity.compute_copy_distances(train, synthetic, held_out)
    diversity, neighbour_diversity = fidelity.compute_diversity(train, synthetic)
    plots = {
        "sfreq": float(sfreq),
        "classes": [str(label) for label in classes],
        "ch_names": None if ch_names is None else [str(name) for name in ch_names],
        "freqs": freqs,
        **_compute_plot_data([train, synthetic], sets[:2], powers[:2], features[:2], freqs),
    }
    options = {"sfreq": sfreq, "class_names": plots["classes"], "paradigm": paradigm, "frequencies": frequencies}
    return Judgement(
        **_score_decoders(train, synthetic, held_out, n_freqs > 1, **options),
        synthetic_auc=fidelity.compute_separability(features[0], features[1]),
        held_out_auc=fidelity.compute_separability(features[0], features[2]),
        diversity=diversity,
        neighbour_diversity=neighbour_diversity,
        real_channels=min(channels[0], channels[2]),
        synthetic_channels=channels[1],
        spectrum_error=_compute_spectrum_error(powers[0], powers[1]),
        held_out_spectrum_error=_compute_spectrum_error(powers[0], powers[2]),
        synthetic_distances=synthetic_distances,
        held_out_distances=held_out_distances,
        plots=plots,
    )


def _validate_sets(**inputs: tuple[ArrayLike, ArrayLike]) -> tuple[LabelledSet, LabelledSet, LabelledSet, np.ndarray]:
    """Validate the three sets, and return them with labels as class indices, followed by the classes."""
    arrays = {}
    for name, (values, labels) in inputs.items():
        try:
            arrays[name] = np.asarray(values, np.float32), np.asarray(labels)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}_x must be an array of numbers and {name}_y one of labels: {error}") from error
    sets, classes, shape = [], np.unique(arrays["train"][1]), arrays["train"][0].shape[1:]
    for name, (x, y) in arrays.items():
        if x.ndim != 3 or y.shape != x.shape[:1] or x.size == 0 or x.shape[-1] < MIN_TIMES:
            raise InputError(
                f"{name}_x must be (trials, channels, times) with at least {MIN_TIMES} samples, and {name}_y "
                f"(trials,); got {x.shape} and {y.shape}."
            )
        if x.shape[1:] != shape:
            raise InputError(f"{name}_x has trials of shape {x.shape[1:]}, but train_x has {shape}.")
        if not np.isfinite(x).all():
            raise InputError(f"{name}_x must be finite; got NaN or infinite values.")
        if unknown := set(y.tolist()) - set(classes.tolist()):
            raise InputError(f"{name}_y has the labels {sorted(unknown)[:10]}; train_y has {classes.tolist()}.")
        sets.append(LabelledSet(x, np.searchsorted(classes, y)))
        counts = np.bincount(sets[-1].y, minlength=len(classes))
        if name != "held_out" and counts.min() < 2:
            label = classes.tolist()[counts.argmin()]
            raise InputError(f"{name}_y has {counts.min()} of class {label!r}; each class needs at least 2 trials.")
    return sets[0], sets[1], sets[2], classes


def _score_decoders(
    train: LabelledSet, synthetic: LabelledSet, held_out: LabelledSet, is_image: bool, **options: Any
) -> State:
    n_classes, n_tested = int(train.y.max()) + 1, len(np.unique(held_out.y))
    chance, weights = 1 / n_classes, 1 / (n_tested * np.bincount(held_out.y)[held_out.y])
    result: State = dict.fromkeys(("real_score", "synthetic_score", "baseline_score"), math.nan)
    result |= {"chance": chance, "score_error": math.sqrt(chance * (1 - chance) * np.sum(weights**2))}
    result |= {"decoder": "none, as there is one class", "advantages": np.zeros(len(held_out.y))}
    if n_classes < 2:
        return result

    x, y = train.x, train.y
    real = RowPower.fit(x, y) if is_image else fit_reference(x, y, n_classes=n_classes, **options)
    result["decoder"] = real.description

    def weight_hits(decoder: Any) -> np.ndarray:
        return weights * (decoder.predict_proba(held_out.x).argmax(axis=1) == held_out.y)

    subset = synthetic.subsample(MAX_DECODER_TRIALS)
    # Refit the same decoder, so that the scores differ only through the training trials.
    synthetic_hits = weight_hits(real.refit(subset.x, subset.y))
    result |= {"real_score": weight_hits(real).sum(), "synthetic_score": synthetic_hits.sum()}
    if np.bincount(train.y).min() >= MIN_TRIALS_PER_CLASS:
        baseline = fit_generator(BASELINE, x, y, sfreq=options["sfreq"], n_classes=n_classes)
        baseline_hits = weight_hits(real.refit(*baseline.sample(np.bincount(subset.y).tolist())))
        result |= {"baseline_score": baseline_hits.sum(), "advantages": synthetic_hits - baseline_hits}
    return {name: float(value) if isinstance(value, np.floating) else value for name, value in result.items()}


def _compute_spectrum_error(real: np.ndarray, other: np.ndarray) -> float:
    """Compute the mean absolute difference in dB, over the frequencies within 50 dB of the peak of `real`."""
    levels = [np.median(power.mean(axis=1), axis=0) for power in (real, other)]
    peak = levels[0].max()
    errors = np.abs(fidelity.to_decibels(levels[0], peak) - fidelity.to_decibels(levels[1], peak))
    return float(errors[levels[0] >= 1e-5 * peak].mean())


def _compute_plot_data(
    sets: list[LabelledSet], subsets: list[LabelledSet], powers: Arrays, features: Arrays, freqs: np.ndarray
) -> State:
    train = sets[0]
    labels = range(int(train.y.max()) + 1)
    channels = np.unique(np.linspace(0, train.x.shape[1] - 1, MAX_PLOTTED_CHANNELS).round().astype(int))
    reference = float(powers[0].mean())
    in_band = (freqs >= 8) & (freqs <= 30)
    in_band = in_band if in_band.any() else np.ones_like(in_band)
    n_embedded = min(MAX_EMBEDDED_TRIALS, *map(len, features))
    points = fidelity.embed_features(np.concatenate([rows[:n_embedded] for rows in features]))
    means = [np.array([trials.select_class(label).mean(axis=0) for label in labels]) for trials in sets]
    means = [mean - mean.mean(axis=-1, keepdims=True) for mean in means]
    deviation = train.x.std(axis=-1, dtype=np.float64).mean(axis=0)[:, None]
    means = [mean / np.where(deviation > 0, deviation, 1.0) for mean in means]
    evoked_channel = int(means[0].var(axis=0).mean(axis=-1).argmax())
    plots: State = {"drawn_channels": channels, "evoked_channel": evoked_channel}
    for i, origin in enumerate(("real", "synthetic")):
        subset, power = subsets[i], powers[i]
        levels = fidelity.to_decibels(power.mean(axis=1), reference)
        band_power = fidelity.to_decibels(power[..., in_band].mean(axis=-1), reference)
        arrays = {
            "trial": sets[i].select_class(0)[0, channels],
            "spectra": [levels[subset.y == label].mean(axis=0) for label in labels],
            "band_power": [band_power[subset.y == label].mean(axis=0) for label in labels],
            "evoked": means[i][:, evoked_channel],
            "correlation": compute_correlations(subset.x[:64]).mean(axis=0),
            "embedding": points[i * n_embedded : (i + 1) * n_embedded],
        }
        plots[origin] = {name: np.asarray(array, np.float32) for name, array in arrays.items()}
        plots[origin]["embedded_labels"] = subset.y[:n_embedded]
    return plots
