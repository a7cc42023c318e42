"""The SSVEP decoders on a real 12-target speller, beside MetaBCI's.

    python -m benchmarks.spellers --peer-python PATH

Each subject calibrates on block 1 and is tested on the other four, and then vice versa. Trials last 0.75 s.
"""

import argparse
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from benchmarks import timing
from benchmarks.short_tasks import SPELLER_HZ
from eegjax import augment
from eegjax.classical.speller import TDCA, EnsembleTRCA, FilterBankCCA
from eegjax.core.specs import Spec

SFREQ, N_TIMES = 256.0, 192
DECODERS = {"FBCCA": FilterBankCCA, "eTRCA": EnsembleTRCA, "TDCA": TDCA}
AUGMENTED = {
    "SAME + eTRCA": "same",
    "msSAME + eTRCA": "ms_same",
    "msSAME, phases given": {"name": "ms_same", "phases": {label: label // 3 * np.pi / 2 for label in range(12)}},
    "Shifts + eTRCA": "phase_locked_shift",
}


def predict_with_decoders(x: np.ndarray, y: np.ndarray, train: np.ndarray) -> dict[str, np.ndarray]:
    """Predict the trials outside `train` with each decoder. `x` is (subjects, trials, channels, times)."""
    predictions: dict[str, list[np.ndarray]] = {}
    for name, decoder_class in DECODERS.items():
        method = decoder_class(SFREQ, SPELLER_HZ)
        prepared = [method.prepare_trials(trials) for trials in x]
        summaries = [] if decoder_class is FilterBankCCA else list(map(method.compute_subject_statistics, prepared, y))
        for index, (trials, labels, is_train) in enumerate(zip(prepared, y, train, strict=True)):
            calibration = trials[is_train], labels[is_train]
            states = {name: method.fit(*calibration)}
            if sources := summaries[:index] + summaries[index + 1 :]:
                states[f"{name}, with the others"] = method.fit(*calibration, method.fit_prior(sources))
            for label, state in states.items():
                predictions.setdefault(label, []).append(method.compute_scores(state, trials[~is_train]).argmax(axis=1))
    return {name: np.concatenate(parts) for name, parts in predictions.items()}


def predict_with_augmentation(spec: Spec, copies: int, x: np.ndarray, y: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Predict with ensemble TRCA, trained on the trials and `copies` augmented copies of each."""
    method, names, predictions = EnsembleTRCA(SFREQ, SPELLER_HZ), list(map(str, range(len(SPELLER_HZ)))), []
    policy = augment.build(
        spec, sfreq=SFREQ, shape=x.shape[2:], class_names=names, frequencies=dict(enumerate(SPELLER_HZ))
    )
    for trials, labels, is_train in zip(x, y, train, strict=True):
        soft = np.eye(len(names))[labels[is_train]]
        augmented, soft = augment.append_copies(jax.random.key(0), policy, trials[is_train], soft, copies)
        state = method.fit(method.prepare_trials(augmented), soft.argmax(axis=1))
        predictions.append(method.compute_scores(state, method.prepare_trials(trials[~is_train])).argmax(axis=1))
    return np.concatenate(predictions)


def run_peer_decoders(
    python: str, x: np.ndarray, y: np.ndarray, train: np.ndarray, *names: str
) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as directory:
        source, target = Path(directory, "splits.npz"), Path(directory, "predictions.npz")
        np.savez(source, x=x, y=y, train=train, sfreq=SFREQ, stimuli=SPELLER_HZ, latency=TDCA.latency)
        timing.run_peer(python, Path(__file__).with_name("speller_peer.py"), source, target, *names)
        with np.load(target) as predictions:
            return dict(predictions)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", help="a Python that has MetaBCI")
    parser.add_argument("--data", default=os.environ.get("EEGJAX_TEST_DATA", "."), help="the parent of ssvep_jfpm")
    parser.add_argument("--copies", type=int, default=1, help="augmented copies of each trial")
    args = parser.parse_args(argv)
    subjects = [dict(np.load(file)) for file in sorted(Path(args.data, "ssvep_jfpm").glob("*.npz"))]
    if not subjects:
        parser.error(f"--data must be a directory that contains ssvep_jfpm/*.npz; got {args.data}.")
    x, y, block = (np.stack([subject[item] for subject in subjects]) for item in ("x", "y", "session"))
    x, rows = x[..., :N_TIMES], []
    for blocks, train in (("1", block == 1), ("4", block != 1)):
        theirs = run_peer_decoders(args.peer_python, x, y, train) if args.peer_python else {}
        augmented = {
            name: predict_with_augmentation(spec, args.copies, x, y, train) for name, spec in AUGMENTED.items()
        }
        for name, ours in (predict_with_decoders(x, y, train) | augmented).items():
            matches = [
                ours == y[~train],
                *([theirs[name] == y[~train], theirs[name] == ours] if name in theirs else []),
            ]
            rows.append([name, blocks, *(f"{match.mean():.3f}" for match in matches), *[""] * (3 - len(matches))])
    print(timing.format_table(["Decoder", "Blocks", "Ours", "MetaBCI", "Same prediction"], rows))


if __name__ == "__main__":
    main()
