"""The scorecard's verdict rule, and the consistency of its claims with the presets."""

import pytest

import eegjax
from benchmarks.claims import CLAIMS, DATA_DIRECTORIES, Claim, evaluate_claim
from eegjax.evaluation.statistics import Estimate
from eegjax.study.arms import parse_arms
from eegjax.study.config import list_shipped_configs, resolve_config


@pytest.mark.parametrize(
    ("published", "low", "high", "expected"),
    [
        ((0.6, 0.7), 0.01, 0.03, "holds"),
        ((0.6, 0.7), -0.02, 0.09, "does not hold here"),
        ((0.6, 0.7), -0.02, 0.11, "cannot tell"),
        (None, -0.02, 0.01, "cannot tell"),
        (None, -0.02, -0.01, "does not hold here"),
    ],
)
def test_claim_verdict_follows_gain_interval(published, low, high, expected):
    gain = Estimate(value=(low + high) / 2, low=low, high=high, p_value=0.5)
    assert evaluate_claim(Claim("", "a", "b", published), gain) == expected


@pytest.mark.parametrize("name", DATA_DIRECTORIES)
def test_preset_defines_arms_used_by_claims(name):
    arms = {arm.name for arm in parse_arms(resolve_config(eegjax.load_config(name)))}
    assert arms > {"none"} and arms >= {arm for claim in CLAIMS.get(name, []) for arm in (claim.arm, claim.baseline)}


def test_scorecard_covers_all_presets():
    assert {name for name in list_shipped_configs() if name.startswith("presets/")} <= set(DATA_DIRECTORIES)
