"""Denoising a stack from files to files. Its outputs appear together, or not at all."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from spherefilt.io import formats
from spherefilt.io.coefficients import cut
from spherefilt.io.dataset import Dataset
from spherefilt.io.netcdf.files import library
from spherefilt.options import groups
from spherefilt.options.clashes import identities, refuse_clashes
from spherefilt.options.records import history
from spherefilt.options.schema import Options
from spherefilt.options.validation import check_joint
from spherefilt.pipeline import batch, draws, files
from spherefilt.pipeline.stacks import tasks
from spherefilt.pipeline.stacks.denoising import DenoisedStack, denoised
from spherefilt.pipeline.stacks.gravity import denoising as gravity
from spherefilt.pipeline.stacks.gravity.result import FilteredMonths
from spherefilt.pipeline.stacks.stack import Stack
from spherefilt.plots.saving import check_figure_path
from spherefilt.runtime import notes, progress
from spherefilt.runtime.atomic import check_outputs, together
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.tasks.workers import Workers

_ROLES = ("output", "residual", "uncertainty")


def denoise_files(
    patterns: Sequence[Path], options: Options, workers: Workers, *, into_folder: bool
) -> dict[str, Any] | None:
    """Write what the options name, and give the report. A shard only denoises its layers."""
    check_joint(options)
    sources, listed = batch.named_sources(patterns, options)
    to_water = _is_netcdf(options.output) and not options.folder
    outputs = _outputs(sources, listed, options, into_folder=into_folder and not to_water)
    stack = Stack.load(sources, options)
    if as_water := to_water and _is_for_gravity(stack, options):
        _check_water(outputs)
    else:
        if to_water:  # it is ordinary netCDF after all
            outputs = _outputs(sources, listed, options, into_folder=into_folder)
        for paths in outputs.values():
            for data, path in zip(stack.files, paths, strict=True):
                formats.check_writable(data, path)
    if _is_for_gravity(stack, options) or not options.chosen(groups.TASKS):
        whole = denoised_stack(stack, options, workers.threads, as_water=as_water)
        return _written(whole, outputs, options, workers.threads)
    named = [*chain(*outputs.values()), *filter(None, (options.report, options.plot))]
    with tasks.denoised(sources, stack, options, workers, named) as result:
        return None if result is None else _written(result, outputs, options, workers.threads)


def _written(
    result: DenoisedStack | FilteredMonths,
    outputs: dict[str, list[Path]],
    options: Options,
    threads: int,
) -> dict[str, Any]:
    stack = result.stack
    among = f" (in a stack of {len(stack.layers):,} layers)"
    with (
        files.published(options, result.report, partial(_figure, result, options, threads)),
        notes.merged(each.source for each in stack.files),
    ):
        for role, paths in outputs.items():
            steps = progress.steps("Writing", len(paths))
            for _, data, path in zip(steps, result.datasets(role), paths, strict=True):
                made = history("denoise", data.source, options) + among
                data = data if role == "residual" else cut(data, options.asked_bandlimit)
                formats.write(data, path, history=made, overwrite=options.overwrite)
        drawn = [draws.paths(path, options) for path in outputs["output"]]
        for number in progress.steps("Drawing", len(drawn[0])) if options.draws else ():
            for data, paths in zip(result.drawn(options.seed, number), drawn, strict=True):
                made = f"{history('denoise', data.source, options)}{among} (draw {number})"
                data = cut(data, options.asked_bandlimit)
                formats.write(data, paths[number], history=made, overwrite=options.overwrite)
    return result.report


def denoised_stack(
    stack: Stack, options: Options, threads: int, *, as_water: bool
) -> DenoisedStack | FilteredMonths:
    if _is_for_gravity(stack, options):
        return gravity.denoised(stack, options, threads, as_water=as_water)
    return denoised(stack, options, threads)


def write_folder(
    datasets: Sequence[Dataset], folder: Path, *, history: str, overwrite: bool
) -> None:
    """Write each dataset under the name of its source."""
    if formats.container_of(folder) and not folder.is_dir():
        raise InputError(f"A stack from several sources is written to a folder, and not {folder}.")
    paths = [folder / Path(each.source).name for each in datasets]
    paths = [
        path.with_name(f"{path.name.replace(' ', '_')}.npy")
        if each.format == "NumPy array"
        else path
        for each, path in zip(datasets, paths, strict=True)
    ]
    check_outputs(paths, overwrite=overwrite)
    with together():
        for data, path in zip(datasets, paths, strict=True):
            formats.write(data, path, history=history, overwrite=overwrite)


def _outputs(
    sources: Sequence[Path], listed: Sequence[Path], options: Options, *, into_folder: bool
) -> dict[str, list[Path]]:
    """For each role, the path for each source. All are checked."""
    seen: dict[object, int] = {}
    for k, source in enumerate(sources):
        for identity in identities(source):
            if (first := seen.setdefault(identity, k)) != k:
                raise InputError(f"{sources[first]} and {source} are one file; name it once.")
    if isinstance(options.uncertainty, bool):
        raise InputError("--uncertainty needs the name of a file or a folder.")
    if options.plot:
        check_figure_path(options.plot)
    outputs = {role: [path] for role in _ROLES if (path := getattr(options, role))}
    if into_folder:
        named = batch.tasks_for(sources, options.only(_ROLES))
        outputs = {role: [each.outputs[role] for each in named] for role in outputs}
    paths = [options.report, options.plot, *(path for each in outputs.values() for path in each)]
    paths += [path for each in outputs["output"] for path in draws.paths(each, options)]
    refuse_clashes(options, paths, listed)
    check_outputs(paths, overwrite=options.overwrite or options.resume)  # it checks its own
    return outputs


def _is_for_gravity(stack: Stack, options: Options) -> bool:
    """A stack's --filter is always a gravity filter, which serves a model's maps too."""
    return stack.is_gravity or options.filter is not None


def _is_netcdf(path: Path | None) -> bool:
    return path is not None and formats.container_of(path) == ".nc" and not path.is_dir()


def _check_water(outputs: dict[str, list[Path]]) -> None:
    library(outputs["output"][0])
    for role, (path,) in outputs.items():
        if not _is_netcdf(path):
            raise InputError(f"--{role} is water, as the output is; end the name {path} in .nc.")


def _figure(result: DenoisedStack | FilteredMonths, options: Options, threads: int) -> Any:
    """The middle layer."""
    layer = list(result.results)[len(result.results) // 2]
    day = layer.layers[0].time.partition("T")[0]
    name = ", ".join(filter(None, [Path(layer.source).name, day]))
    if isinstance(result, FilteredMonths):
        name += f", less the mean of {result.counted.sum():,}"
        return files.figure(result.anomaly(layer), name, 0, threads, one_scale=False)
    return files.figure(result.results[layer], name, options.keep_below, threads)
