"""Validation of a study's plan before any training."""

import numpy as np

from eegjax import generative
from eegjax.classical import check_hints
from eegjax.classical.stimuli import check_labels
from eegjax.core.errors import InputError
from eegjax.core.specs import parse_spec
from eegjax.data import Trials
from eegjax.data.leakage import format_entity
from eegjax.decoding.auto import check_options
from eegjax.decoding.network import hold_out_validation
from eegjax.decoding.recipe import prepare_recipe
from eegjax.decoding.user_estimator import build_estimator
from eegjax.study.arms import Arm
from eegjax.study.directory import get_directory_name
from eegjax.study.plan import Job, Plan, select_training_rows
from eegjax.study.search import iterate_bounds, parse_search_options, split_validation
from eegjax.study.synthetic import get_generator_spec

ALIGNED_ON_TEST_TRIALS = (
    "Alignment on test trials was on in the arm {name}: its preprocessing used the signals of the test trials "
    "(not their labels), so its score applies only when a batch of new trials is available."
)


def check_plan(plan: Plan) -> list[str]:
    """Raise `InputError` for the first arm of `plan` that cannot run. Return the warnings for the report."""
    if len({get_directory_name(name).lower() for name in plan.folds}) < len(plan.folds):
        raise InputError(f"Subject names must differ by more than letter case; got {', '.join(plan.folds)}.")
    check_hints(plan.paradigm_options["paradigm"], plan.paradigm_options["frequencies"], plan.trial_index.layout.sfreq)
    check_labels(plan.paradigm_options["frequencies"], plan.trial_index.class_names)
    jobs = [job for job in plan.iterate_jobs() if job.seed == plan.seeds[0] and not job.is_reference]
    notes = []
    for arm in plan.arms.values():
        arm_jobs = [job for job in jobs if job.arm == arm.name]
        try:
            counts = np.min([_check_class_counts(plan, job, arm) for job in arm_jobs], axis=0)
            trials = plan.load_training_trials(arm_jobs[0])
            if arm.search:
                fraction = parse_search_options(arm)["validation_fraction"]
                split_validation(trials, fraction, plan.seeds[0], new_subject=arm.train_on == "others")
            variants = iterate_bounds(arm) if arm.search else [arm]
            uses_test_trials = [_check_recipe(plan, variant, trials, counts) for variant in variants]
        except InputError as error:
            raise InputError(f"In the arm {arm.name!r}: {error}") from error
        if any(uses_test_trials):
            notes.append(ALIGNED_ON_TEST_TRIALS.format(name=arm.name))
    return notes


def _check_class_counts(plan: Plan, job: Job, arm: Arm) -> np.ndarray:
    """Validate the trials of `job`, and return the number per class that its generator would train on."""
    names = plan.trial_index.class_names
    subject = "the subjects" if job.subject is None else format_entity("subject", job.subject)
    is_target_source = arm.synthetic is not None and arm.synthetic["source"] == "own"
    for source in (arm.train_on, arm.pretrain, "own" if is_target_source else None):
        if source is not None and not len(plan.get_labels(plan.get_rows(job, source))):
            requirement = "a protocol that leaves it training trials" if source == "own" else "at least two subjects"
            raise InputError(f"{subject} has no training trials from {source!r}, which requires {requirement}.")
    y = plan.get_labels(plan.get_rows(job, arm.train_on))
    if arm.train_size is not None and arm.train_size > len(y):
        raise InputError(f"train_size must not exceed the {len(y)} trials of {subject}; got {arm.train_size:g}.")
    counts = np.bincount(y[select_training_rows(arm, y, job.seed)], minlength=len(names))
    if np.count_nonzero(counts) < 2:
        raise InputError(f"training requires two classes; {subject} has only one class ({names[counts.argmax()]!r}).")
    if unseen := [names[label] for label in np.unique(plan.get_labels(plan.get_test_rows(job))) if not counts[label]]:
        raise InputError(
            f"{subject} would be tested on the class {unseen[0]!r} without a training trial of it. "
            "Select classes with --config.data.events, or try --config.protocol.name=kfold."
        )
    if arm.train["validation_fraction"] or arm.search:
        if counts[counts > 0].min() < 2:
            raise InputError(f"a validation split requires 2 training trials per class; {subject} has a class with 1.")
        counts = counts - np.ceil(counts * arm.train["validation_fraction"]).astype(int)
    if not is_target_source:
        return counts
    target_y = plan.get_labels(plan.get_rows(job, "own"))
    return np.bincount(target_y[select_training_rows(arm, target_y, job.seed)], minlength=len(names))


def _check_recipe(plan: Plan, arm: Arm, trials: Trials, class_counts: np.ndarray) -> bool:
    """Validate the arm's model, preprocessing and generator. Return whether preprocessing uses test trials."""
    if arm.is_auto:
        check_options(parse_spec("model", arm.model)[1])
        return False
    if arm.recipe.is_estimator:
        build_estimator(arm.model)
    recipe = plan.choices.resolve_recipe(arm, arm.recipe, trials)[0]
    prepared = prepare_recipe(recipe, hold_out_validation(trials, arm.recipe.train, plan.seeds[0])[0])
    if arm.synthetic:
        on_features = arm.synthetic["space"] == "features"
        x, sfreq = (prepared.x, prepared.pipeline.sfreq) if on_features else (trials.x, trials.sfreq)
        counts = dict(zip(trials.class_names, class_counts.tolist(), strict=True))
        generative.check_generator(get_generator_spec(arm, plan.values), x.shape[1:], counts, sfreq)
    return prepared.pipeline.uses_test_trials
