"""Measure the time and memory to fit a population and one subject, on real EEG and with ten times the subjects.

    python -m benchmarks.population

Each row runs in a separate process with an empty compilation cache. The machine must be otherwise idle.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile

import numpy as np

import eegjax
from benchmarks.short_tasks import SHORT_TASKS
from benchmarks.timing import format_table, time_call

SIMULATED = {"4 simulated subjects": 4, "40 simulated subjects": 40, "4 of 256 channels by 256": 4}


def measure_fits(name: str) -> list[float]:
    if name in SIMULATED:
        trials, options = eegjax.simulate("imagery", SIMULATED[name] + 1, n_sessions=1, n_trials=80, n_channels=16), {}
        if "256" in name:
            rng = np.random.default_rng(0)
            x = rng.normal(size=(256, 16)) @ trials.x[..., :256]
            x += 0.2 * x.std() * rng.normal(size=x.shape)
            trials = eegjax.data.from_arrays(x, trials.labels, trials.sfreq, subject=trials.subject)
        is_target = trials.subject == trials.subject[0]
        target, source_trials = trials.select(is_target).select(slice(20)), trials.select(~is_target)
    else:
        task = SHORT_TASKS[name]
        (_, target, source_trials), options = next(task.iterate_subjects()), task.paradigm_options
        target = target.select(task.masks(target).short)
    population, classifier = eegjax.EEGPopulation(**options), eegjax.EEGClassifier({"name": "auto", **options})
    times = [time_call(lambda: population.fit(source_trials))]
    times += [time_call(lambda: classifier.fit(target, pretrain=population)) for _ in range(2)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return [times[0], peak, times[2]]


def main() -> None:
    rows = []
    for name in (*SHORT_TASKS, *SIMULATED):
        with tempfile.TemporaryDirectory() as cache:
            command, environment = [sys.executable, "-m", __spec__.name, name], os.environ | {"EEGJAX_CACHE": cache}
            output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
        rows.append([name, *(f"{value:.1f}" for value in json.loads(output))])
    print(format_table(["", "Population, s", "Peak memory, GiB", "A subject after the first, s"], rows))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure_fits(sys.argv[1])))
    else:
        main()
