"""The report of a replay: the timeline of decisions, their accuracy, and the processing time per chunk."""

import itertools
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eegjax.core.atomic import write_text
from eegjax.live.replay import CHUNK_SECONDS, ReplayResult
from eegjax.live.scoring import EXTRA_COMMAND, FALSE_POSITIVE, HIT, UNSCORED, WRONG, ReplayScore
from eegjax.report import figures
from eegjax.report.context import render_template
from eegjax.report.figures import COLORS, GRAY, LegendKey, Panel

_OUTCOME_STYLES = {
    HIT: ("Hit", COLORS[2], "o"),
    WRONG: ("Wrong", COLORS[1], "X"),
    FALSE_POSITIVE: ("False", COLORS[3], "^"),
    EXTRA_COMMAND: ("After a trial's first command", GRAY, "."),
    UNSCORED: ("No label to score by", COLORS[0], "o"),
}
_TARGET_COLOR = "#c9d6e4"
_MAX_TIMELINES, _MAX_TICKS = 8, 16


def summarize_replay(live: Any, runs: Sequence[ReplayResult], score: ReplayScore) -> tuple[str, dict[str, str]]:
    """Return the headline and the formatted metrics of a replay, for the page and the terminal."""
    counts, metrics = score.counts, {}
    noun = "commands" if live.idle is not None else "letters" if live.groups else "trials"
    headline = f"{len(score.outcomes)} decisions, with no labels to score them by."
    if score.labelled_count:
        headline = f"{counts[HIT]} of {score.labelled_count} {noun} right ({score.accuracy:.0%})."
        metrics["Wrong"] = f"{counts[WRONG]} ({counts[WRONG] / score.labelled_count:.0%})"
        if live.idle is not None:
            metrics["Missed"] = str(score.labelled_count - counts[HIT] - counts[WRONG])
    if score.rest_seconds:
        metrics["False commands"] = (
            f"{counts[FALSE_POSITIVE]} in {score.rest_seconds:.0f} s of rest: {score.false_per_minute:.1f} a minute, "
            f"where {live.false_per_minute:g} was asked for"
        )
    if score.delays:
        metrics["Delay"] = f"median {np.median(score.delays):.2f} s from the start, at most {max(score.delays):.2f} s"
    are_choices = score.choice_count > 1 and min(score.pauses, default=0) >= 0 if not live.groups else True
    if score.labelled_count and are_choices:
        pause = "the recording's own" if score.pauses else "an assumed"
        metrics["Bits a minute"] = f"{score.transfer_rate:.1f}, with {pause} pause of {score.pause:.2g} s"
    qualities = [decision.quality for run in runs for decision in run.decisions]
    total, artifacts = sum((run.counts for run in runs), Counter()), Counter[str]()
    artifacts.update(f"{name} is {artifact}" for quality in qualities for name, artifact in quality.faults[0].items())
    findings = [f"{sum(quality.usable[0] for quality in qualities)} of {len(qualities)} decisions had a usable one"]
    findings += [f"{artifact} in {count}" for artifact, count in artifacts.most_common(6)]
    findings += [f"{total[key]} {key}" for key in ("unusable windows", "lost samples", "refused cues") if total[key]]
    metrics["Signal"] = "; ".join(findings)
    times = 1000 * np.concatenate([run.chunk_seconds for run in runs])
    metrics[f"Time for a {1000 * CHUNK_SECONDS:g} ms chunk"] = (
        f"median {np.median(times):.2f} ms, 99th percentile {np.percentile(times, 99):.2f} ms, "
        f"at most {times.max():.1f} ms"
    )
    return headline, metrics


def write_replay(path: Path, live: Any, runs: Sequence[ReplayResult], score: ReplayScore, notes: Sequence[str]) -> None:
    headline, metrics = summarize_replay(live, runs, score)
    ends = list(itertools.accumulate((len(run.decisions) for run in runs), initial=0))
    with figures.use_style():
        timelines = [
            _plot_timeline(live, run, score.outcomes[first:last], score.expected_labels[first:last])
            for run, (first, last) in zip(runs[:_MAX_TIMELINES], itertools.pairwise(ends), strict=False)
        ]
    page = render_template(
        "replay.html",
        simulated=live.layout.simulated or any(run.playback.simulated for run in runs),
        names=list(dict.fromkeys(run.playback.name for run in runs)),
        rule=live.summary_.rpartition("\n\n")[2],
        omitted_count=len(runs) - len(timelines),
        **{"headline": headline, "metrics": metrics, "notes": notes, "timelines": timelines},
    )
    write_text(path, page.encode(errors="replace").decode())


def _plot_timeline(live: Any, run: ReplayResult, outcomes: Sequence[str], expected: Sequence[str]) -> Panel:
    from matplotlib.figure import Figure

    playback, layout, decisions = run.playback, live.layout, run.decisions
    times = np.array([decision.sample for decision in decisions]) / playback.sfreq
    labels = [str(decision.label) for decision in decisions]
    if live.groups:
        cue_times = [(decision.cue or 0) / playback.sfreq for decision in decisions]
        targets = list(zip(cue_times, times, expected, strict=True))
    else:
        starts = playback.events.onset / playback.sfreq + layout.tmin
        targets = list(zip(starts, starts + layout.duration, playback.events.label.tolist(), strict=True))
    occurring = {*labels, *(label for _, _, label in targets)}
    names = [name for name in map(str, live.classes_.tolist()) if name in occurring or not live.groups]
    figure = Figure(figsize=(8.5, 2.2 + 0.14 * min(len(names), _MAX_TICKS)), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    for row, name in enumerate(names):
        spans = [(start, end - start) for start, end, label in targets if label == name]
        top.broken_barh(spans, (row - 0.35, 0.7), color=_TARGET_COLOR)
    rows, keys = np.array([names.index(label) for label in labels]), [LegendKey("Asked for", _TARGET_COLOR)]
    for outcome, (text, color, marker) in _OUTCOME_STYLES.items():
        if (mask := np.array([other == outcome for other in outcomes], bool)).any():
            top.plot(times[mask], rows[mask], marker, color=color, markersize=4.5)
            keys.append(LegendKey(text, color))
    step = 1 + len(names) // (_MAX_TICKS + 1)
    top.set_yticks(range(0, len(names), step), [name[:20] for name in names[::step]])
    top.set(ylim=(len(names) - 0.4, -0.6), ylabel="Decision")
    colors = [GRAY if decision.quality.usable[0] else COLORS[1] for decision in decisions]
    bottom.scatter(times, [decision.quality.kept[0] for decision in decisions], 8, colors)
    bottom.set(xlim=(0, playback.signal.shape[1] / playback.sfreq), ylim=(-0.1, 1.15), xlabel="Seconds")
    bottom.set_ylabel("Signal kept")
    alt = "What was asked for and decided over time, and the share of the signal that the guard kept"
    return Panel(playback.name, figure, alt, keys, raster=len(decisions) > 500)
