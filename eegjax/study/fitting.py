"""Fitting of one job's decoder, without test trials, and the diagnostics that the report shows for it."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from eegjax.classical.predictor import ClassicalPredictor, Predictor
from eegjax.core.serialization import State
from eegjax.data import Trials
from eegjax.decoding.artifact_repair import RepairingPredictor
from eegjax.decoding.fitting import fit_predictor
from eegjax.decoding.network import Network
from eegjax.decoding.recipe import Recipe, Supplement, prepare_recipe, to_feature_trials
from eegjax.decoding.user_estimator import EstimatorError, EstimatorPredictor
from eegjax.evaluation.reliance import compute_permutation_importance
from eegjax.evaluation.strength import measure_strength
from eegjax.frontend.artifacts.calibration import repair_calibration
from eegjax.saved.synthesizer import Synthesizer
from eegjax.study.arms import Arm
from eegjax.study.fold_cache import Memoizer, fit_artifact_repair
from eegjax.study.plan import Job, Plan
from eegjax.study.records import Example
from eegjax.study.search import search_hyperparameters
from eegjax.study.synthetic import GeneratorStore, count_per_class, get_generator_spec
from eegjax.training import Runtime
from eegjax.training.devices import compile_unoptimized


@dataclass(frozen=True)
class FittedArm:
    arm: Arm
    """Includes the values selected by its search, if it has one."""
    recipe: Recipe
    predictor: Predictor
    details: State
    generator: tuple[Synthesizer, Trials] | None
    """The generator and its training trials."""
    guard: RepairingPredictor | None = None

    def predict_proba(self, x: np.ndarray, subject: np.ndarray | None = None) -> np.ndarray:
        return (self.guard or self.predictor).predict_proba(x, subject)


def fit_with_repair(fit: Callable[[Trials], FittedArm], trials: Trials, memoize: Memoizer) -> FittedArm:
    """Call `fit` on the artifact-repaired `trials`, and wrap the resulting predictor in artifact repair."""
    repaired, guard, notes = fit_artifact_repair(trials, memoize)
    fitted = fit(repaired)
    details = fitted.details | ({"repairs": notes} if notes else {})
    repairing_predictor = RepairingPredictor.from_predictor(fitted.predictor, repaired, notes, guard)
    return dataclasses.replace(fitted, guard=repairing_predictor, details=details)


def fit_arm(plan: Plan, job: Job, trials: Trials, generators: GeneratorStore, runtime: Runtime) -> FittedArm:
    def fit_candidate(arm: Arm, trials: Trials, runtime: Runtime) -> FittedArm:
        used_generators: list[tuple[Synthesizer, Trials]] = []

        def synthesize_trials(training: Trials) -> Trials:
            source = plan.load_source_trials(job, "own") if synthetic["source"] == "own" else training
            synthesizer = generators.load_or_fit(get_generator_spec(arm, plan.values), source, job.seed, runtime.alone)
            used_generators.append((synthesizer, source))
            generated = synthesizer.sample_trials(count_per_class(synthetic, training))
            return dataclasses.replace(generated, subject=source.subject[:1].repeat(len(generated)))

        synthetic = arm.synthetic or {}
        on_features = synthetic.get("space") == "features"
        supplement = Supplement(synthetic["use"], synthesize_trials, on_features) if synthetic else None
        pretrain = plan.load_source_trials(job, arm.pretrain) if arm.pretrain else None
        pretrain = repair_calibration(pretrain)[0] if pretrain is not None and arm.guard else pretrain
        recipe, choice = plan.choices.resolve_recipe(arm, plan.build_recipe(arm), trials, runtime.alone)
        predictor = fit_predictor(
            recipe, trials, seed=job.seed, runtime=runtime, pretrain=pretrain, supplement=supplement
        )
        details = {"auto": predictor.details} if arm.is_auto else predictor.details
        details = {**details, "choice": choice.details} if choice else details
        return FittedArm(arm, recipe, predictor, details, used_generators[0] if used_generators else None)

    arm = plan.arms[job.arm]
    if not arm.search:
        return fit_candidate(arm, trials, runtime)
    arm, record = search_hyperparameters(
        arm, trials, lambda *args: fit_candidate(*args).predictor, seed=job.seed, runtime=runtime
    )
    fitted = fit_candidate(arm, trials, runtime)
    return dataclasses.replace(fitted, details={**fitted.details, "search": record})


EXAMPLE_BATCH = 16
SAMPLES_PER_CLASS = 50
IMPORTANCE_DRAWS = 32
CURVE_POINTS = 100


def build_example(fitted: FittedArm, trials: Trials, seed: int) -> Example:
    """Return the first of `EXAMPLE_BATCH` training trials that the arm's augmentation changes."""
    prepared = prepare_recipe(fitted.recipe, trials)
    features = to_feature_trials(trials, prepared).select(np.linspace(0, len(trials) - 1, EXAMPLE_BATCH).astype(int))
    y_soft = np.eye(len(trials.class_names), dtype=np.float32)[features.y]
    after = np.asarray(_apply_policy(prepared.policy, np.uint32(seed), features.x, y_soft))
    changed = (row for row in range(EXAMPLE_BATCH) if not np.array_equal(features.x[row], after[row]))
    row = next(changed, 0)
    metadata = features.sfreq, list(features.ch_names), prepared.policy.sfreq
    magnitudes = measure_strength(features.x, after, prepared.policy.views.step)
    return Example(fitted.arm.name, features.x[row], after[row], *metadata, *magnitudes)


@compile_unoptimized
def _apply_policy(policy: Any, seed: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return policy(jax.random.key(seed), x, y)[0]


def evaluate_generator(fitted: FittedArm, held_out: Trials, paradigm_options: Mapping[str, Any]) -> State | None:
    """Evaluate the arm's generator against `held_out`, if it has one. The metrics affect no selection."""
    from eegjax.evaluation.judge import judge

    if fitted.generator is None or fitted.arm.synthetic is None:
        return None
    synthesizer, real = fitted.generator
    synthetic = synthesizer.sample_trials(SAMPLES_PER_CLASS)
    n_freqs = getattr(synthesizer.generator.method, "n_freqs", 1)
    sets = [real.x, synthetic.x, held_out.x]
    on_features = fitted.arm.synthetic["space"] == "features"
    if on_features and isinstance(fitted.predictor, Network | ClassicalPredictor | EstimatorPredictor):
        sets[2] = fitted.predictor.pipeline(held_out.x, held_out.subject)
        if power := dict(fitted.predictor.pipeline.steps).get("power"):
            # `judge` expects time-frequency power as non-negative magnitudes.
            sets = [np.exp(x / 2) for x in sets] if real.x.min() < 0 else sets
            n_freqs = len(power["bands"]) if len(power["bands"]) > 1 else real.x.shape[1]
    options = {"sfreq": real.sfreq, "ch_names": real.ch_names, "n_freqs": n_freqs, **paradigm_options}
    quality = judge(sets[0], real.labels, sets[1], synthetic.labels, sets[2], held_out.labels, **options)
    return quality.to_state() | {"design": synthesizer.generator.design}


def compute_importance(fitted: FittedArm, held_out: Trials, paradigm_options: Mapping[str, Any]) -> State:
    """Compute permutation importance on one subject's test trials. It is reported, and affects no selection."""
    if len(np.unique(held_out.y)) < 2:
        return {}
    try:
        importance = compute_permutation_importance(
            # Bypass artifact repair, which would treat a permuted segment as an artifact and undo it.
            lambda x: fitted.predictor.predict_proba(x, held_out.subject[:1].repeat(len(x))),
            held_out,
            paradigm=paradigm_options["paradigm"] or ("ssvep" if paradigm_options["frequencies"] else None),
            draws=max(IMPORTANCE_DRAWS, 2 * len(held_out.class_names)),
        )
    except EstimatorError:  # A failure on permuted trials must not discard the run's score.
        return {}
    return {"reliance": importance.to_state()}


def downsample_curves(curves: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Reduce each curve to at most `CURVE_POINTS` means of consecutive steps."""
    bins = {name: np.array_split(rows, min(len(rows), CURVE_POINTS)) for name, rows in curves.items()}
    return {name: np.array([part.mean(axis=0) for part in parts], np.float32) for name, parts in bins.items()}
