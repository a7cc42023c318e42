"""Generators in a study: fitted on a fold's training trials, once for all arms that share them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from eegjax import generative
from eegjax.core.digests import compute_digest
from eegjax.core.errors import DivergedError
from eegjax.core.serialization import has_state, load_state, save_state
from eegjax.core.specs import Spec, format_spec, parse_spec
from eegjax.data import Trials
from eegjax.frontend.input_spec import InputSpec
from eegjax.saved.synthesizer import Synthesizer, set_training_steps
from eegjax.study.arms import Arm
from eegjax.study.directory import RunDirectory, get_lock
from eegjax.training import Runtime


def get_generator_spec(arm: Arm, values: Mapping[str, Any]) -> Spec:
    """Return the arm's generator spec, with `generator_steps` applied if it is trained iteratively."""
    return set_training_steps((arm.synthetic or {})["generator"], values["generator_steps"])


def get_generator_name(arm: Arm) -> str:
    """Return a name that is equal for the arms that share a generator."""
    synthetic = arm.synthetic or {}
    qualifiers = {
        "on features": synthetic["space"] == "features",
        f"of {arm.train_on}": synthetic["source"] == "training" and arm.train_on != "own",
        f"at size {arm.train_size}": arm.train_size is not None,
    }
    return " ".join([format_spec(synthetic["generator"]), *(text for text, applies in qualifiers.items() if applies)])


def count_per_class(synthetic: Mapping[str, Any], trials: Trials) -> int:
    return synthetic["count"] or max(1, round(synthetic["ratio"] * len(trials) / len(trials.class_names)))


class GeneratorStore:
    """Stores fitted generators in the run directory, under a digest of their settings and training trials."""

    def __init__(self, directory: RunDirectory, tensorboard: bool) -> None:
        self._directory, self._tensorboard = directory, tensorboard

    def load_or_fit(self, spec: Spec, trials: Trials, seed: int, runtime: Runtime) -> Synthesizer:
        name = parse_spec("generator", spec)[0]
        key = compute_digest([spec, trials.x, np.asarray(trials.y), trials.sfreq, seed])
        path = self._directory.generators / key
        with get_lock(path):
            if not has_state(path, "generator"):
                logs = self._directory.tensorboard / "generators" / f"{name}-{key}" if self._tensorboard else None
                runtime = dataclasses.replace(runtime, checkpoint_dir=self._directory.checkpoints / key, log_dir=logs)
                save_state(path, _fit_state(spec, trials, seed, runtime), "generator")
        state = load_state(path, "generator")
        if "failure" in state:
            raise DivergedError(f"its generator {name} diverged: {state['failure']}")
        description = f"The generator {format_spec(spec)}, trained on {len(trials)} trials"
        generator = generative.Generator.from_state(state["generator"])
        return Synthesizer(generator, InputSpec.from_trials(trials), description, seed)


def _fit_state(spec: Spec, trials: Trials, seed: int, runtime: Runtime) -> dict[str, Any]:
    try:
        generator = generative.fit_generator(
            spec, trials.x, trials.y, sfreq=trials.sfreq, n_classes=len(trials.class_names), seed=seed, runtime=runtime
        )
    except DivergedError as error:
        return {"failure": str(error)}
    return {"generator": generator.to_state()}
