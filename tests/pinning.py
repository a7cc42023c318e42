"""Write a release's compatibility fixtures: its interface, and models and studies of simulated trials.

    python -m tests.pinning interface tests/stored/interface-<commit>.json
    python -m tests.pinning models tests/stored/<commit>
    python -m tests.pinning studies tests/stored/<commit>

Run it once, with that release first on the import path. Never regenerate these files.
"""

import contextlib
import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import numpy as np

import eegjax
from eegjax import cli

PUBLIC_WITHOUT_EXPORT = [
    "eegjax.cli:main",
    "eegjax.decoding.auto.fit:POPULATION_STEPS",
    "eegjax.generative.method:Method",
    "eegjax.report.generator_figures:judgement_figure",
    "eegjax.study.comparisons:compare",
    "eegjax.study.results:load_study",
]
"""Names that the manual, the configs or the notebooks use. Every other public name is in an `__all__`."""
TABLES = [
    "eegjax.augment:AUGMENTATIONS",
    "eegjax.classical:DECODERS",
    "eegjax.generative:GENERATORS",
    "eegjax.models:MODELS",
    "eegjax.signal:TRANSFORMS",
]
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
FREQUENCIES_HZ = {"a": 9.0, "b": 13.0}
FAST_FLAGS = [
    "--config.train.steps=2",
    "--config.num_seeds=1",
    "--config.tensorboard=False",
    "--config.save_models=False",
]
STUDIES = {
    "custom": ["--config=custom", "--config.data.path=person.npz", *FAST_FLAGS],
    "quickstart": ["--config=quickstart", "--config.data.subjects=sim1", *FAST_FLAGS],
}
"""The commands that created the stored studies, relative to their parent directory."""


def iterate_keys(config, prefix=""):
    for key, value in config.items():
        yield prefix + key
        if hasattr(value, "items"):
            yield from iterate_keys(value, f"{prefix}{key}.")


def get_option_names(entry):
    if dataclasses.is_dataclass(entry):
        return [field.name for field in dataclasses.fields(entry)]
    return list(inspect.signature(entry[0]).parameters)


def describe_signature(target):
    if not (inspect.isfunction(target) or inspect.ismethod(target) or inspect.isclass(target)):
        return None
    with contextlib.suppress(ValueError):  # An exception has no signature.
        named = [p for p in inspect.signature(target).parameters.values() if p.kind in (*POSITIONAL, p.KEYWORD_ONLY)]
        named = [p for p in named if p.name not in ("parent", "name") or not hasattr(target, "init_with_output")]
        return {
            "positional": [p.name for p in named if p.kind in POSITIONAL],
            "keywords": [p.name for p in named if p.kind not in POSITIONAL],
            "required": [p.name for p in named if p.default is p.empty],
            "defaults": {p.name: repr(p.default) for p in named if isinstance(p.default, str | int | float | None)},
        }


def write_interface(path):
    from eegjax.study.arms import Arm
    from eegjax.study.config import list_shipped_configs

    modules = [module.name for module in pkgutil.walk_packages(eegjax.__path__, "eegjax.")]
    exports = {name: getattr(importlib.import_module(name), "__all__", None) for name in ["eegjax", *modules]}
    exports = {module: list(names) for module, names in exports.items() if names}
    names = {}
    for name in [*(f"{module}:{name}" for module in exports for name in exports[module]), *PUBLIC_WITHOUT_EXPORT]:
        names[name] = describe_signature(target := pkgutil.resolve_name(name))
        for member, value in vars(target).items() if inspect.isclass(target) else ():
            is_code = inspect.isfunction(value) or isinstance(value, classmethod | property)
            if is_code and (member == "__call__" or member[0] != "_"):
                names[f"{name}.{member}"] = describe_signature(getattr(target, member))
    tables = {table: {name: get_option_names(e) for name, e in pkgutil.resolve_name(table).items()} for table in TABLES}
    subpackages = [module for module in exports if module.removeprefix("eegjax.") in dir(eegjax)]
    interface = {
        "exports": exports,
        "names": names,
        "attributes": [f"{module}.{exports[module][0]}" for module in subpackages],
        "components": tables,
        "flags": list(cli.define_flags()),
        "modes": list(cli.MODES),
        "config_keys": list(iterate_keys(eegjax.default_config())),
        "arm_keys": [field.name for field in dataclasses.fields(Arm)],
        "configs": list(list_shipped_configs()),
    }
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in interface.items()]
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def simulate_trials(family):
    """Simulate three subjects with twelve short trials each."""
    if family in ("rhythm", "evoked"):
        sizes = {"n_subjects": 3, "n_sessions": 1, "n_trials": 12, "n_channels": 3, "duration": 1.0, "sfreq": 64.0}
        return eegjax.simulate("imagery" if family == "rhythm" else "p300", **sizes, effect=6.0)
    rng, y = np.random.default_rng(0), np.arange(36) % 2
    phase_offsets = (family == "flicker") * rng.random((36, 1))
    cycles = np.array([*FREQUENCIES_HZ.values()])[y, None] * np.arange(64) / 64 + phase_offsets
    x = np.array([[1.5], [0.7], [-0.7]]) * np.sin(2 * np.pi * cycles[:, None]) + rng.normal(size=(36, 3, 64))
    trials = eegjax.data.from_arrays(x, np.array([*FREQUENCIES_HZ])[y], 64.0, subject=np.arange(36) // 12)
    return dataclasses.replace(trials, simulated=True)


def split_trials(file):
    """Return the first subject's calibration and test trials, and the source subjects' trials."""
    trials = eegjax.read(file)
    target_trials = trials.select(trials.subject == trials.subject[0])
    source_trials = trials.select(trials.subject != trials.subject[0])
    return target_trials.select(slice(8)), target_trials.select(slice(8, None)), source_trials


def build_decoders(population, calibration):
    """Build a decoder from `population` by each available method."""
    return {
        "adapted": population.adapt(calibration),
        "calibrated": eegjax.EEGClassifier("auto").fit(calibration, pretrain=population).decoder_,
    }


def write_models(directory):
    decoders = {
        "rhythm": ["tangent_space", "mdwm", "filter_bank", "csp_tangent"],
        "evoked": ["toeplitz_lda", "denoised_templates", "xdawn"],
        "flicker": ["fbcca", "known_lines", "line_power", "narrow_bands"],
        "locked": ["etrca", "tdca", "locked_response", "locked_templates"],
    }
    for family, names in decoders.items():
        (model_directory := Path(directory, "models", family)).mkdir(parents=True)
        eegjax.data.write(model_directory / "simulated.npz", simulate_trials(family))
        calibration, test, source_trials = split_trials(model_directory / "simulated.npz")
        options = {"paradigm": {"rhythm": "imagery", "evoked": "p300"}.get(family, "ssvep")}
        options |= {"frequencies": FREQUENCIES_HZ} if family in ("flicker", "locked") else {}
        population = eegjax.EEGPopulation(**options, steps=2).fit(source_trials)
        population.save(model_directory / "population")
        fitted = {name: eegjax.EEGClassifier(name).fit(calibration) for name in names}
        fitted["quick"] = eegjax.EEGClassifier({"name": "auto", "quick": True, **options}).fit(calibration)
        fitted |= build_decoders(population.population_, calibration)
        for name, decoder in fitted.items():
            decoder.save(model_directory / name)
        expected = {name: decoder.predict_proba(test) for name, decoder in fitted.items()}
        sample = population.population_.synthesizer(calibration).sample(1)[0]
        np.savez(model_directory / "expected.npz", sample=sample, **expected)


def write_studies(directory):
    (directory := Path(directory, "studies")).mkdir(parents=True)
    with contextlib.chdir(directory):
        sizes = {"n_subjects": 1, "n_trials": 12, "n_channels": 3, "duration": 2.0, "sfreq": 64.0}
        eegjax.data.write(Path("person.npz"), eegjax.simulate("imagery", **sizes, effect=6.0))
        for name, command in STUDIES.items():
            assert cli.main([*command, f"--workdir={name}"]) == 0
            for unneeded in [Path(name, "report.html"), *Path(name).glob(".lock-*")]:
                unneeded.unlink()


if __name__ == "__main__":
    {"interface": write_interface, "models": write_models, "studies": write_studies}[sys.argv[1]](sys.argv[2])
