"""A seeded EEG simulator: sources projected onto 10-20 electrodes, in microvolts.

Every source has a Gaussian spatial profile. The background is 1/f noise from sources all over the head, plus
amplitude-modulated alpha, blinks and sensor noise. Subjects differ in source positions, peak frequency and response
amplitude; sessions in cap position and electrode gain; trials in amplitude and latency. The data is for testing the
software, and is no evidence about real EEG.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from eegjax.core.errors import InputError, make_name_error
from eegjax.data import limits
from eegjax.data.options import parse_positive_number
from eegjax.data.trials import Trials, from_arrays

# Left to right and back to front, on a head of radius 1 seen from above.
_POSITIONS = {
    "C3": (-0.4, 0.0), "C4": (0.4, 0.0), "Cz": (0.0, 0.0), "FC3": (-0.37, 0.21), "FC4": (0.37, 0.21),
    "CP3": (-0.37, -0.21), "CP4": (0.37, -0.21), "Pz": (0.0, -0.4), "Fz": (0.0, 0.4), "C1": (-0.2, 0.0),
    "C2": (0.2, 0.0), "C5": (-0.6, 0.0), "C6": (0.6, 0.0), "FCz": (0.0, 0.2), "CPz": (0.0, -0.2),
    "P3": (-0.33, -0.43), "P4": (0.33, -0.43), "F3": (-0.33, 0.43), "F4": (0.33, 0.43), "POz": (0.0, -0.6),
    "Oz": (0.0, -0.8), "O1": (-0.25, -0.76), "O2": (0.25, -0.76), "PO3": (-0.25, -0.61), "PO4": (0.25, -0.61),
    "PO7": (-0.47, -0.65), "PO8": (0.47, -0.65), "T7": (-0.8, 0.0), "T8": (0.8, 0.0), "F7": (-0.65, 0.47),
    "F8": (0.65, 0.47), "Fp1": (-0.25, 0.76), "Fp2": (0.25, 0.76),
}  # fmt: skip
_BACKGROUND_SOURCES = 40
SSVEP_FREQUENCIES = (9.0, 13.0, 17.0)


@dataclass(frozen=True)
class _Paradigm:
    classes: tuple[str, ...]
    """The labels of one block of trials. Repeating a label makes its class more frequent."""
    duration: float
    centre: tuple[float, float]
    """A small montage uses the electrodes nearest to this position and to its mirror image."""


_PARADIGMS = {
    "imagery": _Paradigm(("left_hand", "right_hand"), 3.0, (0.3, 0.0)),
    "ssvep": _Paradigm(tuple(f"{frequency:g}Hz" for frequency in SSVEP_FREQUENCIES), 3.0, (0.0, -0.8)),
    "p300": _Paradigm(("target", *["nontarget"] * 4), 0.8, (0.0, -0.3)),
}


@dataclass(frozen=True)
class _Subject:
    background: np.ndarray
    shift: np.ndarray
    slope: float
    alpha: float
    response: float
    latency: float


def simulate(
    paradigm: str = "imagery",
    n_subjects: int = 3,
    n_sessions: int = 2,
    n_trials: int = 60,
    sfreq: float = 128.0,
    duration: float | None = None,
    n_channels: int = 8,
    effect: float = 1.0,
    seed: int = 0,
) -> Trials:
    """Simulate EEG for testing the software. It is no evidence about real EEG.

    Sources under a 10-20 cap give 1/f background, alpha, blinks and sensor noise. Subjects, sessions and trials differ
    in the amplitude and location of the response.

    Args:
        paradigm: "imagery" attenuates the mu and beta rhythms contralateral to the imagined hand. "ssvep" adds a
            response of random phase at 9, 13 or 17 Hz. "p300" adds a parietal peak to one trial in five.
        n_subjects: The number of subjects, named "sim1", "sim2" and so on.
        n_sessions: The number of sessions per subject.
        n_trials: The number of trials per session, over all classes.
        sfreq: The sampling rate in hertz, at least 40.
        duration: The trial length in seconds. By default 3, or 0.8 for "p300".
        n_channels: At most 33. The electrodes nearest to the paradigm's response are selected first.
        effect: The scale of the response. At 0 the signal is independent of the labels.
        seed: The same seed gives the same trials.

    Returns:
        Trials in microvolts, ordered by subject and session and marked as `simulated`.

    Examples:
        >>> import eegjax
        >>> eegjax.simulate("ssvep", n_subjects=1, n_trials=12)
        Trials(24 simulated trials, 8 channels, 3 s at 128 Hz; classes: 9Hz, 13Hz, 17Hz)
    """
    if paradigm not in _PARADIGMS:
        raise make_name_error("paradigm", paradigm, _PARADIGMS)
    counts = {"n_subjects": n_subjects, "n_sessions": n_sessions, "n_trials": n_trials, "n_channels": n_channels}
    for name, count in {**counts, "seed": seed}.items():
        if not isinstance(count, int | np.integer) or count < (name != "seed"):
            raise InputError(f"{name} must be an integer of at least {int(name != 'seed')}; got {count!r}.")
    if n_channels > len(_POSITIONS):
        raise InputError(f"n_channels must be at most {len(_POSITIONS)}; got {n_channels}.")
    if effect != 0:
        effect = parse_positive_number("effect", effect)
    design = _PARADIGMS[paradigm]
    sfreq = parse_positive_number("sfreq", sfreq)
    n_times = round(parse_positive_number("duration", design.duration if duration is None else duration) * sfreq)
    if sfreq < 40 or n_times < 8:
        raise InputError(f"sfreq must be at least 40 Hz, with 8 samples per trial; got {sfreq:g} Hz and {n_times}.")
    limits.check_shape("The simulation", (n_subjects * n_sessions * n_trials, _BACKGROUND_SOURCES, n_times))

    positions = np.array(list(_POSITIONS.values()))
    distance = np.hypot(np.abs(positions[:, 0]) - design.centre[0], positions[:, 1] - design.centre[1])
    montage = np.sort(np.argsort(distance, kind="stable")[:n_channels])
    sessions, labels = [], []
    for subject_index in range(n_subjects):
        subject = _draw_subject(np.random.default_rng([seed, subject_index, 0]))
        for session in range(n_sessions):
            rng = np.random.default_rng([seed, subject_index, session + 1])
            y = rng.permutation(np.resize(design.classes, n_trials))
            sessions.append(_simulate_session(rng, paradigm, subject, positions[montage], y, n_times, sfreq, effect))
            labels.append(y)
    ch_names = [list(_POSITIONS)[index] for index in montage]
    subject_names = np.repeat([f"sim{index + 1}" for index in range(n_subjects)], n_sessions * n_trials)
    session_numbers = np.tile(np.repeat(np.arange(n_sessions) + 1, n_trials), n_subjects)
    x, y = np.concatenate(sessions), np.concatenate(labels)
    trials = from_arrays(x, y, sfreq, ch_names, subject=subject_names, session=session_numbers)
    return dataclasses.replace(trials, unit="uV", simulated=True)


def _draw_subject(rng: np.random.Generator) -> _Subject:
    return _Subject(
        background=rng.uniform(-0.9, 0.9, (_BACKGROUND_SOURCES, 2)),
        shift=rng.normal(0, 0.05, 2),
        slope=rng.uniform(1.0, 1.6),
        alpha=rng.uniform(9.0, 12.0),
        response=rng.lognormal(0, 0.3),
        latency=rng.normal(0.35, 0.03),
    )


def _simulate_session(
    rng: np.random.Generator,
    paradigm: str,
    subject: _Subject,
    electrodes: np.ndarray,
    y: np.ndarray,
    n_times: int,
    sfreq: float,
    effect: float,
) -> np.ndarray:
    count = len(y)
    times = np.arange(n_times) / sfreq
    # Noise is drawn longer than the trial and truncated, so that a trial is not periodic.
    n_drawn = n_times + max(n_times // 2, round(sfreq))
    frequencies = np.fft.rfftfreq(n_drawn, 1 / sfreq)
    electrodes = electrodes + subject.shift + rng.normal(0, 0.02, 2)

    def project_source(position: np.ndarray | tuple[float, float], width: float) -> np.ndarray:
        return np.exp(-np.sum((electrodes - position) ** 2, axis=-1) / (2 * width**2))[:, None]

    def draw_noise(gain: np.ndarray, sources: int = 1) -> np.ndarray:
        white = np.fft.rfft(rng.standard_normal((count, sources, n_drawn), np.float32))
        return np.fft.irfft(white * (gain / np.sqrt(np.mean(gain**2))).astype(np.float32), n_drawn)[..., :n_times]

    def draw_rhythm(peak: float, width: float) -> np.ndarray:
        return draw_noise(np.exp(-0.5 * ((frequencies - peak) / width) ** 2) + 1e-9) * draw_gains(0.3)

    def draw_gains(sigma: float) -> np.ndarray:
        return rng.lognormal(0, sigma, (count, 1, 1))

    def make_pulse(centre: np.ndarray | float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((times - centre) / width) ** 2)

    pink = np.maximum(frequencies, 1.0) ** (-subject.slope / 2) * (frequencies > 0)
    mixing = np.hstack([project_source(position, 0.35) for position in subject.background])
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    x = 10 * draw_gains(0.15) * (mixing.astype(np.float32) @ draw_noise(pink, _BACKGROUND_SOURCES))
    x += 2.5 * draw_noise(pink + 0.3 * pink[frequencies >= 10][0], len(electrodes))
    x += 6 * project_source((0.0, -0.7), 0.4) * draw_rhythm(subject.alpha, 0.8)
    blinks = rng.random((count, 1, 1)) < 0.05 * times[-1]
    x += 90 * project_source((0.0, 1.0), 0.45) * blinks * make_pulse(rng.uniform(0, times[-1], (count, 1, 1)), 0.07)

    strength = effect * subject.response * rng.lognormal(0, 0.1) * draw_gains(0.4)
    label = y[:, None, None]
    for hand, position in (("right_hand", (-0.4, 0.0)), ("left_hand", (0.4, 0.0))):
        # Motor imagery attenuates the mu and beta rhythms over the contralateral hemisphere.
        onset = 1 / (1 + np.exp(-(times - rng.normal(0.5, 0.1, (count, 1, 1))) / 0.1))
        motor = 4 * draw_rhythm(subject.alpha + 0.5, 1.0) + 2 * draw_rhythm(min(2 * subject.alpha, 0.45 * sfreq), 2.5)
        x += project_source(position, 0.22) * motor * np.exp(-0.55 * strength * onset * (label == hand))
    if paradigm == "ssvep":
        stimulus_hz = np.array([float(name.removesuffix("Hz")) for name in y])[:, None, None]
        for harmonic, amplitude in ((1, 1.3), (2, 0.5)):
            wave = np.sin(2 * np.pi * (harmonic * stimulus_hz * times + rng.random((count, 1, 1))))
            x += amplitude * strength * project_source((0.0, -0.8), 0.3) * wave * (harmonic * stimulus_hz < sfreq / 2)
    if paradigm == "p300":
        visual_erp = 3 * make_pulse(0.1, 0.02) - 4 * make_pulse(0.17, 0.025)
        x += project_source((0.0, -0.75), 0.3) * draw_gains(0.3) * visual_erp
        peak = make_pulse(subject.latency + rng.normal(0, 0.04, (count, 1, 1)), 0.07)
        x += 7 * strength * (label == "target") * project_source((0.0, -0.3), 0.35) * peak
    return (x * rng.lognormal(0, 0.05, (len(electrodes), 1))).astype(np.float32)
