"""Weighted averages of a map with holes, and a smooth continuation into the holes."""

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid

REACH = 4.0  # a Gaussian of standard deviation σ is taken to end at the degree REACH/σ
_FAINT = 0.02  # of the mean weight: with less nearby, a scale leaves a place to coarser ones


def filled(data: Map, mask: Array, bandlimit: int, threads: int) -> Map:
    """The map with its holes filled, from coarse to fine, so that no edge is left to ring.

    The result is linear in the seen pixels, and a constant is continued exactly.
    """
    values = np.empty_like(data.values)
    for group, spin in data.kind.groups:
        pixels, weights = data.values[group], mask[min(group.start, len(mask) - 1)]
        seen = np.average(weights, weights=data.grid.areas)
        mean = np.average(pixels[0], weights=weights * data.grid.areas) if seen and not spin else 0
        fill = np.full(pixels.shape, mean, float)
        width = 1.0
        while width > REACH / bandlimit / 2 and seen:
            gain = np.exp(-((np.arange(min(bandlimit, int(REACH / width) + 1)) * width) ** 2) / 2)
            total, weight = local_sums(pixels - fill, weights, data.grid, gain, spin, threads)
            fill += total / (np.maximum(weight, 0) + _FAINT)
            width /= 2
        values[group] = np.where(weights > 0, pixels, fill)
    return Map(values, data.grid, data.kind)


def local_sums(
    pixels: Array, weights: Array, grid: Grid, gain: Array, spin: int, threads: int
) -> tuple[Array, Array]:
    """weights·pixels and the weights alone, each convolved with a kernel."""

    def convolved(values: Array, spin: int) -> Array:
        values = np.ascontiguousarray(values, np.float64)
        sums = transforms.adjoint(
            values, grid, len(gain), spin=spin, threads=threads, integrate=True
        )
        return transforms.synthesis(alm.scaled(sums, gain), grid, spin=spin, threads=threads)

    return convolved(weights * pixels, spin), convolved(weights[None], 0)
