"""The `paper` directory: tables against SciPy, references, and escaping of user-supplied names."""

import csv
import io
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import eegjax
from eegjax.evaluation.transfer_rate import bits_per_minute
from eegjax.report import figures
from eegjax.report.page import build_contents
from eegjax.report.paper.citations import find_citations
from eegjax.report.paper.font import use_font_subset
from eegjax.report.paper.latex import escape_latex
from eegjax.report.paper.writing import write_paper
from eegjax.study.records import ArmRecord
from tests.study.simulated import add_artifact_predictions, simulate_study

LATEX_TEXT = r"a_b & 5% \input{x}"
FORMULA_TEXT = "=[*1] $^~#<i>`--- 左α"


@pytest.fixture(scope="module")
def study():
    rng, names = np.random.default_rng(0), ["none", LATEX_TEXT, FORMULA_TEXT]
    arms = [ArmRecord(name, None if name == "none" else "none", f"does {name}") for name in names]
    effects = dict(zip([*names, "shrunk LDA"], [0, 0.1, 0, 0.05], strict=True))
    record = simulate_study(rng, effects, subjects=7, effect_sd=0.05, arms=arms, title=LATEX_TEXT, notes=[LATEX_TEXT])
    runs = [replace(run, subject=f"[{run.subject}] {LATEX_TEXT}") for run in record.runs]
    references = [run for run in runs if run.arm not in names and run.seed == 0]
    record = replace(
        record, runs=[run for run in runs if run.arm in names], references=references, selection_seconds=3.0
    )
    return add_artifact_predictions(record, rng, {name: {"flat": 0.5} for name in names})


@pytest.fixture(scope="module")
def paper(study, tmp_path_factory):
    write_paper(build_contents(study), directory := tmp_path_factory.mktemp("paper"))
    return directory


def read_table(paper, name):
    return list(csv.DictReader((paper / f"tables/{name}.csv").read_text(encoding="utf-8").splitlines()))


def compute_accuracies(runs):
    return np.reshape([np.mean(run.proba.argmax(1) == run.y_true) for run in runs], (7, -1)).mean(axis=1)


def test_table_statistics_match_scipy(study, paper):
    scores, baseline = (
        compute_accuracies([run for run in study.runs if run.arm == arm]) for arm in (LATEX_TEXT, "none")
    )
    summary = read_table(paper, "summary")[1]
    assert float(summary["sd"]) == pytest.approx(stats.tstd(scores), rel=1e-4)
    assert float(summary["bits_per_minute"]) == pytest.approx(np.mean([bits_per_minute(p, 2, 3) for p in scores]), 1e-4)
    threshold = stats.binom.ppf(0.95, 40, 0.5) / 40
    assert {float(row["threshold"]) for row in read_table(paper, "subjects")} == {threshold}
    assert int(summary["above_chance"]) == np.sum(scores > threshold)
    rows = {row["against"]: row for row in read_table(paper, "comparisons") if row["arm"] == LATEX_TEXT}
    for name, other in {"none": baseline, "classical reference": compute_accuracies(study.references)}.items():
        test = stats.ttest_rel(scores, other)
        flips = stats.permutation_test((scores - other,), np.mean, permutation_type="samples")
        expected = {"p_t": test.pvalue, "p_sign_flip": flips.pvalue, "cohens_dz": test.statistic / np.sqrt(7)}
        expected["interval_low"], expected["interval_high"] = test.confidence_interval()
        assert {key: float(rows[name][key]) for key in expected} == pytest.approx(expected, rel=1e-4)


def test_png_and_pdf_figures_have_column_width(paper):
    paths = sorted((paper / "figures").glob("*.png"))
    assert [path.stem for path in paths] == ["classes-1", "gains", "scores", "share-kept"]
    for path in paths:
        with Image.open(path) as image:
            assert image.width == 3.5 * 300
        pdf = path.with_suffix(".pdf").read_bytes()
        assert b"/MediaBox [ 0 0 252 " in pdf and b"/Type3" not in pdf


def test_font_subset_renders_identical_pixels():
    def render_pixels(prepare):
        with figures.use_style():
            axes = figures.create_axes("AVAST, final (µV)", "Ω and λ")
            axes.set(xlim=(-1e-7, 1e-7), title="To Wave")
            axes.title.set_fontweight("bold")
            prepare(axes.figure)
            axes.figure.savefig(buffer := io.BytesIO(), format="raw")
        return buffer.getvalue()

    assert render_pixels(use_font_subset) == render_pixels(lambda figure: None)


def test_names_are_escaped_in_latex_csv_and_markdown(paper):
    for file in paper.rglob("*.tex"):
        assert r"\input{x}" not in file.read_text(encoding="utf-8")
    assert escape_latex(LATEX_TEXT) == r"a\_b \& 5\% \textbackslash{}input\{x\}"
    assert escape_latex(LATEX_TEXT) in (paper / "tables/subjects.tex").read_text(encoding="utf-8")
    assert [row["arm"] for row in read_table(paper, "summary")][1:3] == [LATEX_TEXT, f"'{FORMULA_TEXT}"]
    assert f"'{FORMULA_TEXT}" in read_table(paper, "subjects")[0]
    markdown = (paper / "methods.md").read_text(encoding="utf-8")
    assert f"`{LATEX_TEXT}`" in markdown and r"- a\_b \& 5% \\input\{x\}" in markdown


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_document_compiles(paper, tmp_path):
    directory = shutil.copytree(paper, tmp_path / "paper")
    for command in (["pdflatex", "-halt-on-error"], ["bibtex"], ["pdflatex", "-halt-on-error"]):
        subprocess.run([*command, "paper"], cwd=directory, check=True, capture_output=True, stdin=subprocess.DEVNULL)


def test_rewrite_preserves_edited_files_and_removes_stale_files(study, paper, tmp_path):
    directory = shutil.copytree(paper, tmp_path / "paper")
    (directory / "methods.md").write_text("My words.")
    (directory / "figures/mine.pdf").write_text("Mine.")
    for _ in range(2):
        write_paper(build_contents(replace(study, config={"config": {"paper_figures": False}})), directory)
    assert (directory / "methods.md").read_text() == "My words."
    assert (directory / "methods.new.md").read_text(encoding="utf-8").startswith("# Methods")
    assert [file.name for file in (directory / "figures").iterdir()] == ["mine.pdf"]


def test_bibliography_matches_methods_used(tmp_path, tiny_config, rhythms, csv_rows):
    arms = [{"name": "mixed", "augment": [{"name": "one_of", "choices": ["mixup", "gaussian_noise"]}]}]
    config = tiny_config(tmp_path / "x.npz", rhythms(n_subjects=1), model="mdwm", arms=arms, explain=[])
    eegjax.run_study(config | {"reference": {"paradigm": "imagery"}}, tmp_path / "run", progress=False)
    methods = (tmp_path / "run/paper/methods.md").read_text(encoding="utf-8")
    keys = set(re.findall(r"@misc\{(\w+)", (tmp_path / "run/paper/references.bib").read_text(encoding="utf-8")))
    assert keys == set(re.findall(r"@(\w+)", methods))
    authors = {"kalunga", "zhang", "wang", "barachant", "holm", "satterthwaite", "wolpaw"}
    assert {re.split(r"\d", key)[0] for key in keys} == authors
    assert "as 4 copies of each trial" in methods and "Trials ran from 0 to 1 s" in methods and "numpy" in methods
    assert [row["n_test"] for row in csv_rows(tmp_path / "run/references.csv")] == ["16"]
    shutil.rmtree(tmp_path / "run/paper")
    eegjax.make_report(tmp_path / "run")
    assert (tmp_path / "run/paper/methods.md").read_text(encoding="utf-8") == methods


def test_all_registered_models_have_citations():
    keys = {name: [citation.key for citation in find_citations("model", name)] for name in eegjax.models.MODELS}
    assert all(keys.values()) and keys["eegnet"][0] == "lawhern2018eegnet"
    assert (keys["fcnet"], keys["csp_mlp"]) == (["gueeg"], ["khoyanimotor"])
