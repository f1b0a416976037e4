"""One map's draws as tasks, for --jobs, --mpi, --shard and --resume.

Each worker makes the estimate for itself. The first task writes that, and each other one a draw.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any

from spherefilt.options import groups, records
from spherefilt.options.schema import Options
from spherefilt.pipeline import draws, files
from spherefilt.pipeline.denoising import Denoiser
from spherefilt.runtime import notes
from spherefilt.runtime.tasks import running
from spherefilt.runtime.tasks.journal import Journal, Task
from spherefilt.runtime.tasks.workers import Workers


def denoise(sources: Sequence[Path], options: Options, workers: Workers) -> dict[str, Any] | None:
    """Write this shard's files. Gives the report, if that is among them."""
    assert options.output is not None
    files.check(options.updated(overwrite=True))  # the records tell which may be replaced
    sources = files.with_listed(sources, options)
    named = {role: getattr(options, role) for role in groups.OUTPUTS if role != "draws"}
    tasks = [Task(options.output.name, None, None, {r: path for r, path in named.items() if path})]
    for number, path in enumerate(draws.paths(options.output, options)):
        tasks.append(Task(path.name, number, None, {"draws": path}))
    journal = Journal(options.draws, "posterior", records.fingerprint(options, sources))
    build = partial(_work, sources, options)
    job = running.Job("Drawing", build, journal, options.shard, options.resume, options.overwrite)
    with running.performed(job, build(workers.threads), tasks, workers, []) as outcomes:
        return next((each.result for each in outcomes if each.task.item is None), None)


def _work(sources: Sequence[Path], options: Options, threads: int) -> running.Work:
    denoiser = Denoiser(options, threads)
    made = cache(partial(files.Result.of, denoiser, sources, options))

    def work(number: int | None) -> dict[str, Any] | None:
        with nullcontext() if number is None else notes.dropped():  # one warning is enough
            result = made()
        if number is None:
            return result.write(())
        result.write_draw(number)
        return None

    return work
