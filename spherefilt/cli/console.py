"""Printing. Results go to standard output; notes, warnings and progress to standard error."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import click

from spherefilt.cli.activity import Activity

_activity = Activity()


def printable(text: object) -> str:
    """Text that cannot steer a terminal: control characters are spelt out."""
    return "".join(
        c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode()
        for c in str(text)
    )


def say(text: str) -> None:
    say_verbatim(printable(text))


@_activity.aside()
def say_verbatim(text: str) -> None:
    click.echo(text)


@_activity.aside()
def show_facts(facts: Iterable[tuple[str, object]]) -> None:
    """Print names and values in two columns."""
    facts = list(facts)
    width = max(len(name) for name, _ in facts)
    for name, value in facts:
        click.echo(f"{click.style(printable(name).ljust(width), bold=True)}  {printable(value)}")


@_activity.aside()
def show_table(columns: Mapping[str, str], rows: Sequence[Mapping[str, Any]]) -> None:
    """Print the `columns` (key: heading) of some rows, leaving out those that are empty."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    keys = [key for key in columns if any(row[key] not in (None, "") for row in rows)]
    for key in keys:
        numeric = any(isinstance(row[key], int | float) for row in rows)
        table.add_column(columns[key], justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(row[key])) for key in keys))
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def reopen_closed_streams() -> None:
    """Let what is printed to a closed standard stream go nowhere."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w"))  # noqa: PTH123, SIM115 - for good


@contextmanager
def session(*, quiet: bool, verbose: bool) -> Iterator[None]:
    """Show the package's log and progress inside the block."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("spherefilt"), _Notes()
    logger.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    logger.addHandler(handler)
    try:
        with nullcontext() if quiet else _activity.shown():
            yield
    finally:
        logger.removeHandler(handler)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.2f}"
    return "" if value is None else printable(value)


class _Notes(logging.Handler):
    """Prints each message once."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        prefix = {logging.WARNING: "Warning", logging.ERROR: "Error"}.get(record.levelno, "Note")
        line = printable(f"{prefix}: {record.getMessage()}")
        if line not in self._seen:
            self._seen.add(line)
            with _activity.aside():
                print(line, file=sys.stderr)
