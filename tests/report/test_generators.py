import functools
import io
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from eegjax.evaluation.judge import judge
from eegjax.report import figures, generators
from eegjax.study.records import GeneratorRecord, StudyRecord

MARKUP = "<b>$\\x$"


@functools.cache
def make_judgement():
    x, y = np.random.default_rng(0).normal(size=(3, 20, 2, 64)), np.array([MARKUP, "rest"] * 10)
    return judge(x[0], y, x[1], y, x[2], y, sfreq=64.0, paradigm="imagery", ch_names=[MARKUP, "Cz"])


def make_record(name, subject, wins, seed=0, **changes):
    """Build a record whose generator classifies `wins` more of 100 held-out trials correctly than the baseline."""
    advantages = np.sign(wins) * (np.arange(100) < abs(wins)) / 100
    scores = {"real_score": 0.9, "baseline_score": 0.6, "synthetic_score": 0.6 + wins / 100, "advantages": advantages}
    return GeneratorRecord(name, subject, 0, seed, replace(make_judgement(), **scores | changes).to_state())


def build_section(records):
    study = StudyRecord("", "", False, "", "accuracy", [], [], 64.0, [], [], generators=records)
    with figures.use_style():
        return generators.section(study)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(generators, "MAX_PLOTTED_GENERATORS", 0)


def test_generators_are_compared_with_baseline_across_subjects(no_plots):
    wins = {
        "good": [20, 15, 25, 18, 22],
        "bad": [-9, -8, -10, -7, -9],
        "even": [3, -4, 1, 0, -1],
        "cross_spectrum": [0] * 5,
    }
    section = build_section(
        [make_record(name, f"s{i}", win) for name, row in wins.items() for i, win in enumerate(row)]
    )
    assert section.variables["verdicts"] == {"good": "helps", "bad": "hurts", "even": "cannot tell"}
    gain, expected = section.variables["gains"]["good"], stats.ttest_1samp(np.array(wins["good"]) / 100, 0)
    assert (gain.low, gain.high) == pytest.approx(expected.confidence_interval())
    assert section.variables["summaries"][0].margin_fraction == pytest.approx(0.75)
    assert "<b>good</b> beat" in section.render_html()


def test_repeated_seeds_do_not_narrow_interval(no_plots):
    one, many = (build_section([make_record("vae", "s1", 4, seed) for seed in range(n)]) for n in (1, 6))
    assert many.variables["gains"]["vae"].low == pytest.approx(one.variables["gains"]["vae"].low)
    assert "No network was shown to beat" in many.render_html()


def test_section_plots_flagged_fit_and_escapes_names():
    copied = make_record(MARKUP, f"s2{MARKUP}", 0, synthetic_distances=np.zeros(10))
    html = build_section([make_record(MARKUP, "s1", 0), copied]).render_html()
    assert "copying</b> in 1 of 2 fits" in html and "subject s2&lt;b&gt;" in html
    assert MARKUP not in html and html.count("<img") == 9


def test_nan_scores_render_as_not_available(no_plots):
    html = build_section([make_record("vae", "s1", 0, baseline_score=np.nan, synthetic_score=np.nan)]).render_html()
    assert "n/a" in html and "nan" not in html and "beat" not in html


def test_section_is_none_without_generators():
    assert build_section([]) is None


def test_judgement_figure_plots_stored_spectra():
    figure = generators.judgement_figure(make_judgement())
    (axes,) = [axes for axes in figure.axes if axes.get_title() == "Synthetic spectra"]
    np.testing.assert_array_equal(axes.lines[1].get_ydata(), make_judgement().plots["synthetic"]["spectra"][1])
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=30)
    assert image.getvalue().startswith(b"\x89PNG")
