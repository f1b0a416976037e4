"""One patch that covers several, whose pixels lie on one lattice."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry import projections
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid, Projection
from spherefilt.geometry.grids import Grid, HealpixGrid


@dataclass(frozen=True)
class _Window:
    """Another part of an image's plane: its corner and sides, in units of the image's sides."""

    image: Projection
    corner: tuple[float, float]
    sides: tuple[float, float]
    sphere: Grid | None  # the whole grid that has these pixels

    def angles(self, down: Array, across: Array) -> tuple[Array, Array]:
        (top, left), (height, width) = self.corner, self.sides
        return self.image.angles(top + down * height, left + across * width)

    def places(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        (top, left), (height, width) = self.corner, self.sides
        down, across = self.image.places(theta, phi)
        return (down - top) / height, (across - left) / width


def covering(grids: Sequence[Grid]) -> FlatGrid | None:
    """The least patch with the pixels of all these, unless they lie far apart or on other ones."""
    patches = [each for each in grids if isinstance(each, FlatGrid) and each.projection]
    if len(patches) < len(grids) or not all(projections.share_pixels(patches[0], g) for g in grids):
        return None
    first, sphere = patches[0], projections.sphere_of(patches[0])
    if isinstance(sphere, HealpixGrid):
        pixels = np.unique(np.concatenate([projections.members(each) for each in patches]))
        found = projections.laid_out(sphere.nside, pixels[pixels >= 0])
        return found[0] if found else None
    assert first.projection
    centres = np.hstack([first.projection.places(*_corners(each)) for each in patches]).T
    if not np.isfinite(centres).all():
        return None
    low, high = (np.floor(each(centres, axis=0) * first.shape) for each in (np.min, np.max))
    (rows, columns), sides = (high - low + 1).astype(int).tolist(), (high - low + 1) / first.shape
    if (rows, columns) == first.shape:
        return first
    window = _Window(first.projection, tuple(low / first.shape), tuple(sides), sphere)
    grid = FlatGrid(rows, columns, first.height * sides[0], first.width * sides[1], window)
    return grid if grid.size <= 2 * sum(each.size for each in set(patches)) else None


def _corners(grid: FlatGrid) -> tuple[Array, Array]:
    """The directions of the pixels in the corners."""
    assert grid.projection
    down, across = np.meshgrid(*([0.5 / n, 1 - 0.5 / n] for n in grid.shape))
    return grid.projection.angles(down.ravel(), across.ravel())
