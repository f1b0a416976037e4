"""Progress on standard error. A thread of its own draws it, so it moves during a long step too."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from spherefilt.runtime import progress

_FRAME = 0.1  # seconds between pictures on a terminal
_DELAY = 0.5  # seconds that a task runs before it is shown
_LOG_INTERVALS = 5.0, 60.0  # seconds between lines in a log: at first, and in a long run


@dataclass(eq=False)
class _Task:
    description: str
    total: float | None
    done: float = 0
    start: float = field(default_factory=time.monotonic)

    @property
    def age(self) -> float:
        return time.monotonic() - self.start

    @property
    def clock(self) -> str:
        return str(timedelta(seconds=int(self.age)))

    @property
    def percent(self) -> str:
        return f"{self.done / self.total:.0%}" if self.total else ""

    def update(self, done: float) -> None:
        self.done = done


class Activity:
    """The running tasks: a row for each on a terminal, and elsewhere a line now and then."""

    def __init__(self) -> None:
        self._tasks: list[_Task] = []
        self._lock = threading.RLock()
        self._live: Any = None

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Show the tasks that are opened inside the block."""
        ended = threading.Event()
        thread = threading.Thread(target=self._follow, args=(ended,), daemon=True)
        thread.start()
        try:
            with progress.shown_on(self._opened):
                yield
        finally:
            ended.set()
            thread.join()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Keep the screen clear for what the block prints."""
        with self._lock:
            self._clear()
            yield

    @contextmanager
    def _opened(self, description: str, total: float | None) -> Iterator[progress.Update]:
        self._tasks.append(task := _Task(description, total))
        try:
            yield task.update
        finally:
            self._tasks.remove(task)

    def _follow(self, ended: threading.Event) -> None:
        terminal, start = sys.stderr.isatty(), time.monotonic()
        least, most = _LOG_INTERVALS

        def pause() -> float:
            return _FRAME if terminal else min(max((time.monotonic() - start) / 10, least), most)

        with suppress(OSError):  # nobody reads any more, which is no reason to stop the work
            while not ended.wait(pause()):
                with self._lock:
                    if tasks := [task for task in self._tasks.copy() if task.age > _DELAY]:
                        (self._draw if terminal else _log)(tasks)
                    else:
                        self._clear()
            self._clear()

    def _clear(self) -> None:
        with self._lock:
            if self._live is not None:
                live, self._live = self._live, None
                live.stop()

    def _draw(self, tasks: list[_Task]) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        table = Table.grid(padding=(0, 1))
        for depth, task in enumerate(tasks):
            bar = ProgressBar(task.total, task.done, width=20) if task.total else ""
            spinner = "|/-\\"[int(task.age / _FRAME) % 4]
            table.add_row(spinner, task.clock, "  " * depth + task.description, bar, task.percent)
        if self._live is None:
            self._live = Live(
                console=Console(stderr=True, markup=False),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
            self._live.console.show_cursor()  # a process that is ended could not give it back
        self._live.update(table, refresh=True)


def _log(tasks: list[_Task]) -> None:
    names = (": ".join(filter(None, (task.description, task.percent))) for task in tasks)
    print(f"[{tasks[0].clock}] {' > '.join(names)}", file=sys.stderr, flush=True)
