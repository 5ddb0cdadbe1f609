"""Text that stands for numbers: time spans, dates that are not in ISO form, and pairs such as 135/82."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

DAY = 86_400.0
Reading = tuple[float, ...] | None  # days, or the two numbers of a pair

_AMOUNT = r"\d+(?:\.\d+)?"
_PAIR = re.compile(rf"({_AMOUNT}) ?[/\\x×] ?({_AMOUNT})(?: ?(?:mm ?hg|[cm]?m))?")
_CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?,? \+?)?(?P<minus>-)?(?P<first>\d+):(?P<second>[0-5]\d(?:\.\d+)?)"
    r"(?::(?P<third>[0-5]\d(?:\.\d+)?))?(?: ?(?P<half>[ap])\.?m\.?)?"
)
_UNITS = {"w(?:ks?|eeks?)?": 7 * DAY, "d(?:ays?)?": DAY, "h(?:rs?|ours?)?": 3600.0}
_UNITS |= {"m(?:ins?|inutes?)?": 60.0, "s(?:ecs?|econds?)?": 1.0}
_WITH_UNITS = re.compile("".join(rf"(?:({_AMOUNT}) ?{unit},? ?)?" for unit in _UNITS))
_ISO_SPAN = re.compile(r"p((?:[\d.]+[wd])*)(?:t((?:[\d.]+[hms])+))?")
_LONE_LETTER = re.compile(rf"{_AMOUNT} ?[wms]")  # as likely watts, metres, months or a decade

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR, _DAY = r"(?P<year>[12]\d{3})", r"(?P<day>\d\d?)"
_MONTH, _MONTH_NAME = r"(?P<month>\d\d?)", rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_TIME = r"(?:,? (?P<time>\d\d?:\d\d.*))?"
_CLEAR_DATES = [
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
    rf"{_YEAR}[-/](?P<month>\d\d)",
    rf"(?P<month>\d\d)/{_YEAR}",
    rf"{_DAY}\.{_MONTH}\.{_YEAR}{_TIME}",
    rf"(?:{_DAY}[- ]?)?{_MONTH_NAME}[- ,]*{_YEAR}{_TIME}",
    rf"{_MONTH_NAME} {_DAY},? {_YEAR}{_TIME}",
]


def _pair(text: str) -> Reading:
    found = _PAIR.fullmatch(text)
    return (float(found[1]), float(found[2])) if found else None


def _span(text: str, minutes_first: bool = False) -> Reading:
    if clock := _CLOCK.fullmatch(text):
        first, second, third = (float(clock[part] or 0) for part in ("first", "second", "third"))
        if clock["half"]:
            first = first % 12 + 12 * (clock["half"] == "p")
        seconds = 3600 * first + 60 * second + third
        if minutes_first and not (clock["third"] or clock["half"] or clock["days"]):
            seconds /= 60
        return (float(clock["days"] or 0) + (-seconds if clock["minus"] else seconds) / DAY,)
    iso = _ISO_SPAN.fullmatch(text)
    if not iso and _LONE_LETTER.fullmatch(text):
        return None
    found = _WITH_UNITS.fullmatch("".join(iso.groups("")) if iso else text)
    if not found or not any(found.groups()):
        return None
    amounts = zip(found.groups("0"), _UNITS.values(), strict=True)
    return (sum(float(amount) * seconds for amount, seconds in amounts) / DAY,)


def _date(text: str, forms: Sequence[re.Pattern[str]]) -> Reading:
    found = next(filter(None, (form.fullmatch(text) for form in forms)), None)
    if found is None:
        return None
    parts = found.groupdict()
    month = int(parts["month"]) if parts["month"].isdigit() else 1 + _MONTHS.index(parts["month"])
    try:
        date = datetime.date(int(parts["year"]), month, int(parts.get("day") or 1))
    except ValueError:
        return None
    time = _span(parts["time"]) if parts.get("time") else (0.0,)
    return None if time is None else ((date - datetime.date(1970, 1, 1)).days + time[0],)


def _dates(*forms: str) -> Callable[[str], Reading]:
    return partial(_date, forms=[re.compile(form) for form in (*_CLEAR_DATES, *forms)])


class Notation(NamedTuple):
    """The kind of column that a way of writing gives, and how a cell in folded form is read."""

    kind: str
    read: Callable[[str], Reading]


# Checkpoints hold these names. A kind's own name is for the cells that can be read in only one way.
NOTATIONS = {
    "date": Notation("date", _dates()),
    "day first": Notation("date", _dates(rf"{_DAY}[-/]{_MONTH}[-/]{_YEAR}{_TIME}")),
    "month first": Notation("date", _dates(rf"{_MONTH}[-/]{_DAY}[-/]{_YEAR}{_TIME}")),
    "duration": Notation("duration", _span),
    "minutes first": Notation("duration", partial(_span, minutes_first=True)),
    "pair": Notation("pair", _pair),
}


def best_notations(texts: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The notations of one kind that read most of the distinct folded ``texts``, and a mask of those texts.

    There are two only if the order of day and month does not show.
    """
    tried = [name for name, own in NOTATIONS.items() if any(map(own.read, texts[:3]))]
    read = {name: np.array([NOTATIONS[name].read(text) is not None for text in texts]) for name in tried}
    if not read:
        return [], np.zeros(len(texts), bool)
    best = max(read, key=lambda name: read[name].sum())
    if best == "day first" and "month first" in read and read["month first"].sum() == read[best].sum():
        return [best, "month first"], read[best]
    if best == "duration" and _are_minutes(texts):
        best = "minutes first"
    return [best], read[best]


def _are_minutes(texts: Sequence[str]) -> bool:
    """Whether cells such as 58:30 are nearer to those such as 1:02:10 if they are read as minutes and seconds."""
    short, long = ([_span(text) for text in texts if text.count(":") == colons] for colons in (1, 2))
    as_hours, others = ([abs(days[0]) for days in readings if days] for readings in (short, long))
    return bool(as_hours and others and np.median(as_hours) > 60**0.5 * np.median(others))
