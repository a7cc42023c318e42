"""Event codes of PhysioNet's eegmmidb, in which the meaning of T1 and T2 depends on the run."""

import re
from pathlib import PurePath

_FILE_NAME = re.compile(r"S\d{3}R(0[1-9]|1[0-4])\.edf", re.IGNORECASE)


def get_event_class_names(path: PurePath) -> dict[str, str] | None:
    """Return the class names of T0, T1 and T2 for a file named like S001R04.edf, or None for any other file."""
    if not (match := _FILE_NAME.fullmatch(path.name)):
        return None
    run = int(match[1])
    if run <= 2:
        return {"T0": "eyes_open" if run == 1 else "eyes_closed"}
    first, second = ("left_fist", "right_fist") if run % 4 in (3, 0) else ("both_fists", "both_feet")
    prefix = "executed_" if run % 2 else ""
    return {"T0": "rest", "T1": prefix + first, "T2": prefix + second}
