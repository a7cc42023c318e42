"""The section on the ensembles that the `auto` decoder selected by inner validation."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from eegjax.core.serialization import State
from eegjax.report.context import ReportContext, Section


def build_auto_section(context: ReportContext) -> Section | None:
    arms = []
    for arm, runs in context.runs.items():
        if auto_runs := [run for run in runs if run.details.get("auto")]:
            fits = [{"label": context.format_run_label(run), **run.details["auto"]} for run in auto_runs]
            arms.append({"name": arm, "fits": fits, "members": _average_members(fits)})
    return Section("auto", "What auto chose", "auto.html", {"arms": arms}) if arms else None


def _average_members(fits: list[State]) -> list[dict[str, Any]]:
    """Average each member over `fits`, sorted by descending weight. A member absent from a fit has weight 0 there."""
    by_name = defaultdict(list)
    for fit in fits:
        for member in fit["members"]:
            by_name[member["name"]].append(member)
    members = [
        {
            "name": name,
            "kind": records[0]["kind"],
            # Descriptions contain fitted values, such as frequencies, so use one only if all fits share it.
            "description": records[0]["description"] if len({m["description"] for m in records}) == 1 else "",
            "augmentation": list(dict.fromkeys(step for member in records for step in member["augmentation"])),
            "weight": sum(member["weight"] for member in records) / len(fits),
            "score": {"auc": _average_present(member["score"]["auc"] for member in records)},
            "added": _average_present(member["added"] for member in records),
            "augmentation_added": _average_present(member["augmentation_added"] for member in records),
        }
        for name, records in by_name.items()
    ]
    return sorted(members, key=lambda member: -member["weight"])


def _average_present(values: Iterable[float | None]) -> float | None:
    present = [value for value in values if value is not None]
    return float(np.mean(present)) if present else None
