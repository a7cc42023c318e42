"""A Markdown draft of a paper's methods section, built from the study record. Citations use pandoc's syntax."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from typing import Any

from eegjax.core.serialization import State
from eegjax.core.specs import format_spec, parse_spec, to_spec_list
from eegjax.decoding.classical import get_copy_count
from eegjax.decoding.single import describe_choice
from eegjax.evaluation import statistics
from eegjax.evaluation.transfer_rate import bits_per_minute
from eegjax.report.context import ReportContext
from eegjax.report.formatting import capitalize_first, format_count, format_range, join_with_and, sanitize_text
from eegjax.report.paper.citations import Citation, find_citations, find_reference_citations, parse_citations
from eegjax.report.robustness import ARTIFACT_NAMES
from eegjax.report.verdict import Summary
from eegjax.study.records import ArmRecord, RunRecord

_FILTERS = {"fmin": "high-passed at {:g} Hz", "fmax": "low-passed at {:g} Hz", "notch": "notch-filtered at {:g} Hz"}
_GUARD_DESCRIPTION = (
    "a guard, fitted on the training trials, checked each trial for bad channels and artifacts, and repaired what "
    "it could."
)


def escape_markdown(text: Any) -> str:
    """Escape `text` so that no part of it is parsed as Markdown, HTML, TeX or a citation."""
    return re.sub(r"([\\`*_{}\[\]<>#|~^$@&])", r"\\\1", sanitize_text(str(text)))


def format_code(name: Any) -> str:
    """Format `name` as a Markdown code span."""
    name = sanitize_text(str(name))
    fence = "`" * (1 + max(map(len, re.findall("`+", name)), default=0))
    return f"{fence} {name} {fence}" if len(fence) > 1 else f"`{name}`"


def _format_code_list(names: Iterable[Any]) -> str:
    return join_with_and(spans := [format_code(name) for name in names], len(spans))


class MethodsDraft:
    """The methods section of a study. `markdown` is its text, and `citations` lists the works that it cites."""

    def __init__(self, context: ReportContext, summary: Summary, has_bits: bool) -> None:
        self._context, self._study, self._has_bits = context, context.study, has_bits
        self._config: State = context.study.config.get("config") or {}
        self.citations: list[Citation] = []
        self._first_arm_by_decoder: dict[str, str] = {}
        caveats = [f"- {escape_markdown(caveat)}" for caveat in [*summary.warnings, *summary.limits]]
        sections = {
            "Data": self._describe_data(),
            "Split": self._describe_split(),
            "Decoders and augmentations": self._describe_arms(),
            "Artifacts": self._describe_artifacts(),
            "Statistics": self._describe_statistics(),
            "Software": self._describe_software(),
            "Warnings and limits": iter(["\n".join(caveats)]),
        }
        parts = [f"# Methods: {escape_markdown(self._study.title)}"]
        parts += ["**The data were simulated. These results say nothing about real EEG.**"] * self._study.simulated
        for title, paragraphs in sections.items():
            parts += [f"## {title}", *content] if (content := list(filter(None, paragraphs))) else []
        self.markdown = "\n\n".join(parts) + "\n"

    def _cite_works(self, citations: list[Citation]) -> str:
        self.citations += citations
        return f" [{'; '.join(dict.fromkeys(f'@{citation.key}' for citation in citations))}]" if citations else ""

    def _cite_source(self, function: Any) -> str:
        return self._cite_works(parse_citations(function))

    def _cite_component(self, kind: str, label: str, specs: Any) -> str:
        return format_code(label) + self._cite_works(find_citations(kind, specs))

    def _format_specs(self, kind: str, specs: Any) -> str:
        return ", then ".join(self._cite_component(kind, format_spec(spec), [spec]) for spec in to_spec_list(specs))

    def _format_usage(self, description: str, citations: list[Citation], run_count: int) -> str:
        return f"{escape_markdown(description)}{self._cite_works(citations)} ({format_count(run_count, 'run')})"

    def _describe_data(self) -> Iterator[str]:
        study, options = self._study, self._config.get("data") or {}
        name = PurePath(study.data_name).name or study.data_name
        channels = f"{format_count(len(study.ch_names), 'channel')} ({_format_code_list(study.ch_names)})"
        yield (
            f"The data ({format_code(name)}) came from {format_count(len(self._context.subjects), 'subject')}, with "
            f"{channels} at {study.sfreq:g} Hz after reading. The classes were {_format_code_list(study.class_names)}."
        )
        filters = [template.format(options[key]) for key, template in _FILTERS.items() if options.get(key)]
        sentences = [f"On reading, the signals were {join_with_and(filters)}."] if filters else []
        if study.window:
            sentences.append(f"Trials ran from {study.window[0]:z.3g} to {study.window[1]:z.3g} s after the event.")
        remaining = {key: value for key, value in options.items() if value and key not in (*_FILTERS, "tmin", "tmax")}
        if extras := [f"{key}={value}" for key, value in remaining.items() if not key.endswith("path")]:
            sentences.append(f"The further options of reading were {_format_code_list(extras)}.")
        if self._config.get("shuffle_labels"):
            sentences.append("**The labels were shuffled, as a control.**")
        yield " ".join(sentences)

    def _describe_split(self) -> Iterator[str]:
        study, seeds = self._study, list(map(str, sorted({run.seed for run in self._study.runs})))
        yield f"{escape_markdown(capitalize_first(study.protocol)).removesuffix('.')}."
        if study.runs:
            yield (
                f"Each run had {format_range([run.n_train for run in study.runs])} training trials and "
                f"{format_range([len(run.y_true) for run in study.runs])} test trials. Every arm had the same "
                f"splits, and was trained with {format_count(len(seeds), 'seed')} ({join_with_and(seeds, 10)})."
            )

    def _describe_arms(self) -> Iterator[str]:
        yield f"The study had {format_count(len(self._study.arms), 'arm')}, each one way of training."
        yield "\n".join(f"- {' '.join(self._describe_arm(arm))}" for arm in self._study.arms)
        if guarded := [arm.name for arm in self._study.arms if arm.settings.get("guard")]:
            scope = "every arm" if len(guarded) == len(self._study.arms) else _format_code_list(guarded)
            yield f"In {scope}, {_GUARD_DESCRIPTION}"
        if decoders := Counter(run.arm for run in self._study.references).most_common():
            described = [self._format_usage(text, find_reference_citations(text), n) for text, n in decoders]
            yield f"The classical reference, without augmentation or guard, was: {'; '.join(described)}."

    def _describe_arm(self, arm: ArmRecord) -> Iterator[str]:
        settings, runs = arm.settings, self._context.runs.get(arm.name, [])
        against = f", compared with {format_code(arm.baseline)}" if arm.baseline else ""
        yield f"{format_code(arm.name)}{against}: {escape_markdown(arm.description)}."
        if not settings:
            return
        model = parse_spec("model", settings["model"])[0]
        if model != "auto":
            chain = self._format_specs("preprocess", settings["preprocess"])
            yield f"Preprocessing, fitted on the training trials: {chain}." if chain else "No further preprocessing."
        decoder = self._describe_decoder(model, settings["model"], runs)
        first = self._first_arm_by_decoder.setdefault(decoder, arm.name)
        yield decoder if first == arm.name else f"The decoder was as in {format_code(first)}."
        has_network = any(run.curves for run in runs)
        if settings["augment"]:
            requested = settings["train"]["copies"]
            copy_count = get_copy_count(settings["augment"], requested)
            copies = f"as {format_count(copy_count, 'copy', 'copies')} of each trial"
            mode = copies if requested or not has_network else "drawn anew at every step"
            if has_network and not requested and not all(run.curves for run in runs):
                mode += f" for a network, and otherwise {copies}"
            yield f"Augmentation, {mode}: {self._format_specs('augment', settings['augment'])}."
        if settings["synthetic"]:
            steps = self._config.get("generator_steps")
            generator = self._format_specs("generator", [settings["synthetic"]["generator"]])
            yield f"Generator: {generator}" + (f", trained for {format_count(steps, 'step')}." if steps else ".")
        if has_network and model != "auto":
            override = " The chosen network's own rate and decay replace defaults." * (model == "single")
            yield _describe_training(settings["train"]) + override

    def _describe_decoder(self, model: str, spec: Any, runs: list[RunRecord]) -> str:
        if model == "single":
            choices = [run.details["choice"] for run in runs if "choice" in run.details]
            citations = {describe_choice(choice): find_citations("model", choice["decoder"]) for choice in choices}
            tally = Counter(map(describe_choice, choices)).most_common()
            chosen = [self._format_usage(text, citations[text], run_count) for text, run_count in tally]
            return f"The decoder was chosen on each fold's training trials: {'; '.join(chosen) or 'no run finished'}."
        if model == "auto":
            members = [m for run in runs for m in run.details.get("auto", {}).get("members", []) if m["weight"]]
            names = sorted({member["name"] for member in members})
            described = [self._cite_component("model", name, name.partition("+")[0]) for name in names]
            steps = sorted({step for member in members for step in member["augmentation"]})
            augmented = [self._format_specs("augment", step) for step in steps]
            suffix = f" Their augmentations: {', '.join(augmented)}." if augmented else ""
            return f"Members with a weight in some run: {', '.join(described) or 'none'}.{suffix}"
        estimators = (f" ({escape_markdown(run.details['estimator'])})" for run in runs if "estimator" in run.details)
        return f"Decoder: {self._format_specs('model', [spec])}{next(estimators, '')}."

    def _describe_artifacts(self) -> Iterator[str]:
        robustness = self._context.robustness
        if not robustness.kinds:
            return
        kinds = join_with_and([f"{kind} ({ARTIFACT_NAMES[kind]})" for kind in robustness.kinds], len(robustness.kinds))
        sizes = format_range([len(run.faults["rows"]) for run in self._study.runs if run.faults])
        seeds = len({run.seed for run in self._study.runs if run.faults})
        scope = f" of the first {format_count(seeds, 'seed').removeprefix('1 ')}" * (seeds < self._context.seed_count)
        strengths = join_with_and([f"{size:g}" for size in robustness.strengths], 10)
        strength = "in its standard form" if strengths == "1" else f"at {strengths} times its standard strength"
        yield (
            f"Each decoder{scope} was also tested on {sizes} of its test trials with one simulated artifact at a time, "
            f"{strength}: {kinds}. The artifacts were added after the filters of reading, and all arms met the same "
            "random draws. The share kept is (mean score under the artifacts - chance) / (clean score - chance), "
            "with an interval by the delta method."
        )

    def _describe_statistics(self) -> Iterator[str]:
        context = self._context
        if not context.findings.scores:
            return
        across = {mean.across for mean in context.findings.scores.values()}
        across |= {comparison.gain.across for comparison in context.findings.comparisons.values()}
        sentences = [
            f"The score was {context.metric_name}, averaged over each subject's folds and seeds, then over subjects."
        ]
        if "subjects" in across:
            sentences.append(
                "Intervals and paired two-sided t-tests ran across subjects, with a standard deviation of at least "
                "half the step that one test trial makes."
            )
        if "trials" in across:
            sentences.append(
                f"With fewer than {statistics.MIN_SUBJECTS} subjects, intervals and paired two-sided tests ran across "
                "test trials: the jackknife variance and that between trainings were joined by Satterthwaite's "
                f"approximation{self._cite_source(statistics.across_trials)}. They hold for these subjects only."
            )
        families = ["for the gains on clean trials"] * bool(context.findings.comparisons)
        families += ["for the gains under artifacts"] * any(item.comparison for item in context.robustness.results)
        families += ["for the differences from the classical reference"] * bool(self._study.references)
        if families:
            grouping = f", separately {join_with_and(families)}" * (len(families) > 1)
            sentences.append(
                f"P-values were corrected by Holm's method{self._cite_source(statistics.holm)} at the level "
                f"{statistics.ALPHA}{grouping}. Intervals were not corrected."
            )
            exact = "an exact" if len(context.subjects) <= statistics.MAX_EXACT_SUBJECTS else "a Monte Carlo"
            if len(context.subjects) > 1:
                sentences.append(f"Cohen's dz and {exact} sign-flip test were computed from the subjects' gains.")
        method = "the binomial distribution" if self._study.metric == "accuracy" else "simulated guessing"
        sentences.append(f"A subject counted as above chance past the 95th percentile of {method}.")
        if self._has_bits:
            sentences.append(f"Bits a minute follow Wolpaw's formula{self._cite_source(bits_per_minute)}.")
        yield " ".join(sentences)

    def _describe_software(self) -> Iterator[str]:
        config = self._study.config
        if versions := config.get("versions"):
            device = f" It ran on {escape_markdown(config['device_kind'])}." if config.get("device_kind") else ""
            packages = ", ".join(f"{name} {version}" for name, version in versions.items())
            yield f"The study used {escape_markdown(packages)}.{device}"


def _describe_training(train: State) -> str:
    text = (
        f"Training took {format_count(train['steps'], 'step')} of {train['batch_size']} trials, by "
        f"{train['optimizer']} at a learning rate of {train['learning_rate']:g} ({train['schedule']}) and a weight "
        f"decay of {train['weight_decay']:g}"
    )
    text += ", with the classes weighed alike" * bool(train["balance_classes"])
    text += f", with label smoothing of {train['label_smoothing']:g}" * bool(train["label_smoothing"])
    if train["validation_fraction"]:
        text += (
            f". It held out {train['validation_fraction']:.0%} of the training trials, checked them every "
            f"{train['validate_every']} steps, stopped after {train['patience']} checks without a new best, and kept "
            "the best weights"
        )
    return f"{text}."
