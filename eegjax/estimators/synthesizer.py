"""The estimator that generates trials."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from eegjax.core.errors import InputError
from eegjax.core.specs import Spec, format_spec, parse_spec
from eegjax.data import Trials
from eegjax.estimators.base import TrialEstimator
from eegjax.estimators.inputs import has_start_time
from eegjax.estimators.population import EEGPopulation, resolve_pretrain
from eegjax.frontend.input_spec import InputSpec
from eegjax.generative import fit_generator, training_steps
from eegjax.saved.synthesizer import Synthesizer, check_seed, set_training_steps


class EEGSynthesizer(TrialEstimator):
    """Generates labelled synthetic trials that resemble its training trials. `eegjax.judge` measures their quality.

    Args:
        model: A name in `eegjax.generative.GENERATORS`, or `{"name": ..., **options}`. "cross_spectrum" has no network,
            and "population" uses source subjects. "spectral_gan", "spectral_wgan", "spectral_wgan_gp",
            "spectral_vae", "spectral_vae_gan" and "spectral_diffusion" have the aliases "dcgan", "wgan", "wgan_gp",
            "vae", "vae_gan" and "diffusion". "conv_gan" and "conv_vae" are convolutional.
        sfreq: The sampling rate of an array, in hertz. `Trials` and `Epochs` contain it. If it is None for an
            array, `fit` warns and assumes 250 Hz.
        seed: The seed of the training, and the default seed of `sample`.
        steps: The number of training steps. None uses the generator's default. Ignored without a network.
        ch_names: The channel names of an array, which are saved with the generator.
        devices: The indices of the local devices that split each batch. By default only the first.
        checkpoint_dir: A directory from which an interrupted fit resumes, if its parameters and trials are the same.
        verbose: Whether to print the devices and show a progress bar.

    Attributes:
        classes_ (numpy.ndarray): The labels as they were passed.
        synthesizer_ (eegjax.saved.Synthesizer): The model that `save` writes and `eegjax.load` returns.
        curves_ (dict): The losses in training, each as rows of (step, value).
        n_features_in_ (int): The number of channels.

    Examples:
        >>> import eegjax
        >>> trials = eegjax.simulate("imagery", n_subjects=1)
        >>> generator = eegjax.EEGSynthesizer("cross_spectrum", sfreq=trials.sfreq).fit(trials.x, trials.labels)
        >>> x, y = generator.sample(5)
        >>> x.shape, int((y == "left_hand").sum())
        ((10, 8, 384), 5)
    """

    def __init__(
        self,
        model: Spec = "wgan_gp",
        sfreq: float | None = None,
        seed: int = 0,
        *,
        steps: int | None = None,
        ch_names: Sequence[str] | None = None,
        devices: Sequence[int] | None = None,
        checkpoint_dir: str | Path | None = None,
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.seed = seed
        self.steps = steps
        self.ch_names = ch_names
        self.devices = devices
        self.checkpoint_dir = checkpoint_dir
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, pretrain: Any = None) -> Self:
        """Fit the generator to `X`. Pass only training trials, or test scores will be inflated.

        Args:
            X: An array `(trials, channels, times)` in any unit, `Trials` or MNE `Epochs`.
            y: A label or a one-hot row for each trial. Optional for `Trials` and `Epochs`.
            pretrain: Only for the model "population": a fitted or loaded population, or source subjects' `Trials`.

        Returns:
            The estimator itself.

        Raises:
            InputError: If a class has too few trials, the trials contain NaN, or a name or option is invalid for them.
            DivergedError: If a loss becomes NaN or infinite.
        """
        spec, seed = set_training_steps(self.model, self.steps), check_seed(self.seed)
        trials = self._validate_trials(X, y)
        classes = self.classes_.tolist()
        if (sources := resolve_pretrain(pretrain)) is not None:
            if (name := parse_spec("generator", spec)[0]) != "population":
                raise InputError(f"model must be 'population' when pretrain is set; got {name!r}.")
            if isinstance(sources, Trials):
                sources = EEGPopulation(seed=seed, devices=self.devices).fit(sources).population_
            self.synthesizer_ = sources.synthesizer(trials, classes, seed=seed, is_array=not has_start_time(X))
            self.curves_: Any = {}
            return self
        with self._open_runtime(trials, training_steps(spec, len(classes))) as runtime:
            generator = fit_generator(
                spec, trials.x, trials.y, sfreq=trials.sfreq, n_classes=len(classes), seed=seed, runtime=runtime
            )
        description = f"The generator {format_spec(spec)}, trained on {len(trials)} trials"
        self.synthesizer_ = Synthesizer(generator, InputSpec.from_trials(trials, classes), description, seed)
        self.curves_ = generator.curves
        return self

    def sample(self, count: int, seed: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Generate synthetic trials. Equal seeds give equal trials.

        Args:
            count: The number of trials per class. The total size is limited to 8 GiB.
            seed: The random seed. By default the estimator's `seed`.

        Returns:
            Trials `(count * classes, channels, times)` in the unit of the training trials, and a label for each. With
                `pretrain`, they have the population's channels, rate and window.
        """
        check_is_fitted(self, "synthesizer_")
        with self._use_devices():
            return self.synthesizer_.sample(count, seed)

    def save(self, folder: str | Path) -> None:
        """Save the fitted generator for `eegjax.load` and `--mode=generate`. Nothing is pickled.

        Args:
            folder: The output directory, created if missing. It may contain only a saved generator, to be replaced.
        """
        check_is_fitted(self, "synthesizer_")
        self.synthesizer_.save(folder)
