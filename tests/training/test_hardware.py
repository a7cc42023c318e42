import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import eegjax
from eegjax import augment, cli, generative, models
from eegjax.cli import check
from eegjax.study import jobs
from eegjax.training import hardware

TPU = {"sys/bus/pci/devices/0/vendor": "0x1ae0\n", "sys/bus/pci/devices/0/device": "0x005e\n"}
NETWORK_CARD = TPU | {"sys/bus/pci/devices/0/device": "0x0042\n"}
GPU = {"dev/nvidia3": ""}


@pytest.fixture
def write_device_files(tmp_path, monkeypatch):
    """Return a function that writes mock device files. JAX runs on the CPU with `jax_platforms` unset."""
    if jax.default_backend() != "cpu":
        pytest.skip("JAX has an accelerator")
    monkeypatch.setattr(hardware, "ROOT", tmp_path / "root")
    for variable in ("JAX_PLATFORM_NAME", "CUDA_VISIBLE_DEVICES"):
        monkeypatch.delenv(variable, raising=False)

    def write_files(files):
        for name, text in files.items():
            (hardware.ROOT / name).parent.mkdir(parents=True, exist_ok=True)
            (hardware.ROOT / name).write_text(text)

    original_platforms = jax.config.values["jax_platforms"]
    jax.config.update("jax_platforms", None)
    yield write_files
    jax.config.update("jax_platforms", original_platforms)


@pytest.mark.parametrize(
    ("files", "remedy"), [(TPU, "jax[tpu]"), (GPU, "jax[cuda12]"), (NETWORK_CARD, None), ({}, None)]
)
def test_unused_accelerator_is_detected(write_device_files, files, remedy):
    write_device_files(files)
    assert remedy in hardware.detect_unused_accelerator() if remedy else hardware.detect_unused_accelerator() is None


def test_fit_warns_of_unused_accelerator_unless_cpu_is_requested(write_device_files, monkeypatch, rhythms):
    write_device_files(GPU)
    arrays = rhythms(1, 1)
    with pytest.warns(UserWarning, match="NVIDIA GPU, but JAX runs on the CPU"):
        eegjax.EEGClassifier({"name": "fcnet", "hidden": []}, sfreq=64.0, steps=1).fit(arrays["x"], arrays["y"])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert hardware.detect_unused_accelerator() is None
    write_device_files(TPU)
    jax.config.update("jax_platforms", "cpu")
    assert hardware.detect_unused_accelerator() is None


def test_study_stores_device_kind_and_reports_change(tmp_path, tiny_config, rhythms, study, monkeypatch):
    config = tiny_config(tmp_path / "x.npz", rhythms(1), arms=["none"], explain=[])
    kind = jax.local_devices()[0].device_kind
    assert study(config, tmp_path / "run").config["device_kind"] == kind
    monkeypatch.setattr(jobs, "get_device_kind", lambda devices: "TPU v9")
    notes = study(config | {"num_seeds": 2}, tmp_path / "run").notes
    assert {json.loads(file.read_text())["device_kind"] for file in tmp_path.rglob("run.json")} == {kind, "TPU v9"}
    assert any("different kinds of device" in note for note in notes)


def test_check_passes_matching_probes_and_lists_failures(monkeypatch, capsys):
    monkeypatch.setattr(check, "SHAPE", (8, len(check.CHANNELS), 64))
    monkeypatch.setattr(check, "NETWORKS", ("filterbank_net",))
    monkeypatch.setattr(check, "TIMED_SECONDS", 0.0)
    selected_names = ("stft", "time_shift", "filterbank_net: prediction", "filterbank_net: training step")
    selected_names += ("filterbank_net: step in a stack of 4",)
    probes = [probe for probe in check.list_probes(tuple(jax.local_devices())) if probe.name in selected_names]
    monkeypatch.setattr(check, "list_probes", lambda devices: probes)
    assert len(probes) == 5
    assert cli.main(["--mode=check"]) == (hardware.detect_unused_accelerator() is not None)
    assert "All results match" in capsys.readouterr().out

    def build_corrupt_probe(name, corrupt):
        def measure_corrupted(devices):
            values, seconds = probes[0].measure(devices)
            return check.Measurement(corrupt(values), seconds)

        return probes[0]._replace(name=name, measure=measure_corrupted, reference=probes[0].measure)

    probes[1:] = [
        build_corrupt_probe("rounded", lambda z: z * 1.001),
        build_corrupt_probe("nan", lambda z: z * np.nan),
        build_corrupt_probe("broken", None),
    ]
    assert cli.main(["--mode=check"]) == 1
    assert "These do not match the CPU: rounded; nan; broken." in capsys.readouterr().out


def test_check_covers_every_device_method():
    rows = {probe.name.partition(":")[0] for probe in check.list_probes(tuple(jax.local_devices()))}
    assert rows >= {*augment.AUGMENTATIONS, *models.MODELS}
    for name in augment.AUGMENTATIONS:
        assert check._build_policy(name).sfreq > 0  # No required option is missing.
    designs = {name: (type(m).__name__, getattr(m, "architecture", "")) for name, m in generative.GENERATORS.items()}
    unchecked = set(designs.values()) - {designs[name] for name in rows & set(designs)}
    assert {kind for kind, _ in unchecked} == {"CrossSpectrum", "ConditionalGaussian"}


def test_manual_documents_valid_determinism_flag_and_cache_limit():
    page = (Path(__file__).parents[2] / "docs" / "devices.md").read_text("utf-8")
    assert "Only process 0 writes" in page
    (flag,) = re.findall(r"XLA_FLAGS=--(\w+)=true", page)
    jax.jit(lambda: 0).lower().compile({flag: True})  # XLA rejects unknown options.
