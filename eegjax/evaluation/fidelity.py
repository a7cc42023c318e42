"""The metrics of `judge` that compare synthetic trials with real ones."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float, Int

type Trials3D = Float[np.ndarray, "trials channels times"]

PAIRS_PER_CHUNK = 256
MAX_PAIRS = 20_000
MAX_DIVERSITY_TRIALS = 16
DUPLICATE_DISTANCE = 0.01
MATCH_DISTANCE = 0.8
N_BANDS = 12


def build_variants(reference: Trials3D, *sets: Trials3D) -> list[list[Trials3D]]:
    """Return `[reference, *sets]` unfiltered, and with the strongest frequencies of `reference` attenuated.

    Drift or line noise makes all trials similar, which masks a copy in the first list. Added noise masks one in the
    second.
    """
    centred = [x - x.mean(axis=-1, keepdims=True) for x in (reference, *sets)]
    unit = np.abs(centred[0]).max() or 1.0
    centred = [(x / unit).astype(np.float32) for x in centred]
    spectra = [scipy.fft.dct(x, norm="ortho") for x in centred]
    power = np.mean(spectra[0] ** 2, axis=(0, 1))
    ceiling = max(np.quantile(power, 0.9), 1e-6 * power.max(), 1e-20)
    gain = (ceiling / np.maximum(power, ceiling)).astype(np.float32)
    edge = len(gain) // 16  # The samples with filter ringing.
    filtered = [scipy.fft.idct(spectrum * gain, norm="ortho") for spectrum in spectra]
    return [centred, [x[..., edge : len(gain) - edge] for x in filtered]]


def compute_distances(queries: Trials3D, references: Trials3D) -> Float[np.ndarray, "queries references"]:
    """Compute sqrt(1 - r), where r is the maximum absolute cosine of two trials over shifts of up to half a trial.

    It is invariant to gain and sign: 0 for a copy, and near 1 for unrelated trials. A circularly shifted trial overlaps
    its source by at least half.
    """
    n_times = queries.shape[-1]
    lags = np.arange(-(n_times // 2), n_times // 2 + 1)
    size = scipy.fft.next_fast_len(n_times + n_times // 2, real=True)
    query_spectra = np.ascontiguousarray(scipy.fft.rfft(queries, size).transpose(2, 0, 1))
    query_weights = _compute_overlap_weights(queries, lags)
    best = np.empty((len(queries), len(references)), np.float32)
    chunk = max(8, PAIRS_PER_CHUNK // len(queries))
    for start in range(0, len(references), chunk):
        block = references[start : start + chunk]
        cross = query_spectra @ np.ascontiguousarray(scipy.fft.rfft(block, size).conj().transpose(2, 1, 0))
        circular = scipy.fft.irfft(cross.transpose(1, 2, 0), size)
        cosines = np.abs(np.concatenate([circular[..., lags[0] :], circular[..., : lags[-1] + 1]], axis=-1))
        cosines *= query_weights[:, None]
        cosines *= _compute_overlap_weights(block, -lags)
        best[:, start : start + chunk] = cosines.max(axis=-1)
    # The cosine of two flat trials is undefined; treat them as identical.
    best[np.ix_(~queries.any(axis=(1, 2)), ~references.any(axis=(1, 2)))] = 1
    return np.sqrt(np.maximum(1 - best, 0))


def _compute_overlap_weights(x: Trials3D, lags: np.ndarray) -> Float[np.ndarray, "trials lags"]:
    n_times = x.shape[-1]
    energy = np.pad(np.cumsum(np.sum(x**2, axis=1, dtype=np.float64), axis=1), ((0, 0), (1, 0)))
    overlap = energy[:, n_times + np.minimum(lags, 0)] - energy[:, np.maximum(lags, 0)]
    # The floor discounts overlaps that contain under 5% of a trial's energy.
    return (1 / np.sqrt(np.maximum(overlap, 0.05 * energy[:, -1:] + 1e-30))).astype(np.float32)


def compute_effective_rank(x: Trials3D) -> float:
    """Compute the effective rank of the channel correlations, as the median over trials.

    It is exp(entropy) of the normalized eigenvalues: 1 for identical channels, and the channel count if independent.
    """
    eigenvalues = np.maximum(np.linalg.eigvalsh(compute_correlations(x)), 0)
    eigenvalues /= np.maximum(eigenvalues.sum(axis=1, keepdims=True), 1e-30)
    return float(np.median(np.exp(-np.sum(eigenvalues * np.log(eigenvalues + 1e-30), axis=1))))


def compute_correlations(x: Trials3D) -> Float[np.ndarray, "trials channels channels"]:
    """Compute the correlation matrix of each trial, with zeros for a flat channel."""
    centred = x - x.mean(axis=-1, keepdims=True, dtype=np.float64)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    unit = centred / np.where(norms > 0, norms, 1.0)
    return unit @ unit.transpose(0, 2, 1)


@dataclass(frozen=True)
class LabelledSet:
    x: Trials3D
    y: Int[np.ndarray, " trials"]

    def select_class(self, label: int) -> Trials3D:
        return self.x[self.y == label]

    def subsample(self, count: int) -> "LabelledSet":
        """Return a seeded random subset of at most `count` trials, taken from the classes in round-robin order."""
        order = np.random.default_rng(0).permutation(len(self.y))
        rank = np.empty(len(self.y), int)
        for label in np.unique(self.y):
            mask = self.y[order] == label
            rank[mask] = np.arange(mask.sum())
        indices = order[np.argsort(rank, kind="stable")[:count]]
        return LabelledSet(self.x[indices], self.y[indices])


def compute_copy_distances(train: LabelledSet, synthetic: LabelledSet, held_out: LabelledSet) -> list[np.ndarray]:
    """Compute the distances from synthetic and from held-out trials to the nearest training trial.

    The unit is the lower quartile of that distance for held-out trials, or among the training trials if it is smaller,
    as it is when the held-out trials come from another session.
    """
    count = int(np.clip(MAX_PAIRS // (2 * len(train.y)), 32, 100))
    queries = [synthetic.subsample(count).x, held_out.subsample(count // 2).x, train.subsample(count // 2).x]
    relative = []
    for references, *sets in build_variants(train.x, *queries):
        from_synthetic, from_held_out, from_train = (compute_distances(x, references) for x in sets)
        unit = min(np.quantile(_get_distinct_minima(matrix), 0.25) for matrix in (from_held_out, from_train))
        relative.append([_normalize_distances(matrix, references, unit) for matrix in (from_synthetic, from_held_out)])
    return list(map(np.minimum, *relative))


def _get_distinct_minima(distances: np.ndarray) -> np.ndarray:
    """Return the row minima, ignoring the trial itself and real duplicates, which would mask copies."""
    return np.where(distances > DUPLICATE_DISTANCE, distances, 1.0).min(axis=1)


def _normalize_distances(distances: np.ndarray, references: Trials3D, unit: float) -> np.ndarray:
    """Divide by `unit`, or by the match's smaller distance to a real trial: a slow artifact is easy to match."""
    nearest, source = distances.min(axis=1), distances.argmin(axis=1)
    units = np.full(len(references), unit)
    matches = np.unique(source[nearest < MATCH_DISTANCE * unit])
    if len(matches):
        among_real = compute_distances(references[matches], references)
        units[matches] = np.minimum(unit, _get_distinct_minima(among_real))
    return nearest / units[source]


def compute_diversity(train: LabelledSet, synthetic: LabelledSet) -> tuple[float, float]:
    """Compute the within-class distance of synthetic trials relative to real trials, as the minimum over classes.

    Returns the ratio over all pairs, and the ratio for nearest neighbours, which also detects repeated templates.
    """
    pair_ratios, neighbour_ratios = [], []
    for label in np.intersect1d(train.y, synthetic.y):
        classes = train.select_class(label), synthetic.select_class(label)
        real, fake = (x[np.random.default_rng(0).permutation(len(x))[:MAX_DIVERSITY_TRIALS]] for x in classes)
        if min(len(real), len(fake)) < 2:
            continue
        for pair in build_variants(real, fake):
            distances = [compute_distances(x, x) for x in pair]
            pairwise = [np.median(d[np.triu_indices(len(d), 1)]) for d in distances]
            closest = [np.median(np.where(np.eye(len(d), dtype=bool), np.inf, d).min(axis=1)) for d in distances]
            pair_ratios.append(max(pairwise[1], DUPLICATE_DISTANCE) / max(pairwise[0], DUPLICATE_DISTANCE))
            neighbour_ratios.append(max(closest[1], DUPLICATE_DISTANCE) / max(closest[0], DUPLICATE_DISTANCE))
    return float(min(pair_ratios)), float(min(neighbour_ratios))


def compute_spectra(x: Trials3D, sfreq: float) -> tuple[np.ndarray, Float[np.ndarray, "trials channels freqs"]]:
    """Estimate the power spectral density by Welch's method with 2 s windows, omitting 0 Hz."""
    freqs, power = scipy.signal.welch(x.astype(np.float64), sfreq, nperseg=min(x.shape[-1], max(8, round(2 * sfreq))))
    return freqs[1:], power[..., 1:]


def to_decibels(power: np.ndarray, reference: float) -> np.ndarray:
    """Return 10 log10(power), floored far below `reference` so that a flat channel stays finite."""
    return 10 * np.log10(power + 1e-12 * reference + 1e-300)


def extract_features(x: Trials3D, power: np.ndarray, real_power: np.ndarray) -> Float[np.ndarray, "trials features"]:
    """Compute each channel's log band powers, kurtosis and correlation with the next channel.

    The bands cover the frequencies within 50 dB of the peak of `real_power`, which excludes a filter's stop band.
    """
    level = np.median(real_power.mean(axis=1), axis=0)
    passband = np.flatnonzero(level >= 1e-5 * level.max())
    edges = np.unique(np.round(np.linspace(0, 1, N_BANDS + 1) ** 2 * len(passband)).astype(int))
    bands = to_decibels(np.add.reduceat(power[..., passband], edges[:-1], axis=-1), level.max())
    centred = x - x.mean(axis=-1, keepdims=True, dtype=np.float64)
    standardized = centred / np.maximum(centred.std(axis=-1, keepdims=True), 1e-150)
    kurtosis = np.log1p(np.mean(np.square(np.square(standardized)), axis=-1))
    neighbours = np.mean(standardized[:, 1:] * standardized[:, :-1], axis=-1)
    return np.concatenate([bands.reshape(len(x), -1), kurtosis, neighbours], axis=1)


def compute_separability(first: np.ndarray, second: np.ndarray) -> float:
    """Compute the cross-validated AUC of extremely randomised trees that separate the rows of `first` and `second`."""
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.model_selection import StratifiedKFold, cross_val_score

    folds = min(3, len(first), len(second))
    if folds < 2:
        return float("nan")
    labels = np.repeat([0, 1], [len(first), len(second)])
    trees = ExtraTreesClassifier(40, min_samples_leaf=2, class_weight="balanced", random_state=0)
    splits = StratifiedKFold(folds, shuffle=True, random_state=0)
    return float(cross_val_score(trees, np.concatenate([first, second]), labels, cv=splits, scoring="roc_auc").mean())


def embed_features(features: np.ndarray) -> Float[np.ndarray, "trials 2"]:
    from sklearn.manifold import TSNE
    from sklearn.preprocessing import scale

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Flat channels give constant features, which cause a warning.
        # The jitter separates identical trials, whose zero distances t-SNE cannot scale.
        standardized = scale(features) + 1e-3 * np.random.default_rng(0).standard_normal(features.shape)
    perplexity = min(20.0, (len(features) - 1) / 3)
    return TSNE(perplexity=perplexity, max_iter=350, method="exact", random_state=0).fit_transform(standardized)
