import base64
import re
import shlex
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from jinja2 import UndefinedError
from scipy import signal

from eegjax.report import write_report
from eegjax.report.context import render_template
from eegjax.report.examples import compute_spectrum
from eegjax.report.training import compute_mean_curve
from eegjax.study.comparisons import compare
from eegjax.study.records import Example, Failure
from tests.report.studies import make_full_study
from tests.study.simulated import simulate_study

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
UNSAFE_TEXT = " <u>\"左\" & '$\\oops_$' {{ 1 }}</u>"


class ParsedPage(HTMLParser):
    """Writes the report of `study` and collects its tags, links, SVG text and the text of each section."""

    def __init__(self, study, directory):
        super().__init__()
        write_report(study, directory / "report.html")
        self.tags, self.links, self.sections, self._section = set(), [], {}, "header"
        self.feed((directory / "report.html").read_text(encoding="utf-8"))
        self.sections = {name: " ".join(text.split()) for name, text in self.sections.items()}
        svgs = [link.split(",")[1] for link in self.links if link.startswith("data:image/svg")]
        self.svg_text = "\n".join("".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in svgs)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]
        self._section = dict(attrs)["id"] if tag == "section" else self._section

    def handle_data(self, data):
        if self.lasttag != "style":
            self.sections[self._section] = self.sections.get(self._section, "") + data


def make_small_study(effects, **design):
    return simulate_study(np.random.default_rng(0), effects, **design)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    return ParsedPage(make_full_study(UNSAFE_TEXT), tmp_path_factory.mktemp("report"))


def test_section_order_and_verdict_content(page):
    assert list(page.sections) == [
        *("header", "verdict", "gains", "worth", "sweeps", "scores", "statistics", "auto", "search"),
        *("classes", "training", "examples", "failures", "models", "setup"),
    ]
    assert page.sections["verdict"].startswith(f'"crops{UNSAFE_TEXT}" helps')
    for expected in [
        '"sigma=10" hurts',
        "optimistic",
        "1 run failed",
        "appear twice",
        "found nothing",
        "do as well as",
    ]:
        assert expected in page.sections["verdict"]


def test_page_contains_comparison_results(page):
    findings = compare(make_full_study(UNSAFE_TEXT))
    for comparison in findings.comparisons.values():
        gain = comparison.gain.estimate
        expected = f"{gain.value:+z.3f} {gain.low:+z.3f} to {gain.high:+z.3f} {comparison.verdict}"
        assert expected in page.sections["gains"]
    assert f"{findings.reference.estimate.value:.3f}" in page.sections["scores"]
    assert "off the curve" in page.sections["worth"]
    assert "after pre-training" in page.sections["training"]
    assert "from 3 trials, of which 1 failed" in page.sections["search"]
    # Five subjects give the network 70% and one 10%.
    assert re.search(r"60% 0\.880 \+0\.060 random_crop, fourier_surrogate \+0\.042", page.sections["auto"])


def test_page_has_no_external_resources(page):
    assert all(link.startswith(("data:image/", "#")) for link in page.links)
    assert not page.tags & {"script", "link", "iframe"}


def test_user_text_is_html_escaped(page):
    assert "u" not in page.tags
    assert all(UNSAFE_TEXT.strip() in text for text in page.sections.values())
    assert f"sigma{UNSAFE_TEXT}" in page.svg_text


def test_example_commands_are_shell_quoted(page):
    command = re.search(r"eegjax --mode=predict.*predictions\.csv", page.sections["models"])[0]
    assert shlex.split(command)[2] == f"--model=models/crops/s1{UNSAFE_TEXT}"
    assert "--mode=generate --model=models/generator--vae" in page.sections["models"]


def test_simulated_label_appears_only_for_simulated_data(page, tmp_path):
    assert all("simulated data" in text.lower() for name, text in page.sections.items() if name != "verdict")
    real = ParsedPage(make_small_study({"none": 0, "a": 0}, simulated=False), tmp_path)
    assert not any("simulated" in text.lower() for text in real.sections.values())


@pytest.mark.parametrize(
    ("effects", "design", "expected"),
    [
        ({"none": 0}, {"subjects": 1, "seeds": 1}, "does not say what helps"),
        ({"none": 0, "a": 0}, {"subjects": 1, "seeds": 1}, "holds for this subject only"),
        ({"none": 0, "a": 0, "b": 0}, {"skill": -0.2, "metric": "kappa"}, "No arm is clearly above chance"),
        ({"none": 0, "a": -0.3}, {"subjects": 100, "seeds": 1}, 'No arm is shown to help, and "a" hurts'),
        ({"none": 0, "a": 0}, {"classes": 40, "trials": 30}, 'cannot tell whether "a" helps'),
        ({"none": 0, "a": 0}, {"trials": 1, "folds": 3, "metric": "auc"}, "one class only"),
    ],
)
def test_edge_case_designs_render_without_nan(effects, design, expected, tmp_path):
    page = ParsedPage(make_small_study(effects, **design), tmp_path)
    assert expected in page.sections["verdict"]
    visible_text = " ".join(text for name, text in page.sections.items() if name != "classes")
    assert not re.search(r"\b(nan|inf|None)\b", visible_text)


def test_page_renders_when_all_runs_fail(tmp_path):
    study = replace(
        make_small_study({"none": 0}), runs=[], failures=[Failure("none", "s1", 0, 0, "The loss turned NaN.")]
    )
    page = ParsedPage(study, tmp_path)
    assert page.sections["verdict"].startswith("No run finished")
    assert "The loss turned NaN." in page.sections["failures"]


def test_page_renders_flat_trial_and_non_printable_names(tmp_path):
    flat = np.zeros((1, 3), np.float32)
    study = make_small_study(
        {"none": 0}, title="caf\udce9", examples=[Example("none", flat, flat, 1.0, ["C\x003"], 1.0)]
    )
    assert "Channel C 3" in ParsedPage(study, tmp_path).svg_text


def test_template_rejects_undefined_attribute():
    with pytest.raises(UndefinedError, match="has no attribute 'arm'"):
        render_template("failures.html", failures=[object()])


def test_spectrum_matches_scipy_welch():
    x = np.random.default_rng(0).normal(size=(3, 500)) * 1e-6
    frequencies, density = signal.welch(x, 100.0, window=np.hanning(100))
    assert np.allclose(compute_spectrum(x, 100.0, 100), (frequencies[1:], 10 * np.log10(density.mean(0)[1:])))


def test_mean_curve_offsets_steps_and_truncates_below_half_of_runs():
    run = make_small_study({"none": 0}).runs[0]
    runs = [
        replace(run, curves={"loss": np.c_[np.arange(n), np.full(n, level)]}, details={"pretrain_steps": 2})
        for n, level in [(3, 1.0), (4, 2.0), (9, 6.0)]
    ]
    assert np.array_equal(compute_mean_curve(runs, "loss"), ([-2, -1, 0, 1], [3, 3, 3, 4]))


def test_example_command_uses_best_arm_decoder(tmp_path):
    models = {f"models/{name}--s1": "a decoder" for name in ("crops+noise", "generator--vae", "crops", "none")}
    page = ParsedPage(make_small_study({"none": 0, "crops": 0.4, "crops+noise": 0.1}, models=models), tmp_path)
    assert "--mode=predict --model=models/crops--s1 " in page.sections["models"]
