"""Artifact repair: each trial is compared with the clean signal model, and abnormal components are imputed.

An artifact is a direction in channel space: one electrode, the difference of two bridged electrodes, or any direction
with excessive power in a time-frequency bin. The component along it is replaced by its expected value, given the other
directions. That estimate has no residual power, which a covariance-based decoder would mistake for a class effect. So
noise with the clean signal's statistics is added, in several draws over which the predictions are averaged.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float

from eegjax.core.serialization import State
from eegjax.data.filtering import interpolate_non_finite
from eegjax.frontend.artifacts import bad_channels
from eegjax.frontend.artifacts.clean_model import CleanSignalModel
from eegjax.frontend.artifacts.time_frequency import Coefficients, flatten_bins

_POWER_FACTOR, _DIRECTION_FACTOR = 4.0, 2.5
"""Multiples of the calibration's 95th percentile: for selecting a candidate trial, and for removing a direction."""
_MAX_RESIDUAL_RATIO = 1.6
"""The maximum ratio of a trial's residual power (given the other channels) to its total power."""
_NOISY_BAND_RATIO = 2.0
_REPORTED_POWER_RATIO = 3.0
"""A channel is reported as noisy only above this power ratio. Below it, it is repaired without being reported."""
_MIN_RETAINED_FRACTION = 0.45
_N_NOISE_PAIRS = 2
_BLOCK_VALUES = 2**19
_STATE_FIELDS = {
    "sfreq": "sfreq",
    "n_times": "n_times",
    "spread": "amplitude",
    "scales": "scales",
    "covariances": "covariances",
    "loud_tile": "power_threshold",
    "loud_direction": "direction_threshold",
    "stillness": "constant_fraction",
}
"""The keys in model.json, each with the field of `CleanSignalModel` that it stores."""


@dataclass(frozen=True, eq=False)
class RepairedTrial:
    x: Float[np.ndarray, "channels times"]
    noise: Float[np.ndarray, "pairs channels times"]
    channel_artifacts: dict[int, str]
    """The artifact type of each bad channel, by channel index."""
    remarks: list[str]
    """The artifacts that are not specific to a channel."""
    retained_fraction: float

    @property
    def draws(self) -> Float[np.ndarray, "draws channels times"]:
        """The trial plus antithetic pairs of noise, so that the noise cancels in a linear decoder."""
        return np.concatenate([self.x + self.noise, self.x - self.noise]).astype(np.float32)

    @property
    def is_usable(self) -> bool:
        return self.retained_fraction > _MIN_RETAINED_FRACTION


@dataclass(frozen=True, eq=False)
class ArtifactRepair:
    clean_model: CleanSignalModel

    @classmethod
    def from_calibration(cls, x: np.ndarray, sfreq: float) -> Self:
        return cls(CleanSignalModel.from_calibration(x, sfreq))

    def repair_trials(self, x: np.ndarray, threshold_scale: float = 1.0) -> dict[int, RepairedTrial]:
        """Return the repairs of `x` by trial index, omitting clean trials. `threshold_scale` scales all thresholds."""
        repairs, block_size = {}, max(1, _BLOCK_VALUES // x[0].size)
        for start in range(0, len(x), block_size):
            for row in start + np.flatnonzero(self._mark_candidates(x[start : start + block_size], threshold_scale)):
                if repair := self._repair_trial(x[row], threshold_scale):
                    repairs[int(row)] = repair
        return repairs

    def _mark_candidates(self, x: np.ndarray, threshold_scale: float) -> np.ndarray:
        """Return a mask of the trials that may have artifacts. This fast check clears most clean trials."""
        model = self.clean_model
        coeffs, (precisions, averaging) = model.decompose_signal(model.normalize_signal(x)), self._screening_matrices
        errors = np.empty_like(coeffs)
        bands, band_errors = model.split_bands(coeffs), model.split_bands(errors)
        for precision, band, error in zip(model.precisions, bands, band_errors, strict=True):
            np.matmul(precision, flatten_bins(band), out=flatten_bins(error))
        energies = averaging @ np.einsum("ncbf,ncbf->nbf", errors, coeffs) @ model.transform.smoothing / x.shape[1]
        residuals = averaging @ np.vecdot(errors, errors).mT / (precisions * coeffs.shape[-1])
        powers = averaging @ np.vecdot(coeffs, coeffs).mT / (model.variances * coeffs.shape[-1])
        constant_fraction = (x[..., 1:] == x[..., :-1]).sum(axis=-1, dtype=np.int32) / x.shape[-1]
        residual_ratio = (residuals.sum(axis=2) / (powers.sum(axis=2) + 1e-30))[:, model.is_eeg_band].min(axis=1)
        return (
            (constant_fraction > 1.5 * model.constant_fraction + 0.02).any(axis=1)
            | (energies.max(axis=2) > threshold_scale * _POWER_FACTOR * model.power_threshold).any(axis=1)
            | (residuals.max(axis=(1, 2)) > threshold_scale * bad_channels.NOISY_RATIO)
            | (np.minimum(residuals, powers)[:, model.is_eeg_band].max(axis=1).min(axis=1) < 0.1)
            | (residual_ratio > threshold_scale * _MAX_RESIDUAL_RATIO)
            | self._mark_possible_bridges(coeffs)
        )

    def _mark_possible_bridges(self, coefficients: Coefficients) -> np.ndarray:
        highest_band = np.flatnonzero(self.clean_model.is_eeg_band)[-1]
        values = flatten_bins(self.clean_model.split_bands(coefficients)[highest_band])
        gram = values @ values.mT
        energies = gram.diagonal(axis1=1, axis2=2)
        return (gram > 0.498 * (energies[:, None] + energies[..., None])).sum(axis=(1, 2)) > self._identical_pair_count

    @functools.cached_property
    def _identical_pair_count(self) -> int:
        """The number of channel pairs that were nearly identical in the calibration, including self-pairs."""
        covariance = self.clean_model.covariances[np.flatnonzero(self.clean_model.is_eeg_band)[-1]]
        return int(np.sum(covariance > 0.485 * np.add.outer(covariance.diagonal(), covariance.diagonal())))

    @functools.cached_property
    def _screening_matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of the precision matrices, and the matrix that averages bins into bands."""
        bins = np.eye(len(self.clean_model.scales), dtype=np.float32)
        averaging = np.stack([bins[band].mean(axis=0) for band in self.clean_model.transform.bands])
        return self.clean_model.precisions.diagonal(axis1=1, axis2=2), averaging

    def _repair_trial(self, trial: np.ndarray, threshold_scale: float) -> RepairedTrial | None:
        model, x, axes = self.clean_model, self.clean_model.normalize_signal(trial), np.eye(len(trial))
        dropouts, artifacts = bad_channels.find_constant_samples(model, trial)
        if dropouts.any():
            x[:, dropouts] = np.nan
            interpolate_non_finite(x)
            x -= x.mean(axis=-1, keepdims=True)
        drift = bad_channels.estimate_drift(model, x)
        coefficients = model.decompose_signal(x if drift is None else x - drift).astype(float)
        bands = model.split_bands(coefficients)
        powers = bad_channels.compute_sustained_powers(bands) / model.variances
        artifacts |= {c: "flat" for c in bad_channels.find_weak_channels(model, powers) if c not in artifacts}
        directions = [axes[channel] for channel in artifacts]
        for first, second in bad_channels.find_bridges(model, bands, artifacts):
            artifacts |= {first: "bridged", second: "bridged"}
            directions.append(axes[first] - axes[second])
        level, has_common_noise = bad_channels.estimate_power_level(model, bands, powers)
        scale = threshold_scale * level
        gains = None if has_common_noise or threshold_scale > 1 else bad_channels.fit_gains(model, bands, artifacts)
        if gains is not None:
            coefficients *= gains[:, None, None]
        noisy = bad_channels.find_noisy_channels(model, bands, artifacts, scale)
        if has_common_noise:  # Common noise raises every residual, so only channels with outlying power are bad.
            is_outlier = (powers > _REPORTED_POWER_RATIO * np.median(powers, axis=1, keepdims=True)).any(axis=0)
            noisy = {channel: ratios for channel, ratios in noisy.items() if is_outlier[channel]}
        artifacts |= {channel: "noisy" for channel in noisy if powers[:, channel].max() > _REPORTED_POWER_RATIO * scale}
        noise, fractions, has_burst = self._white_noise.copy(), [], False
        for index, (band, band_noise) in enumerate(zip(bands, model.split_bands(noise), strict=True)):
            noisy_axes = [axes[channel] for channel, ratios in noisy.items() if ratios[index] > _NOISY_BAND_RATIO]
            fraction, is_burst = self._remove_directions(index, band, band_noise, [*directions, *noisy_axes], scale)
            fractions.append(fraction)
            has_burst |= is_burst
        remarks = {"lost samples": dropouts.any(), "changed gains": gains is not None, "a burst": has_burst}
        remarks |= {"drift": drift is not None, "channels that disagree": bool(noisy.keys() - artifacts.keys())}
        if not (artifacts or any(remarks.values())):
            return None
        offsets = np.median(trial[:, ~dropouts], axis=-1, keepdims=True).clip(-1e30, 1e30)
        repaired = model.amplitude * model.reconstruct_signal(coefficients) + offsets
        noise_signal = model.amplitude * model.reconstruct_signal(noise)
        present_remarks = [remark for remark, is_present in remarks.items() if is_present]
        retained_fraction = float(np.mean(fractions, where=model.is_eeg_band) * (1 - dropouts.mean()))
        return RepairedTrial(repaired, noise_signal, artifacts, present_remarks, retained_fraction)

    def _remove_directions(
        self, index: int, band: Coefficients, noise: Coefficients, directions: list[np.ndarray], scale: float
    ) -> tuple[float, bool]:
        """Remove `directions` and bursts from `band`, and colour `noise` to replace them, both in place.

        Return the retained fraction, and whether there was a burst.
        """
        model, identity = self.clean_model, np.eye(len(band))
        whitener, colouring = model.whiteners[index], model.colouring_matrices[index]
        basis = np.linalg.qr(whitener @ np.transpose(directions))[0] if directions else identity[:, :0]
        projector = identity - basis @ basis.T
        white = (projector @ whitener @ flatten_bins(band)).reshape(band.shape)
        local = model.compute_local_covariances(white)
        threshold = scale * _DIRECTION_FACTOR * model.direction_threshold[index]
        burst_frames = np.flatnonzero(np.linalg.norm(local, axis=(1, 2)) > threshold)
        if not (directions or burst_frames.size):
            noise[:] = 0
            return 1.0, False
        projectors = np.repeat(projector[None], band.shape[-1], axis=0)
        eigenvalues, axes = np.linalg.eigh(local[burst_frames])
        projectors[burst_frames] -= (axes * (eigenvalues > threshold)[:, None]) @ axes.mT
        band[:] = (colouring @ (projectors @ white.transpose(2, 0, 1))).transpose(1, 2, 0)
        noise[:] = (colouring @ ((identity - projectors) @ noise.transpose(0, 3, 1, 2))).transpose(0, 2, 3, 1)
        return max(0.0, projectors.trace(axis1=1, axis2=2).mean() / len(band)), bool((eigenvalues > threshold).any())

    @functools.cached_property
    def _white_noise(self) -> Coefficients:
        """Noise that is the same for every trial, so that a prediction depends only on its trial."""
        shape = _N_NOISE_PAIRS, self.clean_model.covariances.shape[-1], self.clean_model.n_times
        return self.clean_model.transform.decompose_signal(np.random.default_rng(0).standard_normal(shape))

    def to_state(self) -> State:
        return {key: getattr(self.clean_model, field) for key, field in _STATE_FIELDS.items()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(CleanSignalModel(**{field: state[key] for key, field in _STATE_FIELDS.items()}))
