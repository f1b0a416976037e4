"""Pixels under a gain for each coefficient, and one more for all that lies beyond those."""

from collections.abc import Sequence

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid


def filtered(pixels: Array, grid: Grid, gains: Sequence[Array], threads: int) -> list[Array]:
    """One scalar map under each of some gains, by a quadrature.

    On HEALPix that is close where a gain is close to its last value, as aliasing then cancels.
    """
    mean = pixels.mean()  # a quadrature would leak a large one into every degree
    rest = pixels[None] - mean
    sums = transforms.adjoint(
        rest, grid, alm.bandlimit_of(gains[0][:-1]), threads=threads, integrate=True
    )
    within = (sums * (gain[:-1] - gain[-1]).astype(rest.dtype) for gain in gains)
    return [
        (transforms.synthesis(values, grid, threads=threads) + float(gain[-1]) * rest)[0]
        + float(gain[0]) * mean
        for values, gain in zip(within, gains, strict=True)
    ]
