"""One run of a live decoder: it converts chunks and cues to decisions, and uses no thread, clock or socket."""

import math
import numbers
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.data.filtering import interpolate_non_finite
from eegjax.frontend.quality import Quality
from eegjax.live.adaptation import Adaptation
from eegjax.live.rules import NEXT_LETTER, Decision, SelfPacedRule
from eegjax.live.windowing import RingBuffer, StreamWindow
from eegjax.saved.decoder import Decoder

_MAX_CUE_AGE = 20.0
"""A cue may arrive this many seconds after the end of its trial."""
_MAX_LOST_FRACTION = 0.5


class LiveSession:
    """The state of one run of a live decoder. `LiveDecoder.start` creates it.

    Args:
        decoders: One decoder for each window length of the rule, the shortest first.
        make_rule: A function that takes the session and returns the decision rule.
        sfreq: The sampling rate of the stream, in hertz.
        adapt: Whether to track the channel gains, the mean covariance and the marker latency.
        is_continuous: Whether the samples before a trial are contiguous with it, so that the filters may read them.

    Attributes:
        counts (collections.Counter): Running totals of "samples", "lost samples", "cues", "late cues", "refused cues",
            "unusable windows" and "decisions".
        adaptation (eegjax.live.adaptation.Adaptation | None): The estimated `gains`, `mixing` and `delay`, if `adapt`.
    """

    def __init__(
        self, decoders: Sequence[Decoder], make_rule: Callable[..., Any], sfreq: float, adapt: bool, is_continuous: bool
    ) -> None:
        self.sfreq, self.ch_names = sfreq, list(decoders[0].layout.channels)
        self.windows = [StreamWindow.from_layout(decoder.layout, sfreq, is_continuous) for decoder in decoders]
        self.counts: Counter[str] = Counter()
        self.adaptation = Adaptation(len(self.ch_names)) if adapt else None
        self._decoders, self._rule = decoders, make_rule(self)
        self._block_size = math.ceil(sfreq)
        history = max(window.context + window.length for window in self.windows) + round(_MAX_CUE_AGE * sfreq)
        self._buffer = RingBuffer(len(self.ch_names), history + self._block_size)
        self._unit_factor: np.float32 | None = None
        self._last_input: tuple[Decoder, np.ndarray] | None = None
        self._subject = decoders[0].layout.wrap_array(np.zeros((1, len(self.ch_names), 2), np.float32)).subject
        self._warm_up_decoders()

    def push(self, chunk: Any, cues: Iterable[tuple[int, Any]] = ()) -> list[Decision]:
        """Append the next samples and cues, and make every decision that is due.

        Args:
            chunk: `(channels, samples)`, with zero or more samples. NaN marks a lost value.
            cues: Pairs of a sample index, counted from the start of the session, and a code: None for an ordinary
                trial, a flash code, or "next" for a speller's next letter. A cue may arrive before its sample, or up to
                20 s after the end of its trial. A cue that cannot be decoded is dropped with a warning.

        Returns:
            The new decisions, in order.

        Raises:
            InputError: If `chunk` or `cues` is malformed. The session is then unchanged, and can continue.
        """
        samples, rejections = self._validate_chunk(chunk), []
        for sample, code in _validate_cues(cues):
            try:
                self._add_cue(sample, code)
            except InputError as error:
                rejections.append(f"The cue at sample {sample} was dropped. {error}")
        self.counts["lost samples"] += int(np.count_nonzero(~np.isfinite(samples).all(axis=0)))
        decisions: list[Decision] = []
        for first in range(0, max(1, samples.shape[1]), self._block_size):
            self._buffer.append_chunk(samples[:, first : first + self._block_size])
            while (due := self._rule.get_due_sample()) is not None and due <= self._buffer.sample_count:
                decisions += filter(None, [self._rule.run_step()])
        self.counts.update({"samples": samples.shape[1], "decisions": len(decisions), "refused cues": len(rejections)})
        if rejections:
            # `warnings.warn` would store every distinct message in the module's registry, without bound.
            suffix = f" {len(rejections) - 1} more cue(s) were dropped." * (len(rejections) > 1)
            warnings.warn_explicit(rejections[0] + suffix, UserWarning, __file__, 0, __name__)
        return decisions

    def check(self) -> Quality | None:
        """Assess the signal quality of the latest window, whether or not a decision is due. No decision changes.

        Returns:
            The quality, with one row. None until the stream is as long as the shortest window.
        """
        if self._buffer.sample_count < self.windows[0].length:
            return None
        x, is_lost = self._read_window(0, self._buffer.sample_count)
        return self._decode_window(0, x * (self._unit_factor or _infer_unit_factor(self._decoders[0], x)), is_lost)[1]

    def look(self, stage: int, end: int) -> tuple[np.ndarray, Quality]:
        """Decode one window. The decision rule calls this.

        Args:
            stage: An index into `windows`.
            end: The exclusive end index of the window in the stream.

        Returns:
            The probabilities `(classes,)` and the quality.
        """
        x, is_lost = self._read_window(stage, end)
        factor = self._unit_factor or _infer_unit_factor(self._decoders[stage], x)
        proba, quality = self._decode_window(stage, x * factor, is_lost)
        if self._unit_factor is None and quality.usable[0] and np.ptp(x, axis=-1).any():
            self._unit_factor = factor
            self._decoders[stage].layout.convert_unit(x)  # Emits the unit conversion warning once.
        self._last_input = (self._decoders[stage], x * factor) if not is_lost.any() else None
        self.counts["unusable windows"] += not quality.usable[0]
        return proba, quality

    def learn(self) -> None:
        """Update the adaptation from the last decoded window. The decision rule calls this."""
        if self.adaptation and self._last_input:
            self.adaptation.update_estimates(*self._last_input, is_cued=not isinstance(self._rule, SelfPacedRule))

    def _validate_chunk(self, chunk: Any) -> np.ndarray:
        expected = f"chunk must be a numeric array of shape ({len(self.ch_names)} channels, samples)"
        try:
            samples = np.asarray(chunk)
        except ValueError as error:
            raise InputError(f"{expected}; got rows of different lengths.") from error
        if samples.dtype.kind not in "fiu" or samples.ndim != 2 or len(samples) != len(self.ch_names):
            hint = " Transpose it." * (samples.shape[1:] == (len(self.ch_names),) and samples.dtype.kind in "fiu")
            raise InputError(f"{expected}; got dtype {samples.dtype} and shape {samples.shape}.{hint}")
        with np.errstate(over="ignore"):
            return samples.astype(np.float32, copy=False)

    def _add_cue(self, sample: int, code: Any) -> None:
        self.counts["cues"] += 1
        if code != NEXT_LETTER and not isinstance(self._rule, SelfPacedRule):
            if (start := sample + self.windows[0].offset) < 0:
                raise InputError(f"Its trial must start at sample 0 or later; got sample {start}.")
            if (age := (self._buffer.sample_count - sample - self.windows[-1].end) / self.sfreq) > _MAX_CUE_AGE:
                raise InputError(f"It is too old: its trial ended {age:.1f} s ago; the limit is {_MAX_CUE_AGE:g} s.")
            self.counts["late cues"] += sample + self.windows[0].end <= self._buffer.sample_count
        self._rule.add_cue(sample, code)

    def _read_window(self, stage: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the filtered window that ends at `end`, and the mask of its lost raw samples."""
        window = self.windows[stage]
        raw = self._buffer.copy_range(max(0, end - window.length - window.context), end)
        is_lost = ~np.isfinite(raw)
        if is_lost.any():
            interpolate_non_finite(raw)
        is_lost = is_lost[:, -window.length :]
        x = window.filter_samples(window.pad_context(raw.clip(-1e15, 1e15))[None])
        # Filter ringing from earlier samples would hide a flat channel from artifact detection.
        is_flat = (np.ptp(raw[:, -window.length :], axis=1) == 0) | _find_missing_channels(is_lost)
        x[:, is_flat] = x[:, is_flat, -1:]
        return x, is_lost

    def _decode_window(self, stage: int, x: np.ndarray, is_lost: np.ndarray) -> tuple[np.ndarray, Quality]:
        decoder, adaptation = self._decoders[stage], self.adaptation
        proba, quality = self._run_decoder(decoder, adaptation.correct_window(decoder, x) if adaptation else x)
        if is_lost.any():
            is_missing = _find_missing_channels(is_lost)
            quality.bad_channels[0] |= is_missing
            quality.faults[0].update({self.ch_names[channel]: "missing" for channel in np.flatnonzero(is_missing)})
            if is_lost[~is_missing].any():
                quality.remarks[0][:] = dict.fromkeys([*quality.remarks[0], "lost samples"])
            quality.kept[0] = min(quality.kept[0], 1 - is_lost.mean())
            quality.usable[0] &= is_lost.mean() < _MAX_LOST_FRACTION
        quality.usable[0] &= np.mean(np.ptp(x[0], axis=-1) == 0) <= _MAX_LOST_FRACTION and np.isfinite(proba).all()
        return proba[0] if np.isfinite(proba).all() else np.full(proba.shape[1], 1 / proba.shape[1]), quality

    def _run_decoder(self, decoder: Decoder, x: np.ndarray) -> tuple[np.ndarray, Quality]:
        if guard := decoder.guard:  # Bypasses `assess`, whose checks of unit and channel order require a complete file.
            return guard.predict_with_quality(decoder.predictor, decoder.conversion, x, self._subject, self.ch_names)
        with warnings.catch_warnings(action="ignore"):
            return decoder.assess(decoder.layout.wrap_array(x))

    def _warm_up_decoders(self) -> None:
        """Design the filters and compile the networks, for both a clean and a repaired trial."""
        for decoder, window in zip(self._decoders, self.windows, strict=True):
            noise = np.random.default_rng(0).standard_normal((1, len(self.ch_names), window.context + window.length))
            x = window.filter_samples((decoder.layout.amplitude * noise).astype(np.float32))
            decoder.predictor.predict_proba(decoder.conversion(x) if decoder.conversion else x, self._subject)
            self._run_decoder(decoder, x)
            x[:, 0] = 0
            self._run_decoder(decoder, x)


def _find_missing_channels(is_lost: np.ndarray) -> np.ndarray:
    """Return the mask of channels that lost too many samples, not counting the samples that all channels lost."""
    return is_lost[:, ~is_lost.all(axis=0)].sum(axis=1) > _MAX_LOST_FRACTION * is_lost.shape[1]


def _infer_unit_factor(decoder: Decoder, x: np.ndarray) -> np.float32:
    """Return the power of ten that converts `x` to the unit of the training trials."""
    with warnings.catch_warnings(action="ignore"):
        peak, converted_peak = np.abs(x).max(), np.abs(decoder.layout.convert_unit(x)).max()
    return np.float32(10.0 ** round(math.log10(converted_peak / peak)) if peak and converted_peak else 1)


def _validate_cues(cues: Any) -> list[tuple[int, Any]]:
    try:
        pairs = [(sample, code) for sample, code in (() if cues is None else cues)]
    except (TypeError, ValueError) as error:
        raise InputError(f"cues must be pairs (sample, code), as in [(1200, None)]; got {cues!r:.80}.") from error
    for sample, code in pairs:
        if not isinstance(sample, numbers.Real) or not float(sample).is_integer() or np.ndim(code):
            raise InputError(f"A cue must be an integer sample index and a scalar code; got {(sample, code)!r:.80}.")
    return [(int(sample), code) for sample, code in pairs]
