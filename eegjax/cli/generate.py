"""`--mode=generate`: write synthetic trials as `.npz` or `-epo.fif`. A population imitates the subject in `--input`."""

import sys
from pathlib import Path

import numpy as np

from eegjax import data
from eegjax.cli.arguments import Arguments
from eegjax.core.errors import InputError
from eegjax.core.outputs import check_output, is_stdout
from eegjax.estimators.loading import load
from eegjax.saved import Population, Synthesizer


def run_command(arguments: Arguments) -> int:
    flags, model, output = arguments.flags, arguments.get_path("model"), arguments.get_path("output")
    source, options = (arguments.get_path("input"), arguments.resolve_read_options()) if flags.input else (None, {})
    synthesizer = load(model, trust_code=flags.trust_code)
    check_output(output, "generated trials", _is_generated_file, [source, *source.rglob("*")] if source else [])
    if isinstance(synthesizer, Population):
        from eegjax.cli.calibrate import read_subject_trials  # Imports JAX, which not every generator needs.

        if source is None:
            raise InputError(f"The population {model} needs --input: one subject's file, with a trial of each class.")
        target = read_subject_trials(synthesizer, source, options)
        synthesizer = synthesizer.synthesizer(target.select(target.y >= 0))
    if not isinstance(synthesizer, Synthesizer):
        raise InputError(
            f"--model must be a generator (models/generator--*) or a population; {model} holds a decoder. "
            "Use --mode=predict."
        )
    trials = synthesizer.sample_trials(flags.count, flags.seed)
    data.write(output, trials, synthetic=True)
    stream = sys.stderr if is_stdout(output) else sys.stdout
    print("Architecture: {architecture}. Loss: {loss}.".format(**synthesizer.generator.design), file=stream)
    print(f"Wrote {len(trials)} synthetic trials, {flags.count} of each class, to {output}.", file=stream)
    return 0


def _is_generated_file(path: Path) -> bool:
    """Check the trial order too: simulated recordings, and all files of the first release, also have `simulated`."""
    try:
        trials = data.read(path)
    except InputError:
        return False
    blocks = np.split(trials.y, np.flatnonzero(np.diff(trials.y)) + 1)
    is_grouped_by_class = len(blocks) == len(trials.class_names) and len(set(map(len, blocks))) == 1
    return trials.simulated and is_grouped_by_class and len({*zip(trials.subject, trials.session, strict=True)}) == 1
