import numpy as np
import pytest

import eegjax
from eegjax.decoding.auto.base_models import CORRECTED_NAME, STANDARD_NAME, build_population_specs
from eegjax.decoding.transfer import cross_subject_validation as validation
from eegjax.decoding.transfer.population import _is_imbalanced

PRIMARY_NAME, BANDS = "tangent_space+others", [f"{band}+others" for band in ("theta", "alpha", "beta", "gamma")]
MEMBERS = build_population_specs("rhythm", (0.0, 0.0), eegjax.simulate("imagery", n_subjects=1, n_trials=8), steps=1)


def fit_weights(effects, n_subjects, seed=0, noise=None):
    """Fit the unlabelled weights on subjects with these member `effects`, and an SD of `noise` (default 1)."""
    rng, y = np.random.default_rng(seed), np.arange(60) % 2

    def simulate_scores(name):
        margin = effects.get(name, 0.0) * (2 * y - 1) + (noise or {}).get(name, 1.0) * rng.normal(size=len(y))
        return [np.outer(margin, [-0.5, 0.5])] * 2

    names = [CORRECTED_NAME, PRIMARY_NAME, STANDARD_NAME, *BANDS]
    subjects = [
        validation.HeldOutScores(y, {}, {name: simulate_scores(name) for name in names}) for _ in range(n_subjects)
    ]
    members, result = validation._validate_unsupervised(MEMBERS, subjects, "balanced_accuracy")
    return {member.name: member.unlabelled_weight for member in members if member.unlabelled_weight}, result


@pytest.mark.parametrize("seed", range(3))
def test_two_subjects_select_group_and_keep_initial_weights(seed):
    event_locked = fit_weights({PRIMARY_NAME: 1.0, STANDARD_NAME: 0.2}, 2, seed)[0]
    sustained = fit_weights(dict.fromkeys([STANDARD_NAME, *BANDS], 0.5), 2, seed)[0]
    assert event_locked.keys() == {PRIMARY_NAME}
    assert sustained == pytest.approx(dict.fromkeys([STANDARD_NAME, *BANDS], 0.4), abs=0.1)  # Unpenalised: 1.


def test_many_subjects_identify_informative_band():
    weights = fit_weights({"gamma+others": 1.0}, 20)[0]
    assert weights["gamma+others"] > 0.7 * sum(weights.values())


def test_standard_decoder_replaces_noisy_ensemble():
    weights, result = fit_weights({STANDARD_NAME: 1.5}, 2, noise=dict.fromkeys(BANDS, 3.0))
    assert weights == {STANDARD_NAME: 1.0}
    assert result["without_labels"] > 0.85


@pytest.mark.parametrize(("effect", "corrects"), [(1.5, True), (0.5, False)])
def test_imbalance_correction_is_enabled_only_if_beneficial(effect, corrects):
    assert fit_weights({PRIMARY_NAME: 1.0, CORRECTED_NAME: effect}, 4)[1]["corrects_shares"] == corrects


@pytest.mark.parametrize(
    ("counts", "expected"),
    [((16, 6), True), ((6, 2), False), ((240, 160), False), ((20, 20, 2), True), ((1, 0), False)],
)
def test_imbalance_requires_rare_class_and_significance(counts, expected):
    assert _is_imbalanced(np.repeat(np.eye(len(counts)), counts, axis=0)) == expected


@pytest.mark.parametrize(("effects", "joins"), [((1.0, 0.3), False), ((0.3, 1.0), True)])
def test_labelled_weights_include_band_only_if_better(effects, joins):
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    scores = np.stack([np.outer(effect * (2 * y - 1) + rng.normal(size=len(y)), [-0.5, 0.5]) for effect in effects])
    default, band = validation._fit_labelled_weights(np.array([0.8, 0.4]), np.array([False, True]), [(scores, y)])
    assert default > 0
    assert band > default if joins else band == 0
