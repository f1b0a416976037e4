"""Statistics of a band's pixels, in the cells of a coarser grid."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.binning import sums_in
from spherefilt.geometry.grids import Grid, HealpixGrid
from spherefilt.geometry.pixelwise import sample

_SMALL_NSIDE = 128  # a coarser grid than this would save no time to speak of
_SLIGHT = np.float32(1e-6)  # the weight of a hole on a coarser grid, for cells that have no more


class Cells:
    """Over the pixels of a grid, with these weights. A band is (components, pixels)."""

    def __init__(self, grid: Grid, cells: Grid, weights: Array, threads: int) -> None:
        self.grid, self.cells, self._weights, self._threads = grid, cells, weights, threads
        self._holders = cells.holders(grid)
        self._areas = np.broadcast_to(grid.brief_areas, grid.size)
        self.areas = self._integrals(lambda run: np.ones(1))

    def means(self, values: Callable[[slice], Array]) -> Array:
        return ratio(self._integrals(values), self.areas)

    def brightness(self, band: Array) -> Array:
        """The mean of a scalar in each cell, or the power of a pair."""
        return self.means(lambda run: band[0, run]) if len(band) == 1 else self._power(band)

    def power_and_moments(self, band: Array) -> tuple[Array, Array]:
        """The mean square in each cell, and the skewness and kurtosis of all the cells."""
        power, chosen = self._power(band), sample(self.grid.size)
        scaled = ratio(band[:, chosen], np.sqrt(power)[self._holders[chosen]])
        weights, squares = self._areas[chosen] * self._weights[chosen], scaled * scaled
        sums = [np.sum(squares * each * weights) for each in (scaled, squares)]
        return power, ratio(np.array(sums), len(band) * weights.sum())

    def quantiles(self, band: Array, unit: Array) -> Array:
        """Seven powers in each cell's `unit`, which a sparse sky sets far apart, and an offset.

        They are the mean, three quantiles of the cells', and those of the Gaussians that match
        three quantiles of the pixels' sizes. The offset is the median pixel over its typical size.
        """
        used, chosen = (self.areas > 0) & (unit > 0), sample(self.grid.size)
        kept = used[self._holders[chosen]] & (self._weights[chosen] > _SLIGHT)
        if not kept.any():
            return np.zeros(8)
        power = ratio(self._power(band), unit)[used]
        scaled = band[:, chosen][:, kept] / np.sqrt(unit[self._holders[chosen][kept]])
        parts = 0.25, 0.5, 0.8
        sizes = np.quantile(np.abs(scaled), parts) / [
            NormalDist().inv_cdf((1 + p) / 2) for p in parts
        ]
        offset = ratio(np.median(scaled), sizes[1])
        return np.array([power.mean(), *np.quantile(power, [0.05, 0.25, 0.5]), *sizes**2, offset])

    def holding(self, bandlimit: int) -> "Cells":
        """The same cells with fewer pixels, if a large HEALPix grid has more than a band needs."""
        if not (isinstance(self.grid, HealpixGrid) and isinstance(self.cells, HealpixGrid)):
            return self
        side = math.ceil(max(bandlimit // 2, _SMALL_NSIDE) / self.cells.nside)
        coarse = HealpixGrid(side * self.cells.nside)
        if coarse.nside >= self.grid.nside:
            return self
        weights = np.ones(coarse.size, bool)
        if self._weights.min() < 1:
            weights = np.maximum(self._weights[self.grid.holders(coarse)], _SLIGHT)
        return Cells(coarse, self.cells, weights, self._threads)

    def _power(self, band: Array) -> Array:
        return self.means(lambda run: np.square(band[:, run], dtype=float).sum(axis=0)) / len(band)

    def _integrals(self, values: Callable[[slice], Array]) -> Array:
        def weighted(run: slice) -> Array:
            return values(run) * self._areas[run] * self._weights[run]

        return sums_in(self._holders, self.cells.size, weighted, self._threads)
