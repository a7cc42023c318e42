"""toeplitzlda's scores for the test trials in an .npz, with its authors' features. It runs in the peer's Python."""

import json
import sys

import numpy as np
from scipy.signal import butter, sosfiltfilt
from toeplitzlda.classification import ToeplitzLDA


def extract_features(x: np.ndarray, sfreq: float) -> np.ndarray:
    """Filter to 0.5-16 Hz, decimate to about 50 Hz, crop to 0.05-0.7 s, and flatten in time-major order."""
    x = sosfiltfilt(butter(2, (0.5, 16), "band", fs=sfreq, output="sos"), x)
    return x[..., round(0.05 * sfreq) : round(0.7 * sfreq) : round(sfreq / 50)].swapaxes(1, 2).reshape(len(x), -1)


if __name__ == "__main__":
    data = np.load(sys.argv[1])
    train, test = (extract_features(data[name], float(data["sfreq"])) for name in ("x", "test"))
    decoder = ToeplitzLDA(n_channels=data["x"].shape[1])
    decoder.fit(train, data["y"])
    # Its decision_function needs a method that scikit-learn has removed.
    print(json.dumps((test @ (decoder.coef_[1] - decoder.coef_[0])).tolist()))
