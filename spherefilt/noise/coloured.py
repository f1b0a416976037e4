"""Noise that is alike everywhere, with any spectrum N_ℓ. A flat one is the paper's white noise."""

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixelwise import PixelVariances, share_outside
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid
from spherefilt.noise.model import NoiseModel, Structure

_LEAST_WHITE = 1e-3  # of the mean power: what the pixels always get, so that a fit can be solved
_LAST_DEGREES = 4  # whose mean is taken to go on beyond the band limit


class ColouredNoise(NoiseModel[Structure]):
    def split(self, grid: Grid) -> tuple[PixelVariances, Array]:
        """The pixels get the least power of any degree."""
        model: Covariance = self.covariance
        kind, bandlimit, power = model.kind, model.bandlimit, model.spectrum()
        white = np.where(kind.support(bandlimit), power, np.inf).min(axis=1, keepdims=True)
        mean = np.average(power, axis=1, weights=alm.multiplicity(bandlimit))
        white = np.maximum(white, _LEAST_WHITE * mean[:, None])
        if 2 in kind.spins:
            white[-2:] = white[-2:].min()
        pixels = PixelVariances(white / grid.areas, grid, bandlimit, kind)
        return pixels, np.maximum(power - white, 0)

    def energies(self, grid: Grid | None, seen: Array | None = None) -> Array:
        whole = self.spectrum() @ alm.multiplicity(self.covariance.bandlimit)
        return whole if grid is None or seen is None else whole * (seen @ grid.areas) / (4 * np.pi)

    def variance_beyond(self, grid: Grid) -> Array:
        """Only HEALPix and images hold any: other grids are those of band-limited fields."""
        if not grid.has_equal_pixels:
            return np.zeros((self.covariance.kind.components, 1))
        last = self.spectrum()[:, -_LAST_DEGREES:].mean(axis=1, keepdims=True)
        return last * grid.size / (4 * np.pi) * share_outside(grid, self.covariance.bandlimit)
