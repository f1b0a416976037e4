"""Ending promptly on Ctrl-C or SIGTERM, with no half-written file left behind."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from spherefilt.runtime.atomic import remove_unfinished

_GRACE = 2.0  # seconds to unwind in, before the process is ended where it stands


class Terminated(KeyboardInterrupt):
    """SIGTERM, raised so that it unwinds as Ctrl-C does."""


def status_of(stop: KeyboardInterrupt) -> int:
    return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)


def exit_now(status: int = 128 + signal.SIGTERM) -> NoReturn:
    """End the process from any thread."""
    remove_unfinished()
    os._exit(status)


@contextmanager
def on_signals(*, unwind: bool = True) -> Iterator[None]:
    """Inside the block a signal raises KeyboardInterrupt, or without `unwind` ends the process.

    Python handles no signal during a transform, which may take minutes, so a thread watches too.
    """
    heard, told = socket.socketpair()
    told.setblocking(False)
    left = threading.Event()

    def watch() -> None:
        with heard:
            while number := heard.recv(1):
                if number[0] in (signal.SIGINT, signal.SIGTERM) and not left.wait(_GRACE * unwind):
                    exit_now(128 + number[0])

    def handle(number: int, _: object) -> None:
        if not unwind:
            exit_now(128 + number)
        raise Terminated if number == signal.SIGTERM else KeyboardInterrupt

    caught = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, handle) for number in caught}
    wakeup = signal.set_wakeup_fd(told.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        left.set()
        signal.set_wakeup_fd(wakeup)
        told.close()
        for number, handler in handlers.items():
            signal.signal(number, handler)
