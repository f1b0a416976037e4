"""How uneven noise changes each band of the Wiener estimate from place to place."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, footprints
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.grids import Grid

_PRECISIONS = np.logspace(-4, 4, 65)  # over the typical one: those that are tabulated


class Surroundings(NamedTuple):
    """Maps of a band's statistics, each over its value where the noise is typical."""

    noise_rms: Array
    rms: Array
    error: Array  # the variance that is left to remove


@dataclass(frozen=True, eq=False)
class LocalNoise:
    precision: footprints.Footprints  # each pixel's, over the typical one, times its area
    loudness: float  # the noise over the typical one where it is high, as corrections gather there

    def around(self, tile: Array, signal: Array, noise: Array, grid: Grid) -> Surroundings:
        """For a band of the estimate over √C, as if the noise near each place were even."""
        size = len(tile)
        degrees = np.arange(size)
        window = np.exp(-((degrees / np.average(degrees, weights=tile**2)) ** 2))
        precision = self.precision.under(window, grid) / footprints.energy(window)
        where = np.log(np.maximum(precision, _PRECISIONS[0]))
        known = np.append(_PRECISIONS, 1)[:, None] * signal[:size]
        gain, modes = ratio(known, known + noise[:size]), tile**2 * alm.multiplicity(size)

        def local(by_degree: Array) -> Array:
            table = by_degree @ modes
            return np.interp(where, np.log(_PRECISIONS), table[:-1] / table[-1]).astype(where.dtype)

        error = local(gain[-1] * (1 - gain))
        return Surroundings(np.sqrt(local(gain * (1 - gain))), np.sqrt(local(gain)), error)
