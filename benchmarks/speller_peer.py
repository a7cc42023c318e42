"""MetaBCI's SSVEP decoders, for `benchmarks.spellers`. It runs in the peer's Python, since MetaBCI is under the GPL.

    python speller_peer.py SPLITS.npz PREDICTIONS.npz [DECODER ...]

The input holds `x` (subjects, trials, channels, times), `y` and `train` (subjects, trials), `sfreq`, `stimuli` and
`latency`. The output holds each decoder's predictions for the trials outside `train`.
"""

import importlib.util
import json
import sys
from unittest.mock import MagicMock

import numpy as np

# MetaBCI imports its data loaders and other decoders along with these. Their dependencies may be absent.
UNUSED = ("mat73", "py7zr", "mne_bids", "autograd", "autograd.numpy", "pymanopt", "pymanopt.manifolds")
UNUSED += ("pymanopt.optimizers", "pymanopt.solvers")
N_BANDS, N_HARMONICS, N_DELAYS, N_COPIES = 5, 5, 5, 3


def predict_split(
    x: np.ndarray, y: np.ndarray, train: np.ndarray, sfreq: int, stimuli: np.ndarray, latency: float, *names: str
) -> dict[str, np.ndarray]:
    from metabci.brainda.algorithms import decomposition
    from metabci.brainda.algorithms.transfer_learning import SAME

    starts = 8 * np.arange(1, N_BANDS + 1)
    bank = decomposition.generate_filterbank(
        [(start, 90) for start in starts], [(start - 2, 95) for start in starts], sfreq, order=4, rp=0.5
    )
    options = {"filterweights": np.arange(1.0, N_BANDS + 1) ** -1.25 + 0.25}
    x = x[..., round(latency * sfreq) :].astype(float)
    n_times, train_x, labels, test = x.shape[-1], x[train], y[train], x[~train]
    sines = decomposition.generate_cca_references(stimuli, sfreq, 1 + n_times / sfreq, n_harmonics=N_HARMONICS)
    sines = sines[..., :n_times]
    same = SAME(fs=sfreq, flist=stimuli, Nh=N_HARMONICS, n_Aug=N_COPIES).fit(train_x, labels)
    extra, extra_labels = same.augment()
    all_x, all_labels = np.concatenate([train_x, extra]), np.concatenate([labels, extra_labels])
    tdca = decomposition.FBTDCA(bank, N_DELAYS, n_components=8, **options)
    decoders = {
        "FBCCA": lambda: decomposition.FBSCCA(bank, **options).fit(train_x, labels, Yf=sines),
        "SAME + eTRCA": lambda: decomposition.FBTRCA(bank, **options).fit(all_x, all_labels),
    }
    if np.bincount(labels).min() > 1:  # These need repeated trials.
        decoders["TDCA"] = lambda: tdca.fit(train_x, labels, Yf=sines[..., :-N_DELAYS])
        decoders["eTRCA"] = lambda: decomposition.FBTRCA(bank, **options).fit(train_x, labels)
    return {name: decoders[name]().predict(test) for name in names or decoders}


def main(source: str, target: str, *decoder_names: str) -> None:
    absent = [name for name in UNUSED if not importlib.util.find_spec(name.partition(".")[0])]
    sys.modules.update({name: MagicMock() for name in absent})
    np.random.seed(0)
    data = np.load(source)
    settings = int(data["sfreq"]), data["stimuli"], float(data["latency"]), *decoder_names
    results = [predict_split(*split, *settings) for split in zip(data["x"], data["y"], data["train"], strict=True)]
    np.savez(target, **{name: np.concatenate([result[name] for result in results]) for name in results[0]})
    print(json.dumps(list(results[0])))


if __name__ == "__main__":
    main(*sys.argv[1:])
