"""MOABB's data sets and evaluations. MOABB needs an older MNE, so `make test-moabb` runs these separately."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

from eegjax import EEGClassifier, InputError, data

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("moabb"), reason="needs MOABB: run make test-moabb")
FAST_PARAMS = {"sfreq": 64.0, "steps": 40, "batch_size": 16}


def test_moabb_trials_match_paradigm_output(monkeypatch, tmp_path):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    from moabb.datasets.fake import FakeDataset
    from moabb.paradigms import LeftRightImagery

    fake = {
        "event_list": ["left_hand", "right_hand", "feet"],
        "n_subjects": 2,
        "n_runs": 1,
        "n_events": 6,
        "duration": 30,
        "seed": 1,
    }
    source = data.open_source(
        dataset="moabb:FakeDataset", dataset_options={"dataset": fake, "paradigm": "LeftRightImagery", "fmax": 30}
    )
    trials = source.load("2")
    x, labels, metadata = LeftRightImagery(fmax=30).get_data(FakeDataset(**fake), [2])
    np.testing.assert_allclose(trials.x, x, rtol=1e-5)
    assert (trials.labels.tolist(), trials.session.tolist()) == (list(labels), metadata["session"].tolist())
    assert len(data.read(dataset="moabb:FakeDataset", dataset_options={"dataset": fake}, subjects=1).class_names) == 3
    with pytest.raises(InputError, match="Did you mean 'BNCI2014_001'"):
        data.open_source(dataset="moabb:BNCI2014_01")
    with pytest.raises(InputError, match="is not valid for"):
        data.open_source(dataset="moabb:FakeDataset", dataset_options="paradigm=P300")


def test_moabb_resting_state_uses_requested_directory(monkeypatch, tmp_path):
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    from moabb.datasets.download import get_dataset_path
    from moabb.datasets.fake import FakeDataset

    (tmp_path / ".mne").mkdir(exist_ok=True)
    (tmp_path / ".mne/mne-python.json").write_text('{"MNE_DATASETS_BNCI_PATH": "/elsewhere"}')
    directories, generate = [], FakeDataset._get_single_subject_data

    def record_dataset_path(self, subject):
        directories.append(get_dataset_path("BNCI", None))
        return generate(self, subject)

    monkeypatch.setattr(FakeDataset, "_get_single_subject_data", record_dataset_path)
    fake = {"paradigm": "rstate", "event_list": ["open", "closed"], "n_runs": 1, "n_events": 4, "duration": 30}
    trials = data.read(tmp_path, dataset="moabb:FakeDataset", dataset_options={"dataset": fake}, subjects=1)
    assert (trials.class_names, round(trials.duration), set(directories)) == (("closed", "open"), 3, {tmp_path})


def test_documented_windows_match_moabb():
    from moabb import datasets

    page = (Path(__file__).parents[1] / "docs" / "datasets.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| `\w+` \| `(\w+)` \| .+? s \| ([\d.]+) to ([\d.]+) s", page)
    assert len(rows) == 5
    for name, *window in rows:
        cue = {"BNCI2014_001": 2, "BNCI2014_004": 3}.get(name, 0)  # Their intervals are relative to the trial start.
        assert [end - cue for end in getattr(datasets, name)().interval] == list(map(float, window))


def test_classifier_runs_in_moabb_evaluation(tmp_path, monkeypatch):
    for variable in ("MNE_DATA", "MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=1, n_sessions=2, n_runs=1, n_events=12, duration=60)
    paradigm = LeftRightImagery(resample=64, fmax=30, tmax=1)
    evaluation = CrossSessionEvaluation(paradigm, [dataset], overwrite=True, hdf5_path=str(tmp_path))
    scores = evaluation.process({"eegjax": make_pipeline(EEGClassifier(**FAST_PARAMS))})["score"]
    assert len(scores) == 2
    assert scores.between(0, 1).all()
