"""Sums over coarse cells and means over neighbours, which never ring or change sign."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.neighbours import neighbours
from spherefilt.runtime.chunks import in_chunks

_CHUNK = 2**16  # pixels that are worked on at a time


def sums_in(holders: Array, count: int, values: Callable[[slice], Array], threads: int) -> Array:
    """The sum in each of `count` cells of the `values` that are given for each run of pixels."""

    def summed(run: slice) -> tuple[int, Array]:
        first = int(holders[run].min())
        return first, np.bincount(np.subtract(holders[run], first, dtype=np.intp), values(run))

    total = np.zeros(count)
    for first, sums in in_chunks(summed, len(holders), _CHUNK, threads=threads):
        total[first : first + len(sums)] += sums
    return total


class Bins:
    """A grid, and cells of about four of its pixels."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.cells = grid, grid.cells(grid.size / 4)

    @cached_property
    def coarser(self) -> "Bins":
        return Bins(self.cells)

    @cached_property
    def _holders(self) -> Array:
        return self.cells.holders(self.grid)

    @cached_property
    def _around(self) -> Array:
        pixels = np.array_split(np.arange(self.grid.size), 1 + self.grid.size // _CHUNK)
        return np.hstack([neighbours(self.grid, each).T.astype(np.int32) for each in pixels])

    def summed(self, values: Array) -> Array:
        """The sum in each cell."""
        return np.bincount(self._holders, values, self.cells.size)

    def spread(self, sums: Array, weights: Array) -> Array:
        """Pixels with about these sums in the cells, that are smooth once divided by `weights`."""
        values = weights
        for _ in range(2):  # the second round puts back what the first has blurred
            factors = ratio(sums, self.summed(values))[self._holders]
            values = values * self.smoothed(factors, weights)
        # Nothing falls below the cells around it, or a bright one would get a dark ring.
        depths = self.summed(weights)
        least = rates = np.append(np.where(depths > 0, ratio(sums, depths), np.inf), np.inf)
        for side in self.coarser._around:
            least = np.minimum(least[: len(side)], rates[side])
        return np.maximum(values, np.where(depths > 0, least, 0)[self._holders] * weights)

    def smoothed(self, values: Array, weights: Array) -> Array:
        """The weighted mean over each pixel, counted twice, and its neighbours."""
        values = values * weights
        return ratio(2 * values + self.around(values), 2 * weights + self.around(weights))

    def around(self, values: Array) -> Array:
        """The sum over each pixel's neighbours."""
        padded, total = np.append(values, 0), np.zeros(len(values))  # a missing one is number −1
        for side in self._around:
            total += padded[side]
        return total
