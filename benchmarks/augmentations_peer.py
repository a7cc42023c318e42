"""The peer's side of `benchmarks.augmentations`, run in the Python that has torch and braindecode.

For each case name on standard input, it prints the seconds that one call took.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable

import torch
from braindecode import augmentation


def perturb_amplitudes(x: torch.Tensor, window: int, sigma: float = 0.001) -> torch.Tensor:
    """Perturb STFT amplitudes by scaling the complex spectrum, which is faster than a polar conversion."""
    taper = torch.hann_window(window)
    z = torch.stft(x.flatten(0, 1), window, window // 2, window=taper, pad_mode="constant", return_complex=True)
    z = z * (1 + sigma * taper.sum() * torch.randn(z.shape) / z.abs().clamp_min(1e-30))
    return torch.istft(z, window, window // 2, window=taper, length=x.shape[-1]).reshape(x.shape)


def build_cases(n_trials: int, n_times: int, sfreq: float, ch_names: list[str]) -> dict[str, Callable[[], object]]:
    x, y = torch.randn(n_trials, len(ch_names), n_times), torch.arange(n_trials) % 2
    transforms = {
        "gaussian_noise": augmentation.GaussianNoise(1.0),
        "fourier_surrogate": augmentation.FTSurrogate(1.0),
        "frequency_shift": augmentation.FrequencyShift(1.0, sfreq),
        "bandstop": augmentation.BandstopFilter(1.0, sfreq, bandwidth=2, max_freq=40),
        "time_reverse": augmentation.TimeReverse(1.0),
        "sign_flip": augmentation.SignFlip(1.0),
        "amplitude_scale": augmentation.AmplitudeScale(1.0),
        "smooth_time_mask": augmentation.SmoothTimeMask(1.0, round(0.2 * sfreq)),
        "mask_segments": augmentation.MaskEncoding(1.0, 0.2 * sfreq / n_times, n_segments=2),
        "channel_dropout": augmentation.ChannelsDropout(1.0),
        "channel_shuffle": augmentation.ChannelsShuffle(1.0),
        "channel_rereference": augmentation.ChannelsReref(1.0),
        "channel_symmetry": augmentation.ChannelsSymmetry(1.0, ch_names),
        "sensor_rotation": augmentation.SensorsZRotation(1.0, ch_names),
        "band_rotation": augmentation.BandRotation(1.0, num_bands=1, electrodes_per_band=len(ch_names)),
        "segment_recombination": augmentation.SegmentationReconstruction(1.0, n_segments=8),
        "mixup": augmentation.Mixup(0.4, beta_per_sample=True),
    }
    cases = {name: lambda transform=transform: transform(x, y) for name, transform in transforms.items()}
    return cases | {f"stft {window}": lambda window=window: perturb_amplitudes(x, window) for window in (64, 256)}


def main() -> None:
    warnings.simplefilter("ignore")
    output, sys.stdout = sys.stdout, sys.stderr  # MNE logs to the standard output.
    cases = build_cases(**json.loads(sys.argv[1]))
    clock = getattr(time, sys.argv[2])
    for line in sys.stdin:
        start = clock()
        cases[line.strip()]()
        print(clock() - start, file=output, flush=True)


if __name__ == "__main__":
    main()
