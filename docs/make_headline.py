"""Draw the README's picture from the first table of scores in results.md: `python docs/make_headline.py`."""

import json
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent
PICTURE = DOCS / "images" / "short_calibration.png"
TASKS = {
    "Speller": "SSVEP speller\n1 trial a class",
    "Flicker": "SSVEP, any phase\n2 trials a class",
    "Imagery 3": "Imagery, 3 channels\n15 trials a class",
    "Imagery 21": "Imagery, 21 channels\n4 trials a class",
    "P300": "P300 speller (AUC)\na quarter of a run",
}
BLUE, GRAY, BLACK = "#0b5cad", "#8a8a8a", "#222222"
MARKER_STYLES = {
    "Best peer, alone": {"marker": "o", "color": GRAY, "markerfacecolor": "white"},
    "pyRiemann, with other people": {"marker": "o", "color": GRAY},
    "eegjax, alone": {"marker": "D", "color": BLUE, "markerfacecolor": "white"},
    "eegjax, with other people": {"marker": "D", "color": BLUE},
    "Best peer, alone, four times the trials": {"marker": "|", "color": BLACK, "markersize": 22, "markeredgewidth": 2},
}


def read_scores(page: str) -> dict[str, dict[str, float]]:
    """Parse each series' score by task. An italic row separates the short calibration from the full one."""
    lines = page[page.index(f"| | {' | '.join(TASKS)} |") :].partition("\n\n")[0].splitlines()[2:]
    parts: list[dict[str, dict[str, float]]] = [{}]
    for line in lines:
        label, *cells = (cell.strip(" *") for cell in line.split("|")[1:-1])
        if any(cells):
            parts[-1][label] = {task: float(cell) for task, cell in zip(TASKS, cells, strict=True) if cell}
        else:
            parts.append({})
    short, full = parts

    def get_best_peer(rows: dict[str, dict[str, float]]) -> dict[str, float]:
        peers = rows["pyRiemann, alone"], rows["MetaBCI or toeplitzlda, alone"]
        return {task: max(peer[task] for peer in peers if task in peer) for task in TASKS}

    ours = short["`auto`, alone"], short["`auto`, with the others"]
    series = [get_best_peer(short), short["pyRiemann, with the others"], *ours, get_best_peer(full)]
    return dict(zip(MARKER_STYLES, series, strict=True))


def plot_scores(scores: dict[str, dict[str, float]]) -> Figure:
    figure = Figure(figsize=(7.6, 3.7), dpi=160, layout="constrained")
    axes = figure.subplots()
    for label, style in MARKER_STYLES.items():
        # Peers above the line and eegjax below it, so that close scores do not hide each other.
        offset = {GRAY: -0.13, BLUE: 0.13, BLACK: 0}[style["color"]]
        rows = [list(TASKS).index(task) + offset for task in scores[label]]
        axes.plot(scores[label].values(), rows, linestyle="", label=label, **{"markersize": 7, **style})
    axes.set(xlim=(0.5, 1), ylim=(len(TASKS) - 0.5, -0.5), xlabel="Accuracy on real EEG, mean over people")
    axes.set_yticks(range(len(TASKS)), TASKS.values(), fontsize=9)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#e2e2e2")
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9, labelspacing=0.9, handletextpad=0.1)
    return figure


if __name__ == "__main__":
    scores = read_scores((DOCS / "results.md").read_text(encoding="utf-8"))
    # A test compares this description with the table.
    plot_scores(scores).savefig(PICTURE, metadata={"Description": json.dumps(scores)})
