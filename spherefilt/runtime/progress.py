"""Progress of long jobs, sent to whichever display the caller has installed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Update = Callable[[float], None]
Display = Callable[[str, float | None], AbstractContextManager[Update]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    """Send the progress of everything inside the block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def task(description: str, total: float | None = None) -> AbstractContextManager[Update]:
    """Open a task; the function that it yields takes how much of `total` is done so far.

    Without a `total` it is one step, of which only the time is shown.
    """
    display = _display.get()
    return display(description, total) if display else nullcontext(lambda done: None)


def steps(description: str, count: int) -> Iterator[int]:
    """Count like `range`, showing progress."""
    with task(description, count) as update:
        for step in range(count):
            yield step
            update(step + 1)
