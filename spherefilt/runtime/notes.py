"""Saying once what would be said of every layer of a stack."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class _Keeper(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.records: list[logging.LogRecord] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.records.append(record)


@contextmanager
def dropped() -> Iterator[list[logging.LogRecord]]:
    """Keep the block's log from being shown."""
    logger, keeper = logging.getLogger("spherefilt"), _Keeper()
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [keeper], False
    try:
        yield keeper.records
    finally:
        logger.handlers, logger.propagate = before


@contextmanager
def merged(names: Iterable[object]) -> Iterator[None]:
    """Hold back the block's log, and give one of the messages that differ only in these names
    and in numbers.
    """
    try:
        with dropped() as records:
            yield
    finally:
        longest_first = sorted(map(str, names), key=len, reverse=True)
        varying = re.compile("|".join([*map(re.escape, longest_first), r"\d[\d.,]*(?:e[-+]\d+)?"]))
        alike: dict[str, dict[str, logging.LogRecord]] = {}
        for record in records:
            message = record.getMessage()
            alike.setdefault(varying.sub("", message), {})[message] = record
        for (message, record), *others in map(dict.items, alike.values()):
            if others:
                record.msg, record.args = f"{message} (and {len(others):,} more like it)", ()
            logging.getLogger("spherefilt").handle(record)
