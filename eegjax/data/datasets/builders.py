"""TensorFlow Datasets builders for the public data sets. They need no TensorFlow.

A config is one subject and an example is one whole recording, so that the cache serves any filter and time window:

    builder = Eegmmidb(config="S001", file_format="array_record")
    builder.download_and_prepare()
    recording = to_recording(builder.as_data_source("recordings")[0])
"""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds

from eegjax.core.errors import make_name_error
from eegjax.data.datasets.files import DataFile, list_published_files, read_recording
from eegjax.data.datasets.registry import DATA_SETS, PublicDataSet
from eegjax.data.recording import GROUPS, Events, Note, Recording

SPLIT = "recordings"
_DETAIL_KEYS = ("auxiliary", "tmin", "breaks", "bad_spans", "aliases", "defaults", "missing_labels")


@dataclasses.dataclass(eq=False)
class FileListConfig(tfds.core.BuilderConfig):
    files: tuple[DataFile, ...] = ()


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """Skip the GCS lookup: the bucket has none of these data sets, and the request stalls offline."""


class _RecordingBuilder(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    VERSION = tfds.core.Version("1.0.0")
    data_set: ClassVar[PublicDataSet]

    def __init__(self, *, config: str | FileListConfig, **kwargs: Any) -> None:
        if isinstance(config, str):
            published = list_published_files(self.data_set)
            if not (files := tuple(file for file in published if file.entities.subject == config)):
                raise make_name_error("subject", config, {file.entities.subject for file in published})
            config = FileListConfig(name=config, files=files)
        super().__init__(config=config, **kwargs)

    def download_and_prepare(self, *, download_config: Any = None, **kwargs: Any) -> None:
        config = download_config or tfds.download.DownloadConfig(try_download_gcs=False)
        super().download_and_prepare(download_config=config, **kwargs)

    def _info(self) -> tfds.core.DatasetInfo:
        def make_vector_feature(dtype: Any) -> tfds.features.Tensor:
            return tfds.features.Tensor(shape=(None,), dtype=dtype, encoding=tfds.features.Encoding.BYTES)

        features = {
            **dict.fromkeys(("file", *GROUPS, "unit", "details"), np.str_),
            "sfreq": np.float64,
            "shape": make_vector_feature(np.int64),
            "signal": make_vector_feature(np.float32),
            "event_onset": make_vector_feature(np.int64),
            "event_duration": make_vector_feature(np.int64),
            "event_rejected": make_vector_feature(np.uint8),
        }
        return _LocalInfo(
            builder=self,
            description=self.data_set.description,
            homepage=self.data_set.homepage,
            features=tfds.features.FeaturesDict(features),
            disable_shuffling=True,
        )

    def _split_generators(self, dl_manager: Any) -> dict[str, Any]:
        # TFDS's download manager accepts an HTML page as the file, so `read_recording` downloads instead.
        return {SPLIT: self._generate_examples()}

    def _generate_examples(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for index, file in enumerate(self.builder_config.files):
            yield index, _to_example(file, read_recording(self.data_set, file))


class BciIv2a(_RecordingBuilder):
    name = "bci_iv_2a"
    data_set = DATA_SETS[name]


class BciIv2b(_RecordingBuilder):
    name = "bci_iv_2b"
    data_set = DATA_SETS[name]


class BciIiiIva(_RecordingBuilder):
    name = "bci_iii_iva"
    data_set = DATA_SETS[name]


class Eegmmidb(_RecordingBuilder):
    name = "eegmmidb"
    data_set = DATA_SETS[name]


class SsvepExo(_RecordingBuilder):
    name = "ssvep_exo"
    data_set = DATA_SETS[name]


BUILDERS = {builder.name: builder for builder in (BciIv2a, BciIv2b, BciIiiIva, Eegmmidb, SsvepExo)}


def _to_example(file: DataFile, recording: Recording) -> dict[str, Any]:
    events = recording.events
    groups = {name: getattr(events, name) for name in (*GROUPS, "is_test")}
    details = {
        "ch_names": recording.ch_names,
        "positions": recording.positions,
        "event_label": events.label.tolist(),
        "event_groups": {name: values.tolist() for name, values in groups.items() if values is not None},
        "notes": [[note.text, note.count] for note in recording.notes],
        "left_out": recording.excluded_channels,
        **{key: getattr(recording, key) for key in _DETAIL_KEYS},
    }
    return {
        "file": file.name,
        **{group: getattr(file.entities, group) for group in GROUPS},
        "unit": recording.unit or "",
        "details": json.dumps(details),
        "sfreq": recording.sfreq or 0.0,
        "shape": np.array(recording.signal.shape, np.int64),
        "signal": recording.signal.ravel(),
        "event_onset": np.array(events.onset),
        "event_duration": np.array(events.duration),
        "event_rejected": events.rejected.astype(np.uint8),
    }


def to_recording(example: dict[str, Any]) -> Recording:
    details = json.loads(example["details"])
    onset, duration, rejected = example["event_onset"], example["event_duration"], example["event_rejected"]
    groups = {name: np.array(values) for name, values in details["event_groups"].items()}
    events = Events.from_labels(details["event_label"], onset, duration, rejected.astype(bool), **groups)
    fields: dict[str, Any] = {k: tuple(v) if isinstance(v := details[k], list) else v for k in _DETAIL_KEYS}
    return Recording(
        signal=np.array(example["signal"]).reshape(example["shape"]),
        sfreq=float(example["sfreq"]) or None,
        ch_names=details["ch_names"] and tuple(details["ch_names"]),
        events=events,
        unit=example["unit"].decode() or None,
        positions={key: tuple(xyz) for key, xyz in (details.get("positions") or {}).items()} or None,
        notes=[Note(text, count) for text, count in details["notes"]],
        excluded_channels=details["left_out"],
        **fields,
    )
