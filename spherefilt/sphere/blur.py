"""Local averages on a rectangular grid, at a fraction of the cost of a harmonic transform."""

import ducc0
import numpy as np

from spherefilt.sphere.arrays import Array
from spherefilt.sphere.grids import RectGrid


def blurred(maps: Array, grid: RectGrid, width: float, *, threads: int) -> Array:
    """Maps (count, grid.size) averaged with a Gaussian of standard deviation `width` radians.

    The kernel is the discrete heat kernel along each ring and then along each meridian, so it is
    positive. It is round except within a few widths of a pole.
    """
    ntheta, nphi = grid.shape
    along_ring = width * nphi / (2 * np.pi * np.sin(grid.rings.theta))[:, None]
    waves = ducc0.fft.r2c(maps.reshape(-1, ntheta, nphi), axes=(2,), nthreads=threads)
    waves *= _heat(along_ring, 2 * np.pi * np.arange(nphi // 2 + 1) / nphi, maps.dtype)
    out = ducc0.fft.c2r(waves, axes=(2,), lastsize=nphi, forward=False, inorm=2, nthreads=threads)
    ducc0.fft.dct(out, type=2, axes=(1,), out=out, nthreads=threads)
    out *= _heat(width * ntheta / np.pi, np.pi * np.arange(ntheta)[:, None] / ntheta, maps.dtype)
    ducc0.fft.dct(out, type=3, axes=(1,), inorm=2, out=out, nthreads=threads)
    return out.reshape(maps.shape)


def _heat(pixels: Array | float, frequency: Array, dtype: np.dtype[np.floating]) -> Array:
    exponent = np.multiply(np.square(pixels), np.cos(frequency) - 1, dtype=dtype)
    # The floor keeps the products clear of subnormal numbers, which are slow.
    return np.exp(np.maximum(exponent, -40, out=exponent), out=exponent)
