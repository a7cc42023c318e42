"""`--mode=predict`: write a CSV row for each trial, with its label and the probability of each class."""

import sys

import numpy as np

from eegjax.cli.arguments import Arguments
from eegjax.core.errors import InputError
from eegjax.core.outputs import check_output, is_stdout, make_header_matcher, write_csv, write_output_file
from eegjax.data.names import format_list
from eegjax.estimators.loading import load
from eegjax.frontend.quality import format_quality_warning
from eegjax.saved import Population, Synthesizer, predictions


def run_command(arguments: Arguments) -> int:
    model, source = arguments.get_path("model"), arguments.get_path("input")
    output, options = arguments.get_path("output", "predictions.csv"), arguments.resolve_read_options()
    decoder = load(model, trust_code=arguments.flags.trust_code)
    if isinstance(decoder, Synthesizer):
        raise InputError(f"--model must be a decoder or a population; {model} holds a generator. Use --mode=generate.")
    check_output(
        output, "predictions", make_header_matcher(predictions.HEADER_START), [source, options.get("events_file")]
    )
    trials, notes = decoder.read(source, **options), []
    if isinstance(decoder, Population):
        if len(subjects := np.unique(trials.subject)) > 1:
            raise InputError(
                f"--input must contain one subject for a population to adapt to; {source} has the subjects "
                f"{format_list(subjects)}. Select one with --config.data.subjects."
            )
        decoder = decoder.adapt(trials)
        notes = [f"{decoder.description} With a few labelled trials, --mode=calibrate is usually more accurate."]
    proba, quality = decoder.assess(trials)
    columns = predictions.build_columns(decoder, trials, proba, quality)
    with write_output_file(output) as temporary_path:
        write_csv(temporary_path, list(columns), zip(*columns.values(), strict=True))
    notes += [str(quality)] * bool(format_quality_warning(quality))
    lines = [*predictions.get_notes(trials), *notes, f"Wrote {len(trials)} predictions to {output}."]
    lines += predictions.format_scores(decoder, trials, proba)
    if decoder.layout.simulated:
        lines.append("This decoder was trained on simulated data.")
    print(*lines, sep="\n", file=sys.stderr if is_stdout(output) else sys.stdout)
    return 0
