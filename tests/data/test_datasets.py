"""Data set downloads, against a loopback server that each test starts, and the TFDS builders."""

import http.server
import os
import ssl
import sys
import threading
from pathlib import Path

import mne
import numpy as np
import pytest
import trustme

from eegjax import data
from eegjax.core.errors import InputError
from eegjax.data.datasets import DATA_SETS, download, public


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requested.append(self.path)
        failure = self.server.failures.pop(0) if self.server.failures else None
        failure = failure if self.headers["User-Agent"].startswith("eegjax/") else 403
        if isinstance(failure, int):
            self.send_error(failure)
            return
        body = b"\n<!DOCTYPE html><p>Sign in</p>" if failure == "html" else self.server.body
        self.send_response(200)
        if failure != "truncated without length":
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if failure in ("truncated", "truncated without length") else body)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path, make_raw):
    monkeypatch.setattr(download, "RETRY_DELAY_SECONDS", (0, 0))
    raw = make_raw().set_annotations(mne.Annotations([1, 7], 0, ["2", "3"]))
    raw.save(tmp_path / "served_raw.fif", verbose="error")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.failures, server.requested = (tmp_path / "served_raw.fif").read_bytes(), [], []
        server.options = {"subjects": 1, "dataset_options": {"mirror": f"http://127.0.0.1:{server.server_port}"}}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def list_cached_files(directory):
    return sorted(path.name for path in Path(os.environ["EEGJAX_DATA_DIR"], directory).rglob("*") if path.is_file())


def test_download_retries_shows_progress_and_caches(server, capsys):
    server.failures = ["truncated", 503]
    trials = data.read(dataset="ssvep_exo", **server.options)
    assert (trials.labels.tolist(), trials.session.tolist()) == (["13Hz", "21Hz"] * 2, ["run1", "run1", "run2", "run2"])
    assert server.requested == ["/subject01_run1_raw.fif"] * 3 + ["/subject01_run2_raw.fif"]
    assert "100%" in capsys.readouterr().err
    assert data.read(dataset="ssvep_exo", tmax=1, **server.options).duration == 1
    assert len(server.requested) == 4


@pytest.mark.parametrize(
    ("failure", "attempts", "cause"),
    [
        ("truncated", 3, "connection broke"),
        ("truncated without length", 3, "is truncated"),
        (404, 1, "404"),
        ("html", 3, "web page"),
    ],
)
def test_failed_download_leaves_cache_empty(server, failure, attempts, cause):
    server.failures = [failure] * attempts
    with pytest.raises(InputError, match=f"{cause}.*Fetch http.* save it as .*subject01_run1_raw.fif"):
        data.read(dataset="ssvep_exo", **server.options)
    assert (len(server.requested), list_cached_files("downloads"), list_cached_files("tfds/ssvep_exo")) == (
        attempts,
        [],
        [],
    )
    assert len(data.read(dataset="ssvep_exo", **server.options)) == 4


def test_manually_saved_file_is_read_offline(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(InputError, match="could not be reached") as caught:
        data.read(dataset="ssvep_exo", sessions=1, **server.options)
    Path(str(caught.value).split("save it as ")[1].split(", or set")[0]).write_bytes(server.body)
    assert len(data.read(dataset="ssvep_exo", sessions=1, **server.options)) == 2


def test_certificate_error_is_distinct_from_connection_error(server, monkeypatch, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as secure:
        secure.socket = context.wrap_socket(secure.socket, server_side=True)
        secure.body, secure.failures, secure.requested = server.body, [], []
        threading.Thread(target=secure.serve_forever, args=(0.01,), daemon=True).start()
        options = {"subjects": 1, "dataset_options": {"mirror": f"https://127.0.0.1:{secure.server_port}"}}
        with pytest.raises(InputError, match=r"certificate could not be verified.*REQUESTS_CA_BUNDLE"):
            data.read(dataset="ssvep_exo", **options)
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
        assert len(data.read(dataset="ssvep_exo", **options)) == 4
        secure.shutdown()


def test_checksum_mismatch_is_rejected(server, real_data):
    original = (real_data / "eegmmidb/S001/S001R04.edf").read_bytes()
    server.body = original[:20000] + b"xx" + original[20002:]
    with pytest.raises(InputError, match="SHA-256"):
        data.read(dataset="eegmmidb", runs=4, **server.options)
    server.body = original
    assert len(data.read(dataset="eegmmidb", runs=4, **server.options)) == 30
    assert set(server.requested) == {"/S001/S001R04.edf"}


@pytest.mark.parametrize(
    ("name", "options", "classes"),
    [
        ("eegmmidb", {"subjects": 2, "tmax": 4}, {"T0": "rest", "T1": "left_fist", "T2": "right_fist"}),
        ("ssvep_exo", {"subjects": 7, "tmax": 5}, {"1": "rest", "2": "13Hz", "3": "21Hz", "4": "17Hz"}),
    ],
)
def test_builders_match_direct_read(real_data, capfd, name, options, classes):
    expected = data.read(real_data / name, **options)
    built = data.read(real_data / name, dataset=name, subjects=options["subjects"])
    np.testing.assert_array_equal(built.x, expected.x)
    assert built.labels.tolist() == [classes[label] for label in expected.labels]
    for group in ("subject", "session", "run"):
        np.testing.assert_array_equal(getattr(built, group), getattr(expected, group))
    assert any("array_record" in file for file in list_cached_files("tfds"))
    assert "tensorflow" not in sys.modules
    assert capfd.readouterr() == ("", "")


def test_builder_runs_standalone_without_gcs(server, tmp_path, monkeypatch):
    from tensorflow_datasets.core.utils import gcs_utils

    from eegjax.data.datasets.builders import SsvepExo

    for name in ("gcs_dataset_info_files", "is_dataset_on_gcs"):
        monkeypatch.setattr(gcs_utils, name, lambda name: pytest.fail("the builder asked Google's bucket"))

    directory = Path(os.environ["EEGJAX_DATA_DIR"], "downloads/ssvep_exo")
    directory.mkdir(parents=True)
    for run in (1, 2):
        (directory / f"subject02_run{run}_raw.fif").write_bytes(server.body)
    builder = SsvepExo(config="subject02", data_dir=tmp_path, file_format="array_record")
    builder.download_and_prepare()
    example = builder.as_data_source("recordings")[1]
    assert (example["subject"], example["session"]) == (b"subject02", b"run2")
    assert example["event_onset"].tolist() == [100, 700]


def test_version_change_invalidates_cache(server, monkeypatch):
    first = data.read(dataset="ssvep_exo", **server.options)
    monkeypatch.setitem(DATA_SETS["ssvep_exo"].class_names, "2", "corrected")
    assert data.read(dataset="ssvep_exo", **server.options).class_names == first.class_names
    monkeypatch.setattr(public, "__version__", "99")
    assert "corrected" in data.read(dataset="ssvep_exo", **server.options).class_names
    assert len(server.requested) == 2


def test_files_are_read_directly_without_array_record(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "array_record", None)
    assert len(data.read(dataset="ssvep_exo", **server.options)) == 4
    assert list_cached_files("tfds") == []


def test_missing_moabb_error_has_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "moabb", None)
    with pytest.raises(InputError, match="pip install moabb"):
        data.open_source(dataset="moabb:BNCI2014_001")
