"""When a map was taken, from a header or a name. A time is ISO 8601 text, and "" if unknown."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

Span = tuple[str, ...]  # the start and the end, or nothing

_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_MONTH, _DAY = r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_HOUR = r"(?:T|(?<=\d{8}))([01]\d|2[0-3])(?:\d\d){0,2}"
# The ways in which names give dates, the most exact first.
_DAYS_OF_YEAR = re.compile(rf"{_YEAR}([0-3]\d\d)(?!\d)")
_DATES = re.compile(rf"{_YEAR}([-_.]?){_MONTH}\2{_DAY}(?:{_HOUR})?(?!\d)")
_MONTHS = re.compile(rf"{_YEAR}[-_.]?{_MONTH}(?!\d)")
_MJD_ZERO = datetime(1858, 11, 17)


def middle(span: Span) -> str:
    if not span:
        return ""
    start, end = map(datetime.fromisoformat, span)
    return (start + (end - start) / 2).isoformat(timespec="seconds")


def span_of_text(*stamps: str) -> Span:
    """From the first of one or two ISO dates or times to the last."""
    with suppress(ValueError):
        return _span([datetime.fromisoformat(each).replace(tzinfo=None) for each in stamps])
    return ()


def span_of_epochs(*epochs: float) -> Span:
    """The same for GRACE's numbers, yyyymmdd.hhmm."""
    return span_of_text(*(f"{epoch:.4f}".replace(".", "T") for epoch in epochs))


def from_text(*stamps: str) -> str:
    """The middle of one or two ISO dates or times."""
    return middle(span_of_text(*stamps))


def from_mjd(days: float | None) -> str:
    with suppress(ValueError, OverflowError):
        return _span([_MJD_ZERO + timedelta(days)])[0] if days else ""
    return ""


def in_days(span: Span) -> list[float]:
    """Its start and end in MJD, or NaN."""
    return [(datetime.fromisoformat(x) - _MJD_ZERO) / timedelta(1) for x in span] or [math.nan] * 2


def from_name(name: str) -> str:
    return middle(span_of_name(name))


def span_of_name(name: str) -> Span:
    """The day, the month or the span that a name gives.

    For example 2006-01-15, 20060115T06, 2006001-2006031, 2006_01, or 20060101_20060131.
    """
    with suppress(ValueError):
        if found := _DATES.findall(name)[:2]:
            days = [datetime(int(y), int(m), int(d), int(h or 0)) for y, _, m, d, h in found]
            return _span([days[0], days[-1] + timedelta(not found[-1][-1])])
    if found := [(int(y), int(d)) for y, d in _DAYS_OF_YEAR.findall(name) if 0 < int(d) < 367][:2]:
        days = [datetime(year, 1, 1) + timedelta(day - 1) for year, day in found]
        return _span([days[0], days[-1] + timedelta(1)])
    if found := [(int(y), int(m)) for y, m in _MONTHS.findall(name)][:2]:
        year, month = found[-1]
        return _span([datetime(*found[0], 1), datetime(year + month // 12, month % 12 + 1, 1)])
    return ()


def decimal_year(time: str) -> float:
    moment = datetime.fromisoformat(time)
    start, end = datetime(moment.year, 1, 1), datetime(moment.year + 1, 1, 1)
    return moment.year + (moment - start) / (end - start)


def from_year(year: float) -> str:
    start, end = datetime(int(year), 1, 1), datetime(int(year) + 1, 1, 1)
    return _span([start + (end - start) * (year % 1) + timedelta(seconds=0.5)])[0]


def _span(moments: Sequence[datetime]) -> Span:
    return tuple(each.isoformat(timespec="seconds") for each in (*moments[:1], *moments[-1:]))
