"""Study records that cover every section of the report."""

from dataclasses import replace

import numpy as np

from eegjax.study.records import ArmRecord, Example, Failure
from tests.study.simulated import simulate_study


def make_full_study(text="", subjects=6, classes=4, extra_arms=0):
    """Build a study with sweeps, sizes, pre-training, a search and a failure. `text` suffixes each user-set name."""
    rng = np.random.default_rng(0)
    baseline, crops = f"none{text}", f"crops{text}"
    arms = {
        ArmRecord(baseline, None, f"no augmentation{text}", train_size=64, family="none"): 0.0,
        ArmRecord(crops, baseline, f"random crops of 2 s{text}", train_size=64, family=crops): 0.2,
        ArmRecord("none 16", None, "16 trials", train_size=16, family="none"): -0.15,
        ArmRecord("crops 16", "none 16", "crops of 16 trials", train_size=16, family=crops): -0.07,
        ArmRecord("pretrained", baseline, "pre-trained on synthetic trials"): 0.02,
    }
    for sigma, effect in [(0.001, 0.0), (0.1, 0.04), (10, -0.2)]:
        arms[ArmRecord(f"sigma={sigma}", baseline, "amplitude perturbation", f"sigma{text}", sigma)] = effect
    arms |= {ArmRecord(f"arm {index}", baseline, "another arm"): rng.normal(0, 0.05) for index in range(extra_arms)}
    effects = {arm.name: effect for arm, effect in arms.items()} | {f"tangent space{text}": 0.02}
    study = simulate_study(rng, effects, subjects=subjects, classes=classes, trials=80, arms=list(arms))
    runs = [replace(run, subject=run.subject + text) for run in study.runs]
    names = {arm.name for arm in arms}
    trial = np.cumsum(rng.normal(size=(3, 512)), axis=1) + 3 * np.sin(np.arange(512) * 2 * np.pi * 13 / 128)
    channels = [f"{text}C3", f"{text}Cz", f"{text}C4"]
    failed = next(run for run in runs if run.arm == "sigma=10")
    return replace(
        study,
        title=f"Augmentation study{text}",
        data_name=f"drawn predictions{text}",
        protocol=study.protocol + text,
        class_names=[name + text for name in study.class_names],
        ch_names=channels,
        runs=[_add_training_details(run, rng, text) for run in runs if run.arm in names and run is not failed],
        references=[run for run in runs if run.arm not in names and run.seed == 0],
        failures=[Failure(failed.arm, failed.subject, 0, 0, f"The loss turned NaN at step 120.{text}")],
        notes=[f"Subject s2 has 32 trials that appear twice; the copies were dropped.{text}"],
        examples=[
            Example(crops, trial, trial[:, 100:356], 128.0, channels, 128.0),
            Example("sigma=10", trial, trial + rng.normal(0, 2, trial.shape), 128.0, channels, 128.0),
        ],
        models={f"models/crops/s1{text}": f"decoder for s1{text}", "models/generator--vae": "generator for s1"},
        config={
            "config": {"data": {"path": f"x.npz{text}"}},
            "versions": {"jax": f"1{text}"},
            "data_fingerprint": "ab",
        },
    )


def _add_training_details(run, rng, text):
    start = 200 if run.arm == "pretrained" else 0
    steps = np.arange(20, start + 501, 20)
    loss = 0.2 + np.exp(-steps / (60 + 15 * len(run.arm))) + rng.normal(0, 0.03, len(steps))
    curves = {"loss": np.c_[steps, loss], "accuracy": np.c_[steps, 1.1 - 0.7 * loss]}
    details = {"pretrain_steps": start} if start else {}
    if run.arm == f"crops{text}" and run.subject.startswith("s1"):
        states = [("complete", 500, 0.7), ("pruned", 50, 0.4), ("failed", 0, None)]
        trials = [
            {
                "number": n,
                "state": state,
                "params": {f"rate{text}": 0.1**n, "model": text},
                "steps": steps,
                "score": score,
            }
            for n, (state, steps, score) in enumerate(states)
        ]
        details["search"] = {"metric": "accuracy", "best": trials[0]["params"], "trials": trials}
    if run.arm == f"crops{text}":
        details["auto"] = make_auto_details(text, found_nothing=run.subject == f"s2{text}")
    return replace(run, curves=curves, details=details, n_train=16 if run.arm.endswith(" 16") else run.n_train)


def make_auto_details(text, found_nothing):
    def make_member(name, kind, weight, auc, augmentation=()):
        return {
            "name": name + text,
            "kind": kind,
            "family": "flicker",
            "description": f"a {kind} decoder on a filter bank{text}",
            "weight": weight,
            "score": {"balanced_accuracy": 0.6, "auc": auc, "log_loss": 0.9},
            "added": weight / 10 if weight else None,
            "augmentation": list(augmentation),
            "augmentation_added": 0.042 if augmentation else None,
        }

    network_weight = 0.1 if found_nothing else 0.7
    return {
        "found_nothing": found_nothing,
        "p_value": 0.4 if found_nothing else 1e-5,
        "family": "flicker",
        "family_text": "an SSVEP",
        "frequencies": [13.0, 17.0, 21.0],
        "validation": "3 folds of whole sessions",
        "n_trials": 64,
        "steps": 3000,
        "pretrained_on": 0,
        "chance": 0.25,
        "score": {"balanced_accuracy": 0.75, "auc": 0.9, "log_loss": 0.7},
        "members": [
            make_member("tangent", "classical", 1 - network_weight, 0.85),
            make_member("filterbank_net", "network", network_weight, 0.88, ["random_crop", "fourier_surrogate"]),
            make_member("xdawn", "classical", 0.0, 0.51),
        ],
    }
