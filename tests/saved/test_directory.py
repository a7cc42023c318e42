"""Saving replaces only a model of the same kind, and loading rejects an incomplete directory."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import eegjax
from eegjax import InputError
from eegjax.core.atomic import write_atomically

STORED = Path(__file__).parents[1] / "stored"
POPULATION = min(STORED.glob("8fbad23/models/*/population"))  # This release stored no digest.


@pytest.fixture(scope="module")
def models(rhythms):
    x, y = (rhythms(1, 1)[key] for key in "xy")
    return {
        "decoder": eegjax.EEGClassifier("tangent_space", sfreq=64.0).fit(x, y),
        "generator": eegjax.EEGSynthesizer("cross_spectrum", sfreq=64.0).fit(x, y),
        "population": eegjax.load(POPULATION),
    }


def read_files(directory):
    return {file.name: file.read_bytes() for file in directory.iterdir()}


@pytest.mark.parametrize("existing", ["decoder", "generator", "population"])
def test_save_replaces_only_same_model_kind(tmp_path, models, existing):
    models[existing].save(tmp_path / "m")
    before = read_files(tmp_path / "m")
    for kind in models.keys() - {existing}:
        with pytest.raises(InputError, match=f"holds a {existing}, which saving a {kind}"):
            models[kind].save(tmp_path / "m")
    assert read_files(tmp_path / "m") == before
    models[existing].save(tmp_path / "m")


@pytest.mark.parametrize("header", ['{"layers": 3}', '{"format_version": 1}', '{"format_version": 99}', "[", None])
def test_save_preserves_foreign_files(tmp_path, models, header):
    np.savez(tmp_path / "arrays.npz", weights=np.ones(3))
    if header:
        (tmp_path / "model.json").write_text(header)
    before = read_files(tmp_path)
    for model in models.values():
        with pytest.raises(InputError, match="Choose a new directory"):
            model.save(tmp_path)
    assert read_files(tmp_path) == before


def test_save_completes_interrupted_bucket_write(tmp_path, models):
    models["decoder"].save(tmp_path / "m")
    (tmp_path / "m/model.json").unlink()
    models["decoder"].save(tmp_path / "m")
    assert eegjax.load(tmp_path / "m").classes_.tolist() == ["left", "right"]


@pytest.mark.parametrize("renames", [1, 2, 3])
def test_save_cleans_up_interrupted_save_without_data_loss(tmp_path, models, renames):
    models["decoder"].save(tmp_path / "first")
    before = read_files(tmp_path / "first")
    script = f"""
import os, sys, pathlib, eegjax.core.serialization
rename, countdown = os.replace, iter(range({renames}, 0, -1))
os.replace = lambda *paths: os._exit(9) if next(countdown) == 1 else rename(*paths)
eegjax.core.serialization.save_state(pathlib.Path(sys.argv[1]), {{}}, "model")
"""
    environment = os.environ | {"PYTHONPATH": str(Path(eegjax.__file__).parents[1])}
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "first"], env=environment).returncode == 9
    assert list(tmp_path.glob(".partial-*"))
    models["decoder"].save(tmp_path / "second")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first", "second"]
    assert read_files(tmp_path / "first") == before


def test_cleanup_preserves_save_in_progress(tmp_path, models):
    for name in ("0123abcd-m", "0123abcd-recent", "0123abcd-old"):  # The naming scheme of early releases.
        (tmp_path / f".partial-{name}").mkdir()
    os.utime(tmp_path / ".partial-0123abcd-old", (0, 0))
    with write_atomically(tmp_path / "busy") as scratch:
        scratch.mkdir()
        models["decoder"].save(tmp_path / "m")
    assert sorted(path.name for path in tmp_path.iterdir()) == [".partial-0123abcd-recent", "busy", "m"]


@pytest.mark.parametrize("kind", ["decoder", "generator", "population"])
def test_load_names_invalid_field(tmp_path, models, kind):
    models[kind].save(tmp_path)
    header = json.loads((tmp_path / "model.json").read_text())
    required = ("channels", "sfreq", "source_sfreq", "n_times", "tmin", "band", "amplitude", "classes", "simulated")
    invalid = [(key, value) for key in required for value in (None, "text", [], float("nan"))]
    invalid += [("n_times", 0), ("sfreq", -1), ("band", [1]), ("notch", "x"), ("channels", [None]), ("positions", 3)]
    invalid += [("reading", None)] + [("classes", [*header["classes"], "more"])] * (kind != "population")
    for key, value in invalid:
        (tmp_path / "model.json").write_text(json.dumps(header | {key: value}))
        with pytest.raises(InputError, match=f"corrupt.*{key}"):
            eegjax.load(tmp_path)


def test_load_rejects_arrays_of_different_decoder(tmp_path, models, rhythms):
    other = rhythms(1, 1, seed=1)
    eegjax.EEGClassifier("tangent_space", sfreq=64.0).fit(other["x"], other["y"]).save(tmp_path / "other")
    models["decoder"].save(tmp_path / "own")
    shutil.copy(tmp_path / "other/arrays.npz", tmp_path / "own")
    with pytest.raises(InputError, match="not saved with this model"):
        eegjax.load(tmp_path / "own")


def test_directory_without_digest_loads_unless_arrays_are_unused(tmp_path):
    old = shutil.copytree(POPULATION, tmp_path / "old")
    assert "digest" not in (old / "model.json").read_text()
    eegjax.load(old)
    np.savez(old / "arrays.npz", **np.load(POPULATION / "arrays.npz"), a9999=np.ones(1))
    with pytest.raises(InputError, match="not saved with this model"):
        eegjax.load(old)
