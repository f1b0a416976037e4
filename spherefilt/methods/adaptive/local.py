"""How a mask and uneven noise change each band of the Wiener estimate from place to place."""

import math
from dataclasses import dataclass
from functools import cached_property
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


@dataclass(frozen=True, eq=False)
class LocalNoise:
    precision: Array  # of each pixel, over the typical one
    levels: Array  # quantiles of the power, over the typical one
    grid: Grid
    bandlimit: int
    threads: int

    @property
    def scatter(self) -> float:
        """Corrections gather where the noise is high, and so does the scatter of their risk."""
        return float(np.mean(self.levels**2) / np.mean(self.levels))

    @property
    def near_edge(self) -> Array:
        """At each degree, the share of the seen sky that has an edge within a wavelength."""
        energies = self._seen.energies()
        area = math.sqrt(4 * np.pi * energies[0])
        return np.clip(1 - np.cumsum(energies)[np.arange(self.bandlimit) // 2] / area, 0, 1)

    @cached_property
    def _is_even(self) -> bool:
        return bool(np.allclose(self.levels, 1) and self.precision.max() < 1.001)

    @cached_property
    def _seen(self) -> footprints.Footprints:
        return self._spread(self.precision > 0)

    @cached_property
    def _precision(self) -> footprints.Footprints:
        return self._spread(self.precision)

    def _spread(self, values: Array) -> footprints.Footprints:
        values = values * self.grid.brief_areas.astype(self.precision.dtype)
        return footprints.Footprints(values, self.grid, self.bandlimit, threads=self.threads)

    def around(self, tile: Array, signal: Array, noise: Array, grid: Grid) -> Surroundings:
        """For a band of the estimate over √C, as if the noise near each place were even."""
        size = len(tile)
        degrees = np.arange(size)
        window = np.exp(-((degrees / np.average(degrees, weights=tile**2)) ** 2))
        seen = self._seen.under(window, grid)
        precision = (
            np.ones(1) if self._is_even else ratio(self._precision.under(window, grid), seen)
        )
        where = np.log(np.maximum(precision, _PRECISIONS[0]))
        known = np.append(_PRECISIONS, 1)[:, None] * signal[:size]
        gain, modes = ratio(known, known + noise[:size]), tile**2 * alm.multiplicity(size)

        def local(by_degree: Array) -> Array:
            table = by_degree @ modes
            return np.interp(where, np.log(_PRECISIONS), table[:-1] / table[-1]).astype(seen.dtype)

        error = local(gain[-1] * (1 - gain)) * np.minimum(seen / footprints.energy(window), 1)
        maps = np.sqrt(local(gain * (1 - gain))), np.sqrt(local(gain)), error
        return Surroundings(*np.broadcast_arrays(*maps))
