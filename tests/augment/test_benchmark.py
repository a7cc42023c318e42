import numpy as np
from numpy.testing import assert_allclose

from benchmarks import augmentations


def test_benchmark_runs_without_braindecode(capsys):
    augmentations.main(["--trials", "2", "--rounds", "1", "--only", "window 64"])
    row = capsys.readouterr().out.splitlines()[-1]
    assert "amplitude_perturbation, window 64" in row and "SciPy" in row


def test_scipy_baseline_is_identity_at_zero_sigma():
    x = np.random.default_rng(0).standard_normal((2, 300), dtype=np.float32)
    assert_allclose(augmentations.perturb_with_scipy(x, 64, np.random.default_rng(0), sigma=0.0), x, atol=1e-5)
