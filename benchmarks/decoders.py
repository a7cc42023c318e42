"""Score decoders with their default settings on the motor imagery task: train on sessions 1-3, test on 4-5.

python -m benchmarks.decoders [--models eegnet atcnet] [--steps 500]
"""

import argparse
from collections.abc import Sequence

import numpy as np

import eegjax
from benchmarks.tasks import TASKS, get_data_options
from benchmarks.timing import format_table
from eegjax import data

TRAINING_SESSIONS = 3


def compute_accuracy(model: str, steps: int, trials: data.Trials) -> float:
    sessions = sorted(set(trials.session), key=data.natural_key)
    is_training = np.isin(trials.session, sessions[:TRAINING_SESSIONS])
    classifier = eegjax.EEGClassifier(model=model, sfreq=trials.sfreq, steps=steps)
    classifier.fit(trials.x[is_training], trials.y[is_training])
    return classifier.score(trials.x[~is_training], trials.y[~is_training])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", nargs="+", default=["shallow_convnet", "eegnet", "atcnet"])
    parser.add_argument("--steps", type=int, default=500)
    args = parser.parse_args(argv)
    source = data.open_source(**get_data_options(TASKS["imagery"]))
    subjects = [source.load(subject) for subject in source.subjects]
    rows = []
    for model in args.models:
        scores = [compute_accuracy(model, args.steps, trials) for trials in subjects]
        rows.append([model, *(f"{score:.2f}" for score in scores), f"{np.mean(scores):.3f}"])
    print(format_table(["Decoder", *source.subjects, "Mean"], rows))


if __name__ == "__main__":
    main()
