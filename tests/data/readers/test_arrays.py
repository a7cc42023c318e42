"""NumPy and MATLAB readers."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.io import savemat

from eegjax import data
from eegjax.core.errors import InputError
from eegjax.data.readers import EXTENSIONS

Y = np.array([-1, 5, 5, -1, 5, -1])


def test_npz_supports_groups_and_read_options(tmp_path, noise):
    x = noise(6, 2, 50)
    groups = {"subject": ["b", "a"] * 3, "session": [1, 1, 1, 1, 10, 10], "is_test": [0, 0, 0, 0, 1, 1]}
    np.savez(tmp_path / "a.npz", x=x, y=Y, sfreq=100, ch_names=["C3", "C4"], **groups)
    source = data.open_source(tmp_path / "a.npz", tmin=0.1, tmax=0.3, channels="c4", unit="mV")
    trials = source.load("a")
    assert source.subjects == ("a", "b")
    np.testing.assert_allclose(trials.x, 1e3 * x[1::2, 1:, 10:30], rtol=1e-6)
    assert (trials.labels.tolist(), trials.session.tolist()) == (["5", "-1", "-1"], ["1", "1", "10"])
    assert trials.is_test.tolist() == [False, False, True]
    assert len(data.read(tmp_path / "a.npz", sessions="10", subjects="b", events=[5])) == 1


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("file_format", ["npy", "mat", "mat73"])
def test_axis_order_is_inferred_from_label_count(tmp_path, noise, write_mat73, order, file_format):
    x = noise(6, 3, 40)
    stored = x.transpose(order)
    if file_format == "npy":
        np.save(tmp_path / "X_a.npy", stored)
        np.save(tmp_path / "y_a.npy", Y[:, None])
    elif file_format == "mat":
        savemat(tmp_path / "a.mat", {"study": {"voltage": stored, "kind": Y}, "t": np.arange(40)})
    else:
        write_mat73(tmp_path / "a.mat", eeg=stored, labels=Y)
    trials = data.read(tmp_path, sfreq=100)
    np.testing.assert_array_equal(trials.x, x)
    assert trials.labels.tolist() == Y.astype(str).tolist()


def test_matlab_reader_loads_text_labels_rate_and_channel_names(tmp_path, noise):
    labels = np.array(["left", "right"] * 3, dtype=object)
    savemat(tmp_path / "a.mat", {"data": noise(6, 2, 40), "labels": labels, "Fs": 128, "channels": ["C3", "FCz"]})
    trials = data.read(tmp_path / "a.mat", default_sfreq=500)
    assert (trials.labels.tolist(), trials.sfreq, trials.ch_names) == (labels.tolist(), 128, ("C3", "FCz"))


def test_fieldtrip_trials_are_cropped_by_tmin(tmp_path, noise):
    x, cells = noise(6, 2, 40), np.empty((2, 6), object)
    for index in range(6):
        cells[0, index], cells[1, index] = x[index], np.arange(-10, 30) / 100
    names = np.array(["C3", "C4"], object)
    savemat(
        tmp_path / "a.mat",
        {"data": {"trial": cells[0], "time": cells[1], "label": names, "fsample": 100, "trialinfo": Y}},
    )
    trials = data.read(tmp_path / "a.mat", tmin=0)
    np.testing.assert_array_equal(trials.x, x[..., 10:])
    assert (trials.ch_names, trials.class_names) == (("C3", "C4"), ("-1", "5"))


@pytest.mark.parametrize("layout", ["markers", "onsets", "rows"])
def test_continuous_array_is_epoched_at_events(tmp_path, noise, layout):
    signal, markers = noise(500, 3), np.zeros(500)
    markers[[100, 300]] = 7, 8
    if layout == "rows":
        np.savez(tmp_path / "a.npz", eeg=signal.T, events=[[100, 0, 7], [300, 0, 8]])
    else:
        events = {"trig": markers} if layout == "markers" else {"pos": [101, 301], "y": [7, 8]}
        savemat(tmp_path / "a.mat", {"eeg": signal, **events})
    trials = data.read(tmp_path, sfreq=100, tmax=1)
    np.testing.assert_array_equal(trials.x, [signal[100:200].T, signal[300:400].T])
    assert trials.class_names == ("7", "8")


@pytest.mark.parametrize("text", ["label\nb\na\nb\n", "b\na\nb\n", "trial,class\n1,b\n2,a\n3,b\n", "2\n1\n2\n"])
def test_labels_are_read_from_text_sidecar(tmp_path, noise, text):
    np.save(tmp_path / "a.npy", noise(40, 2, 3))
    (tmp_path / "a_labels.csv").write_text(text)
    assert data.read(tmp_path, sfreq=100).y.tolist() == [1, 0, 1]


def test_npz_supports_one_hot_labels_and_train_test_split(tmp_path, noise):
    y = np.eye(2)[[0, 1, 1, 0, 1, 0]]
    np.savez(tmp_path / "a.npz", X_train=noise(4, 3, 40), y_train=y[:4], X_test=noise(2, 3, 40), y_test=y[4:], fs=100)
    trials = data.read(tmp_path / "a.npz")
    assert (trials.y.tolist(), trials.is_test.sum()) == ([0, 1, 1, 0, 1, 0], 2)


@pytest.mark.parametrize(
    ("shapes", "message", "options"),
    [
        ({"data": (6, 6, 40)}, "more than one axis.*data.axes", {"axes": "channels,trials,times"}),
        ({"data": (6, 30, 40)}, "too similar in length.*data.axes", {"axes": "trials,channels,samples"}),
        ({"a": (6, 2, 40), "b": (6, 2, 40)}, "signal is ambiguous.*: a, b", {"signal": "b"}),
        ({"data": (6, 40)}, "not one per sample", {"axes": "trials,times"}),
        ({"x": (7, 2, 40)}, "6 labels do not match", None),
        ({"x": (4, 2, 6)}, "6 labels do not match", None),
        ({"x": (50, 6, 40)}, "6 labels do not match", None),
        ({"x": (6, 2, 40), "ch_names": (0,), "subject": (4,)}, "subject has 4 values", None),
        ({"x": (6, 2, 2, 40)}, "axes is required.*data.axes", None),
    ],
)
def test_ambiguous_arrays_raise_error_naming_option(tmp_path, noise, shapes, message, options):
    np.savez(tmp_path / "a.npz", y=Y, sfreq=100, **{name: noise(*shape) for name, shape in shapes.items()})
    with pytest.raises(InputError, match=f"a.npz.*{message}"):
        data.read(tmp_path / "a.npz")
    if options:
        assert data.read(tmp_path / "a.npz", **options).x.shape[::2] == (6, 40)


def test_missing_sampling_rate_raises_error(tmp_path, noise):
    np.savez(tmp_path / "a.npz", x=noise(6, 2, 40), y=Y)
    with pytest.raises(InputError, match=r"data.sfreq"):
        data.read(tmp_path / "a.npz")


class TouchOnUnpickle:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_never_loaded(tmp_path, noise):
    payload = np.array([TouchOnUnpickle(tmp_path / "unpickled")] * 6)
    np.save(tmp_path / "a.npy", payload)
    np.savez(tmp_path / "b.npz", x=noise(6, 2, 40), y=Y, sfreq=100, subject=payload)
    for name in ("c.npy", "d.npz"):
        (tmp_path / name).write_bytes(pickle.dumps(payload))
    for name in ("a.npy", "b.npz", "c.npy", "d.npz"):
        with pytest.raises(InputError, match=f"{name}.*pickle"):
            data.read(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


def test_oversized_array_is_rejected_from_header(tmp_path, write_mat73):
    with (tmp_path / "a.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": (10**5,) * 3})
    write_mat73(tmp_path / "a.mat", data=(10**5, 10**5))
    for name in ("a.npy", "a.mat"):
        with pytest.raises(InputError, match="the limit is 4,294,967,296"):
            data.read(tmp_path / name)


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize(
    "content", [b"", b"<!DOCTYPE html>\n<p>Sign in</p>\n", bytes(range(256)) * 9], ids=["empty", "html", "binary"]
)
def test_invalid_content_error_includes_file_name(tmp_path, extension, content):
    (tmp_path / f"a{extension}").write_bytes(content)
    with pytest.raises(InputError, match=f"a{extension}.*{'not' if content else 'empty'}"):
        data.read(tmp_path / f"a{extension}")


@pytest.mark.parametrize("name", ["a.npz", "a.npy", "a.mat", "b.mat", "a.edf", "a.gdf", "a_raw.fif", "a-epo.fif"])
@pytest.mark.parametrize("fraction", [0.02, 0.6, 0.97])
def test_truncated_file_raises_error(tmp_path, noise, make_raw, write_gdf, write_mat73, name, fraction):
    x, path = noise(6, 2, 400), tmp_path / name
    {
        "a.npz": lambda: np.savez(path, x=x, y=Y),
        "a.npy": lambda: np.save(path, x),
        "a.mat": lambda: savemat(path, {"y": Y, "x": x}, do_compression=True),
        "b.mat": lambda: write_mat73(path, x=x, y=Y),
        "a.edf": lambda: make_raw().export(path, verbose="error"),
        "a.gdf": lambda: write_gdf(path, noise(2, 1000), ["a", "b"], [(1, 1)]),
        "a_raw.fif": lambda: make_raw().save(path, verbose="error"),
        "a-epo.fif": lambda: data.write(path, data.from_arrays(x, Y, 100)),
    }[name]()
    options = {"sfreq": 100, "tmax": 1, "require_labels": False}
    data.read(path, **options)
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}.*truncated"):
        data.read(path, **options)
