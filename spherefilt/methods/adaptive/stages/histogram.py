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
from spherefilt.geometry.pixelwise import sample
from spherefilt.methods.adaptive.linear import Component
from spherefilt.methods.adaptive.stages.corrections import CHUNK, Correction, roomy_grid
from spherefilt.runtime.chunks import in_chunks

_KNOTS = 7  # steps, at even quantiles of the estimate


def corrections(linear: Component, patch: FlatGrid | None, threads: int) -> Iterator[Correction]:
    """Smooth steps in the estimate's value, at its quantiles."""
    grid, gain, size = roomy_grid(linear.bandlimit, patch), linear.gain, linear.bandlimit
    colouring = gain * (1 - gain)
    noise_rms = math.sqrt((gain**2 * linear.noise) @ alm.multiplicity(size) / (4 * np.pi))
    if noise_rms == 0:
        return

    def pixels(values: Array) -> Array:
        return transforms.synthesis(values[None], grid, threads=threads)

    band = np.sqrt(linear.signal * colouring)
    local = (
        linear.local.around(band, linear.signal, linear.noise, grid).error if linear.local else 1
    )

    def coefficients(values: Array) -> Array:
        """Under uneven noise a correction is in proportion to the error that is left nearby."""
        return transforms.analysis(values * local, grid, size, threads=threads)[0]

    estimate = pixels(linear.estimate)
    sensitivity = sum(
        pixels(alm.scaled(probe, colouring)) * pixels(response)
        for probe, response in zip(linear.probes, linear.responses, strict=True)
    ) * (local * grid.brief_areas / len(linear.probes)).astype(estimate.dtype)
    edges = _quantiles(estimate[0], grid, np.linspace(0.005, 0.995, 2 * _KNOTS + 1)).tolist()
    step = np.empty_like(estimate)
    for shape in range(_KNOTS):
        low, centre, high = edges[2 * shape : 2 * shape + 3]
        width = math.hypot(high - low, noise_rms)
        work = partial(_step, estimate[0], centre, width, sensitivity[0], step[0])
        divergence = sum(in_chunks(work, grid.size, 4 * CHUNK, threads=threads))
        values = alm.scaled(coefficients(step), width * colouring)
        yield Correction("histogram", shape, values, divergence)
    values = alm.scaled(coefficients(estimate) if linear.local else linear.estimate, colouring)
    yield Correction("linear", 0, values, float(sensitivity.sum(dtype=np.float64)))


def _step(
    pixels: Array, centre: float, width: float, sensitivity: Array, out: Array, chunk: slice
) -> float:
    """Fill a chunk of `out` with the step, and give that chunk's part of its divergence."""
    step = np.tanh((pixels[chunk] - centre) * (1 / width), out=out[chunk])
    return float(np.einsum("p,p->", sensitivity[chunk], 1 - np.square(step)))


def _quantiles(pixels: Array, grid: Grid, shares: Array) -> Array:
    """Quantiles by area."""
    chosen = sample(8 * grid.size)  # a small sample will do
    return np.quantile(pixels[chosen], shares, weights=grid.areas[chosen], method="inverted_cdf")
