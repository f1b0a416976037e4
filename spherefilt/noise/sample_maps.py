"""The variance in each pixel, from maps of noise that is independent between pixels."""

import math

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.geometry.grids import Grid

_POOLED = 300  # values behind each variance, which fix it to 8%
_UNEVEN = 0.2  # the scatter of the log variance, above which it is not chance


def local_variance(samples: Array, grid: Grid, threads: int, alike: float = 1) -> Array:
    """The mean square around each pixel of samples (count, components, pixels), NaN aside.

    Correlated noise has so many pixels `alike`, and needs a wider average.
    """
    width = min(0.5, math.sqrt(_POOLED * alike / len(samples) / grid.size))
    cells = grid.coarsened(min(grid.bandlimit, math.ceil(12 / width)))
    cell = cells.holders(grid)
    sums = np.nansum(np.square(samples, dtype=float), axis=0), np.isfinite(samples).sum(axis=0)
    binned = np.stack([np.bincount(cell, row, cells.size) for row in np.concatenate(sums)])
    squares, counts = np.split(blurred(binned, cells, width, threads=threads)[:, cell], 2)
    return np.maximum(ratio(squares, counts * (counts > 1e-6)), 0)


def varies(variance: Array) -> bool:
    return any(np.log(row[row > 0]).std() > _UNEVEN for row in variance if row.any())


def is_white(sample: Array, variance: Array, grid: Grid, threads: int) -> bool:
    """Whether a sample over its local rms has white noise's power in each quarter of the band."""
    size = max(4, 2 * grid.bandlimit // 3)
    modes = alm.multiplicity(size)
    quarters = (4 * np.arange(size) // size == np.arange(4)[:, None]) * modes
    for row in ratio(np.nan_to_num(sample), np.sqrt(variance)):
        power = alm.spectrum(transforms.adjoint(row[None], grid, size, threads=threads))[0]
        excess = ratio(quarters @ power / quarters.sum(axis=1), np.array(row @ row / (4 * np.pi)))
        chance = np.sqrt(2 / (quarters.sum(axis=1) * max(np.mean(row != 0), 1e-9)))
        if np.any(np.abs(excess - 1) > 0.1 + 4 * chance):
            return False
    return True
