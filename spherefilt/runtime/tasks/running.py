"""One loop for every kind of task and every kind of worker."""

import logging
import os
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from spherefilt.runtime import notes, progress, threads
from spherefilt.runtime.atomic import remove_abandoned
from spherefilt.runtime.errors import InputError, SpherefiltError, explained
from spherefilt.runtime.tasks.journal import Journal, Permit, Task
from spherefilt.runtime.tasks.workers import Workers

log = logging.getLogger("spherefilt")

# Takes a task's item, and gives a result that JSON can hold.
Work = Callable[[Any], Any]


@dataclass(frozen=True)
class Job:
    """What the tasks share. Each worker process calls `build(threads)` once."""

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


@contextmanager
def performed(
    job: Job, work: Work, tasks: Sequence[Task], workers: Workers, summaries: Sequence[Path]
) -> Iterator[list[Outcome]]:
    """The outcomes of this shard's tasks, in their order. The block writes the `summaries`.

    `work` is what `job.build` would give, and serves if the tasks run in this process.
    """
    if workers.in_process:
        job = replace(job, build=lambda _: work)
    journal = job.journal
    index, count = job.shard or (1, 1)
    tasks = tasks[index - 1 :: count]
    found = journal.finished(tasks) if job.resume else {}
    if not (job.resume or job.overwrite) and journal.recorded(tasks):
        raise InputError(
            f"{journal.folder} holds results of an earlier run; add --resume to keep them and do "
            "the rest, or --overwrite to start afresh."
        )
    waiting = [task for task in tasks if task.name not in found]
    files = journal.replaceable(waiting, summaries, resume=job.resume, overwrite=job.overwrite)
    if job.resume or job.overwrite:
        journal.tidy(tasks)
        remove_abandoned([] if job.shard else summaries)
    if job.overwrite and not job.resume:
        journal.forget(tasks)
    permits = journal.permits(waiting, files) if job.resume or job.overwrite else {}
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
            _distribute(job, deque(waiting), permits, workers, receive)
        finally:
            _work_of.cache_clear()
    with journal.ownership.publishing(files):
        yield [outcomes[task.name] for task in tasks]


def _distribute(
    job: Job,
    waiting: deque[Task],
    permits: dict[str, Permit],
    workers: Workers,
    receive: Callable[[Outcome], None],
) -> None:
    """A worker that dies takes the running tasks with it; each is tried once more, by itself."""
    suspects: deque[Task] = deque()
    while waiting or suspects:
        retrying = bool(suspects)
        with workers.start() as executor:
            queue, size = (suspects, 1) if retrying else (waiting, workers.size)
            lost = _until_broken(executor, job, queue, permits, size, receive)
        if lost:
            job.journal.tidy(lost)
            job.journal.finished(lost)  # refuses what another run has made meanwhile
            files = job.journal.replaceable(lost, [], resume=True, overwrite=job.overwrite)
            permits.update(job.journal.permits(lost, files))
        if retrying and lost:
            cause = "its worker was killed twice; ask for more memory, or lower the band limit"
            receive(Outcome(lost[0], error=SpherefiltError(f"{_title(lost[0])}: {cause}.")))
        elif lost:
            log.warning("a worker was killed, perhaps for lack of memory; its task is tried again")
            suspects.extend(lost)


def _until_broken(
    executor: Executor,
    job: Job,
    queue: deque[Task],
    permits: dict[str, Permit],
    size: int,
    receive: Callable[[Outcome], None],
) -> list[Task]:
    """Keep `size` tasks running. Gives those that were lost if the executor broke."""
    running: dict[Future[Outcome], Task] = {}
    try:
        while queue or running:
            while queue and len(running) < size:
                permit = permits.get(queue[0].name, Permit())
                future = executor.submit(_attempt, job, queue[0], permit, log.getEffectiveLevel())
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


def _attempt(job: Job, task: Task, permit: Permit, level: int) -> Outcome:
    """Run and record one task, in a worker."""
    journal, record = job.journal, None
    result = failure = None
    log.setLevel(level)
    with notes.dropped() as logged:
        try:
            work = _work_of(job)
            record = journal.begin(task, permit)
            with journal.ownership.publishing(permit.files):
                result = work(task.item)
            journal.finish(task, permit, record, result)
        except Exception as error:
            log.debug(traceback.format_exc())
            if record:
                with suppress(OSError, InputError):
                    journal.abandon(task, permit, record)
            result, failure = None, explained(error)
    messages = [(each.levelno, each.getMessage()) for each in logged]
    return Outcome(task, result, failure, messages=messages)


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
