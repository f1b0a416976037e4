"""Denoising many files into a folder."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from spherefilt.io import formats
from spherefilt.io.text import results
from spherefilt.io.text.path_lists import read_paths
from spherefilt.options import groups, records
from spherefilt.options.clashes import refuse_clashes
from spherefilt.options.schema import Options
from spherefilt.pipeline import draws, files, reporting
from spherefilt.pipeline.denoising import Denoiser
from spherefilt.plots.saving import is_figure_path
from spherefilt.runtime.atomic import check_outputs
from spherefilt.runtime.errors import InputError, SpherefiltError
from spherefilt.runtime.option import flag_of
from spherefilt.runtime.paths import is_builtin, matching
from spherefilt.runtime.tasks import running
from spherefilt.runtime.tasks.journal import Journal, Task
from spherefilt.runtime.tasks.running import Outcome
from spherefilt.runtime.tasks.workers import Workers

_FOLDERS = ("output", "residual", "uncertainty", "plot")


def denoise_all(patterns: Sequence[Path], options: Options, workers: Workers) -> list[Outcome]:
    """Denoise this shard's files, and write the report on them unless there are other shards."""
    assert options.output is not None
    sources, listed = named_sources(patterns, options)
    tasks = tasks_for(sources, options)
    summaries = [options.report] if options.report else []
    outputs = [*summaries, *(path for task in tasks for path in task.outputs.values())]
    refuse_clashes(options, outputs, listed)
    check_outputs(outputs, overwrite=True)  # those of all the shards, against each other
    # Building it refuses what would fail for every file.
    work = _work(options, workers.threads, many=workers.in_process)
    journal = Journal(options.output, "map", records.fingerprint(options))
    job = running.Job(
        "Maps",
        partial(_work, options),
        journal,
        options.shard,
        options.resume,
        options.overwrite,
        independent=True,
    )
    with running.performed(job, work, tasks, workers, summaries) as outcomes:
        if options.report and not options.shard:
            results.write_json(_report(outcomes), options.report, overwrite=options.overwrite)
    return outcomes


def named_sources(patterns: Sequence[Path], options: Options) -> tuple[list[Path], list[Path]]:
    """The files that the patterns and --list name, and the lines of that list."""
    listed = read_paths(options.list) if options.list else []
    return [path for each in (*patterns, *listed) for path in matching(each)], listed


def failure_of(outcomes: Sequence[Outcome]) -> SpherefiltError | None:
    """An error that names each file that failed, and why."""
    failed = [(str(each.task.source), each.error) for each in outcomes if each.error]
    if not failed:
        return None
    lines = [str(error) if name in str(error) else f"{name}: {error}" for name, error in failed]
    kind = InputError if all(isinstance(e, InputError) for _, e in failed) else SpherefiltError
    heading = f"{len(failed):,} of {len(outcomes):,} maps failed; --resume tries them again."
    return kind("\n  ".join([heading, *lines]))


def tasks_for(sources: Sequence[Path], options: Options) -> list[Task]:
    """For each source, its outputs in the folders that the options name."""
    folders = {role: folder for role in _FOLDERS if (folder := getattr(options, role))}
    for role, folder in folders.items():
        _check_folder(role, folder)
    tasks, writers = [], dict[str, Path]()
    for source in sources:
        name = f"{source}.fits".replace(":", "_") if is_builtin(source) else source.name
        names = {"plot": f"{Path(name.removesuffix('.gz')).stem}.png"}
        outputs = {role: folder / names.get(role, name) for role, folder in folders.items()}
        if "output" in outputs:
            drawn = draws.paths(outputs["output"], options)
            outputs |= {f"draw {number}": path for number, path in enumerate(drawn)}
        paths = Counter(outputs.values())
        for path in paths:
            if paths[path] > 1:
                raise InputError(f"{path.parent} is named for two outputs; give each its own.")
            if (target := os.path.realpath(path)) in writers:
                raise InputError(
                    f"{writers[target]} and {source} would both write {path}; rename one, or "
                    "denoise them into different folders."
                )
            writers[target] = source
        tasks.append(Task(name, (source, outputs), source, outputs))
    return tasks


def _check_folder(role: str, folder: Any) -> None:
    if isinstance(folder, Path) and (
        folder.is_dir() or not (formats.container_of(folder) or is_figure_path(folder))
    ):
        return
    raise InputError(
        f"With several maps, or an option such as --resume, {flag_of(role)} names a folder, and "
        f"{folder} looks like a file; leave out the suffix."
    )


def _work(options: Options, threads: int, *, many: bool = True) -> running.Work:
    denoiser = Denoiser(options, threads, many=many)
    shared = options.only(options.given - {*groups.BY_PRODUCTS} | options.given & {"draws"})

    def work(item: tuple[Path, dict[str, Path]]) -> dict[str, Any]:
        source, outputs = item
        named = {role: path for role, path in outputs.items() if role in _FOLDERS}
        return files.denoise_file(denoiser, [source], shared.updated(**named))

    return work


def _report(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    return {
        "version": reporting.VERSION,
        "maps": [each.result for each in outcomes if not each.error],
        "failed": [{"input": e.task.source, "error": str(e.error)} for e in outcomes if e.error],
    }
