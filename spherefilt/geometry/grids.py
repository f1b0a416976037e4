"""Grids of the whole sphere, as rings of equally spaced pixels.

Pixels run ring by ring from north to south, and eastward within a ring. A band or a patch is a
whole grid with the other pixels missing.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.squares import FACES, square
from spherefilt.runtime.errors import InputError

# The gaps, in ring spacings, between the poles and the first and last rings of ducc0's
# equiangular geometries.
POLAR_GAPS = {
    "CC": (0.0, 0.0),
    "F1": (0.5, 0.5),
    "MW": (0.5, 0.0),
    "MWflip": (0.0, 0.5),
    "DH": (0.0, 1.0),
    "F2": (1.0, 1.0),
}

_TITLES = {
    "GL": "Gauss-Legendre",
    "CC": "Clenshaw-Curtis",
    "F1": "Fejér 1 (cell-centred)",
    "MW": "McEwen-Wiaux",
    "MWflip": "flipped McEwen-Wiaux",
    "DH": "Driscoll-Healy",
    "F2": "Fejér 2",
}


class Rings(NamedTuple):
    """For each ring: colatitude, pixel count, first longitude and first pixel."""

    theta: Array
    nphi: Array
    phi0: Array
    ringstart: Array


class Grid(ABC):
    """A sampling of the sphere. Angles are in radians."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one map as users hold it. Inside the package maps are flat."""

    @property
    @abstractmethod
    def bandlimit(self) -> int:
        """The largest L whose degrees ℓ < L the grid holds."""

    @property
    @abstractmethod
    def rings(self) -> Rings: ...

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ring_areas(self) -> Array:
        """The solid angle of one pixel of each ring. All are positive, and they sum to 4π."""
        theta = self.rings.theta
        edges = np.concatenate([[0], (theta[1:] + theta[:-1]) / 2, [np.pi]])
        return -2 * np.pi * np.diff(np.cos(edges)) / self.rings.nphi

    @property
    def areas(self) -> Array:
        """The solid angle of each pixel."""
        return self.per_pixel(self.ring_areas)

    @property
    def has_equal_pixels(self) -> bool:
        """Whether all pixels have one area, so that white noise is alike in every coefficient."""
        return False

    @property
    def brief_areas(self) -> Array:
        """`areas`, or one number if that serves for all."""
        return self.ring_areas[:1] if self.has_equal_pixels else self.areas

    @property
    def share(self) -> float:
        """The share of the real sphere that the grid covers."""
        return 1.0

    def multipoles(self, bandlimit: int) -> Array:
        """The degree on the real sphere that each of the grid's degrees stands for."""
        return np.arange(bandlimit)

    def coarsened(self, bandlimit: int) -> "Grid":
        """The quickest rectangular grid of this domain that holds the degrees below `bandlimit`."""
        return fast_grid(bandlimit)

    def cells(self, count: float) -> "Grid":
        """The same domain in about `count` compact pixels of equal area."""
        return HealpixGrid(max(1, round(math.sqrt(count / 12))))

    def holders(self, other: "Grid") -> Array:
        """The pixel that holds the centre of each of `other`'s, or −1 if none does."""
        theta, phi = other.angles()
        if (on_sky := np.isfinite(theta + phi)).all():
            return self.nearest(theta, phi)
        return np.where(on_sky, self.nearest(np.nan_to_num(theta), np.nan_to_num(phi)), -1)

    def per_pixel(self, by_ring: Array) -> Array:
        """Repeat one value for each ring over the ring's pixels."""
        return np.repeat(by_ring, self.rings.nphi.astype(np.intp))

    def angles(self) -> tuple[Array, Array]:
        """The colatitude and longitude of each pixel."""
        theta, nphi, phi0, start = self.rings
        along = np.arange(self.size) - self.per_pixel(start.astype(np.intp))
        return self.per_pixel(theta), self.per_pixel(phi0) + along * self.per_pixel(
            self._dphi(nphi)
        )

    def nearest(self, theta: Array, phi: Array) -> Array:
        """The index of the pixel that holds each direction."""
        colatitudes, nphi, phi0, start = self.rings
        ring = np.searchsorted((colatitudes[1:] + colatitudes[:-1]) / 2, theta)
        along = np.rint(np.mod(phi - phi0[ring], 2 * np.pi) / self._dphi(nphi)[ring])
        along = np.where(along >= nphi[ring], 0, along)
        return start[ring].astype(np.intp) + along.astype(np.intp)

    def around(self, theta: float, phi: float, radius: float) -> tuple[Array, Array, Array]:
        """The pixels in a cap and a few beyond, with their colatitudes and longitudes."""
        colatitudes, nphi, phi0, start = self.rings
        dphi, nphi = self._dphi(nphi), nphi.astype(np.intp)
        sines = np.maximum(np.sin(colatitudes) * math.sin(theta), 1e-12)
        cosines = (math.cos(radius) - np.cos(colatitudes) * math.cos(theta)) / sines
        reach = np.arccos(np.clip(cosines, -1, 1))
        first = (np.mod(phi - reach - phi0, 2 * np.pi) // dphi).astype(np.intp) - 1
        counts = np.minimum((2 * reach // dphi).astype(np.intp) + 5, nphi) * (cosines < 1)
        ring = np.repeat(np.arange(len(counts)), counts)
        along = (np.arange(len(ring)) + (first + counts - np.cumsum(counts))[ring]) % nphi[ring]
        pixels = start.astype(np.intp)[ring] + along
        return pixels, colatitudes[ring], phi0[ring] + along * dphi[ring]

    def _dphi(self, nphi: Array) -> Array:
        return 2 * np.pi / nphi


@dataclass(frozen=True)
class HealpixGrid(Grid):
    """HEALPix in RING order."""

    nside: int

    def __str__(self) -> str:
        return f"HEALPix nside {self.nside}"

    @property
    def shape(self) -> tuple[int, ...]:
        return (12 * self.nside**2,)

    @property
    def bandlimit(self) -> int:
        return 3 * self.nside

    @cached_property
    def rings(self) -> Rings:
        return Rings(**ducc0.healpix.Healpix_Base(self.nside, "RING").sht_info())

    @property
    def ring_areas(self) -> Array:
        return np.full(4 * self.nside - 1, 4 * np.pi / self.size)

    @property
    def has_equal_pixels(self) -> bool:
        return True

    def holders(self, other: Grid) -> Array:
        if not isinstance(other, HealpixGrid):
            return super().holders(other)
        along = (2 * np.arange(other.nside) + 1) * self.nside // (2 * other.nside)
        holders = np.empty(other.size, np.int32 if self.size < 2**31 else np.intp)
        for face in range(FACES):
            own = square(self.nside, face).astype(holders.dtype)
            holders[square(other.nside, face)] = own[along].take(along, axis=1)
        return holders

    def nearest(self, theta: Array, phi: Array) -> Array:
        directions = np.stack(np.broadcast_arrays(theta, np.mod(phi, 2 * np.pi)), axis=-1)
        return ducc0.healpix.Healpix_Base(self.nside, "RING").ang2pix(directions)


@dataclass(frozen=True)
class RectGrid(Grid):
    """A latitude-longitude grid on which analysis is exact: "GL" or a key of `POLAR_GAPS`."""

    geometry: str
    ntheta: int
    nphi: int
    phi0: float = 0.0

    def __str__(self) -> str:
        return f"{_TITLES[self.geometry]} {self.ntheta}×{self.nphi}"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.ntheta, self.nphi)

    @property
    def bandlimit(self) -> int:
        n = self.ntheta
        degrees = {"CC": n - 1, "DH": n // 2, "F2": (n + 1) // 2}.get(self.geometry, n)
        return min(degrees, (self.nphi + 1) // 2)

    @cached_property
    def rings(self) -> Rings:
        if self.geometry == "GL":
            theta = ducc0.misc.GL_thetas(self.ntheta)
        else:
            north, south = POLAR_GAPS[self.geometry]
            theta = np.pi * ((np.arange(self.ntheta) + north) / (self.ntheta - 1 + north + south))
        return _equal_rings(theta, self.nphi, self.phi0)

    @property
    def ring_areas(self) -> Array:
        if self.geometry in ("GL", "CC", "F1", "F2"):  # the rules whose weights are all positive
            return ducc0.sht.get_gridweights(self.geometry, self.ntheta) / self.nphi
        return super().ring_areas


@dataclass(frozen=True)
class EvenGrid(Grid):
    """An evenly spaced grid with no exact analysis, which is fitted by least squares.

    Ring i lies at colatitude theta0 + i·dtheta and column k at longitude phi0 + k·dphi.
    `dphi` is None when the columns divide the circle evenly. With `equal_area` the rings are even
    in cos θ instead, and ring i has cos θ = cos theta0 − i·dtheta.
    """

    ntheta: int
    nphi: int
    theta0: float
    dtheta: float
    phi0: float = 0.0
    dphi: float | None = None
    equal_area: bool = False

    def __str__(self) -> str:
        return f"{'equal-area' if self.equal_area else 'evenly spaced'} {self.ntheta}×{self.nphi}"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.ntheta, self.nphi)

    @property
    def bandlimit(self) -> int:
        return max(1, min(self.ntheta - 1, self.nphi // 2))

    @cached_property
    def rings(self) -> Rings:
        steps = self.dtheta * np.arange(self.ntheta)
        if self.equal_area:
            theta = np.arccos(np.clip(math.cos(self.theta0) - steps, -1, 1))
        else:
            theta = np.clip(self.theta0 + steps, 0, np.pi)
        return _equal_rings(theta, self.nphi, self.phi0)

    @property
    def ring_areas(self) -> Array:
        if not self.equal_area:
            return super().ring_areas
        z = np.cos(self.rings.theta)
        return -2 * np.pi * np.diff(np.concatenate([[1], (z[1:] + z[:-1]) / 2, [-1]])) / self.nphi

    def _dphi(self, nphi: Array) -> Array:
        return np.full(nphi.shape, self.dphi or 2 * np.pi / self.nphi)


def _equal_rings(theta: Array, nphi: int, phi0: float) -> Rings:
    count = len(theta)
    starts = np.arange(count, dtype=np.uintp) * np.uintp(nphi)
    return Rings(theta, np.full(count, nphi, np.uintp), np.full(count, float(phi0)), starts)


def fast_grid(bandlimit: int) -> RectGrid:
    """The Gauss-Legendre grid with FFT-friendly rings: the quickest that holds `bandlimit`."""
    return RectGrid("GL", bandlimit, ducc0.fft.good_size(2 * bandlimit - 1, True))


def named_grid(name: str, bandlimit: int) -> Grid:
    """The usual grid for `bandlimit` of the kind gl, mw, cc, fejer1, dh or healpix[:NSIDE]."""
    n = bandlimit
    match name.lower().split(":"):
        case ["gl"]:
            return RectGrid("GL", n, 2 * n - 1)
        case ["mw"]:
            return RectGrid("MW", n, 2 * n - 1)
        case ["cc"]:
            return RectGrid("CC", n + 1, 2 * n)
        case ["fejer1"]:
            return RectGrid("F1", n, 2 * n)
        case ["dh"]:
            return RectGrid("DH", 2 * n, 4 * n)
        case ["healpix"]:
            return HealpixGrid(2 ** max(0, math.ceil(math.log2(n / 2))))
        case ["healpix", nside] if nside.isdecimal() and int(nside) > 0:
            return HealpixGrid(int(nside))
    raise InputError(f"'{name}' is no grid; use healpix[:NSIDE], gl, mw, cc, fejer1 or dh.")
