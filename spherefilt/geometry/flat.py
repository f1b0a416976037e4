"""A patch of the sphere as a flat image, whose cosine modes stand in for spherical harmonics.

A plane, like the sphere, has about L² modes below its L-th degree. So the modes are sorted by
wavenumber and held as harmonic coefficients are, 2ℓ + 1 to a degree, and the patch counts as 4π in
area. Whatever treats the orders of a degree alike then serves a patch as it is. Only an angle that
a user gives has to be translated, through `multipoles`. Cosines do not wrap around at the edges.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Protocol

import ducc0
import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid, Rings
from spherefilt.runtime.errors import InputError

_SPARE = 1  # the imaginary part of the monopole, which is zero, holds the modes beyond the band


class Projection(Protocol):
    """Where an image lies. Places run from 0 to 1 across it, and angles are in radians."""

    def angles(self, down: Array, across: Array) -> tuple[Array, Array]:
        """The colatitude and longitude of each place."""

    def places(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        """The inverse of `angles`; NaN for a direction that the projection does not reach."""


@dataclass(frozen=True)
class FlatGrid(Grid):
    """An image of `height` by `width` radians, row by row. Its rows serve as rings.

    Without a `projection` it lies nowhere, and its sides are nominal: see `plain`.
    """

    rows: int
    columns: int
    height: float
    width: float
    projection: Projection | None = None

    @classmethod
    def plain(cls, rows: int, columns: int) -> "FlatGrid":
        """An image with no coordinates. It has the sphere's area, so its degrees are its own."""
        side = math.sqrt(4 * math.pi / (rows * columns))
        return cls(rows, columns, rows * side, columns * side)

    def __str__(self) -> str:
        if not self.projection:
            return f"flat {self.rows}×{self.columns} (no coordinates)"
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

    @property
    def has_equal_pixels(self) -> bool:
        return True

    @property
    def share(self) -> float:
        return self.height * self.width / (4 * math.pi)

    def angles(self) -> tuple[Array, Array]:
        row, column = np.divmod(np.arange(self.size), self.columns)
        return self._placed().angles((row + 0.5) / self.rows, (column + 0.5) / self.columns)

    def nearest(self, theta: Array, phi: Array) -> Array:
        """The pixel that holds each direction, or −1 outside the image."""
        down, across = self._placed().places(*np.broadcast_arrays(theta, phi))
        inside = (down >= 0) & (down < 1) & (across >= 0) & (across < 1)
        pixels = np.floor(down * self.rows) * self.columns + np.floor(across * self.columns)
        return np.where(inside, pixels, -1).astype(np.intp)

    def _placed(self) -> Projection:
        if not self.projection:
            raise InputError(
                f"A {self} image can be matched only with images of its own shape; give one."
            )
        return self.projection

    def holders(self, other: Grid) -> Array:
        if not self.has_domain_of(other):
            return super().holders(other)
        row, column = (
            (2 * np.arange(theirs) + 1) * own // (2 * theirs)
            for own, theirs in zip(self.shape, other.shape, strict=True)
        )
        return (row[:, None] * self.columns + column).ravel()

    def has_domain_of(self, other: Grid) -> bool:
        return isinstance(other, FlatGrid) and self == replace(
            other, rows=self.rows, columns=self.columns
        )

    def multipoles(self, bandlimit: int) -> Array:
        wavenumbers = np.sqrt(
            self.squared_wavenumbers().ravel()[_modes(*_sides(self))[: bandlimit**2]]
        )
        sums = np.add.reduceat(wavenumbers, np.arange(bandlimit) ** 2)
        return np.hypot(sums / alm.multiplicity(bandlimit), 0.5) - 0.5  # k² = ℓ(ℓ + 1)

    def degrees_below(self, multipole: int) -> int:
        """How many of the patch's degrees stand for real ones up to `multipole` − 1."""
        return int(np.searchsorted(self.multipoles(self.bandlimit), multipole - 1, "right"))

    def sampled(self, by_multipole: Array, bandlimit: int) -> Array:
        """Values (rows, ℓ) of the real sphere, such as a beam's, at each of the patch's degrees."""
        multipoles, known = self.multipoles(bandlimit), np.arange(by_multipole.shape[1])
        return np.stack([np.interp(multipoles, known, row) for row in by_multipole])

    def power(self, spectra: Array, bandlimit: int) -> Array:
        """Spectra (rows, ℓ) of the real sphere as those of the patch.

        The patch's mean stands for all the degrees that are too large to vary across it.
        """
        power, large = self.sampled(spectra, bandlimit), spectra[:, : math.ceil(self.share**-0.5)]
        power[:, 0] = np.average(large, axis=1, weights=alm.multiplicity(large.shape[1]))
        return power / self.share

    def squared_wavenumbers(self) -> Array:
        """k² of each cosine mode: (rows, columns)."""
        return _squared_wavenumbers(*_sides(self))

    def degrees_of_modes(self) -> Array:
        """The degree that holds each cosine mode: (rows, columns)."""
        degrees = np.empty(self.size, int)
        degrees[_modes(*_sides(self))] = np.sqrt(np.arange(self.size))
        return degrees.reshape(self.shape)

    def by_coefficient(self, by_mode: Array, bandlimit: int) -> Array:
        """Values (rows, columns) of the modes, as the mean of the two in each coefficient."""
        parts = np.zeros(2 * alm.count(bandlimit))
        parts[_slots(*_sides(self), bandlimit)] = by_mode.ravel()
        parts[1 : 2 * bandlimit : 2] = parts[: 2 * bandlimit : 2]
        return parts.reshape(-1, 2).mean(axis=1)

    def coarsened(self, bandlimit: int) -> "FlatGrid":
        if bandlimit >= self.bandlimit:
            return self
        row, column = np.divmod(_modes(*_sides(self))[: bandlimit**2], self.columns)
        rows, columns = (ducc0.fft.good_size(int(each.max()) + 1, True) for each in (row, column))
        return replace(self, rows=min(rows, self.rows), columns=min(columns, self.columns))

    def cells(self, count: float) -> "FlatGrid":
        rows, columns = (max(1, round(n * math.sqrt(count / self.size))) for n in self.shape)
        return replace(self, rows=rows, columns=columns)


def synthesis(values: Array, grid: FlatGrid, out: Array, threads: int) -> Array:
    """Y·a for each row of coefficients, into `out`."""
    size = min(alm.bandlimit_of(values), math.isqrt(grid.size - 1) + 1)
    # A stored coefficient with m > 0 counts twice in every product.
    parts = np.multiply(alm.resized(values, size), _unit(grid) * math.sqrt(2), order="C")
    parts[:, :size] = parts[:, :size].real / math.sqrt(2)
    images = np.take(parts.view(out.dtype), _slots(*_sides(grid), size), axis=1, mode="clip")
    images = images.reshape(-1, *grid.shape)
    out[:] = ducc0.fft.dct(images, 3, (1, 2), 1, images, threads).reshape(out.shape)
    return out


def adjoint(pixels: Array, grid: FlatGrid, bandlimit: int, threads: int) -> Array:
    """Yᵀ·p for each row of pixels."""
    modes = ducc0.fft.dct(pixels.reshape(-1, *grid.shape), 2, (1, 2), 1, None, threads)
    parts = np.zeros((len(pixels), 2 * alm.count(bandlimit)), pixels.dtype)
    for row, given in zip(parts, modes, strict=True):
        row[_slots(*_sides(grid), bandlimit)] = given.ravel()
    parts[:, _SPARE] = 0
    parts *= _unit(grid) / math.sqrt(2)
    parts[:, : 2 * bandlimit] *= math.sqrt(2)
    return parts.view(np.result_type(pixels, np.complex64))


def cosines(pixels: Array, grid: FlatGrid, threads: int) -> Array:
    """The modes (·, rows, columns) of each row of pixels, in the units of coefficients."""
    return ducc0.fft.dct(pixels.reshape(-1, *grid.shape), 2, (1, 2), 1, None, threads) / _unit(grid)


def filtered(pixels: Array, grid: FlatGrid, gain: Array, threads: int) -> Array:
    """Each row of pixels, with each of its cosine modes times its `gain` (rows, columns)."""
    modes = ducc0.fft.dct(pixels.reshape(-1, *grid.shape), 2, (1, 2), 1, None, threads)
    modes *= gain
    return ducc0.fft.dct(modes, 3, (1, 2), 1, modes, threads).reshape(pixels.shape)


def _unit(grid: FlatGrid) -> float:
    return math.sqrt(grid.size / (4 * math.pi))


def _sides(grid: FlatGrid) -> tuple[int, int, float, float]:
    """All that the order of the modes depends on."""
    return grid.rows, grid.columns, grid.height, grid.width


def _squared_wavenumbers(rows: int, columns: int, height: float, width: float) -> Array:
    down, across = np.pi * np.arange(rows) / height, np.pi * np.arange(columns) / width
    return down[:, None] ** 2 + across**2


@lru_cache(maxsize=16)
def _modes(*sides: Any) -> Array:
    """The cosine modes, as flat indices, from the longest wave to the shortest.

    Within a degree they go by direction, so that the two parts of a coefficient are neighbours.
    """
    order = np.argsort(_squared_wavenumbers(*sides), axis=None, kind="stable").astype(np.int32)
    down, across = np.divmod(order, sides[1])
    direction = across / np.maximum(down + across, 1)
    return order[
        np.argsort(np.floor(np.sqrt(np.arange(len(order)))) + direction / 2, kind="stable")
    ]


@lru_cache(maxsize=16)
def _slots(rows: int, columns: int, height: float, width: float, bandlimit: int) -> Array:
    """Where each mode is held among the real and imaginary parts of the coefficients."""
    modes = _modes(rows, columns, height, width)[: bandlimit**2]
    degrees = np.arange(bandlimit, dtype=np.int32)
    degree = np.repeat(degrees, 2 * degrees + 1)[: len(modes)]
    place = np.arange(len(modes), dtype=np.int32) - degree**2
    imaginary = (place > 0) & (place % 2 == 0)
    slots = np.full(rows * columns, _SPARE, np.int32)
    slots[modes] = 2 * alm.index(degree, (place + 1) // 2, bandlimit) + imaginary
    return slots
