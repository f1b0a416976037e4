"""One loop for every kind of task and every kind of worker."""

import logging
import os
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from spherefilt.runtime import progress, threads
from spherefilt.runtime.errors import InputError, SpherefiltError, explained
from spherefilt.runtime.tasks.journal import Journal, Task
from spherefilt.runtime.tasks.workers import Workers

log = logging.getLogger("spherefilt")

# Takes a task's item and whether it may replace its outputs; gives a result that JSON can hold.
Work = Callable[[Any, bool], Any]


@dataclass(frozen=True)
class Job:
    """What the tasks share. Each process calls `build(threads)` once."""

    title: str = field(compare=False)
    build: Callable[[int], Work] = field(compare=False)
    journal: Journal = field(compare=False)
    shard: tuple[int, int] | None = None  # which of how many shares of the tasks, from 1
    resume: bool = False
    overwrite: bool = False
    independent: bool = False  # whether the other tasks go on when one fails
    identity: bytes = field(default_factory=lambda: os.urandom(16))


class Outcome(NamedTuple):
    task: Task
    result: Any = None
    error: SpherefiltError | None = None
    resumed: bool = False
    messages: Sequence[tuple[int, str]] = ()  # what was logged, with its level


def perform(job: Job, tasks: Sequence[Task], workers: Workers) -> list[Outcome]:
    """The outcomes of this shard's tasks, in their order."""
    journal = job.journal
    index, count = job.shard or (1, 1)
    tasks = tasks[index - 1 :: count]
    found = journal.finished(tasks) if job.resume else {}
    if job.overwrite and not job.resume:
        journal.forget(tasks)
    elif not job.resume and any(map(journal.has, tasks)):
        raise InputError(
            f"{journal.folder} holds results of an earlier run; add --resume to keep them and do "
            "the rest, or --overwrite to start afresh."
        )
    waiting = [task for task in tasks if task.name not in found]
    journal.prepare(waiting, overwrite=job.overwrite)
    if found:
        log.info(f"{len(found):,} of {len(tasks):,} tasks were done already")
    outcomes = {t.name: Outcome(t, found[t.name], resumed=True) for t in tasks if t.name in found}
    relay = _Relay()
    with progress.task(job.title, len(tasks)) as update:

        def receive(outcome: Outcome) -> None:
            relay(outcome)
            if outcome.error and not job.independent:
                raise outcome.error
            outcomes[outcome.task.name] = outcome
            update(len(outcomes))

        try:
            _distribute(job, deque(waiting), workers, receive)
        finally:
            _work_of.cache_clear()
    return [outcomes[task.name] for task in tasks]


def may_replace_summary(job: Job, tasks: Sequence[Task]) -> bool:
    """Whether files that sum up all the tasks may be replaced, as those of a resumed run may."""
    return job.overwrite or (job.resume and any(map(job.journal.has, tasks)))


def _distribute(
    job: Job, waiting: deque[Task], workers: Workers, receive: Callable[[Outcome], None]
) -> None:
    """A worker that dies takes the running tasks with it; each is tried once more, by itself."""
    suspects: deque[Task] = deque()
    while waiting or suspects:
        retrying = bool(suspects)
        with workers.start() as executor:
            queue, size = (suspects, 1) if retrying else (waiting, workers.size)
            lost = _until_broken(executor, job, queue, size, receive)
        job.journal.prepare(lost, overwrite=job.overwrite)
        if retrying and lost:
            cause = "its worker was killed twice; ask for more memory, or lower the band limit"
            receive(Outcome(lost[0], error=SpherefiltError(f"{_title(lost[0])}: {cause}.")))
        elif lost:
            log.warning("a worker was killed, perhaps for lack of memory; its task is tried again")
            suspects.extend(lost)


def _until_broken(
    executor: Executor, job: Job, queue: deque[Task], size: int, receive: Callable[[Outcome], None]
) -> list[Task]:
    """Keep `size` tasks running. Gives those that were lost if the executor broke."""
    running: dict[Future[Outcome], Task] = {}
    try:
        while queue or running:
            while queue and len(running) < size:
                future = executor.submit(_attempt, job, queue[0], log.getEffectiveLevel())
                running[future] = queue.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                receive(future.result())
                del running[future]
    except BrokenExecutor:
        pass
    return list(running.values())


@lru_cache(maxsize=1)
def _work_of(job: Job) -> Work:
    return job.build(threads.granted())


def _attempt(job: Job, task: Task, level: int) -> Outcome:
    """Run and record one task, in a worker."""
    journal = job.journal
    with _logged(level) as messages:
        try:
            work, ours = _work_of(job), journal.has(task)
            record = journal.begin(task)
            result = work(task.item, ours or job.overwrite)
            journal.finish(task, record, result)
        except Exception as error:
            log.debug(traceback.format_exc())
            if not task.written():
                journal.forget([task])
            return Outcome(task, error=explained(error), messages=messages)
    return Outcome(task, result, messages=messages)


@contextmanager
def _logged(level: int) -> Iterator[list[tuple[int, str]]]:
    """Collect the package's log instead of showing it."""
    messages: list[tuple[int, str]] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append((record.levelno, record.getMessage()))

    shown, log.handlers = log.handlers, [Collector()]
    log.setLevel(level)
    try:
        yield messages
    finally:
        log.handlers = shown


class _Relay:
    """Logs what a task logged, under its file's name. A note is shown for its first file only."""

    def __init__(self) -> None:
        self._noted: set[str] = set()

    def __call__(self, outcome: Outcome) -> None:
        prefix = f"{outcome.task.source}: " if outcome.task.source else ""
        for level, message in outcome.messages:
            bare = message.removeprefix(prefix)
            if level != logging.INFO:
                log.log(level, prefix + bare)
            elif bare not in self._noted:
                self._noted.add(bare)
                log.info(message)


def _title(task: Task) -> str:
    return str(task.source or f"Task {task.name}")
