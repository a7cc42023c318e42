"""The registry of public data sets: their files, URLs and event codes."""

import functools
import importlib.util
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eegjax.data.readers.competition import CUE_CLASS_NAMES


@dataclass(frozen=True)
class PublicDataSet:
    name: str
    description: str
    homepage: str
    url: str | None
    """The base URL of `files`; None if users must download them manually."""
    files: tuple[str, ...]
    local_names: str
    """A regular expression that matches its file names in every supported format."""
    class_names: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    default_runs: tuple[str, ...] = ()
    excluded_names: tuple[str, ...] = ()
    """Substrings of the file names that the data set's authors exclude."""

    def get_checksum(self, file: str) -> str | None:
        """Return the SHA-256 of a published `file`, or None if it is unknown."""
        return _load_physionet_checksums().get(file) if self.name == "eegmmidb" else None


@functools.cache
def _load_physionet_checksums() -> dict[str, str]:
    """Load the checksum list that MNE ships for its eegbci downloader."""
    package = importlib.util.find_spec("mne")
    checksum_file = Path(package.origin if package and package.origin else "").parent / "data" / "eegbci_checksums.txt"
    rows = (line.split() for line in (checksum_file.read_text().splitlines() if checksum_file.is_file() else ()))
    return {row[0]: row[1] for row in rows if len(row) == 2}


_BNCI = "https://lampx.tugraz.at/~bci/database/"
_COMPETITION_CLASSES = {**CUE_CLASS_NAMES, "left hand": "left_hand", "right hand": "right_hand"}
_EXOSKELETON_SESSIONS = (2, 2, 2, 2, 2, 2, 3, 2, 2, 4, 2, 5)

DATA_SETS = {
    data_set.name: data_set
    for data_set in (
        PublicDataSet(
            name="bci_iv_2a",
            description="BCI Competition IV 2a (Brunner et al. 2008): imagery of either hand, the feet and the tongue.",
            homepage="https://www.bbci.de/competition/iv/",
            url=f"{_BNCI}001-2014/",
            files=tuple(f"A{subject:02d}{part}.mat" for subject in range(1, 10) for part in "TE"),
            local_names=r"A0\d[TE](\.gdf|\.mat|_slice\.mat)|X_(train_valid|test)\.npy",
            class_names=_COMPETITION_CLASSES,
        ),
        PublicDataSet(
            name="bci_iv_2b",
            description="BCI Competition IV 2b (Leeb et al. 2007): imagery of the left and the right hand.",
            homepage="https://www.bbci.de/competition/iv/",
            url=f"{_BNCI}004-2014/",
            files=tuple(f"B{subject:02d}{part}.mat" for subject in range(1, 10) for part in "TE"),
            local_names=r"B0\d(0[1-5])?[TE]\.(gdf|mat)",
            class_names={**_COMPETITION_CLASSES, "1": "left_hand", "2": "right_hand"},
            defaults={"sfreq": 250.0, "ch_names": ("C3", "Cz", "C4")},
        ),
        PublicDataSet(
            name="bci_iii_iva",
            description="BCI Competition III IVa: imagery of the right hand and the foot, with few training trials.",
            homepage="https://www.bbci.de/competition/iii/",
            url=None,
            files=tuple(f"data_set_IVa_{subject}.mat" for subject in ("aa", "al", "av", "aw", "ay")),
            local_names=r"data_set_IVa_a[alvwy]\.mat",
        ),
        PublicDataSet(
            name="eegmmidb",
            description="PhysioNet EEG Motor Movement/Imagery (Schalk et al. 2004; Goldberger et al. 2000).",
            homepage="https://physionet.org/content/eegmmidb/1.0.0/",
            url="https://physionet.org/files/eegmmidb/1.0.0/",
            files=tuple(f"S{s:03d}/S{s:03d}R{run:02d}.edf" for s in range(1, 110) for run in range(1, 15)),
            local_names=r"S\d{3}R\d\d\.edf",
            # Three subjects were recorded at 128 Hz.
            defaults={"tmax": 4.0, "resample": 160.0},
            default_runs=("4", "6", "8", "10", "12", "14"),
        ),
        PublicDataSet(
            name="ssvep_exo",
            description="SSVEP Exoskeleton (Kalunga, Chevallier et al.): rest, and stimuli at 13, 17 and 21 Hz.",
            homepage="https://zenodo.org/record/2392979",
            url="https://zenodo.org/record/2392979/files/",
            files=tuple(
                f"subject{subject:02d}_run{run + 1}_raw.fif"
                for subject, count in enumerate(_EXOSKELETON_SESSIONS, start=1)
                for run in range(count)
            ),
            local_names=r"(subject\d\d_run\d|record-\[.*\])_raw\.fif",
            class_names={"1": "rest", "2": "13Hz", "3": "21Hz", "4": "17Hz"},
            defaults={"tmax": 5.0},
            excluded_names=("06-16.22.32", "26-15.10.48", "26-15.50.09", "24-17.56.37", "24-18.02.40"),
        ),
    )
}
