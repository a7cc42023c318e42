"""Resuming a study in an existing run directory. The config may add seeds and arms, but change no result."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from eegjax.core.serialization import State, read_json
from eegjax.core.specs import parse_spec, to_spec_list
from eegjax.core.user_code import compute_code_digests
from eegjax.data.leakage import format_entity
from eegjax.study import config as study_config
from eegjax.study.arms import parse_arms
from eegjax.study.config import list_shipped_configs, load_config, resolve_config, to_json_values
from eegjax.study.directory import RunDirectory
from eegjax.study.overrides import apply_flags
from eegjax.study.plan import Plan, resolve_read_options
from eegjax.study.records import RunRecord

type Flags = Mapping[str, str]
_PRESENTATION_KEYS = ("baseline", "family", "sweep", "sweep_value", "suits")
_LEGACY_DEFAULTS = {"guard": False, "faults": {"enabled": False}}
"""The behaviour of studies whose config.json predates these keys."""


def build_identity(plan: Plan) -> dict[str, Any]:
    """Return the entries of config.json that identify the study: its config, fingerprints and priors."""
    code = compute_code_digests([[a.model, a.preprocess, a.augment, a.synthetic, a.search] for a in plan.arms.values()])
    return {
        "config": to_json_values(plan.values),
        "data_fingerprint": plan.trial_index.fingerprint,
        "code_fingerprints": code,
        "auto_priors": plan.auto_priors,
    }


def resolve_resumed_config(config: Any, flags: Flags, directory: RunDirectory) -> tuple[State, str | None, list[str]]:
    """Return `config` with `flags` applied, the name of its shipped base config, and a note if stored values are used.

    The values of the base config are defaults, which may have changed since the study started. So only `flags` and the
    caller's changes to the base config can conflict with `directory`. config.json stores the name as `base_config`; if
    it has none, the name comes from `load_config`.
    """
    base_name, unflagged = getattr(config, study_config.BASE_CONFIG_ATTRIBUTE, None), resolve_config(config)
    requested = _resolve_with_flags(unflagged, flags)
    if not directory.list_completed_runs() or not directory.config.exists():
        return requested, base_name, []
    content = read_json(directory.config)
    stored, base_name = resolve_stored_config(content["config"]), content.get("base_config") or base_name
    missing_keys = _LEGACY_DEFAULTS.keys() - content["config"]
    requested |= {key: stored[key] for key in missing_keys if _is_unset(key, requested, flags)}
    conflict = _find_config_conflict(stored, requested | {"data": resolve_read_options(requested)})
    if not conflict or stored["title"] != requested["title"] or base_name not in list_shipped_configs():
        return requested, base_name, []
    values = _merge_stored(unflagged, stored, resolve_config(load_config(list_shipped_configs()[base_name])))
    if any(path.startswith("arms") for path in flags):  # The flags may name an arm that has not run yet.
        names = [parse_spec("arm", arm)[0] for arm in to_spec_list(values["arms"])]
        values["arms"] = [*values["arms"], *(a for a in unflagged["arms"] if parse_spec("arm", a)[0] not in names)]
    note = f"The study resumes with its stored settings, which differ from the config's: {conflict}."
    return _resolve_with_flags(values, flags), base_name, [note]


def _resolve_with_flags(config: Mapping[str, Any], flags: Flags) -> State:
    apply_flags(values := resolve_config(config), flags)
    return resolve_config(values)


def resolve_stored_config(config: Mapping[str, Any]) -> dict[str, Any]:
    return resolve_config({**_LEGACY_DEFAULTS, **config})


def _is_unset(key: str, values: Mapping[str, Any], flags: Flags) -> bool:
    return values[key] == resolve_config({})[key] and not any(path.partition(".")[0] == key for path in flags)


def omit_newer_keys(config: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Omit the keys that the `stored` config predates, so that later resumptions apply the legacy defaults too."""
    return {key: value for key, value in config.items() if key in stored or key not in _LEGACY_DEFAULTS}


def _merge_stored(values: Mapping[str, Any], stored: Mapping[str, Any], base: Mapping[str, Any]) -> dict[str, Any]:
    merged = {key: copy.deepcopy(stored[key] if value == base[key] else value) for key, value in values.items()}
    sections = values.keys() & study_config.SECTIONS
    return merged | {key: _merge_stored(values[key], stored[key], base[key]) for key in sections}


def find_conflict(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str | None:
    """Describe the first difference between `stored` and `current` that would invalidate or discard results."""
    if conflict := _find_config_conflict(resolve_stored_config(stored["config"]), resolve_config(current["config"])):
        return conflict
    if stored["data_fingerprint"] != current["data_fingerprint"]:
        return "the data has changed since"
    for name, digest in stored["code_fingerprints"].items():
        if current["code_fingerprints"].get(name, digest) != digest:
            return f"the code in {name} has changed since"
    return None


def _find_config_conflict(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    if new["num_seeds"] < old["num_seeds"]:
        return f"num_seeds was {old['num_seeds']} and is now {new['num_seeds']}"
    for difference in _describe_differences(_get_shared_settings(old), _get_shared_settings(new)):
        return difference
    new_arms = {arm.name: arm.to_state() for arm in parse_arms(new)}
    for arm in parse_arms(old):
        if arm.name not in new_arms:
            return f"its arm {arm.name!r} is missing now"
        before = {key: value for key, value in arm.to_state().items() if key not in _PRESENTATION_KEYS}
        for difference in _describe_differences(before, new_arms[arm.name]):
            return f"in the arm {arm.name!r}, {difference}"
    return None


def find_split_conflict(plan: Plan, runs: Iterable[RunRecord]) -> str | None:
    """Describe the first of `runs` whose test trials differ from the plan's, as they may in another version."""
    for run in runs:
        folds = plan.folds.get(run.subject, [])
        if run.fold >= len(folds) or folds[run.fold].test.tolist() != run.trial_ids.tolist():
            subject = format_entity("subject", run.subject)
            return f"it tested {subject} on other trials than this version of eegjax would"
    return None


def _get_shared_settings(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that affect every arm's results. Paths are omitted: the data fingerprint is compared."""
    settings = {key: values[key] for key in ("protocol", "seed", "shuffle_labels", "generator_steps")}
    return settings | {
        "data": {key: value for key, value in values["data"].items() if not key.endswith("path")},
        "reference": {key: value for key, value in values["reference"].items() if key != "enabled"},
        "calibration": {key: values["calibration"][key] for key in ("enabled", "rotations")},
        "faults": {key: value for key, value in values["faults"].items() if key != "headline"},
        "devices": {"dtype": values["devices"]["dtype"]},
    }


def _describe_differences(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in old.items():
        if isinstance(value, dict) and isinstance(new[key], dict) and value.keys() == new[key].keys():
            yield from _describe_differences(value, new[key], f"{prefix}{key}.")
        elif value != new[key]:
            yield f"{prefix}{key} was {value!r} and is now {new[key]!r}"
