"""Corrections that are functions of the estimate's own value.

They use what is not Gaussian in the histogram of the map, such as the two levels of land and sea.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid
from spherefilt.methods.adaptive.corrections import CHUNK, Correction, roomy_grid
from spherefilt.methods.adaptive.linear import LinearEstimate
from spherefilt.runtime.chunks import in_chunks

_KNOTS = 7


def corrections(
    linear: LinearEstimate, patch: FlatGrid | None, threads: int
) -> Iterator[Correction]:
    """Smooth steps in the estimate's value, at its quantiles."""
    grid, gain, size = roomy_grid(linear.bandlimit, patch), linear.gain, linear.bandlimit
    colouring = gain * (1 - gain)
    noise_rms = math.sqrt((gain**2 * linear.noise) @ alm.multiplicity(size) / (4 * np.pi))
    if noise_rms == 0:
        return
    band = np.sqrt(linear.signal * colouring)
    local = linear.local and linear.local.around(band, linear.signal, linear.noise, grid)

    def pixels(values: Array) -> Array:
        return transforms.synthesis(values[None], grid, threads=threads)

    def coefficients(values: Array) -> Array:
        return transforms.analysis(values, grid, size, threads=threads)[0]

    def placed(values: Array) -> Array:
        """Weighted by the local error; it is its own adjoint."""
        return (
            coefficients(pixels(values) * local.error.astype(values.real.dtype))
            if local
            else values
        )

    estimate = pixels(linear.estimate)
    sensitivity = sum(
        pixels(alm.scaled(placed(probe), colouring)) * pixels(response)
        for probe, response in zip(linear.probes, linear.responses, strict=True)
    ) * (grid.brief_areas / len(linear.probes)).astype(estimate.dtype)
    edges = _quantiles(estimate[0], grid, np.linspace(0.005, 0.995, 2 * _KNOTS + 1)).tolist()
    step = np.empty_like(estimate)
    for shape in range(_KNOTS):
        low, centre, high = edges[2 * shape : 2 * shape + 3]
        width = math.hypot(high - low, noise_rms)
        work = partial(_step, estimate[0], centre, width, sensitivity[0], step[0])
        divergence = sum(in_chunks(work, grid.size, 4 * CHUNK, threads=threads))
        values = placed(alm.scaled(coefficients(step), width * colouring))
        yield Correction("shaped", shape, values, divergence)
    values = placed(alm.scaled(linear.estimate, colouring))
    yield Correction("linear", 0, values, float(sensitivity.sum(dtype=np.float64)))


def _step(
    pixels: Array, centre: float, width: float, sensitivity: Array, out: Array, chunk: slice
) -> float:
    """Fill a chunk of `out` with the step, and give that chunk's part of its divergence."""
    step = np.tanh((pixels[chunk] - centre) * (1 / width), out=out[chunk])
    return float(np.einsum("p,p->", sensitivity[chunk], 1 - np.square(step)))


def _quantiles(pixels: Array, grid: Grid, shares: Array) -> Array:
    """Quantiles by area, from an even sample of points."""
    count = min(grid.size, 2**16)
    if grid.has_equal_pixels:
        return np.quantile(pixels[grid.holders(grid.cells(count))], shares)
    points = np.arange(count) + 0.5
    where = grid.nearest(np.arccos(1 - 2 * points / count), np.pi * (3 - math.sqrt(5)) * points)
    return np.quantile(pixels[where], shares)
