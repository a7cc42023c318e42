import socket
import struct

import numpy as np
import pytest


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path_factory):
    """Fail on any host lookup except loopback, and redirect the data cache to a temporary directory."""
    resolve = socket.getaddrinfo

    def resolve_loopback_only(host, *args, **kwargs):
        if host != "127.0.0.1":
            pytest.fail(f"Tests may resolve only 127.0.0.1; got {host}.")
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", resolve_loopback_only)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("EEGJAX_DATA_DIR", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture
def noise():
    """Return a factory of seeded Gaussian noise of any shape, with a standard deviation of 10 microvolts."""
    rng = np.random.default_rng(0)
    return lambda *shape: (10 * rng.standard_normal(shape)).astype(np.float32)


@pytest.fixture
def make_raw(noise):
    """Return a factory of 20 s MNE recordings with the events left, right, left, right at 2, 6, 10 and 14 s."""
    import mne

    def create_raw(names=("C3", "Cz", "C4"), sfreq=100.0, duration=2.0, first_samp=0):
        info = mne.create_info(list(names), sfreq, "eeg")
        volts = noise(len(names), round(20 * sfreq)).astype(float) * 1e-6
        raw = mne.io.RawArray(volts, info, first_samp=first_samp, verbose="error")
        return raw.set_annotations(mne.Annotations([2, 6, 10, 14], duration, ["left", "right"] * 2))

    return create_raw


@pytest.fixture
def write_gdf():
    """Return a writer of GDF 2 files with 16-bit samples of 0.01 microvolts. `events` are (0-based sample, code)."""

    def write_file(path, digital, names, events, sfreq=250):
        count, n_records = len(names), digital.shape[1] // sfreq
        fixed = bytearray(256)
        fixed[:11] = b"GDF 2.10X X"
        struct.pack_into("<H", fixed, 184, count + 1)
        struct.pack_into("<qIIH", fixed, 236, n_records, 1, 1, count)

        def pack_per_channel(code, value):
            return struct.pack(f"<{code}", value) * count

        channels = b"".join(name.encode().ljust(16) for name in names) + bytes(86 * count) + pack_per_channel("H", 4275)
        channels += (
            pack_per_channel("d", -327.68)
            + pack_per_channel("d", 327.67)
            + pack_per_channel("d", -32768)
            + pack_per_channel("d", 32767)
        )
        channels += bytes(80 * count) + pack_per_channel("I", sfreq) + pack_per_channel("I", 3) + bytes(32 * count)
        records = digital.astype("<i2").reshape(count, n_records, sfreq).transpose(1, 0, 2).tobytes()
        positions, codes = np.array(sorted(events)).T
        table = b"\x01" + len(events).to_bytes(3, "little") + struct.pack("<f", sfreq)
        path.write_bytes(
            fixed + channels + records + table + (positions + 1).astype("<u4").tobytes() + codes.astype("<u2").tobytes()
        )

    return write_file


@pytest.fixture
def write_mat73():
    """Return a writer of MATLAB v7.3 files: HDF5 after a 512-byte header, with reversed axes."""
    import h5py

    def write_file(path, **arrays):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                if isinstance(array, tuple):
                    dataset = file.create_dataset(name, array, "f8", chunks=True)
                else:
                    dataset = file.create_dataset(name, data=np.atleast_2d(array).T.astype(float))
                dataset.attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return write_file
