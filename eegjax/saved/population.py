"""The saved population: a model of source subjects, and its adaptation to a target subject."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from eegjax import data
from eegjax.core.errors import InputError
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.data.names import format_list
from eegjax.decoding.artifact_repair import RepairingPredictor
from eegjax.decoding.auto.few_shot import fit_unlabelled
from eegjax.decoding.auto.fit import fit_to_population
from eegjax.decoding.auto.options import check_options
from eegjax.decoding.base_training import make_generator_task
from eegjax.decoding.transfer.population import PopulationModel, fit_population
from eegjax.decoding.transfer.subjects import remove_duplicates, select_usable_subjects
from eegjax.decoding.trial_checks import check_amplitude_range, check_signal
from eegjax.frontend import input_conversion
from eegjax.frontend.artifacts.calibration import repair_calibration
from eegjax.frontend.conversion import Conversion
from eegjax.frontend.input_spec import InputSpec, format_labels
from eegjax.generative import Generator
from eegjax.generative.conditional import ConditionalGaussian
from eegjax.saved.decoder import Decoder
from eegjax.saved.directory import save_model
from eegjax.saved.synthesizer import Synthesizer
from eegjax.training import Runtime

PRIVACY_NOTICE = (
    "It holds weights, mean covariances and, for up to 12 unnamed subjects, each class's mean response. It holds no "
    "single trial, except that the mean of a class with one trial is that trial."
)
_NO_GENERATOR_WARNING = (
    "This population was saved without its generator, since its trials are large, so the synthetic trials use only the "
    "target subject's trials. To change that, fit the population with generator=True, or --generator."
)


@dataclass(frozen=True, eq=False)
class Population:
    """A model of several source subjects, which `EEGPopulation` fits and `eegjax.load` opens.

    Pass it to `EEGClassifier.fit` as `pretrain`, or call `adapt`.

    Attributes:
        model: The members' priors, the network, the generator and the members' weights.
        layout: The channels, rate, window, filters, unit and classes of its subjects' trials.
        reading: The options that its subjects' files were read with.
    """

    model: PopulationModel
    layout: InputSpec
    reading: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        trials: Trials,
        hints: Mapping[str, Any],
        *,
        steps: int,
        seed: int,
        runtime: Runtime,
        classes: list[Any] | None = None,
        generator: bool = False,
    ) -> Self:
        """Fit a population to the labelled trials of several subjects. `EEGPopulation.fit` calls this.

        Args:
            trials: All subjects' trials.
            hints: `frequencies` and `paradigm`, as for the model `auto`.
            steps: The network's training steps.
            seed: The random seed. Equal seeds give equal populations.
            runtime: The devices, checkpoints and progress display of the training.
            classes: The labels as the user wrote them, in the order of `trials.class_names`. By default those names, as
                integers if they all are.
            generator: Whether to fit and validate the generator now.

        Returns:
            The fitted population.

        Raises:
            InputError: If fewer than two subjects have every class. Subjects that share a recording count as one.
        """
        settings, subjects = check_options(hints), np.unique(trials.subject)
        if len(subjects) < 2:
            raise InputError(
                f"A population needs at least two subjects; got one subject only ({format_list(subjects)}). "
                "Pass a directory of subjects, or a subject for each trial."
            )
        trials, copies = remove_duplicates(trials)
        if len(np.unique(trials.subject)) < 2:
            raise InputError(
                f"A population needs at least two subjects, and the subjects {format_list(subjects)} hold copies of "
                "each other's trials, so they count as one. Check that no recording is listed under two subject names."
            )
        usable = select_usable_subjects(trials, settings.frequencies)
        if len(usable) < 2:
            raise InputError(
                f"A population needs two subjects who each have every class ({format_list(trials.class_names)}), and "
                "the subjects' classes do not match. Pick the shared ones with data.events."
            )
        paradigm = settings.paradigm, settings.frequencies
        model = fit_population(usable, *paradigm, steps=steps, seed=seed, runtime=runtime, with_generator=generator)
        if copies:
            model.details["faults"].insert(0, f"{copies} trial(s) were copies, and left out.")
        return cls(model, InputSpec.from_trials(trials, classes))

    @property
    def classes_(self) -> np.ndarray:
        """The labels as they were written in training. A target subject's labels must match them as text."""
        return np.array(self.layout.classes)

    @property
    def details_(self) -> State:
        """The results of cross-subject validation, as JSON values."""
        return self.model.details

    @property
    def summary_(self) -> str:
        """`details_` as text, including whether transfer learning helps."""
        return "Simulated data. " * self.layout.simulated + self.model.format_summary()

    def read(self, source: Any, **options: Any) -> Trials:
        """Read a recording with the population's window, filters and events, keeping its channels and rate.

        Args:
            source: A file, a directory or an MNE object, labelled or not.
            **options: Those of `eegjax.read`. They take precedence over the subjects'.

        Returns:
            The trials, including those that the file marks as rejected.
        """
        reading = {key: value for key, value in self.reading.items() if key != "channels"}
        return input_conversion.read_with_training_options(source, self.layout, reading, {"resample": None} | options)

    def adapt(
        self,
        x: Any,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        filtered: bool | None = None,
        tmin: float | None = None,
        guard: bool = True,
    ) -> Decoder:
        """Build a decoder for a target subject from unlabelled trials.

        Missing channels are interpolated by position and another rate is converted, each with a warning.

        Args:
            x: The subject's trials: an array `(trials, channels, times)`, `Trials`, an MNE object or a file. Labels are
                ignored, and the classes need not be balanced.
            sfreq: An array's rate in hertz, if it is not the population's.
            ch_names: An array's channels, if they are not the population's.
            filtered: Whether an array has been through the filters that the subjects' files were read with. By default
                it is treated as filtered, with a warning if it looks raw.
            tmin: The seconds from the event to an array's first sample. By default the subjects', with a warning if the
                array is longer than their trials.
            guard: Whether to repair artifacts, in `x` and at prediction.

        Returns:
            A decoder for trials with the channels, rate and window of `x`.

        Raises:
            InputError: If the trials are all flat or all identical.
        """
        if is_bare := input_conversion.is_array(x):
            x = data.from_arrays(x, None, sfreq or self.layout.sfreq, ch_names)
        elif not isinstance(x, Trials):
            x = self.read(x, **({"sfreq": sfreq} if sfreq else {}))
        x, _, notes = repair_calibration(dataclasses.replace(x, y=np.full(len(x), -1))) if guard else (x, None, [])
        check_signal(x)
        check_amplitude_range(x)
        target = input_conversion.apply_array_metadata(x, self.layout, filtered, tmin, True) if is_bare else x
        conversion = Conversion.from_trials(target, self.layout)
        names = self.layout.class_names
        trials = dataclasses.replace(conversion.convert_trials(x), y=np.zeros(len(x), int), class_names=names)
        specs = self.model.select_unsupervised_members(trials)
        ensemble = fit_unlabelled(specs, trials, self.model.paradigm, self.model.ensemble_details)
        layout = InputSpec.from_trials(x, self.layout.classes, not is_bare)
        layout = dataclasses.replace(layout, simulated=x.simulated or self.layout.simulated)
        description = " ".join([f"A population, adapted to {len(x)} trials without labels.", *notes])
        guarded = RepairingPredictor.from_predictor(ensemble, x, notes) if guard else None
        return Decoder(ensemble, layout, description, self.reading, conversion, guarded)

    def calibrate(
        self,
        trials: Trials,
        model: str,
        options: Mapping[str, Any],
        *,
        seed: int,
        runtime: Runtime,
        is_array: bool = False,
    ) -> tuple[Any, Conversion]:
        """Fit the members to a subject's labelled trials. `EEGClassifier.fit` calls this for `pretrain=population`.

        Args:
            trials: The target subject's trials, with at least one per class.
            model: "auto" for all members, or the name of one that has a prior from the source subjects.
            options: Those of the model `auto`. A single member accepts only `frequencies`.
            seed: The seed of the augmentations and the network's batches.
            runtime: The devices, checkpoints and progress display of any training.
            is_array: Whether the trials came as a bare array, which is assumed to have the population's `tmin` and
                filters.

        Returns:
            The ensemble, and the conversion of the subject's trials to its channels, rate and window.

        Raises:
            InputError: If the classes differ from the population's, or it has no member `model`.
        """
        pretrained = [member for member in self.model.members if member.source == "others" and member.ensemble_weight]
        members = {member.model["name"]: member.name for member in pretrained}
        if model != "auto" and model not in members:
            raise InputError(
                f"With this population, model must be 'auto' or one of {format_list(members)}; got {model!r}. "
                "For another model, pass the source subjects' trials as pretrain."
            )
        if model != "auto" and options.keys() - {"frequencies"}:
            option_names = format_list(options)
            raise InputError(f"With a population, {model!r} accepts only the option frequencies; got {option_names}.")
        names, conversion = self._match_subject(trials, is_array)
        target, selected = conversion.convert_trials(trials), [] if model == "auto" else [members[model]]
        arguments: State = {"seed": seed, "runtime": runtime, "member_names": selected}
        return fit_to_population(self.model, names, target, check_options(options), **arguments), conversion

    def synthesizer(
        self, trials: Trials, classes: list[Any] | None = None, *, seed: int = 0, is_array: bool = False
    ) -> Synthesizer:
        """Condition the population's generator on a target subject's labelled trials.

        Args:
            trials: The target subject's trials, with at least one per class.
            classes: The target subject's labels as originally written. By default the population's.
            seed: The default seed of `sample`.
            is_array: Whether the trials came as a bare array, which is assumed to have the population's `tmin` and
                filters.

        Returns:
            A generator of the subject's trials, with the population's channels, rate and window.

        Raises:
            InputError: If the classes differ from the population's.
        """
        names, conversion = self._match_subject(trials, is_array)
        target = conversion.convert_trials(trials).with_classes(names)
        task = make_generator_task(target)
        ConditionalGaussian().check(task)
        if (prior := self.model.generator_prior) is None:
            warnings.warn(_NO_GENERATOR_WARNING, stacklevel=2)
        fitted = ConditionalGaussian().fit_subject(target.x, target.y, task, prior)
        by_text = dict(zip(format_labels(written := classes or self.layout.classes), written, strict=True))
        layout = dataclasses.replace(self.layout, classes=[by_text[name] for name in names], unit=trials.unit)
        n_subjects = self.details_["n_subjects"]
        description = f"The generator population, from {n_subjects} subjects and {len(target)} own trials"
        generator = Generator("population", ConditionalGaussian(), task, fitted, False, {})
        return Synthesizer(generator, layout, description, seed)

    def save(self, folder: str | Path) -> None:
        """Write the population for `eegjax.load` and `--mode=calibrate`. Nothing is pickled.

        The directory holds weights, mean covariances and, for up to 12 unnamed subjects, each class's mean response. It
        holds no single trial, except that the mean of a class with one trial is that trial.

        Args:
            folder: The output directory. It is created if necessary, and may only hold a population, which is replaced.
        """
        header = {"kind": "population", "description": self.summary_.partition("\n")[0], "reveals": PRIVACY_NOTICE}
        reading = input_conversion.select_reusable_options(self.reading)
        state = {**self.layout.to_state(), "reading": reading, "preprocessing": None}
        save_model(Path(folder).expanduser(), header | state | {"population": self.model.to_state()})

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a population from the contents of its directory. `eegjax.load` calls this.

        Args:
            state: The directory's `model.json`, with its arrays inserted.

        Returns:
            A population that adapts as the saved one did.
        """
        if not (layout := InputSpec.from_state(state)).classes:
            raise InputError("The model.json is corrupt: classes must be a non-empty list; got [].")
        return cls(PopulationModel.from_state(state["population"]), layout, state["reading"])

    def _match_subject(self, trials: Trials, is_bare: bool) -> tuple[list[str], Conversion]:
        """Return the population's classes, which `trials` must match, and the conversion of `trials` to its layout."""
        actual, expected = set(trials.labels.tolist()) - {""}, list(self.layout.class_names)
        if actual != set(expected):
            raise InputError(
                f"The classes do not match: the population has {format_list(expected, 40)}, and the subject "
                f"{format_list(sorted(actual, key=data.natural_key), 40)}. Pass at least one trial per class label."
            )
        trials = input_conversion.apply_array_metadata(trials, self.layout, None, None, True) if is_bare else trials
        return expected, Conversion.from_trials(trials, self.layout)
