import sys

import numpy as np
import pytest

import eegjax
from eegjax.core.user_code import compute_code_digests, import_user_code, pin_user_code

NETWORK = """
import flax.linen as nn

class Net(nn.Module):
    n_classes: int

    @nn.compact
    def __call__(self, x):
        return {gain} * nn.Dense(self.n_classes)(x.std(axis=-1))
"""


@pytest.fixture(params=["file", "module", "package"])
def code(request, tmp_path, monkeypatch):
    """The path of a source file, and the spec name of the function `f` in it."""
    file = tmp_path / "user_package" / "code.py"
    file.parent.mkdir()
    file.write_text("def f(): return 1")
    (file.parent / "__init__.py").write_text("from user_package.code import f")
    monkeypatch.syspath_prepend(tmp_path)
    yield file, {"file": f"{file}:f", "module": "user_package.code:f", "package": "user_package:f"}[request.param]
    for name in ("user_package", "user_package.code"):
        sys.modules.pop(name, None)


def test_source_edit_reloads_code_and_changes_fingerprint(code):
    file, name = code
    specs = {"arms": [{"augment": ({"name": name, "note": "at 12:30"}, "mixup")}]}
    before, function = compute_code_digests(specs), import_user_code(name)
    assert function() == 1 and import_user_code(name) is function and compute_code_digests(specs) == before
    file.write_text("def f(): return 2")
    assert import_user_code(name)() == 2
    assert compute_code_digests(specs).keys() == before.keys() and compute_code_digests(specs) != before


def test_source_edit_is_ignored_while_code_is_pinned(code):
    file, name = code
    with pin_user_code():
        before = compute_code_digests(name)
        file.write_text("def f(): return 2")
        assert (import_user_code(name)(), compute_code_digests(name)) == (1, before)
    assert import_user_code(name)() == 2


def test_function_fingerprint_depends_on_bytecode():
    first, identical, different = (
        compute_code_digests([f]) for f in (lambda x: x + 1, lambda x: x + 1, lambda x: x + 2)
    )
    assert first == identical != different


def test_edited_network_is_recompiled(tmp_path, rhythms):
    arrays, fitted = rhythms(), []
    for gain in (1, 0):
        (tmp_path / "net.py").write_text(NETWORK.format(gain=gain))
        classifier = eegjax.EEGClassifier(f"{tmp_path}/net.py:Net", sfreq=64.0, steps=5)
        fitted.append(classifier.fit(arrays["x"], arrays["y"]))
        fitted[0].predict_proba(arrays["x"])
    old, new = (classifier.predict_proba(arrays["x"]) for classifier in fitted)
    assert np.ptp(old) > 0.01 and np.ptp(new) == 0
