"""Checks of the documentation against the code. `make docs` checks its links."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image

import eegjax

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def read_page(name):
    return (DOCS / name).read_text(encoding="utf-8")


def extract_python_blocks(name):
    return re.findall(r"```python\n(.*?)```", read_page(name), re.DOTALL)


def test_custom_loop_example_learns():
    namespace = {}
    exec("\n".join(extract_python_blocks("own-loop.md")), namespace)
    assert namespace["accuracy"] > 0.8  # Chance is a third.
    x, plus, minus = np.split(namespace["more_x"], 3)
    np.testing.assert_allclose(plus + minus, 2 * x, atol=1e-4)


def test_custom_methods_example_trains(tmp_path, monkeypatch, rhythms):
    monkeypatch.chdir(tmp_path)
    *definitions, use = extract_python_blocks("own-methods.md")
    Path("mine.py").write_text("\n".join(definitions), encoding="utf-8")
    trials, namespace = rhythms(sfreq=250.0), {"eegjax": eegjax}
    exec(use, namespace)
    clf = namespace["clf"].set_params(steps=100).fit(trials["x"][:32], trials["y"][:32])
    assert clf.score(trials["x"][32:], trials["y"][32:]) > 0.9


@pytest.mark.parametrize(
    ("name", "package", "table"),
    [
        ("augmentations.md", "augment", "AUGMENTATIONS"),
        ("preprocessing.md", "signal", "TRANSFORMS"),
        ("decoders.md", "models", "MODELS"),
        ("classical.md", "classical", "DECODERS"),
    ],
)
def test_catalogue_lists_every_method(name, package, table):
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|[^|]+", read_page(name), re.MULTILINE)))
    assert set(getattr(getattr(eegjax, package), table)) - set(listed) == set()


def test_gallery_shows_every_augmentation():
    shown = set(re.findall(r"\(images/(\w+)\.png\)", read_page("gallery.md")))
    assert shown == {*eegjax.augment.AUGMENTATIONS, "trivial_augment"}


def test_readme_figure_matches_results_table():
    script = runpy.run_path(str(DOCS / "make_headline.py"))
    with Image.open(script["PICTURE"]) as picture:
        plotted_scores = json.loads(picture.info["Description"])
    assert plotted_scores == script["read_scores"](read_page("results.md")), "Run python docs/make_headline.py"


def test_citation_version_matches_package():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == eegjax.__version__
