"""The online decoder. Only `fit` requires JAX."""

import dataclasses
import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.options import Number, validate_value
from eegjax.core.serialization import State, load_state
from eegjax.core.specs import parse_spec
from eegjax.data import Trials
from eegjax.data.names import format_list, to_text
from eegjax.frontend.input_conversion import select_reusable_options
from eegjax.live import fitting, rules
from eegjax.live.calibration import LiveCalibration
from eegjax.live.session import LiveSession
from eegjax.saved.decoder import Decoder
from eegjax.saved.directory import save_model

_PARADIGM_BY_RESPONSE_TYPE = {"rhythm": "imagery", "evoked": "p300", "flicker": "ssvep"}
_CUED_RULE = fitting.FittedRule([], {}, "It makes one decision per cue, after a full trial.")


class LiveDecoder:
    """Decodes a stream: cued trials, optionally with dynamic stopping, a P300 speller, or self-paced commands.

    Decisions are independent of the chunk size, and never read a later sample. `predict`, `predict_proba` and `check`
    delegate to `decoder_`.

    Args:
        classifier: An `EEGClassifier`, or a loaded decoder. A fitted one needs no `fit` for one decision per cue, or
            for a speller.
        stop: The confidence at which to decide. Otherwise it decides after a full trial or at the next letter. The
            accuracy is then about `stop` or higher, if full trials reach it.
        idle: The label of the rest class. With it, cues are ignored, and every other class is a command.
        false_per_minute: With `idle`, the accepted number of commands per minute while the subject rests. By default 1.
        groups: For a speller, a map from each flash code to the letters that it highlights.
        target: With `groups`, the label of a flash that highlights the attended letter. By default "target" or 1.
        adapt: Whether a session tracks the channel gains, the mean covariance and a constant marker latency.

    Attributes:
        decoder_ (eegjax.saved.Decoder): The decoder of full-length trials.
        summary_ (str): The fitted rule and its scores on held-out trials.

    Examples:
        >>> import eegjax, numpy as np
        >>> trials = eegjax.simulate("imagery", n_subjects=1, effect=2.0)
        >>> clf = eegjax.EEGClassifier("tangent_space", sfreq=trials.sfreq).fit(trials.x[:60], trials.labels[:60])
        >>> session = eegjax.LiveDecoder(clf).start()
        >>> session.push(trials.x[60, :, :100], cues=[(0, None)])
        []
        >>> [(d.label == clf.predict(trials.x[60:61])[0].item(), d.sample) for d in session.push(trials.x[60, :, 100:])]
        [(True, 384)]

    References:
        - Mainsah et al. 2015, "Increasing BCI communication rates with dynamic stopping towards more practical use: an
          ALS study".
    """

    def __init__(
        self,
        classifier: Any,
        *,
        stop: float | None = None,
        idle: Any = None,
        false_per_minute: float | None = None,
        groups: Mapping[Any, Sequence[Any]] | None = None,
        target: Any = None,
        adapt: bool = False,
    ) -> None:
        classifier = classifier.decoder_ if isinstance(classifier, LiveDecoder) else classifier
        if not (isinstance(classifier, Decoder) or hasattr(classifier, "check")):
            raise InputError(f"classifier must be an EEGClassifier or a Decoder; got {type(classifier).__name__}.")
        if idle is not None and (stop is not None or groups is not None):
            raise InputError(f"stop and groups must be None when idle is set; got {idle=}, {stop=}, {groups=}.")
        if idle is None and false_per_minute is not None:
            raise InputError(f"{false_per_minute=} needs idle, the label of the rest class. {fitting.REST_HINT}")
        if groups is None and target is not None:
            raise InputError(f"{target=} needs groups, a map from each flash code to its letters; got groups=None.")
        self.classifier, self.idle, self.target = classifier, idle, target
        self.adapt = validate_value("adapt", bool, adapt)
        self.stop = None if stop is None else Number(0, 1, above_low=True, below_high=True)("stop", stop)
        rate = 1.0 if false_per_minute is None else false_per_minute
        self.false_per_minute = None if idle is None else Number(0, above_low=True)("false_per_minute", rate)
        self.groups = None if groups is None else _validate_groups(groups)
        self._fitted: tuple[Decoder, fitting.FittedRule] | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not (hasattr(Decoder, name) or name in Decoder.__dataclass_fields__):
            raise AttributeError(f"'LiveDecoder' object has no attribute {name!r}")
        return getattr(self.decoder_, name)

    @property
    def decoder_(self) -> Decoder:
        """The decoder of full-length trials."""
        decoder = self._fitted[0] if self._fitted else getattr(self.classifier, "decoder_", self.classifier)
        if not isinstance(decoder, Decoder):
            raise InputError("This LiveDecoder has not been fitted. Call fit, or pass a fitted classifier.")
        return decoder

    @property
    def classes_(self) -> np.ndarray:
        """The labels, or a speller's letters, in the order of a decision's probabilities."""
        return np.array(self._list_labels())

    @property
    def summary_(self) -> str:
        """The fitted rule and its scores on held-out trials."""
        return self._get_rule().summary

    @property
    def named_class_(self) -> str | None:
        """The label of the class that `idle` or `target` selects, as a string."""
        labels = self.decoder_.layout.classes
        return str(labels[self._find_named_class(labels)]) if self.idle is not None or self.groups else None

    @property
    def window_(self) -> float:
        """The duration of the shortest decision window, in seconds."""
        return [*self._get_rule().decoders, self.decoder_][0].layout.duration

    def fit(
        self,
        X: Any,
        y: Any = None,
        session: Any = None,
        subject: Any = None,
        pretrain: Any = None,
        sample_weight: Any = None,
        filtered: bool | None = None,
        tmin: float | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> Self:
        """Fit a clone of the classifier for each window length, and fit the decision rule on held-out trials.

        With `stop` or `idle` this takes about ten fits, so "auto" then defaults to `quick=True`.

        Args:
            X: As in `EEGClassifier.fit`, or a recording (a path or an MNE `Raw`), whose trials are then filtered
                exactly as in a live session.
            y: As in `EEGClassifier.fit`.
            session: As in `EEGClassifier.fit`.
            subject: As in `EEGClassifier.fit`.
            pretrain: As in `EEGClassifier.fit`. Shorter windows use only a population's paradigm and frequencies.
            sample_weight: As in `EEGClassifier.fit`. For shorter windows, only a weight of 0 has an effect.
            filtered: As in `EEGClassifier.fit`.
            tmin: As in `EEGClassifier.fit`.
            reading: For a recording, the options of `eegjax.read`. The decoder stores them.

        Returns:
            The live decoder itself.

        Raises:
            InputError: If `idle` or `target` is not a class of the trials, or the rest class is too short.
        """
        from sklearn.base import clone

        from eegjax.estimators.inputs import apply_sample_weight

        if isinstance(self.classifier, Decoder):
            raise InputError("fit requires classifier to be an EEGClassifier; got a loaded Decoder.")
        raw, classifier = None, clone(self.classifier)
        if isinstance(X, str | os.PathLike) or hasattr(X, "first_samp"):
            recorded = LiveCalibration.from_recording(X, reading or {})
            X, raw = recorded.trials, recorded.raw
        elif reading:
            raise InputError(f"reading requires X to be a path or an MNE Raw; got {type(X).__name__}.")
        with warnings.catch_warnings(action="ignore"):  # `classifier.fit` emits the same warnings.
            trials = classifier._validate_trials(X, y, session=session, subject=subject)
        if sample_weight is not None:
            trials = apply_sample_weight(trials, sample_weight)[0]
            raw = raw if raw is None else raw[np.broadcast_to(sample_weight, len(raw)) > 0]
        labels, (name, options) = classifier.classes_.tolist(), parse_spec("model", classifier.model)
        class_index = self._find_named_class(labels)
        if self.idle is not None:
            fitting.check_rest_duration(trials, class_index)
        if name == "auto" and (self.idle is not None or (self.stop and not self.groups)):
            classifier.set_params(model={"name": name, "quick": True, **options})
        decoder = classifier.fit(X, y, session, subject, pretrain, sample_weight, filtered, tmin).decoder_
        decoder = dataclasses.replace(decoder, reading=select_reusable_options(reading or {}))
        fit, calibration = _create_fit_function(classifier, trials, pretrain), LiveCalibration(trials, raw)
        if self.idle is not None:
            rule = fitting.fit_self_paced_rule(calibration, fit, class_index, self.false_per_minute or 1.0)
        elif self.groups:
            rule = fitting.fit_speller_rule(trials, decoder, fit, class_index)
        elif self.stop:
            sources, fit_source = _get_source_subjects(pretrain, trials), _create_fit_function(classifier, trials, None)
            rule = fitting.fit_stopping_rule(calibration, decoder, fit, self.stop, sources, fit_source)
        else:
            rule = _CUED_RULE
        self._fitted = decoder, dataclasses.replace(rule, summary=f"{classifier.summary_}\n\n{rule.summary}")
        return self

    def start(self, sfreq: float | None = None, *, continuous: bool = True) -> LiveSession:
        """Create a session, with its filters designed and its networks compiled. The live decoder is not modified.

        Args:
            sfreq: The sampling rate of the stream, in hertz. By default that of the training arrays, or of the training
                files before resampling.
            continuous: False for a stream of concatenated epochs. The filters then read no sample before a trial.

        Returns:
            The session, whose `push` takes the samples.

        Raises:
            InputError: If the rule requires a call to `fit`, or `adapt` is set for a decoder with `guard=False`.
        """
        decoder, rule = self.decoder_, self._get_rule()
        if self.adapt and decoder.guard is None:
            raise InputError("adapt=True requires a decoder that was fitted with guard=True; got guard=False.")
        decoders = [*rule.decoders, decoder] if self.idle is None else rule.decoders
        rate = decoder.layout.source_sfreq if sfreq is None else Number(0, 1e6, above_low=True)("sfreq", sfreq)
        return LiveSession(decoders, self._create_rule, rate, self.adapt, continuous)

    def save(self, folder: str | Path) -> None:
        """Save the live decoder for `eegjax.load`, `--mode=replay` and `--mode=live`. Nothing is pickled.

        Args:
            folder: The output directory, created if missing. It may contain only a saved model, to be replaced.
        """
        rule = self._get_rule()
        options = {"stop": self.stop, "idle": self.idle, "false_per_minute": self.false_per_minute}
        options |= {"target": self.target, "adapt": self.adapt}
        live: State = {"options": options, "groups": self.groups and list(self.groups.items())}
        live |= {"decoders": list(map(_to_state, rule.decoders)), "settings": rule.settings, "summary": rule.summary}
        save_model(Path(folder).expanduser(), _to_state(self.decoder_) | {"live": live})

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a live decoder from its saved state. `eegjax.load` calls this.

        Args:
            state: The contents of `model.json`, with the arrays loaded.

        Returns:
            A live decoder that makes the same decisions as the saved one.
        """
        stored, decoder = state["live"], Decoder.from_state(state)
        # The stored option keys are the public parameter names.
        live = cls(decoder, groups=stored["groups"] and dict(stored["groups"]), **stored["options"])
        decoders = list(map(Decoder.from_state, stored["decoders"]))
        live._fitted = decoder, fitting.FittedRule(decoders, stored["settings"], stored["summary"])
        return live

    def _get_rule(self) -> fitting.FittedRule:
        if self._fitted:
            return self._fitted[1]
        if self.groups:
            target_index = self._find_named_class(self.decoder_.layout.classes)
            return fitting.create_default_speller_rule(self.decoder_, target_index)
        if self.stop or self.idle is not None:
            raise InputError(f"stop and idle require a call to fit; got stop={self.stop}, idle={self.idle!r}.")
        return _CUED_RULE

    def _create_rule(self, reader: rules.WindowReader) -> rules.CuedRule | rules.SpellerRule | rules.SelfPacedRule:
        """Create the rule of one session. This maps the keys in `model.json` to the rule's parameters."""
        settings, labels = self._get_rule().settings, self._list_labels()
        index = self._find_named_class(self.decoder_.layout.classes)
        if self.idle is not None:
            threshold, dwell_count, hop, repeat = (settings[key] for key in ("threshold", "dwell", "hop", "repeat"))
            return rules.SelfPacedRule(reader, labels, index, threshold, dwell_count, hop, repeat)
        if self.groups:
            return rules.SpellerRule(reader, labels, self.groups, index, self.stop, settings["scale"], settings["bias"])
        return rules.CuedRule(reader, labels, self.stop or 1.0, inverse_temperatures=settings.get("scales", ()))

    def _list_labels(self) -> list[Any]:
        return _list_letters(self.groups) if self.groups else self.decoder_.layout.classes

    def _find_named_class(self, labels: Sequence[Any]) -> int:
        """Return the index in `labels` of `idle`, or of `target` for a speller. Return -1 for cued trials."""
        if self.idle is not None:
            return _find_label_index("idle", [self.idle], labels, fitting.REST_HINT)
        aliases = ["target", "Target", 1, True] if self.target is None else [self.target]
        hint = "It is the label of the flashes that highlight the attended letter."
        return _find_label_index("target", aliases, labels, hint) if self.groups else -1


def _find_label_index(parameter: str, aliases: Sequence[Any], labels: Sequence[Any], hint: str) -> int:
    for alias in aliases:
        if indices := [index for index, label in enumerate(labels) if label == alias or str(label) == str(alias)]:
            return indices[0]
    raise InputError(f"{parameter} must be one of the classes {format_list(labels, 40)}; got {aliases[0]!r}. {hint}")


def _list_letters(groups: Mapping[str, Sequence[Any]]) -> list[Any]:
    return list(dict.fromkeys(letter for group in groups.values() for letter in group))


def _validate_groups(groups: Any) -> dict[str, list[Any]]:
    """Return `groups` with string keys and lists of letters."""
    try:
        groups = {to_text(code): [np.asarray(letter).item() for letter in group] for code, group in groups.items()}
        letters = _list_letters(groups)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"groups must map flash codes to letters, as in {{1: 'ABC'}}; got {groups!r:.80}.") from error
    if len(letters) < 2 or rules.NEXT_LETTER in groups:
        raise InputError(f"groups must have at least 2 letters and no code {rules.NEXT_LETTER!r}; got {groups!r:.80}.")
    letter_by_codes: dict[tuple[str, ...], Any] = {}
    for letter in letters:
        if (first := letter_by_codes.setdefault(tuple(c for c in groups if letter in groups[c]), letter)) != letter:
            raise InputError(f"groups must distinguish all letters; {first!r} and {letter!r} have the same flashes.")
    return groups


def _create_fit_function(classifier: Any, trials: Trials, pretrain: Any) -> fitting.FitFunction:
    """Return a function that refits `classifier` on a subset or crop of `trials`, with its detected paradigm."""
    from sklearn.base import clone

    name, options = parse_spec("model", classifier.model)
    template = clone(classifier).set_params(sfreq=None, ch_names=None, verbose=False)
    if name == "auto":
        options["paradigm"] = options.get("paradigm") or _PARADIGM_BY_RESPONSE_TYPE[classifier.details_["family"]]
        if not isinstance(options.get("frequencies"), Mapping) and any(stimuli := classifier.details_["stimuli"]):
            labels = [trials.class_names[index] for index in classifier.decoder_.predictor.setting.classes]
            options["frequencies"] = {label: float(hz) for label, hz in zip(labels, stimuli, strict=True) if hz}
        template.set_params(model={"name": name, **options})

    def fit_decoder(subset: Trials) -> Decoder:
        sources = pretrain
        if subset.x.shape[-1] < trials.x.shape[-1]:
            sources = _crop_to_target(pretrain, subset) if isinstance(pretrain, Trials) else None
        with warnings.catch_warnings(action="ignore"):  # The fit on full trials has emitted them.
            return clone(template).fit(subset, classifier.classes_[subset.y], pretrain=sources).decoder_

    return fit_decoder


def _get_source_subjects(pretrain: Any, target: Trials) -> list[Trials]:
    """Return the trials of each source subject with all classes of `target`. A loaded population has no trials."""
    from eegjax.decoding.transfer.subjects import select_complete_subjects
    from eegjax.decoding.trial_checks import select_classes
    from eegjax.estimators.population import resolve_pretrain

    if (sources := resolve_pretrain(pretrain)) is None:
        return []
    parts = [sources] if isinstance(sources, Trials) else sources.model.source_subjects
    return [subject for part in parts for subject in select_complete_subjects(select_classes(part, target.class_names))]


def _crop_to_target(sources: Trials, target: Trials) -> Trials:
    return dataclasses.replace(sources, x=sources.x[..., : round(target.duration * sources.sfreq)], tmin=target.tmin)


def _to_state(decoder: Decoder) -> State:
    with tempfile.TemporaryDirectory() as directory:
        decoder.save(Path(directory, "decoder"))
        return load_state(Path(directory, "decoder"), "model")
