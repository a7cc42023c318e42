"""The peers on the tasks with a short calibration: pyRiemann here, MetaBCI and toeplitzlda in the peer's Python."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import butter, sosfiltfilt
from sklearn.linear_model import LogisticRegression

from benchmarks import spellers, timing
from benchmarks.short_tasks import ShortTask
from eegjax.data import Trials, concatenate


def compute_covariances(task: ShortTask, trials: Trials, xdawn: XdawnCovariances | None) -> list[np.ndarray]:
    def filter_band(low: float, high: float) -> np.ndarray:
        return sosfiltfilt(butter(2, (low, high), "band", fs=trials.sfreq, output="sos"), trials.x)

    if xdawn is not None:
        return [xdawn.transform(trials.x[..., ::2].astype(float))]
    if task.frequencies:
        bands = [np.concatenate([filter_band(f - 0.5, f + 0.5) for f in task.frequencies.values()], axis=1)]
    else:
        edges = [(low, low + 4) for low in range(6, 26, 4)] if trials.x.shape[1] <= 8 else [(8, 30)]
        bands = [filter_band(*pair)[..., round(0.5 * trials.sfreq) : round(3.5 * trials.sfreq)] for pair in edges]
    return [Covariances("oas").transform(x) for x in bands]


def predict_with_pyriemann(task: ShortTask, train: Trials, test: Trials, sources: Sequence[Trials] = ()) -> np.ndarray:
    """Map each subject's covariances to the tangent space at their training mean, and fit one logistic regression."""
    subjects, xdawn = [train, *sources], None
    if task.task.paradigm == "p300":
        all_trials = concatenate(subjects)
        xdawn = XdawnCovariances(4, estimator="oas", xdawn_estimator="oas")
        xdawn.fit(all_trials.x[..., ::2].astype(float), all_trials.y)
    blocks = [compute_covariances(task, subject, xdawn) for subject in subjects]
    spaces = [[TangentSpace().fit(block) for block in subject] for subject in blocks]

    def extract_features(space: list[TangentSpace], subject: list[np.ndarray]) -> np.ndarray:
        return np.hstack([tangent_space.transform(block) for tangent_space, block in zip(space, subject, strict=True)])

    head = LogisticRegression(class_weight="balanced", max_iter=1000)
    labels = np.concatenate([subject.y for subject in subjects])
    head.fit(np.vstack(list(map(extract_features, spaces, blocks))), labels)
    return head.predict_proba(extract_features(spaces[0], compute_covariances(task, test, xdawn)))


def predict_with_paradigm_peer(python: str, task: ShortTask, train: Trials, test: Trials) -> np.ndarray | None:
    """Run MetaBCI's eTRCA (with SAME at one trial per class) or toeplitzlda. Return None for other paradigms."""
    if task.standard_decoder == "etrca":
        both, name = concatenate([train, test]), "eTRCA" if np.bincount(train.y).min() > 1 else "SAME + eTRCA"
        is_train = np.arange(len(both)) < len(train)
        predictions = spellers.run_peer_decoders(python, both.x[None], both.y[None], is_train[None], name)
        return np.eye(len(train.class_names))[predictions[name]]
    if task.standard_decoder != "toeplitz_lda":
        return None
    with tempfile.TemporaryDirectory() as directory:
        np.savez(source := Path(directory, "split.npz"), x=train.x, y=train.y, test=test.x, sfreq=train.sfreq)
        scores = np.array(timing.run_peer(python, Path(__file__).with_name("toeplitz_peer.py"), source))
    return np.column_stack([-scores, scores])
