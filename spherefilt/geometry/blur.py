"""Local averages on a rectangular grid, at a fraction of the cost of a harmonic transform."""

import math

import ducc0
import numpy as np

from spherefilt.geometry import flat
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid


def blurred(
    maps: Array, grid: Grid, width: float, *, threads: int, out: Array | None = None
) -> Array:
    """Maps (count, grid.size) averaged with a Gaussian of standard deviation `width` radians.

    The kernel is the discrete heat kernel along each ring and then along each meridian, so it is
    positive. It is round except within a few widths of a pole. A patch counts as 4π in area.
    """
    ntheta, nphi = grid.shape
    out = np.empty_like(maps) if out is None else out
    if isinstance(grid, FlatGrid):
        down, across = (
            _heat(width * math.sqrt(grid.share) * n / side, np.pi * np.arange(n) / n, maps.dtype)
            for n, side in ((ntheta, grid.height), (nphi, grid.width))
        )
        out[:] = flat.filtered(maps, grid, np.maximum(np.outer(down, across), 1e-18), threads)
        return out
    along_ring = width * nphi / (2 * np.pi * np.sin(grid.rings.theta))[:, None]
    ring_gain = _heat(along_ring, 2 * np.pi * np.arange(nphi // 2 + 1) / nphi, maps.dtype)
    frequency = np.pi * np.arange(ntheta)[:, None] / ntheta
    meridian_gain = _heat(width * ntheta / np.pi, frequency, maps.dtype)
    waves = np.empty(ring_gain.shape, np.result_type(maps, np.complex64))
    for given, result in zip(*(a.reshape(-1, ntheta, nphi) for a in (maps, out)), strict=True):
        ducc0.fft.r2c(given, axes=(1,), out=waves, nthreads=threads)
        waves *= ring_gain
        back = {"inorm": 2, "out": result, "nthreads": threads}
        ducc0.fft.c2r(waves, axes=(1,), lastsize=nphi, forward=False, **back)
        ducc0.fft.dct(result, type=2, axes=(0,), out=result, nthreads=threads)
        result *= meridian_gain
        ducc0.fft.dct(result, type=3, axes=(0,), **back)
    return out


def _heat(pixels: Array | float, frequency: Array, dtype: np.dtype[np.floating]) -> Array:
    exponent = np.multiply(np.square(pixels), np.cos(frequency) - 1, dtype=dtype)
    # The floor keeps the products clear of subnormal numbers, which are slow.
    return np.exp(np.maximum(exponent, -40, out=exponent), out=exponent)
