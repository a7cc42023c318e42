"""The scorecard of docs/papers.md: each paper's claims against our runs on real EEG.

    python -m benchmarks.papers [--configs presets/csp_2b ...] [--workdir runs/papers]

Each config is a study, so the command resumes after an interruption, and writes a report for each.
"""

import argparse
import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import eegjax
from benchmarks.claims import CLAIMS, DATA_DIRECTORIES, Claim, evaluate_claim
from benchmarks.results import format_with_interval
from benchmarks.tasks import get_data_directory
from benchmarks.timing import format_table
from eegjax.evaluation.judgement import Judgement
from eegjax.study.comparisons import ComparisonResults, compare
from eegjax.study.records import ArmRecord, StudyRecord


def compare_arms(study: StudyRecord, *arms: ArmRecord) -> ComparisonResults:
    """Compare only `arms`, so that other comparisons and other arms' pooling do not widen the intervals."""
    config = study.config["config"]
    pooled = {arm["name"] for arm in config["arms"] if arm.get("train_on") == "pooled"}
    is_pooled = config["protocol"]["name"] == "pooled" or any(arm.name in pooled for arm in arms)
    return compare(dataclasses.replace(study, arms=list(arms), pooled=is_pooled))


def build_claim_row(claim: Claim, study: StudyRecord) -> list[str]:
    findings = compare_arms(study, ArmRecord(claim.baseline, None, ""), ArmRecord(claim.arm, claim.baseline, ""))
    before, after = (findings.scores[arm].estimate.value for arm in (claim.baseline, claim.arm))
    gain = findings.comparisons[claim.arm].gain
    published = "no figure" if claim.published is None else "{:.3f} to {:.3f}".format(*claim.published)
    measured = f"{before:.3f} to {after:.3f}"
    return [claim.text, published, measured, format_with_interval(gain, "+"), evaluate_claim(claim, gain.estimate)]


def build_score_rows(study: StudyRecord) -> list[list[str]]:
    rows, overall = [], compare(study)
    for arm in study.arms:
        mean = compare_arms(study, arm).scores[arm.name]
        by_subject = " ".join(f"{score:.2f}" for score in mean.by_subject.values())
        rows.append([arm.name, format_with_interval(mean), by_subject])
    rows.append(["classical reference", format_with_interval(overall.reference), ""])
    return [*rows, ["chance", f"{overall.chance:.3f}", ""]]


def build_generator_rows(study: StudyRecord) -> list[list[str]]:
    judgements = defaultdict(list)
    for record in study.generators:
        judgements[record.name].append(Judgement.from_state(record.judgement))
    rows = []
    for name, group in judgements.items():
        synthetic, real, chance = np.mean([(j.synthetic_score, j.real_score, j.chance) for j in group], axis=0)
        warnings = ", ".join(finding for item in group for finding in item.findings) or "none"
        retained = (synthetic - chance) / (real - chance)
        rows.append([name, f"{synthetic:.3f}", f"{real:.3f}", f"{retained:.2f}", warnings])
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--configs", nargs="+", choices=list(DATA_DIRECTORIES), default=list(DATA_DIRECTORIES))
    parser.add_argument("--workdir", type=Path, default=Path("runs/papers"))
    args = parser.parse_args(argv)
    for name in args.configs:
        config = eegjax.load_config(name)
        config.data.path = get_data_directory(DATA_DIRECTORIES[name])
        config.explain = []
        study = eegjax.run_study(config, args.workdir / Path(name).name)
        print(f"\n## {name}, on {DATA_DIRECTORIES[name]}; {len(study.failures)} runs failed\n")
        claim_rows = [build_claim_row(claim, study) for claim in CLAIMS.get(name, [])]
        tables = {
            ("Claim", "Published", "Ours", "Difference", "Verdict"): claim_rows,
            ("Arm", study.metric, "By subject"): build_score_rows(study),
            ("Generator", "Synthetic", "Real", "Share of the margin", "Warnings"): build_generator_rows(study),
        }
        print(*(format_table(header, rows) for header, rows in tables.items() if rows), sep="\n\n", flush=True)


if __name__ == "__main__":
    main()
