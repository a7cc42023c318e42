"""Describe JAX's devices, and detect an accelerator that JAX does not use. Only local files are read."""

import contextlib
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

ROOT = Path("/")
_GOOGLE_VENDOR_ID = "0x1ae0"
_TPU_DEVICE_IDS = ("0x0027", "0x0056", "0x005e", "0x0062", "0x0063", "0x006f", "0x0076")
"""PCI device IDs. Google's virtual disks and network cards have the same vendor ID."""


def get_device_kind(devices: Sequence[Any] = ()) -> str:
    """Return the kinds of `devices` (default: this host's), such as `cpu`, `TPU v4` or `NVIDIA H100`."""
    return ", ".join(dict.fromkeys(device.device_kind for device in devices or jax.local_devices()))


def describe_devices() -> str:
    counts = Counter(device.device_kind for device in jax.local_devices())
    host = f" (host {jax.process_index()} of {jax.process_count()})" if jax.process_count() > 1 else ""
    return f"Devices: {', '.join(f'{count} x {kind}' for kind, count in counts.items())}{host}."


def detect_unused_accelerator() -> str | None:
    """Return a warning if the machine has an accelerator but JAX fell back to the CPU, and otherwise None."""
    platforms = jax.config.values["jax_platforms"] or os.environ.get("JAX_PLATFORM_NAME") or ""
    if jax.default_backend() != "cpu" or platforms.startswith("cpu"):
        return None
    if _has_tpu():
        accelerator, remedy = "a TPU", 'Run pip install "jax[tpu]", and end other programs that hold the TPU.'
    elif _has_nvidia_gpu() and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1"):
        accelerator = "an NVIDIA GPU"
        remedy = 'Run pip install "jax[cuda13]", or "jax[cuda12]" for an older card or driver.'
    else:
        return None
    return f"This machine has {accelerator}, but JAX runs on the CPU. {remedy} To use the CPU, set JAX_PLATFORMS=cpu."


def warn_of_unused_accelerator() -> None:
    if message := detect_unused_accelerator():
        warnings.warn(message, stacklevel=1)


def _has_tpu() -> bool:
    for pci_device in ROOT.glob("sys/bus/pci/devices/*"):
        with contextlib.suppress(OSError):
            vendor_id, device_id = ((pci_device / name).read_text().strip() for name in ("vendor", "device"))
            if vendor_id == _GOOGLE_VENDOR_ID and device_id in _TPU_DEVICE_IDS:
                return True
    return False


def _has_nvidia_gpu() -> bool:
    # Under WSL, the driver's library is the only evidence of a GPU.
    return any(ROOT.glob("dev/nvidia[0-9]*")) or (ROOT / "usr/lib/wsl/lib/libcuda.so.1").exists()
