"""Chronological ordering of sessions, inferred from their names."""

import datetime
import re
from collections.abc import Iterable
from typing import NamedTuple

from eegjax.data.names import format_list, sort_unique_names

_MONTHS = (
    "jan(?:uary)? feb(?:ruary)? mar(?:ch)? apr(?:il)? may june? july? aug(?:ust)? sep(?:t|tember)? oct(?:ober)? "
    "nov(?:ember)? dec(?:ember)?"
)
_SEQUENCES = (
    "baseline|base|bl|pre|pretest|pretraining|before|initial|early|calibration|calib|cal|offline|practice "
    "train|training|during|mid|middle val|valid|validation|dev test|testing|eval|evaluation|online|feedback "
    "post|posttest|posttraining|after|late retest|follow|followup|fu|retention|final|last",
    "t e",
    "first|one second|two third|three fourth|four fifth|five sixth|six seventh|seven eighth|eight ninth|nine "
    "tenth|ten final|last",
    "i ii iii iv v vi vii viii ix x",
    "morning|am noon|midday afternoon|pm evening night",
    "mon|monday tue|tues|tuesday wed|wednesday thu|thur|thurs|thursday fri|friday sat|saturday sun|sunday",
    _MONTHS,
)
"""Each string lists words in chronological order; `|` joins words of equal rank."""
_UNKNOWN_RANK = 2.5
"""The rank of an unknown word in the first sequence: after training, and before testing."""

_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", r"(?P<year>(?:19|20)\d\d)"
_SHORT_YEAR, _SEP = r"(?P<year>\d\d)", r"[-._/ ]"
_NAMED_MONTH = rf"(?<![a-z])(?P<month>{_MONTHS.replace(' ', '|')})"
_PADDED = {"day": r"(?P<day>\d\d)", "month": r"(?P<month>\d\d)"}
_DATES = (
    [f"{_YEAR}{_SEP}{_MONTH}{_SEP}{_DAY}"],
    [f"{_DAY}{_SEP}{_MONTH}{_SEP}{_YEAR}", f"{_MONTH}{_SEP}{_DAY}{_SEP}{_YEAR}"],
    [rf"{_YEAR}{_PADDED['month']}{_PADDED['day']}(?=(?:\d{{4}}|\d{{6}})?(?!\d))"],
    [f"{_PADDED['day']}{_PADDED['month']}{_YEAR}", f"{_PADDED['month']}{_PADDED['day']}{_YEAR}"],
    [f"{_YEAR}{_SEP}?{_NAMED_MONTH}{_SEP}?{_DAY}"],
    [rf"{_DAY}(?:st|nd|rd|th)?{_SEP}?{_NAMED_MONTH}{_SEP}?(?P<year>\d{{4}}|\d\d)?"],
    [f"{_NAMED_MONTH}{_SEP}?{_DAY}(?:st|nd|rd|th)?(?:,?{_SEP}{_YEAR})?"],
    [f"{_NAMED_MONTH}{_SEP}?{_YEAR}"],
    [
        _SEP.join([_PADDED["day"], _PADDED["month"], _SHORT_YEAR]),
        _SEP.join([_PADDED["month"], _PADDED["day"], _SHORT_YEAR]),
        _SEP.join([_SHORT_YEAR, _PADDED["month"], _PADDED["day"]]),
    ],
    [f"{_SHORT_YEAR}{_PADDED['month']}{_PADDED['day']}", f"{_PADDED['day']}{_PADDED['month']}{_SHORT_YEAR}"],
    [f"{_PADDED['month']}{_SEP}{_YEAR}"],
)
"""Date formats, each with its possible field orders, the most likely first."""

_Tokens = tuple[int | str, ...]


class SessionOrder(NamedTuple):
    names: tuple[str, ...]
    """From the earliest to the latest."""
    is_guess: bool


def order_sessions(sessions: Iterable[str]) -> SessionOrder:
    """Order sessions by the dates in their names, or else by their numbers and words such as pre and post."""
    names = sort_unique_names(sessions)
    for patterns in _DATES if len(names) > 1 else ():
        dated = [{name: _tokenize_date(pattern, name) for name in names} for pattern in patterns]
        if orders := [_sort_names(tokens) for tokens in dated if all(tokens.values())]:
            return SessionOrder(orders[0].names, orders[0].is_guess or len({order.names for order in orders}) > 1)
    return _sort_names({name: _tokenize_name(name) for name in names})


def describe_guessed_order(order: SessionOrder) -> str:
    return (
        f"The order of the sessions is a guess, since their names do not determine it: {format_list(order.names)}. "
        "Select the test sessions with --config.protocol.test_on."
    )


def _tokenize_name(text: str) -> _Tokens:
    words = re.findall(r"[0-9]{1,30}|[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())
    return tuple(int(word) if word.isdecimal() else word for word in words)


def _tokenize_date(pattern: str, name: str) -> _Tokens:
    """Return the ordinal of the date in `name`, then its other tokens; empty if `pattern` matches no valid date."""
    end = "" if pattern.endswith(r"(?!\d))") else r"(?!\d)"
    if not (match := re.search(rf"(?<!\d){pattern}{end}", name, re.IGNORECASE)):
        return ()
    date = match.groupdict()
    month = int(date["month"]) if date["month"].isdecimal() else 1 + (_find_rank(_MONTHS, date["month"].lower()) or 0)
    year = int(date["year"] or 0)
    try:
        day = datetime.date(year + 2000 * (year < 100), month, int(date.get("day") or 1))
    except ValueError:
        return ()
    return (day.toordinal(), *_tokenize_name(name[match.end() :]), *_tokenize_name(name[: match.start()]))


def _find_rank(sequence: str, token: int | str) -> int | None:
    return next((rank for rank, pattern in enumerate(sequence.split()) if re.fullmatch(pattern, str(token))), None)


def _sort_names(tokens: dict[str, _Tokens]) -> SessionOrder:
    """Sort names by their first token, and break ties recursively by the next."""
    exhausted = tuple(name for name, name_tokens in tokens.items() if not name_tokens)
    branches: dict[int | str, dict[str, _Tokens]] = {}
    for name, name_tokens in tokens.items():
        if name_tokens:
            branches.setdefault(name_tokens[0], {})[name] = name_tokens[1:]
    heads, is_guess = _sort_tokens(list(branches))
    parts = [SessionOrder(exhausted, len(exhausted) > 1), *(_sort_names(branches[head]) for head in heads)]
    return SessionOrder(tuple(n for part in parts for n in part.names), is_guess or any(p.is_guess for p in parts))


def _sort_tokens(tokens: list[int | str]) -> tuple[list[int | str], bool]:
    if len(tokens) < 2 or all(isinstance(token, int) for token in tokens):
        return sorted(tokens), False
    for sequence in _SEQUENCES:
        ranks = {token: rank for token in tokens if (rank := _find_rank(sequence, token)) is not None}
        if len(ranks) == len(tokens):
            return sorted(tokens, key=ranks.__getitem__), len(set(ranks.values())) < len(tokens)
    known = {token: rank for token in tokens if (rank := _find_rank(_SEQUENCES[0], token)) is not None}
    return sorted(tokens, key=lambda token: known.get(token, _UNKNOWN_RANK)), True
