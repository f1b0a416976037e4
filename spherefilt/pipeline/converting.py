"""Changing a dataset's grid or representation."""

import logging
import math
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.filling import filled
from spherefilt.geometry.grids import Grid, HealpixGrid, named_grid
from spherefilt.geometry.regrid import resampled
from spherefilt.io.dataset import Dataset
from spherefilt.options.schema import Options
from spherefilt.pipeline.inputs import bandlimit_for
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)


def convert(data: Dataset, options: Options, threads: int) -> Dataset:
    field, bandlimit = data.field, bandlimit_for(data, options)
    own = field.grid if isinstance(field, Map) else None
    grid = _grid(options.to, bandlimit, own) if options.to else own
    if grid == own and not options.asked_bandlimit:
        return data
    if grid is not None:
        limits.check_memory(24 * grid.size * field.kind.components, f"A {grid} map")
        if bandlimit > grid.bandlimit and not options.asked_bandlimit:
            bandlimit = grid.bandlimit
        elif bandlimit > grid.bandlimit:
            raise InputError(f"A {grid} grid holds L = {grid.bandlimit}; lower -L, or refine --to.")
    seen = None
    if isinstance(field, Map) and grid is not None and not np.isfinite(field.values).all():
        present = np.isfinite(field.values)
        present[-2:] = present[-2:].all(axis=0)
        seen = resampled(present.astype(np.float32), field.grid, grid) > 0
        field = filled(
            replace(field, values=np.where(present, field.values, 0)), present, bandlimit, threads
        )
    result: Field = faithful_harmonics(data.with_field(field), bandlimit, threads)
    if isinstance(result, Harmonics) and grid is not None:
        result = conversion.to_map(result, grid, threads=threads)
    if seen is not None:
        result.values[~seen] = np.nan
    variance = None
    if data.variance is not None and own is None and grid is None:
        variance = alm.resized(data.variance, bandlimit)
    elif data.variance is not None or data.hits is not None:
        log.warning(f"{data.source}: its errors belong to its own sampling, and are left out")
    return replace(data, field=result, variance=variance, qu_covariance=None, hits=None)


def faithful_harmonics(data: Dataset, bandlimit: int, threads: int) -> Harmonics:
    """The closest coefficients that time allows, with a word on what they leave out."""
    original = data.field
    try:
        steps = 400 if original.bandlimit <= 96 else 12
        field = conversion.to_harmonics(original, bandlimit, threads=threads, steps=steps)
    except InputError as error:
        raise InputError(f"{data.source}: {error}") from None
    back = conversion.like(field, original, threads=threads)
    lost = conversion.energy(replace(original, values=original.values - back.values))
    if lost > 1e-11 * (total := conversion.energy(original)):
        what = "map" if isinstance(original, Map) else "coefficients"
        log.warning(
            f"{data.source}: a part with {100 * math.sqrt(lost / total):.3g}% of the rms of the "
            f"{what} lies outside the band limit L = {bandlimit}, and is left out"
        )
    return field


def _grid(name: str, bandlimit: int, own: Grid | None) -> Grid | None:
    if name.lower() == "alm":
        return None
    if name.lower() == "healpix" and isinstance(own, HealpixGrid):
        return own
    grid = named_grid(name, bandlimit)
    if isinstance(grid, HealpixGrid):
        limits.check_nside(grid.nside, "--to")
    return grid
