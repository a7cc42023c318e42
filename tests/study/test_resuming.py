"""Resuming a study: the stored base config, and directories without completed runs."""

import json
import shutil

import numpy as np
import pytest

import eegjax
from eegjax import InputError


@pytest.fixture
def config(tmp_path, rhythms):
    np.savez(tmp_path / "x.npz", **rhythms(n_subjects=1))
    config = eegjax.load_config("custom")
    config.data.path, config.model, config.arms, config.num_seeds = str(tmp_path / "x.npz"), "mdwm", ["none"], 1
    config.explain, config.faults.enabled, config.reference.enabled = [], False, False
    return config


def test_stored_base_config_separates_defaults_from_overrides(tmp_path, config, study, monkeypatch):
    warnings = []
    monkeypatch.setattr("eegjax.study.run.logger.warning", lambda template, *args: warnings.append(template % args))
    default_fmin, config.data.fmin = config.data.fmin, 2.0
    study(config, tmp_path / "run")
    assert json.loads((tmp_path / "run/config.json").read_text())["base_config"] == "custom"
    config.data.fmin = default_fmin
    for _ in range(2):  # A dict does not name its base config, so config.json must retain the name.
        assert study(config.to_dict(), tmp_path / "run").config["config"]["data"]["fmin"] == 2.0
    assert any("resumes with its stored settings" in warning for warning in warnings)
    config.data.fmin = 3.0
    with pytest.raises(InputError, match=r"data\.fmin was 2\.0 and is now 3\.0"):
        study(config.to_dict(), tmp_path / "run")


def test_study_without_base_config_rejects_any_change(tmp_path, config, study):
    default_fmin, config.data.fmin = config.data.fmin, 2.0
    assert study(config.to_dict(), tmp_path / "run").config["base_config"] is None
    config.data.fmin = default_fmin
    with pytest.raises(InputError, match=r"data\.fmin was 2\.0 and is now 1\.0"):
        study(config.to_dict(), tmp_path / "run")


def test_conflicting_study_without_completed_runs_is_replaced(tmp_path, config, study):
    study(config, tmp_path / "run")
    shutil.rmtree(tmp_path / "run/runs")
    (stale_file := tmp_path / "run/models/stale").touch()
    config.seed = 1
    assert [run.seed for run in study(config, tmp_path / "run").runs] == [1]
    assert not stale_file.exists()
