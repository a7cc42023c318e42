"""The flags of the command, and their conversion to paths and options. `--help` imports no heavy library from here."""

import fnmatch
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from absl import flags as absl_flags

from eegjax.core.errors import InputError, make_name_error

USAGE = """\
eegjax: which EEG augmentation makes my decoder better, by how much, and can I trust that number?

  eegjax --config=quickstart --workdir=runs/quickstart
  eegjax --config=custom --config.data.path=FILE_OR_DIR --config.data.tmin=0 --config.data.tmax=4 --workdir=runs/mine
  eegjax --mode=inspect --input=FILE_OR_DIR
  eegjax --mode=predict --model=DIR --input=FILE --output=predictions.csv
  eegjax --mode=generate --model=DIR --count=100 --output=synthetic-epo.fif
  eegjax --mode=report --workdir=runs/mine
  eegjax --mode=check

  eegjax --config=calibration --config.data.path=DIR_OF_SUBJECTS --workdir=runs/short
  eegjax --mode=pretrain --input=DIR_OF_SUBJECTS --output=POPULATION [--frequencies=left=13,right=17]
  eegjax --mode=calibrate --input=FILE [--model=POPULATION] --output=DECODER

  eegjax --mode=calibrate --input=FILE --output=DECODER [--live | --stop=0.9 | --idle=rest | --groups=ABC/DEF] [--adapt]
  eegjax --mode=replay --model=DECODER --input=RECORDING --workdir=runs/replay
  eegjax --mode=live --model=DECODER --input=lsl:NAME [--output=decisions.csv]    # or --input=FILE, in real time

--config.<key>=<value> sets any key of the config. --config.data.<key> applies to every mode that reads recordings.
"""
MODES = ("study", "inspect", "predict", "generate", "report", "pretrain", "calibrate", "replay", "live", "check")
PARADIGM_FLAGS = ("frequencies", "paradigm")
_LIVE_FLAGS = ("stop", "idle", "false_per_minute", "groups", "target", "adapt")
_MODES_BY_FLAG: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_LIVE_FLAGS, ("calibrate", "replay", "live")),
    **{"live": ("calibrate",), "markers": ("live",), "outlet": ("live",), "generator": ("pretrain",)},
}


def define_flags() -> absl_flags.FlagValues:
    flags = absl_flags.FlagValues()
    strings = {
        "config": "A config file, or a shipped config: quickstart, custom, calibration, auto, generators, papers/...",
        "workdir": "The study's directory. Rerunning the command resumes the study. Default: runs/<config>.",
        "input": "A recording, or a directory of recordings.",
        "model": "The directory of a saved decoder, generator or population.",
        "output": "The output file, or the output directory of a population or a decoder.",
        "frequencies": "For SSVEP, each label's frequency in hertz: left=13,right=17. Default: detected.",
        "paradigm": "imagery, ssvep or p300. Default: detected.",
        "idle": "calibrate: the label of the rest class, for self-paced commands.",
        "groups": "A speller's letters: its grid's rows, as ABC/DEF, or each flash code's, as 1=ABC,2=AD.",
        "target": "With --groups, the label of a flash that highlights the attended letter. Default: target, or 1.",
        "markers": "live: the name of the marker stream of cues. Default: the only stream of type Markers.",
        "outlet": "live: the name of the marker stream of decisions. Default: eegjax, and none for a file.",
        "coordinator": "Multi-host: the host:port of process 0.",
        "local_devices": "Multi-host: this process's GPUs, as 0,1 or all. Default: one under Slurm, else all.",
    }
    integers = {
        "seed": "generate, pretrain, calibrate: the random seed. Default: 0, or the generator's seed.",
        "num_processes": "Multi-host: the number of processes.",
        "process_id": "Multi-host: the index of this process, from 0.",
    }
    floats = {
        "stop": "calibrate: the confidence at which to decide early, as 0.9.",
        "false_per_minute": "calibrate, with --idle: the accepted number of false commands per minute. Default: 1.",
    }
    booleans = {
        "live": "calibrate: filter the training trials as a live session does. The other live options imply it.",
        "generator": "pretrain: also fit and validate the population's generator.",
        "ignore_labels": "calibrate: adapt the population without using the labels.",
        "trust_code": "Allow a saved model to import the Python code that it names.",
        "distributed": "Multi-host, configured from the environment of Slurm or a TPU pod.",
        "version": "Print the version.",
    }
    absl_flags.DEFINE_enum("mode", "study", MODES, "The operation to run.", flag_values=flags)
    absl_flags.DEFINE_integer("count", 100, "generate: the number of trials per class.", flag_values=flags)
    for name, text in strings.items():
        absl_flags.DEFINE_string(name, None, text, flag_values=flags)
    for name, text in integers.items():
        absl_flags.DEFINE_integer(name, None, text, flag_values=flags)
    for name, text in floats.items():
        absl_flags.DEFINE_float(name, None, text, flag_values=flags)
    absl_flags.DEFINE_bool("adapt", None, "calibrate, replay, live: adapt to the session's drift.", flag_values=flags)
    for name, text in booleans.items():
        absl_flags.DEFINE_bool(name, False, text, flag_values=flags)
    return flags


@dataclass(frozen=True)
class Arguments:
    """The parsed command line: the fixed `flags`, and the `--config.*` `overrides`, whose keys the config defines."""

    flags: absl_flags.FlagValues
    overrides: dict[str, str]

    @classmethod
    def from_argv(cls, argv: list[str], flags: absl_flags.FlagValues) -> Self:
        overrides, fixed = {}, []
        while argv:
            argument = argv.pop(0)
            name, has_value, value = argument.partition("=")
            if not name.startswith("--config."):
                fixed.append(argument)
            elif has_value:
                overrides[name.removeprefix("--config.")] = value
            else:
                is_boolean = not argv or argv[0].startswith("--")
                overrides[name.removeprefix("--config.")] = "True" if is_boolean else argv.pop(0)
        try:
            extra = flags(["eegjax", *fixed])[1:]
        except absl_flags.UnrecognizedFlagError as error:
            raise make_name_error("flag", f"--{error.flagname}", (f"--{name}" for name in flags)) from None
        except absl_flags.Error as error:
            raise InputError(str(error)) from None
        if extra:
            raise InputError(f"Unexpected argument {extra[0]!r}. Expected --name=value; quote a path with spaces.")
        for name, modes in _MODES_BY_FLAG.items():
            if flags[name].present and flags.mode not in modes:
                raise InputError(f"--{name} is for --mode={' or --mode='.join(modes)}; got --mode={flags.mode}.")
        for name in PARADIGM_FLAGS:
            if (text := flags[name].value) is not None:
                uses_colons = name == "frequencies" and not {"=", "{"} & set(text)
                overrides[f"reference.{name}"] = text.replace(":", "=") if uses_colons else text
        return cls(flags, overrides)

    def reject_urls(self) -> None:
        from eegjax.core.atomic import to_local_path

        for name in ("config", "workdir", "input", "model", "output"):
            to_local_path(self.flags[name].value or "", f"--{name}")
        for key in ("data.path", "data.test_path", "data.events_file"):
            to_local_path(self.overrides.get(key, ""), f"--config.{key}")

    def get_path(self, name: str, default: str = "") -> Path:
        """Return the path in the flag `name`, which is required unless there is a `default`."""
        if not (value := self.flags[name].value or default):
            raise InputError(f"--mode={self.flags.mode} needs --{name}. See eegjax --help.")
        return Path(value).expanduser()

    def pop_source_path(self, read_options: dict[str, Any]) -> Path | None:
        """Remove the path from `read_options`. Return `--input`, or else that path, or None for a named data set."""
        path = read_options.pop("path", None)
        if self.flags.input or not (path or read_options.get("dataset")):
            return self.get_path("input")
        return Path(path).expanduser() if path else None

    def resolve_config(self, *extra_keys: str) -> dict[str, Any]:
        """Apply the overrides of `data.*` and `extra_keys` to `--config`. In the result, `data` omits the defaults."""
        from eegjax.study.config import AUTO, AUTO_READ_OPTIONS, load_config, resolve_config
        from eegjax.study.overrides import apply_flags

        flags, overrides, allowed = self.flags, self.overrides, ("data.*", *extra_keys)
        if invalid := [path for path in overrides if not any(fnmatch.fnmatchcase(path, key) for key in allowed)]:
            allowed_flags = ", ".join(f"--config.{key}" for key in allowed)
            name = invalid[0].removeprefix("reference.")
            flag = f"--{name}" if name in PARADIGM_FLAGS and flags[name].value else f"--config.{invalid[0]}"
            raise InputError(f"--mode={flags.mode} takes only these keys: {allowed_flags}; got {flag}.")
        config, defaults = resolve_config(load_config(flags.config) if flags.config else {}), resolve_config({})["data"]
        config["model"] = {"name": "auto"}
        replaces_simulation = flags.input and config["data"]["dataset"] == "simulated"
        apply_flags(config, ({"data.path": flags.input} if replaces_simulation else {}) | overrides)
        overridden = {path.split(".")[1] for path in overrides if path.startswith("data.")}
        explicit = {key: value for key, value in config["data"].items() if key in overridden or value != defaults[key]}
        # Resolving "auto" requires the arms of a study.
        return config | {
            "data": {key: value for key, value in explicit.items() if key not in AUTO_READ_OPTIONS or value != AUTO}
        }

    def resolve_read_options(self) -> dict[str, Any]:
        if not (self.overrides or self.flags.config):
            return {}  # Loading the config would import JAX.
        return {key: value for key, value in self.resolve_config()["data"].items() if key != "path"}

    def parse_live_options(self) -> dict[str, Any]:
        """Return the keyword arguments of `LiveDecoder` that the flags set."""
        options = {name: self.flags[name].value for name in _LIVE_FLAGS if self.flags[name].value is not None}
        return options | ({"groups": parse_groups(self.flags.groups)} if "groups" in options else {})


def merge_model_options(config: dict[str, Any]) -> dict[str, Any]:
    """Return the paradigm options of `config["reference"]`, overridden by the options of `config["model"]`."""
    paradigm_options = {name: config["reference"][name] for name in PARADIGM_FLAGS}
    return paradigm_options | {key: value for key, value in config["model"].items() if key != "name"}


def parse_groups(text: str) -> dict[str, list[str]]:
    """Parse "1=ABC,2=DEF", or the grid rows "ABC/DEF", whose rows and then columns get the codes from 1."""
    if all("=" in part for part in text.split(",")):
        pairs = [part.partition("=")[::2] for part in text.split(",")]
        if len({code.strip() for code, _ in pairs}) == len(pairs):
            return {code.strip(): list(letters) for code, letters in pairs}
    elif len(rows := text.split("/")) > 1 and len(set(map(len, rows))) == 1:
        return {str(code): list(group) for code, group in enumerate([*rows, *zip(*rows, strict=True)], 1)}
    raise InputError(f"--groups must be rows of equal length (ABC/DEF) or unique codes (1=ABC,2=AD); got {text!r}.")
