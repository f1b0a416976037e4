"""Local averages on a rectangular grid, at a fraction of the cost of a harmonic transform."""

import math
from functools import lru_cache

import ducc0
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spherefilt.geometry import flat
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid

_BAND = 32  # rows smoothed at a time, so that few of the matrix's zeros are multiplied
_CUT = 4  # standard deviations, at which a Gaussian ends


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


def smoothed(image: Array, width: float) -> Array:
    """A small image, mirrored at its edges, under a Gaussian of `width` pixels."""
    reach, dtype = round(_CUT * width), np.result_type(image, np.float32)
    for side in image.shape:
        blur, result = _gaussian(side, width, dtype), np.empty(image.shape, dtype)
        for top in range(0, side, _BAND):
            rows, near = slice(top, top + _BAND), slice(max(top - reach, 0), top + _BAND + reach)
            np.matmul(blur[rows, near], image[near], out=result[rows])
        image = result.T
    return image


@lru_cache(maxsize=24)
def _gaussian(side: int, width: float, dtype: np.dtype[np.floating]) -> Array:
    reach = round(_CUT * width)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    mirrored = np.pad(np.eye(side), [(reach, reach), (0, 0)], "symmetric")
    return (sliding_window_view(mirrored, len(weights), 0) @ (weights / weights.sum())).astype(
        dtype
    )
