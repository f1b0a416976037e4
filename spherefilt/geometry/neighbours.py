"""The pixels around a pixel."""

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid
from spherefilt.geometry.squares import FACES, square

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
    if not isinstance(grid, HealpixGrid):
        image = np.pad(region.reshape(grid.shape), ((steps, steps), (0, 0)))
        if isinstance(grid, FlatGrid):
            return _widened(np.pad(image, ((0, 0), (steps, steps))), steps).ravel()
        return _widened(np.pad(image, ((0, 0), (steps, steps)), "wrap"), steps).ravel()
    wider, inner = np.empty_like(region), slice(steps, steps + grid.nside)
    for face in range(FACES):
        pixels = square(grid.nside, face, steps)
        wider[pixels[inner, inner]] = _widened(region[pixels], steps)
    return wider


def _widened(image: Array, steps: int) -> Array:
    """The same for an image, which loses a margin of `steps` pixels."""
    for _ in range(2 * steps):
        image = image[1:] | image[:-1]
        image = image[:, 1:] | image[:, :-1]
    return image
