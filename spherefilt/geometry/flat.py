"""A patch of the sphere as a flat image, whose cosine modes stand in for spherical harmonics.

A plane, like the sphere, has about L² modes below its L-th degree. So the modes are sorted by
wavenumber and held as harmonic coefficients are, 2ℓ + 1 to a degree, and the patch counts as 4π in
area. Whatever treats the orders of a degree alike then serves a patch as it is. Only an angle that
a user gives has to be translated, through `multipoles`. Cosines do not wrap around at the edges.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Protocol

import ducc0
import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid, Rings


class Projection(Protocol):
    """Where an image lies. Places run from 0 to 1 across it, and angles are in radians."""

    def angles(self, down: Array, across: Array) -> tuple[Array, Array]:
        """The colatitude and longitude of each place."""

    def places(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        """The inverse of `angles`; NaN for a direction that the projection does not reach."""


@dataclass(frozen=True)
class FlatGrid(Grid):
    """An image of `height` by `width` radians, row by row. Its rows serve as rings."""

    rows: int
    columns: int
    height: float
    width: float
    projection: Projection | None = None

    def __str__(self) -> str:
        sides = "×".join(f"{math.degrees(side):.3g}°" for side in (self.height, self.width))
        return f"flat {self.rows}×{self.columns} ({sides})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.columns)

    @property
    def bandlimit(self) -> int:
        return math.isqrt(self.size)

    @cached_property
    def rings(self) -> Rings:
        starts = np.arange(self.rows, dtype=np.uintp) * np.uintp(self.columns)
        nphi = np.full(self.rows, self.columns, np.uintp)
        return Rings(np.full(self.rows, np.pi / 2), nphi, np.zeros(self.rows), starts)

    @property
    def ring_areas(self) -> Array:
        return np.full(self.rows, 4 * np.pi / self.size)

    def angles(self) -> tuple[Array, Array]:
        assert self.projection
        row, column = np.divmod(np.arange(self.size), self.columns)
        return self.projection.angles((row + 0.5) / self.rows, (column + 0.5) / self.columns)

    def nearest(self, theta: Array, phi: Array) -> Array:
        """The pixel that holds each direction, or −1 outside the image."""
        assert self.projection
        down, across = self.projection.places(*np.broadcast_arrays(theta, phi))
        inside = (down >= 0) & (down < 1) & (across >= 0) & (across < 1)
        pixels = np.floor(down * self.rows) * self.columns + np.floor(across * self.columns)
        return np.where(inside, pixels, -1).astype(np.intp)

    def multipoles(self, bandlimit: int) -> Array:
        """The degree on the real sphere that each of the patch's degrees stands for."""
        row, column = np.divmod(_modes(self)[: bandlimit**2], self.columns)
        wavenumbers = np.pi * np.hypot(row / self.height, column / self.width)
        means = np.add.reduceat(wavenumbers, np.arange(bandlimit) ** 2) / alm.multiplicity(
            bandlimit
        )
        return np.sqrt(means**2 + 0.25) - 0.5  # k² = ℓ(ℓ + 1)

    def coarsened(self, bandlimit: int) -> "FlatGrid":
        """The same patch with the fewest pixels that hold the degrees below `bandlimit`."""
        row, column = np.divmod(_modes(self)[: bandlimit**2], self.columns)
        return replace(self, rows=int(row.max()) + 1, columns=int(column.max()) + 1)


def synthesis(values: Array, grid: FlatGrid, out: Array, threads: int) -> Array:
    """Y·a for each row of coefficients, into `out`."""
    size = min(alm.bandlimit_of(values), math.isqrt(grid.size - 1) + 1)
    parts = np.ascontiguousarray(alm.resized(values, size)).view(out.dtype)
    slots = _slots(size)[: grid.size]
    modes = np.zeros(out.shape, out.dtype)
    modes[:, _modes(grid)[: len(slots)]] = parts[:, slots] * _norms(slots, size, grid, out.dtype)
    images = modes.reshape(-1, *grid.shape)
    out[:] = ducc0.fft.dct(images, 3, (1, 2), 1, images, threads).reshape(out.shape)
    return out


def adjoint(pixels: Array, grid: FlatGrid, bandlimit: int, threads: int) -> Array:
    """Yᵀ·p for each row of pixels."""
    modes = ducc0.fft.dct(pixels.reshape(-1, *grid.shape), 2, (1, 2), 1, None, threads)
    slots = _slots(bandlimit)[: grid.size]
    parts = np.zeros((len(pixels), 2 * alm.count(bandlimit)), pixels.dtype)
    held = modes.reshape(pixels.shape)[:, _modes(grid)[: len(slots)]]
    # A stored coefficient with m > 0 counts twice in every product.
    weights = _norms(slots, bandlimit, grid, pixels.dtype) / (1 + (slots >= 2 * bandlimit))
    parts[:, slots] = held * weights
    return parts.view(np.result_type(pixels, np.complex64))


def _norms(slots: Array, bandlimit: int, grid: FlatGrid, dtype: np.dtype[np.floating]) -> Array:
    unit = math.sqrt(grid.size / (4 * math.pi))
    return np.where(slots < 2 * bandlimit, dtype.type(unit), dtype.type(unit * math.sqrt(2)))


@lru_cache(maxsize=16)
def _modes(grid: FlatGrid) -> Array:
    """The cosine modes, as flat indices, from the longest wave to the shortest."""
    squares = (np.arange(grid.rows)[:, None] / grid.height) ** 2
    squares = squares + (np.arange(grid.columns) / grid.width) ** 2
    return np.argsort(squares, axis=None, kind="stable").astype(np.int32)


@lru_cache(maxsize=4)
def _slots(bandlimit: int) -> Array:
    """Where each mode is held among the real and imaginary parts of the coefficients."""
    degrees = np.arange(bandlimit, dtype=np.int32)
    degree = np.repeat(degrees, 2 * degrees + 1)
    place = np.arange(bandlimit**2, dtype=np.int32) - degree**2
    imaginary = (place > 0) & (place % 2 == 0)
    return 2 * alm.index(degree, (place + 1) // 2, bandlimit) + imaginary
