"""A stack's layers as tasks, for --jobs, --mpi, --shard and --resume.

Each worker reads the stack and learns what its layers share. It then denoises one layer after
another, and leaves each beside its record, from which the first process puts the files together.
"""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.io.dataset import Dataset
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.options import records
from spherefilt.options.schema import Options
from spherefilt.pipeline.denoising import Denoised
from spherefilt.pipeline.stacks.denoising import DenoisedStack, Finished, LayerDenoiser, assembled
from spherefilt.pipeline.stacks.stack import Stack, has_data
from spherefilt.runtime import notes
from spherefilt.runtime.atomic import atomic
from spherefilt.runtime.tasks import running
from spherefilt.runtime.tasks.journal import FOLDER, Journal, Task
from spherefilt.runtime.tasks.workers import Workers


@contextmanager
def denoised(
    sources: Sequence[Path], stack: Stack, options: Options, workers: Workers, outputs: list[Path]
) -> Iterator[DenoisedStack | None]:
    """The block writes the `outputs`, of which the first names the run. A shard gets None."""
    folder, name = outputs[0].parent, outputs[0].name
    key = hashlib.sha256(os.fsencode(name)).hexdigest()[:20]
    numbers = [k for k, layer in enumerate(stack.layers) if has_data(layer)]
    paths = {k: folder / FOLDER / f"values-{key}-{k}.npz" for k in numbers}
    tasks = [Task(f"{name}[{k}]", (k, path), None, {"layer": path}) for k, path in paths.items()]
    settings = records.fingerprint(options, sources) | {"uncertainty": bool(options.uncertainty)}
    job = running.Job(
        "Denoising the layers",
        partial(_work, sources, None, options),
        Journal(folder, "layer", settings),
        options.shard,
        options.resume,
        options.overwrite,
    )
    work = _work(sources, stack, options, workers.threads)
    with (
        notes.merged(layer.source for layer in stack.layers),
        running.performed(job, work, tasks, workers, outputs) as outcomes,
    ):
        found = (_read(stack.layers, each.task.item, each.result) for each in outcomes)
        yield None if options.shard else assembled(stack, found, options)


def _work(
    sources: Sequence[Path], stack: Stack | None, options: Options, threads: int
) -> running.Work:
    @cache
    def denoiser() -> LayerDenoiser:
        with notes.dropped():  # the first process has said all that reading has to say
            own = stack or Stack.load(sources, options)
        return LayerDenoiser(own, options, threads)

    def work(item: tuple[int, Path]) -> dict[str, Any]:
        result, error = denoiser().finished(item[0])[1:]
        arrays: dict[str, Any] = {"clean": result.clean.field.values}
        arrays |= {"noise": result.noise.spectrum()} if result.noise else {}
        arrays |= {"uncertainty": result.uncertainty.values} if result.uncertainty else {}
        with atomic(item[1], overwrite=False) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)
        clean = result.clean
        return {"report": result.report, "error": error, "unit": clean.unit, "beam": clean.beam}

    return work


def _read(layers: Sequence[Dataset], item: tuple[int, Path], facts: dict[str, Any]) -> Finished:
    layer, path = layers[item[0]], item[1]
    with np.load(path) as held:
        clean, spread = (
            replace(layer.field, values=held[name]) if name in held else None
            for name in ("clean", "uncertainty")
        )
        power = held.get("noise")
    assert clean is not None
    noise = None if power is None else CorrelatedNoise(Isotropic(power, clean.kind))
    beam: Any = facts["beam"] and tuple(facts["beam"])
    output = replace(layer, field=clean, unit=facts["unit"], beam=beam)
    return Finished(layer, Denoised(layer, output, facts["report"], noise, spread), facts["error"])
