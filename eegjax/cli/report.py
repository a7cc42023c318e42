"""`--mode=report`: rebuild the report from a study's directory."""

import shlex
from pathlib import Path

import eegjax
from eegjax.cli.arguments import Arguments
from eegjax.cli.output import FAILURE, report_error
from eegjax.report import terminal_summary
from eegjax.study.comparisons import select_best_arm
from eegjax.study.directory import RunDirectory
from eegjax.study.records import StudyRecord


def run_command(arguments: Arguments) -> int:
    workdir = arguments.get_path("workdir")
    return print_study_summary(eegjax.make_report(workdir), workdir)


def print_study_summary(study: StudyRecord, workdir: Path) -> int:
    """Print the results and output paths of `study`, and return the exit status."""
    directory = RunDirectory(workdir)
    print(terminal_summary(study), f"\nReport:   {directory.report}", f"Scores:   {directory.results}", sep="\n")
    if not study.runs:
        return report_error("No run has finished with a result.", FAILURE)
    if study.calibration:
        print("To calibrate a new subject, see --mode=pretrain and --mode=calibrate in eegjax --help.")
        return 0
    best, subjects = select_best_arm(study), (study.runs[0].subject, None)
    candidates = [
        directory.get_model_path(*prefix, best, subject) for prefix in (["final"], []) for subject in subjects
    ]
    if model := next((path for path in candidates if path.exists()), None):
        print(f"Decoders: {directory.models}. To use the best arm's:")
        print(f"  eegjax --mode=predict --model={shlex.quote(str(model))} --input=FILE --output=predictions.csv")
    return 0
