import contextlib
from pathlib import Path

import numpy as np
import pytest

import eegjax
from eegjax import InputError, cli
from eegjax.core.atomic import to_local_path, write_atomically, write_text
from eegjax.core.serialization import has_state, load_state, save_state
from eegjax.saved.directory import save_model
from eegjax.study.directory import RunDirectory
from eegjax.training import distributed


def test_failed_write_preserves_existing_file(tmp_path):
    (tmp_path / "f").write_text("old")
    with pytest.raises(OSError, match="full"), write_atomically(tmp_path / "f") as temporary:
        temporary.write_text("half")
        raise OSError("full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("f", "old")]


@pytest.mark.parametrize("url", ["gs://bucket/run", "s3://bucket/run", Path("gs://bucket/run")])
def test_url_is_rejected_without_creating_directory(tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    x, y = np.zeros((4, 1, 64)), [0, 1, 0, 1]
    for call in (
        lambda: eegjax.run_study({}, url),
        lambda: eegjax.make_report(url),
        lambda: eegjax.load(url),
        lambda: save_model(Path(url), {}),
        lambda: write_text(Path(url), ""),
        lambda: eegjax.EEGClassifier(sfreq=64.0, checkpoint_dir=url).fit(x, y),
    ):
        with pytest.raises(InputError, match=r"://bucket/run is a URL.*Mount the bucket"):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flag", ["workdir", "output", "config.data.path"])
def test_cli_rejects_url_before_distributed_initialization(tmp_path, monkeypatch, capsys, flag):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(distributed, "join_hosts", lambda *_: pytest.fail("join_hosts was called"))
    assert cli.main(["--config=quickstart", "--distributed", f"--{flag}=gs://bucket/run"]) == 2
    assert f"--{flag} gs://bucket/run is a URL" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_drive_letters_and_colons_are_not_parsed_as_urls():
    assert all(to_local_path(path) == Path(path) for path in ("C:/runs", "runs/12:30", "/data/gs:/a", "a:b"))


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_interrupted_save_is_atomic_without_directory_rename(tmp_path, bucket, renames):
    save_state(tmp_path / "s", {"n": 1, "a": np.ones(1)}, "state")
    bucket.remaining_renames = 1 + renames  # The first rename is of the JSON file in the temporary directory.
    with contextlib.suppress(KeyboardInterrupt):
        save_state(tmp_path / "s", {"n": 2, "a": np.full(1, 2)}, "state")
    assert has_state(tmp_path / "s", "state") == (renames == 2)
    bucket.remaining_renames = 3
    save_state(tmp_path / "s", {"n": 3, "a": np.full(1, 3)}, "state")
    assert load_state(tmp_path / "s", "state") == {"n": 3, "a": [3]}
    assert [path.name for path in tmp_path.iterdir()] == ["s"]


def test_locking_rejects_directory_without_file_rename(tmp_path, bucket):
    bucket.refuses = lambda path: True
    with pytest.raises(InputError, match="Cannot write a file and rename it"), RunDirectory(tmp_path).acquire_lock():
        pass
    assert not list(tmp_path.glob(".partial-*"))
