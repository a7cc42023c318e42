"""Parsing of the subject, session and run (the BIDS entities) from file paths."""

import dataclasses
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path, PurePath

from eegjax.core.errors import InputError
from eegjax.data.options import ReadOptions


def _compile_token(bids: str, keywords: str, letters: str) -> re.Pattern[str]:
    """Compile a pattern for `sub-01`, `subject 1`, `subject_anna` or `S01` that does not match inside a word."""
    numbered = rf"(?:{keywords})[ _.-]?\d+[a-z]?(?![a-z])|(?:{letters})\d+(?!\d)"
    named = rf"(?:{keywords})[ _-][a-z][a-z0-9]*"
    return re.compile(rf"(?<![a-z])(?:{bids}-(?P<label>[a-z0-9]+)|{numbered}|(?P<named>{named}))", re.IGNORECASE)


_TOKENS = {
    "subject": _compile_token("sub", "subject|subj|sub|participant|patient", r"(?<!\d)s|(?<!\d)p(?!300)"),
    "session": _compile_token("ses", "session|sess|ses|day|visit", "(?!)"),
    "run": _compile_token("run", "run|block", "r"),
}
_COMPETITION = re.compile(r"(?P<subject>[AB]\d\d)(?P<session>\d\d)?(?P<part>[TE])(_slice)?", re.IGNORECASE)
_IVA = re.compile(r"data_set_IVa_([a-z]{2})", re.IGNORECASE)
_SPLIT = re.compile(r"(?<![a-z])(?:(train(?:ing)?)|test(?:ing)?|eval(?:uation)?)(?![a-z])", re.IGNORECASE)
_GENERIC = re.compile(r"eeg|raw|data|(train(ing)?|test(ing)?|eval(uation)?)([ _-]?(set|data))?", re.IGNORECASE)


@dataclass(frozen=True)
class RecordingEntities:
    """The subject, session and run of a file, and whether it is in the test set."""

    subject: str = "1"
    session: str = "1"
    run: str = "1"
    is_test: bool | None = None


def strip_file_suffixes(path: PurePath) -> str:
    """Return the file name without its extension and MNE's suffixes (raw, epo, eeg)."""
    return re.sub(r"([_-](raw|epo|eeg))?\.[^.]+$", "", re.sub(r"(?i)\.gz$", "", path.name), flags=re.IGNORECASE)


def parse_path_entities(root: Path, files: list[Path], options: ReadOptions) -> list[RecordingEntities]:
    """Return the entities of each of `files` below `root`, by the rule in docs/data.md."""
    relative = [file.relative_to(root) for file in files]
    # Directories common to all files carry no information.
    n_common = 0
    while all(len(path.parts) > n_common + 1 for path in relative) and len({e.parts[n_common] for e in relative}) == 1:
        n_common += 1
    parents = [*root.absolute().parts[-2:], *relative[0].parts[:n_common]]
    entities = [_parse_path(path, n_common, parents, options) for path in relative]

    if {entity.subject for entity in entities} == {"1"} and not options.subject_pattern:
        entities = _infer_subjects_from_prefixes(entities, relative)

    spelling: dict[str, str] = {}
    entities = [dataclasses.replace(e, subject=spelling.setdefault(e.subject.casefold(), e.subject)) for e in entities]
    n_files = Counter(entity.subject for entity in entities)
    has_split = {entity.is_test for entity in entities} >= {True, False}
    return [
        dataclasses.replace(
            entity,
            session=entity.session or (strip_file_suffixes(path) if n_files[entity.subject] > 1 else "1"),
            is_test=bool(entity.is_test) if has_split else None,
        )
        for entity, path in zip(entities, relative, strict=True)
    ]


def _infer_subjects_from_prefixes(entities: list[RecordingEntities], paths: list[Path]) -> list[RecordingEntities]:
    """Use file name prefixes as subjects if one session has several, as in anna_day1 and ben_day1."""
    patterns = [rf"([^\W\d_]+)[ _.-]+{re.escape(entity.session)}" for entity in entities]
    matches = [re.match(pattern, strip_file_suffixes(path)) for pattern, path in zip(patterns, paths, strict=True)]
    prefixes = {index: match[1] for index, match in enumerate(matches) if match}
    pairs = {(prefix, entities[index].session) for index, prefix in prefixes.items() if entities[index].session}
    if len(pairs) == len({session for _, session in pairs}) or any(entity.is_test is not None for entity in entities):
        return entities
    return [dataclasses.replace(e, subject=prefixes.get(index, e.subject)) for index, e in enumerate(entities)]


def _parse_path(path: Path, n_common: int, parents: list[str], options: ReadOptions) -> RecordingEntities:
    directories, name = list(path.parts[n_common:-1]), strip_file_suffixes(path)
    values = {group: _find_entity(group, [*directories, name]) for group in _TOKENS}
    splits = [match for part in [*directories, name] if (match := _SPLIT.search(part))]
    is_test = splits[0][1] is None if splits else None
    if match := _COMPETITION.fullmatch(name):
        is_test = match["part"].upper() == "E"
        # The digit sorts the training session T before the evaluation session E.
        session = (match["session"] or str(1 + is_test)) + match["part"].upper()
        values = {"subject": match["subject"].upper(), "session": session, "run": "1"}
    elif match := _IVA.match(name):
        values["subject"] = match[1].lower()
    for group in _TOKENS:
        if pattern := getattr(options, f"{group}_pattern"):
            if not (match := re.search(pattern, path.as_posix())):
                raise InputError(f"{group}_pattern {pattern!r} does not match {path.as_posix()!r}.")
            values[group] = (match[1] if match.re.groups else match[0]) or "1"

    untagged = [d for d in directories if not _GENERIC.fullmatch(d) and not any(t.search(d) for t in _TOKENS.values())]
    subject = values["subject"] or (untagged.pop(0) if untagged else _find_entity("subject", parents[::-1], exact=True))
    untagged = [directory for directory in untagged if directory != subject]
    session = values["session"] or "/".join(untagged) or _find_entity("session", parents[-1:], exact=True)
    return RecordingEntities(subject or "1", session or ("1" if values["run"] else ""), values["run"] or name, is_test)


def _find_entity(group: str, parts: list[str], exact: bool = False) -> str:
    token = _TOKENS[group]
    matches = [m for part in parts for m in ([token.fullmatch(part)] if exact else token.finditer(part)) if m]
    # Precedence: numbered over named ("subject_data/S01" is S01), word over letter ("s1_subject2" is subject2).
    matches.sort(key=lambda match: (match["named"] is not None, not match[0][1].isalpha()))
    return (matches[0]["label"] or matches[0][0]) if matches else ""
