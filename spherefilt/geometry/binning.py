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
    """A grid whose pixels have `weights`, and cells of about four of them."""

    def __init__(self, grid: Grid, weights: Array) -> None:
        self.grid, self.weights, self.cells = grid, weights, grid.cells(grid.size / 4)
        self._holders = self.cells.holders(grid)
        runs = np.array_split(np.arange(grid.size), 1 + grid.size // _CHUNK)
        self._around = [neighbours(grid, each).T.astype(np.int32, "C") for each in runs]
        self.weights_around = self.around(weights)
        self._shares = ratio(1.0, 2 * weights + self.weights_around)

    @cached_property
    def coarser(self) -> "Bins":
        return Bins(self.cells, self.summed(self.weights))

    def summed(self, values: Array) -> Array:
        """The sum in each cell."""
        return np.bincount(self._holders, values, self.cells.size)

    def spread(self, sums: Array) -> Array:
        """Pixels with about these sums in the cells, that are smooth once divided by `weights`."""
        values, depths = self.weights, self.coarser.weights
        for _ in range(2):  # the second round puts back what the first has blurred
            values = values * self.smoothed(ratio(sums, self.summed(values))[self._holders])
        # Nothing falls below the cells around it, or a bright one would get a dark ring.
        rates = np.where(depths > 0, ratio(sums, depths), np.inf)
        least = np.minimum(rates, self.coarser.around(rates, np.minimum, np.inf))
        return np.maximum(values, np.where(depths > 0, least, 0)[self._holders] * self.weights)

    def smoothed(self, values: Array) -> Array:
        """The weighted mean over each pixel, counted twice, and its neighbours."""
        values = values * self.weights
        return (2 * values + self.around(values)) * self._shares

    def around(self, values: Array, join: np.ufunc = np.add, missing: float = 0) -> Array:
        """The sum over each pixel's neighbours."""
        padded = np.append(values, missing)  # a missing one is number −1
        return np.hstack([join.reduce(padded.take(run, mode="wrap")) for run in self._around])
