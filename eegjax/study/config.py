"""Study configs: defaults, loading and validation."""

import dataclasses
import json
import runpy
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from eegjax.classical.stimuli import check_frequencies
from eegjax.core.digests import to_canonical_json
from eegjax.core.errors import InputError, make_name_error
from eegjax.core.specs import to_spec_list
from eegjax.core.user_code import is_code, register_code
from eegjax.data import ReadOptions
from eegjax.evaluation.faults import FURTHER, STANDARD
from eegjax.models.base import DTYPES
from eegjax.training.classifier import TrainSettings

SECTIONS = ("data", "protocol", "train", "reference", "calibration", "faults", "devices")
"""Sections with a fixed set of keys. Any other dict in a config holds a component's options."""
DEFAULT_PAUSE = 1.0
AUTO = "auto"
AUTO_READ_OPTIONS = {"fmax": (45.0, None), "max_sfreq": (128.0, 256.0)}
"""The value of "auto" for these keys of `data`: (if an arm names a network, if every arm selects its band)."""
BASE_CONFIG_ATTRIBUTE = "_base_config"
"""The attribute (not a key) in which a loaded `ConfigDict` names the shipped config that it derives from."""
METRICS = ("auto", "accuracy", "balanced_accuracy", "kappa", "f1", "auc")


def get_default_values() -> dict[str, Any]:
    """Return every config key with its default value. docs/configs.md describes the keys."""
    return {
        "title": "Augmentation study",
        "data": {"path": None, **dataclasses.asdict(ReadOptions())},
        "protocol": {"name": "auto", "test_sessions": 1, "test_on": None, "folds": 5, "test_fraction": 0.2},
        "model": "eegnet",
        "preprocess": ["standardize"],
        "train": dataclasses.asdict(TrainSettings()),
        "guard": True,
        "arms": [{"name": "none"}],
        "num_seeds": 3,
        "seed": 0,
        "metric": "auto",
        "reference": {"enabled": True, "paradigm": None, "frequencies": None},
        "generator_steps": None,
        "train_sizes": [],
        "calibration": {"enabled": False, "sizes": [], "rotations": 3, "pause": DEFAULT_PAUSE, "repetitions": 5},
        "faults": {
            "enabled": True,
            "kinds": [],
            "strengths": [1.0],
            "most_trials": 300,
            "most_seeds": 1,
            "headline": False,
        },
        "shuffle_labels": False,
        "explain": ["none"],
        "save_models": True,
        "refit": False,
        "paper_figures": True,
        "tensorboard": True,
        "checkpoint_seconds": 30.0,
        "devices": {
            "mode": "runs",
            "runs_per_device": 0,
            "stack": 0,
            "dtype": "float32",
            "data_megabytes": None,
            "wait_minutes": 60.0,
        },
    }


def default_config() -> ConfigDict:
    """Return a study config with every key at its default value. docs/configs.md describes the keys.

    Returns:
        A new `ConfigDict`. It is locked, so a misspelt key fails.

    Examples:
        >>> import eegjax
        >>> config = eegjax.default_config()
        >>> config.data.path = "recordings"
        >>> config.arms = ["none", "gaussian_noise"]
        >>> config.train.steps
        500
    """
    values = get_default_values()
    sections = {name: ConfigDict(values[name], type_safe=False, convert_dict=False) for name in SECTIONS}
    return ConfigDict(values | sections, type_safe=False, convert_dict=False).lock()


def list_shipped_configs() -> dict[str, Path]:
    """Return the paths of the configs that ship with eegjax, by name."""
    package = Path(__file__).resolve().parents[1]
    directory = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.relative_to(directory).with_suffix("").as_posix(): path for path in sorted(directory.rglob("*.py"))}


def load_config(name: str | Path) -> ConfigDict:
    """Load a study's config from a Python file. The file is executed, so load only trusted files.

    Args:
        name: The path of a file that defines `get_config()`, or the name of a shipped config, such as `quickstart`
            or `papers/amplitude_perturbation`.

    Returns:
        The result of `get_config()`, as a `ConfigDict` for `run_study`.

    Raises:
        InputError: If the config does not exist, or the file raises an error or returns no config.

    Examples:
        >>> import eegjax
        >>> config = eegjax.load_config("quickstart")
        >>> config.num_seeds = 1
    """
    path = Path(name) if Path(name).is_file() else _find_shipped_config(str(name))
    if path.suffix != ".py":
        raise InputError(f"The config {path} must be a Python file that defines get_config().")
    try:
        get_config = runpy.run_path(str(path)).get("get_config")
        config = get_config() if callable(get_config) else None
    except Exception as error:  # The file is user code, so any exception is an input error.
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        location = f", line {lines[-1]}" if lines else ""
        raise InputError(f"The config {path}{location}: {' '.join(str(error).split())}") from error
    if not isinstance(config, ConfigDict | Mapping):
        raise InputError(f"get_config() in {path} must exist and return a ConfigDict; got {type(config).__name__}.")
    config = ConfigDict(config) if isinstance(config, Mapping) else config
    if shipped_name := {file: name for name, file in list_shipped_configs().items()}.get(path.resolve()):
        vars(config)[BASE_CONFIG_ATTRIBUTE] = shipped_name
    return config


def _find_shipped_config(name: str) -> Path:
    shipped = list_shipped_configs()
    requested_name = name.removeprefix("configs/").removesuffix(".py")
    for shipped_name, path in shipped.items():
        if requested_name in (shipped_name, path.stem):
            return path
    raise make_name_error("config (no such file either):", name, shipped)


def resolve_config(config: ConfigDict | Mapping[str, Any]) -> dict[str, Any]:
    """Return `config` as JSON values, with defaults applied and every key validated."""
    values = get_default_values()
    for key, value in to_json_values(config).items():
        if key not in values:
            raise make_name_error("config key", key, values)
        values[key] = merge_section(key, values[key], value) if key in SECTIONS else value
    require_count("num_seeds", values["num_seeds"], 1, 1000)
    require_count("seed", values["seed"], 0, 2**30)
    if values["generator_steps"] is not None:
        require_count("generator_steps", values["generator_steps"], 1)
    require_count("calibration.rotations", values["calibration"]["rotations"], 1, 1000)
    require_count("calibration.repetitions", values["calibration"]["repetitions"], 1, 100)
    require_count("devices.runs_per_device", values["devices"]["runs_per_device"], 0, 256)
    require_count("devices.stack", values["devices"]["stack"], 0, 256)
    for key, value, allowed in (
        ("metric", values["metric"], METRICS),
        ("devices.mode", values["devices"]["mode"], ("runs", "batch")),
        ("devices.dtype", values["devices"]["dtype"], DTYPES),
    ):
        if value not in allowed:
            raise make_name_error(key, value, allowed)
    for key, value in (
        ("checkpoint_seconds", values["checkpoint_seconds"]),
        ("calibration.pause", values["calibration"]["pause"]),
        ("devices.data_megabytes", values["devices"]["data_megabytes"] or 0),
        ("devices.wait_minutes", values["devices"]["wait_minutes"]),
    ):
        if not isinstance(value, int | float) or not value >= 0:
            raise InputError(f"{key} must be a number of at least 0; got {value!r}.")
    _check_artifact_settings(values["faults"])
    try:
        check_frequencies(values["reference"]["frequencies"])
    except InputError as error:
        raise InputError(f"reference.{error}") from None
    return values


def _check_artifact_settings(settings: dict[str, Any]) -> None:
    settings["kinds"], settings["strengths"] = to_spec_list(settings["kinds"]), to_spec_list(settings["strengths"])
    require_count("faults.most_trials", settings["most_trials"], 2)
    require_count("faults.most_seeds", settings["most_seeds"], 1)
    for kind in settings["kinds"]:
        if kind not in STANDARD + FURTHER:
            raise make_name_error("entry in faults.kinds:", kind, STANDARD + FURTHER)
    are_valid = all(type(strength) in (int, float) and 0 < strength <= 100 for strength in settings["strengths"])
    if not settings["strengths"] or not are_valid:
        raise InputError(f"faults.strengths must be numbers above 0 and at most 100; got {settings['strengths']!r}.")


def merge_section(name: str, defaults: Mapping[str, Any], overrides: Any) -> dict[str, Any]:
    """Return `defaults` updated with `overrides`, which must contain no other keys."""
    if not isinstance(overrides, Mapping):
        raise InputError(f"{name} must be a mapping with keys among {', '.join(defaults)}; got {overrides!r}.")
    for key in overrides:
        if key not in defaults:
            raise make_name_error(f"key of {name}:", key, defaults)
    return {**defaults, **overrides}


def require_count(key: str, value: Any, minimum: int, maximum: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not minimum <= value <= maximum:
        limit = f"from {minimum} to {maximum}" if maximum < 2**31 - 1 else f"of at least {minimum}"
        raise InputError(f"{key} must be an integer {limit}; got {value!r}.")
    return value


def to_json_values(node: Any) -> Any:
    """Return a deep copy of `node` made of dicts, lists and JSON scalars. A code object is replaced by its name."""
    if isinstance(node, ConfigDict | Mapping):
        return {str(key): to_json_values(value) for key, value in node.items()}
    if isinstance(node, list | tuple | range):
        return [to_json_values(value) for value in node]
    return register_code(node) if is_code(node) else json.loads(to_canonical_json(node))
