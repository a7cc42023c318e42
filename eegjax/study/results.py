"""Stored job outcomes, and the `StudyRecord` and results.csv that are built from them."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.errors import InputError
from eegjax.core.outputs import write_csv
from eegjax.core.serialization import State, load_state, read_json, save_state
from eegjax.core.specs import parse_spec, to_spec_list
from eegjax.core.user_code import is_user_code
from eegjax.data import natural_key
from eegjax.evaluation.metrics import scores
from eegjax.study.arms import parse_arms
from eegjax.study.directory import RunDirectory
from eegjax.study.records import ArmRecord, Example, Failure, GeneratorRecord, RunRecord, StoredRecord, StudyRecord
from eegjax.study.resuming import resolve_stored_config
from eegjax.study.robustness import split_by_condition

SCORES = ("accuracy", "balanced_accuracy", "kappa", "precision", "recall", "f1", "auc")
_RECORD_TYPES: dict[str, type[StoredRecord]] = {
    "runs": RunRecord,
    "references": RunRecord,
    "failures": Failure,
    "examples": Example,
    "generators": GeneratorRecord,
}


@dataclass
class Outcome:
    """One job's part of the `StudyRecord`."""

    runs: list[RunRecord] = field(default_factory=list)
    references: list[RunRecord] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)
    generators: list[GeneratorRecord] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    device_kind: str | None = None

    def save(self, directory: Path) -> None:
        groups: list[list[Any]] = [self.runs, self.references, self.failures, self.examples, self.generators]
        state = {key: [record.to_state() for record in group] for key, group in zip(_RECORD_TYPES, groups, strict=True)}
        save_state(directory, state | {"notes": self.notes, "device_kind": self.device_kind}, "run")


def load_study(path: str | Path) -> StudyRecord:
    """Load the completed runs and the metadata of the study in the run directory `path`."""
    directory = RunDirectory(path)
    if not directory.study.is_file():
        raise InputError(f"{directory.path} is not a run directory: it has no study.json.")
    header = read_json(directory.study)
    outcomes = [load_state(run, "run") for run in directory.list_completed_runs()]
    order = {arm["name"]: position for position, arm in enumerate(header["arms"])}

    def get_sort_key(record: dict[str, Any]) -> tuple[Any, ...]:
        subject = natural_key(record.get("subject", ""))
        return order.get(record.get("arm"), 0), subject, record.get("fold"), record.get("seed")

    records: dict[str, Any] = {
        name: list(map(kind.from_state, sorted((state for job in outcomes for state in job[name]), key=get_sort_key)))
        for name, kind in _RECORD_TYPES.items()
    }
    records["generators"] = list({(record.name, record.subject): record for record in records["generators"]}.values())
    notes = [*header.pop("notes"), *(note for job in outcomes for note in job["notes"])]
    if (missing := header.pop("n_jobs") - len(outcomes)) > 0:
        notes.insert(0, f"The study is not finished: {missing} run(s) are missing. Rerun its command to resume.")
    if len(kinds := sorted({job["device_kind"] for job in outcomes if job.get("device_kind")})) > 1:
        notes.append(f"The runs were made on different kinds of device: {'; '.join(kinds)}.")
    config = read_json(directory.config)
    for resumed in config.get("resumed_with", []):
        initial = config["versions"].items()
        changes = (f"{name} {new}, after {old}" for name, old in initial if (new := resumed.get(name)) != old)
        notes.append(f"Some runs were added under other versions: {'; '.join(changes)}.")
    arms = header.pop("arms")
    settings = {} if all("settings" in arm for arm in arms) else _rebuild_arm_settings(config["config"])
    arms = [ArmRecord.from_state({"settings": settings.get(arm["name"], {}), **arm}) for arm in arms]
    records |= {"arms": [_fill_train_size(arm, records["runs"]) for arm in arms], "notes": list(dict.fromkeys(notes))}
    return StudyRecord.from_state(header | records | {"models": _list_saved_models(directory), "config": config})


def _rebuild_arm_settings(config: State) -> dict[str, State]:
    """Rebuild the arm settings that an older study.json lacks, unless that would import user code for a report."""
    models = [config["model"], *(parse_spec("arm", arm)[1].get("model", "") for arm in to_spec_list(config["arms"]))]
    if any(is_user_code(parse_spec("model", model)[0]) for model in models):
        return {}
    return {arm.name: arm.settings for arm in parse_arms(resolve_stored_config(config))}


def _fill_train_size(arm: ArmRecord, runs: list[RunRecord]) -> ArmRecord:
    sizes = [run.n_train for run in runs if run.arm == arm.name]
    return dataclasses.replace(arm, train_size=round(np.mean(sizes))) if arm.family and sizes else arm


def _list_saved_models(directory: RunDirectory) -> dict[str, str]:
    files = [file for file in sorted(directory.models.glob("*/model.json")) if not file.parent.name.startswith(".")]
    return {file.parent.relative_to(directory.path).as_posix(): read_json(file)["description"] for file in files}


def write_results(study: StudyRecord, path: Path) -> None:
    """Write results.csv to `path`, and faults.csv and references.csv to the same directory."""
    columns = ["subject", "fold", "seed", "n_train", "n_test", *SCORES]
    write_csv(path, ["arm", *columns], ([run.arm, *_build_row(run)] for run in study.runs))
    if study.references:
        rows = [[run.arm, *_build_row(run)] for run in study.references]
        write_csv(path.with_name("references.csv"), ["decoder", *columns], rows)
    trained = {arm.name: arm.trained_faults for arm in study.arms}
    rows = [
        [run.arm, kind, strength, int(kind in trained.get(run.arm, ())), *_build_row(part)]
        for run in study.runs
        for (kind, strength), part in split_by_condition(run).items()
    ]
    if rows:
        write_csv(path.with_name("faults.csv"), ["arm", "fault", "strength", "trained_on", *columns], rows)


def _build_row(run: RunRecord) -> list[Any]:
    scored = scores(run.y_true, run.proba)
    values = [round(float(scored[name]), 6) for name in SCORES]
    return [run.subject, run.fold, run.seed, run.n_train, len(run.y_true), *values]
