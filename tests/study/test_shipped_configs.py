"""Smoke tests of the shipped configs at a minimal size."""

import numpy as np
import pytest

import eegjax
from eegjax import cli
from eegjax.study.arms import parse_arms
from eegjax.study.config import list_shipped_configs, resolve_config

# These runs take two steps, so compiler optimization would dominate their run time.
FAST_COMPILE_FLAG = "--xla_backend_optimization_level=0"
MINIMAL_FLAGS = ["--config.num_seeds=1", "--config.train.steps=2", "--config.train.batch_size=8"]
MINIMAL_FLAGS += ["--config.paper_figures=False", "--config.faults.enabled=False"]
NAMES = [name for name in list_shipped_configs() if name.startswith("papers/")] + [
    "generators",
    "worth",
    "auto",
    "search",
]
# Its other arms run in csp_mu_sigma_gan, and differ only by their preprocessing.
ARM_SUBSETS = {"papers/csp_power": ["none", "mlp+gan", "cnn"]}
SIZE_FLAGS = {
    "auto": ["--config.arms.auto.model.budget=5"],
    "search": ["--config.arms.none.search.trials=1", "--config.arms.augmented.search.trials=1"],
}


@pytest.mark.parametrize("name", NAMES)
def test_every_arm_runs_with_overridden_data_path(tmp_path, launch, csv_rows, name):
    trials = eegjax.simulate(n_subjects=2, n_trials=16, n_channels=3, duration=2.0, sfreq=125.0)
    eegjax.data.write(tmp_path / "x.npz", trials, synthetic=False)
    flags = [f"--config.data.path={tmp_path / 'x.npz'}", "--config.generator_steps=1", *MINIMAL_FLAGS]
    arms = ARM_SUBSETS.get(name) or [arm.name for arm in parse_arms(resolve_config(eegjax.load_config(name)))]
    flags += [f"--config.arms={','.join(arms)}"] * (name in ARM_SUBSETS)
    process = launch(name, tmp_path / "run", *flags, *SIZE_FLAGS.get(name, []), xla_flags=FAST_COMPILE_FLAG)
    output = process.communicate()[0]
    assert process.returncode == 0, output
    assert [row["arm"] for row in csv_rows(tmp_path / "run/results.csv")] == np.repeat(arms, 2).tolist()


@pytest.mark.parametrize(
    ("directory", "flags", "n_train", "n_test"),
    [
        ("bci_iv_2b", {"sfreq": 250, "subjects": 4}, 360, 240),
        ("eegmmidb", {"tmax": 4, "runs": "4,8,12", "events": "T1=left,T2=right", "subjects": 7}, 36, 9),
        ("muse_p300", {"tmin": 0, "tmax": 0.8}, 1161, 966),
        ("ssvep_dry", {"sfreq": 500}, 28, 8),
    ],
)
def test_custom_config_runs_on_real_files_with_flags_only(
    tmp_path, real_data, csv_rows, directory, flags, n_train, n_test
):
    data = [f"--config.data.{key}={value}" for key, value in {"path": real_data / directory, **flags}.items()]
    quick = ["--config.model=mdwm", "--config.arms=none", "--config.explain=[]", "--config.reference.enabled=False"]
    assert cli.main(["--config=custom", f"--workdir={tmp_path}", *quick, *data, *MINIMAL_FLAGS]) == 0
    first = csv_rows(tmp_path / "results.csv")[0]
    assert (int(first["n_train"]), int(first["n_test"])) == (n_train, n_test)
