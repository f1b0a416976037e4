"""How a mask and uneven noise change each band of the Wiener estimate from place to place."""

from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, footprints
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.grids import Grid

_PRECISIONS = np.logspace(-4, 4, 65)  # over the typical one


class Surroundings(NamedTuple):
    """Maps of a band's statistics, each over its value where the noise is typical."""

    noise_rms: Array
    rms: Array
    error: Array  # the variance left to remove, which fades to zero in the holes


class LocalNoise:
    def __init__(
        self, precision: Array, levels: Array, grid: Grid, bandlimit: int, threads: int
    ) -> None:
        """Each pixel's precision, and quantiles of the power; both over their typical values."""
        self._precision, self._seen = (
            footprints.Footprints(values * grid.areas, grid, bandlimit, threads=threads)
            for values in (precision, precision > 0)
        )
        # Corrections gather where the noise is high, and so does the scatter of their risk.
        self.scatter = float(np.mean(levels**2) / np.mean(levels))
        # At each degree, the share of the seen sky that has an edge within a wavelength.
        smooth = np.cumsum(self._seen.energies())[np.arange(bandlimit) // 2]
        self.near_edge = np.clip(1 - smooth / (grid.areas @ (precision > 0)), 0, 1)

    def around(self, tile: Array, signal: Array, noise: Array, grid: Grid) -> Surroundings:
        """For a band of the estimate over √C, as if the noise near each place were even."""
        size = len(tile)
        degrees = np.arange(size)
        window = np.exp(-((degrees / np.average(degrees, weights=tile**2)) ** 2))
        seen = self._seen.under(window, grid)
        precision = ratio(self._precision.under(window, grid), seen)
        where = np.log(np.maximum(precision, _PRECISIONS[0]))
        known = np.append(_PRECISIONS, 1)[:, None] * signal[:size]
        gain, modes = ratio(known, known + noise[:size]), tile**2 * alm.multiplicity(size)

        def local(by_degree: Array) -> Array:
            table = by_degree @ modes
            return np.interp(where, np.log(_PRECISIONS), table[:-1] / table[-1])

        error = local(gain[-1] * (1 - gain)) * np.minimum(seen / footprints.energy(window), 1)
        return Surroundings(np.sqrt(local(gain * (1 - gain))), np.sqrt(local(gain)), error)
