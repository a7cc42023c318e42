"""Studies with predictions drawn from a model with known effects, for tests of the statistics and the report."""

import dataclasses

import numpy as np

from eegjax.study.records import ArmRecord, RunRecord, StudyRecord

SCORE_PER_SKILL = 0.33
"""The change in two-class accuracy per unit of `skill`, near the default `skill`."""


def simulate_study(
    rng,
    effects,
    *,
    subjects=3,
    folds=1,
    seeds=2,
    trials=40,
    classes=2,
    skill=0.6,
    training_sd=0.03,
    effect_sd=0.0,
    arms=None,
    **fields,
):
    """Simulate a study. `effects` maps each arm to its true gain, in about accuracy units like the two `*_sd`.

    Trial difficulty is shared by all arms and seeds. A seed's training noise is shared by a subject's folds, and in a
    pooled study by all subjects. `effect_sd` is the standard deviation of an arm's effect across subjects.
    """
    runs = []
    shared_noise = rng.normal(0, training_sd, (len(effects), seeds))
    for subject in range(subjects):
        y = rng.permutation(np.arange(folds * trials) % classes)
        difficulty = rng.normal(0, 0.8, (len(y), classes))
        noise = shared_noise if fields.get("pooled") else rng.normal(0, training_sd, shared_noise.shape)
        gains = np.array(list(effects.values()))[:, None] + rng.normal(0, effect_sd, (len(effects), 1)) + noise
        skills = np.sqrt(2) * (skill + rng.normal(0, 0.2) + gains / SCORE_PER_SKILL)
        logits = skills[..., None, None] * np.eye(classes)[y] + difficulty
        odds = np.exp(logits + rng.normal(0, 0.6, logits.shape))
        proba = odds / odds.sum(-1, keepdims=True)
        for fold, ids in enumerate(np.split(np.arange(len(y)), folds)):
            runs += [
                RunRecord(arm, f"s{subject + 1}", fold, seed, 64, ids, y[ids], proba[index, seed, ids])
                for index, arm in enumerate(effects)
                for seed in range(seeds)
            ]
    defaults = {
        "title": "A study",
        "data_name": "drawn predictions",
        "simulated": True,
        "protocol": "trained on the first session and tested on the second",
        "metric": "accuracy",
        "class_names": [f"class {index}" for index in range(classes)],
        "ch_names": ["C3", "Cz", "C4"],
        "sfreq": 128.0,
    }
    arms = arms or [ArmRecord(arm, None if arm == "none" else "none", f"what {arm} does") for arm in effects]
    return StudyRecord(arms=arms, runs=runs, **{**defaults, **fields})


def add_artifact_predictions(study, rng, error_rates, strengths=(1.0,)):
    """Add artifact predictions. `error_rates[arm][kind]` is the fraction of trials randomized at strength 1."""

    def corrupt_run(run):
        conditions = [(kind, strength) for kind in error_rates[run.arm] for strength in strengths]
        fractions = np.array([error_rates[run.arm][kind] * strength for kind, strength in conditions])[:, None, None]
        guesses = rng.dirichlet(np.ones(run.proba.shape[1]), (len(conditions), len(run.y_true)))
        proba = np.where(rng.random((*guesses.shape[:2], 1)) < fractions, guesses, run.proba)
        predictions = {"conditions": conditions, "rows": np.arange(len(run.y_true)), "log_proba": np.log(proba)}
        return dataclasses.replace(run, faults=predictions | {"unanswered": np.zeros(len(conditions), int)})

    return dataclasses.replace(study, runs=[corrupt_run(run) if run.arm in error_rates else run for run in study.runs])
