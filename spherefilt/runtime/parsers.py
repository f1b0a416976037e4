"""Parsers of option values. Each takes text or a Python value, and raises ValueError if unfit."""

import calendar
import difflib
import math
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Parser = Callable[[Any], T]

_RADIANS = {
    "rad": 1.0,
    **dict.fromkeys(("deg", "degree", "degrees", "d", "°"), math.pi / 180),
    **dict.fromkeys(("arcmin", "'", "′"), math.pi / 180 / 60),
    **dict.fromkeys(("arcsec", '"', "″"), math.pi / 180 / 3600),
}


def accepting(annotation: str, parse: Parser[T]) -> Parser[T]:
    """Note the Python type that a parser takes, if it is not the type that it returns."""
    vars(parse)["accepts"] = annotation
    return parse


def accepted(parse: Parser[Any]) -> str:
    """The type that Python callers are told to pass, as source text."""
    return getattr(parse, "accepts", "") or parse.__annotations__.get("return", Any).__name__


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    known = sorted(known)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"use one of: {', '.join(known)}."


def number(low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> Parser[float]:
    """A finite number from `low`, or `above` it, to `high`."""

    def parse(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(_signed(value))
        except (TypeError, ValueError, OverflowError):
            result = math.nan
        if not math.isfinite(result):
            raise ValueError(f"{shown(value)} is not a finite number; write it like 0.5 or 1e-3.")
        if result < low or (above and result == low):
            raise ValueError(f"{value} must be {'above' if above else 'at least'} {low:g}.")
        if result > high:
            raise ValueError(f"{value} must be at most {high:g}.")
        return result

    return parse


def integer(low: int, high: int) -> Parser[int]:
    def parse(value: Any) -> int:
        match = re.fullmatch(r"([+-]?\d{1,40})(\.0*)?", str(value).strip())
        if not match:
            raise ValueError(f"{shown(value)} is not a whole number.")
        if not low <= int(match[1]) <= high:
            raise ValueError(f"{value} must be from {low} to {high}.")
        return int(match[1])

    return parse


def choice(*words: str) -> Parser[str]:
    """One of `words`, in any letter case and with "-", "_" or a space between parts."""
    known = {re.sub("[_ ]", "-", word): word for word in words}

    def parse(value: Any) -> str:
        word = re.sub("[_ ]", "-", str(value).strip().lower())
        if word not in known:
            raise ValueError(f"{shown(value)} is unknown; {suggestion(str(value).lower(), words)}")
        return known[word]

    return accepting(f"Literal{list(words)}", parse)


def flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"{shown(value)} is neither true nor false.")
    return word in ("true", "yes", "on", "1")


def text(value: Any) -> str:
    if not isinstance(value, str | int | float) or not str(value).strip():
        raise ValueError(f"{shown(value)} is not a name.")
    return str(value).strip()


def angle(value: Any) -> str:
    """An angle with its unit. It stays text, so that records show it as it was given."""
    radians(str(value))
    return str(value).strip()


def radians(angle: str) -> float:
    match = re.fullmatch(r"([\d.]+(?:e[+-]?\d+)?)\s*(\D+)", angle.strip().lower())
    if not match or match[2] not in _RADIANS:
        raise ValueError(f"{shown(angle)} is not an angle with a unit, such as 5arcmin or 1deg.")
    return number(0, math.tau / _RADIANS[match[2]])(match[1]) * _RADIANS[match[2]]


def shard(value: Any) -> tuple[int, int]:
    """I/N. Shard 0 is shard N, so a job array may count from 0 or from 1."""
    match = re.fullmatch(r"(\d{1,9}) */ *([1-9]\d{0,8})", str(value).strip())
    if not match or int(match[1]) > int(match[2]):
        raise ValueError(f"{shown(value)} is not I/N with I at most N, such as 3/8.")
    return int(match[1]) or int(match[2]), int(match[2])


def path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value) or "\0" in str(value):
        raise ValueError(f"{shown(value)} is not a path; put it in quotes if it is one.")
    name = file_name(os.fspath(value))
    return Path(os.path.expanduser(name))  # noqa: PTH111 - Path's own raises on an unknown user


def file_name(text: str) -> str:
    """A name from a text file, taken to be UTF-8 on disk if the locale cannot spell it."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode(errors="surrogatepass"))
    return text


def source(value: Any) -> Any:
    """A path, or from Python an array or a dataset."""
    return value if hasattr(value, "shape") or hasattr(value, "field") else path(value)


def many(parse: Parser[T], *, commas: bool = True) -> Parser[tuple[T, ...]]:
    """One value or a list of them; with `commas`, also text that has commas between them."""

    def parse_all(value: Any) -> tuple[T, ...]:
        if commas and isinstance(value, str):
            value = [part.strip() for part in value.split(",")]
        values = value if isinstance(value, list | tuple) else [value]
        if not values:
            raise ValueError("the list is empty; give at least one value.")
        return tuple(parse(item) for item in values)

    return accepting(f"{accepted(parse)} | Sequence[{accepted(parse)}]", parse_all)


def one_or_many(parse: Parser[T], *, commas: bool = True) -> Parser[T | tuple[T, ...]]:
    """As `many`, but a single value is not put in a tuple."""
    parse_all = many(parse, commas=commas)

    def parse_any(value: Any) -> T | tuple[T, ...]:
        values = parse_all(value)
        return values if values[1:] else values[0]

    return accepting(accepted(parse_all), parse_any)


def period(value: Any) -> str:
    """START/END, or "all"."""
    if (words := str(value).strip()) != "all":
        period_of(words)
    return words


def period_of(words: str) -> tuple[str, str]:
    """The day on which START/END begins, and the day after it. Each is a year, month or day."""
    with suppress(ValueError):
        if re.fullmatch(r"(\d{4}(-\d\d){0,2})/(\d{4}(-\d\d){0,2})", words):
            first, last = ([*map(int, each.split("-"))] for each in words.split("/"))
            start, end = date(*[*first, 1, 1][:3]), date(last[0], *[*(last[1:] or [12]), 1][:2])
            end += timedelta(1 if last[2:] else calendar.monthrange(end.year, end.month)[1])
            if start < end:
                return start.isoformat(), end.isoformat()
    raise ValueError(
        f"{shown(words)} is no period; give its first and last year, month or day, as in "
        "2004/2009 or 2004-01/2009-12."
    )


def shown(value: Any) -> str:
    """A value as a message quotes it."""
    quoted = repr(value)
    return quoted if len(quoted) <= 60 else quoted[:57] + "..."


def _signed(value: Any) -> Any:
    return value.replace("−", "-") if isinstance(value, str) else value


accepting("str | int", text)
accepting("str | PathLike[str]", path)
accepting("Input", source)
