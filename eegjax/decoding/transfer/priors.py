"""Fit a base model's prior from the statistics of source subjects."""

import functools
from collections.abc import Sequence
from typing import Any

from eegjax.classical.base_model import BaseModelSpec
from eegjax.data import Trials, concatenate
from eegjax.decoding.auto.base_models import mirror_hemispheres
from eegjax.decoding.base_training import build_recipe, make_generator_task, preprocess_for_network
from eegjax.decoding.network import fit_network
from eegjax.generative.conditional import ConditionalGaussian
from eegjax.signal.responses import MAX_SOURCE_SUBJECTS
from eegjax.training import Runtime


def compute_subject_statistics(spec: BaseModelSpec, subject: Trials, cache: dict[Any, Any] | None = None) -> Any:
    """Return one subject's contribution to the prior. Specs with equal preprocessing share its output by `cache`."""
    if spec.train:
        return preprocess_for_network(spec, subject)[1]
    if spec.source == "synthetic":
        stimuli = spec.stimuli or [0.0] * len(subject.class_names)
        return ConditionalGaussian().summarise(subject.x, subject.y, make_generator_task(subject), stimuli)
    method, cache = spec.build_method(subject), {} if cache is None else cache
    if spec.preprocessing not in cache:
        cache[spec.preprocessing] = spec.preprocessing.fit_pipeline(subject, spec.prior.basis)[1].astype(float)
    return method.compute_subject_statistics(method.prepare_trials(cache[spec.preprocessing]), subject.y)


def fit_prior(
    spec: BaseModelSpec, statistics: Sequence[Any], template: Trials, seed: int, runtime: Runtime
) -> BaseModelSpec:
    """Return `spec` with the prior pooled from `statistics`. `template` has the subjects' rate and trial length."""
    if spec.train:
        network = fit_network(build_recipe(spec), concatenate(statistics), seed=seed, runtime=runtime)
        return spec.replace_prior(parameters=network)
    pool = ConditionalGaussian().pool if spec.source == "synthetic" else spec.build_method(template).fit_prior
    return spec.replace_prior(parameters=pool(statistics))


class SourceStatistics:
    """Each subject's statistics for each spec, computed once so that the cost is linear in the number of subjects."""

    def __init__(self, specs: Sequence[BaseModelSpec], subjects: Sequence[Trials], mirror: bool) -> None:
        self.subjects, self._by_subject = subjects, []
        get_basis = functools.cache(lambda preprocessing: preprocessing.fit_shared_basis(subjects))
        self._specs = [s if s.source == "own" else s.replace_prior(basis=get_basis(s.preprocessing)) for s in specs]
        for index, subject in enumerate(subjects):
            # The generator's statistics are large, so only the first subjects contribute to them.
            sources = ("others", "synthetic") if index < MAX_SOURCE_SUBJECTS else ("others",)
            inputs: list[Any] = [(trials, {}) for trials in [subject, *(mirror_hemispheres(subject) if mirror else [])]]
            self.mirrored = len(inputs) > 1
            self._by_subject.append(
                [[compute_subject_statistics(s, *pair) for pair in inputs if s.source in sources] for s in self._specs]
            )

    def fit_priors(self, subject_indices: Sequence[int], seed: int, runtime: Runtime) -> list[BaseModelSpec]:
        specs = []
        for index, spec in enumerate(self._specs):
            statistics = [each for subject in subject_indices for each in self._by_subject[subject][index]]
            specs.append(fit_prior(spec, statistics, self.subjects[0], seed, runtime) if statistics else spec)
        return specs
