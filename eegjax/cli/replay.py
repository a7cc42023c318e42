"""`--mode=replay`: decode a recording as a stream, and write `decisions.csv` and `report.html`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from eegjax.cli.arguments import Arguments
from eegjax.cli.output import collect_warnings, print_summary
from eegjax.core.errors import InputError
from eegjax.core.outputs import check_parent, make_header_matcher, write_csv
from eegjax.estimators.live import LiveDecoder
from eegjax.estimators.loading import load
from eegjax.live.replay import Playback, read_playbacks, run_replay
from eegjax.live.rules import Decision
from eegjax.live.scoring import score_replay
from eegjax.saved import Decoder


def run_command(arguments: Arguments) -> int:
    from eegjax.report.replay import (  # `--mode=live` imports this module without the report.
        summarize_replay,
        write_replay,
    )

    source, workdir = arguments.get_path("input"), arguments.get_path("workdir", "runs/replay")
    live, options = load_live_decoder(arguments), arguments.resolve_read_options()
    table, page = workdir / "decisions.csv", workdir / "report.html"
    if (table.exists() or page.exists()) and not (table.is_file() and make_header_matcher("recording,sample,")(table)):
        raise InputError(f"--workdir={workdir} holds other results, which would be lost. Use a new directory.")
    check_parent(table)
    with collect_warnings() as messages:
        runs = [run_replay(live, playback) for playback in iter_playbacks(live, source, options)]
    notes = list(dict.fromkeys([*(note for run in runs for note in run.playback.notes), *messages]))
    score = score_replay(live, runs)
    rows = [[run.playback.name, *format_decision(d, run.playback.sfreq)] for run in runs for d in run.decisions]
    rows = [[*row, *scoring] for row, *scoring in zip(rows, score.expected_labels, score.outcomes, strict=True)]
    write_csv(table, ["recording", *list_decision_columns(live), "wanted", "outcome"], rows)
    write_replay(page, live, runs, score, notes)
    headline, statistics = summarize_replay(live, runs, score)
    is_simulated = live.layout.simulated or any(run.playback.simulated for run in runs)
    lines = ["Simulated data. " * is_simulated + headline, *(f"  {key}: {text}" for key, text in statistics.items())]
    print_summary(notes, *lines, "", f"Report:    {page}", f"Decisions: {table}")
    return 0


def load_live_decoder(arguments: Arguments) -> LiveDecoder:
    """Load `--model`. Any decoder accepts `--adapt`, and one without a fitted rule also accepts the speller flags."""
    model, options = arguments.get_path("model"), arguments.parse_live_options()
    loaded = load(model, trust_code=arguments.flags.trust_code)
    if not isinstance(loaded, Decoder | LiveDecoder):
        raise InputError(f"--model must be a decoder from --mode=calibrate; {model} holds a {type(loaded).__name__}.")
    has_no_rule = isinstance(loaded, Decoder) or not (loaded.stop or loaded.groups or loaded.idle is not None)
    allowed = {"adapt", "groups", "target", "stop"} if has_no_rule and "groups" in options else {"adapt"}
    if invalid := sorted(options.keys() - allowed):
        raise InputError(f"--{invalid[0]} is fitted on calibration trials. Pass it to --mode=calibrate.")
    if isinstance(loaded, Decoder) or "groups" in options:
        return LiveDecoder(loaded, **{"adapt": getattr(loaded, "adapt", False), **options})
    loaded.adapt = options.get("adapt", loaded.adapt)
    return loaded


def iter_playbacks(live: LiveDecoder, source: Path, options: Mapping[str, Any]) -> Iterator[Playback]:
    segments = read_playbacks(source, live.decoder_, options)
    if (first := next(segments, None)) is None:
        raise InputError(f"--input={source} has no data that matches the --config.data options {dict(options)}.")
    yield first
    yield from segments


def list_decision_columns(live: LiveDecoder) -> list[str]:
    proba_columns = [f"p_{label}" for label in live.classes_.tolist()]
    return ["sample", "seconds", "cue", "label", *proba_columns, "quality", "usable", "faults"]


def format_decision(decision: Decision, sfreq: float) -> list[Any]:
    timing = [decision.sample, round(decision.sample / sfreq, 4), "" if decision.cue is None else decision.cue]
    quality, proba = decision.quality, (f"{value:.8g}" for value in decision.probabilities)
    return [*timing, str(decision.label), *proba, round(quality.kept[0], 3), int(quality.usable[0]), quality.reasons[0]]
