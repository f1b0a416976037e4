"""The pixels around a pixel."""

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid

_CHUNK = 2**18  # pixels whose neighbours are held at a time
_STEPS = np.array([(-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1)])


def neighbours(grid: Grid, pixels: Array) -> Array:
    """The eight around each of `pixels`, as (pixels, 8): by an edge and by a corner in turn.

    One that does not exist is −1.
    """
    if isinstance(grid, HealpixGrid):
        return ducc0.healpix.Healpix_Base(grid.nside, "RING").neighbors(pixels.astype(np.int64))
    rings, columns = grid.shape
    ring = pixels[:, None] // columns + _STEPS[:, 0]
    column = pixels[:, None] % columns + _STEPS[:, 1]
    exists = (ring >= 0) & (ring < rings)
    if isinstance(grid, FlatGrid):
        exists &= (column >= 0) & (column < columns)
    return np.where(exists, ring * columns + column % columns, -1)


def grown(grid: Grid, region: Array, steps: int) -> Array:
    """A region of true pixels, widened by so many pixels on every side."""
    rim, region = region, region.copy()
    for _ in range(steps):
        reached, pixels = np.zeros(grid.size + 1, bool), np.flatnonzero(rim)
        for start in range(0, len(pixels), _CHUNK):
            reached[neighbours(grid, pixels[start : start + _CHUNK])] = True
        rim = reached[:-1] & ~region
        region |= rim
    return region
