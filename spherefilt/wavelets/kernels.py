"""Scale-discretised kernels, as functions of the degree ℓ."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.runtime.errors import InputError

MAX_SCALES = 2048


@dataclass(frozen=True, eq=False)
class Scale:
    """One band of a transform: the wavelet scale `j`, or with None the scaling function."""

    j: int | None
    tile: Array  # κ(ℓ), as long as the scale's own band limit
    directions: int = 1

    @property
    def bandlimit(self) -> int:
        return len(self.tile)

    @property
    def orders(self) -> range:
        """The azimuthal orders n ≥ 0 that the wavelet holds."""
        return range((self.directions + 1) % 2, self.directions, 2)

    def gain(self, order: int) -> Array:
        """κ·|ζ| of the orders ±n together. The squares sum to κ² over `orders`."""
        share = directionality(self.directions, order, self.bandlimit)
        return self.tile * share * (math.sqrt(2) if order else 1)


@dataclass(frozen=True)
class Wavelets:
    """A tight frame for ℓ < `bandlimit`: the squares of its tiles sum to 1 at every degree."""

    bandlimit: int
    dilation: float = 2.0
    j_min: int = 0
    directions: int = 1

    def __post_init__(self) -> None:
        if self.j_min > self.j_max:
            raise InputError(
                f"--j-min {self.j_min} is past the last scale, which is {self.j_max} at band limit "
                f"{self.bandlimit} and dilation {self.dilation:g}; lower it."
            )
        if self.j_max - self.j_min >= MAX_SCALES:
            raise InputError(
                f"--dilation {self.dilation} gives {self.j_max - self.j_min + 1} scales, and the "
                f"limit is {MAX_SCALES}; raise --dilation or --j-min."
            )

    @property
    def j_max(self) -> int:
        return _ceiling(math.log(self.bandlimit) / math.log(self.dilation))

    @cached_property
    def scales(self) -> list[Scale]:
        """The scaling function, then the wavelets from coarse to fine."""
        coarser = self._below(self.j_min)
        scales = [Scale(None, np.sqrt(coarser))]
        for j in range(self.j_min, self.j_max + 1):
            finer = self._below(j + 1)
            square = finer - np.pad(coarser, (0, len(finer) - len(coarser)))
            scales.append(Scale(j, np.sqrt(np.maximum(square, 0)), self.directions))
            coarser = finer
        return scales

    def _below(self, j: int) -> Array:
        """k(ℓ/B^j), up to the degree where it vanishes."""
        reach = self.dilation**j if j <= self.j_max else math.inf
        degrees = np.arange(_ceiling(min(reach, self.bandlimit)))
        return low_pass(degrees / reach, self.dilation)


def low_pass(t: Array, dilation: float) -> Array:
    """k(t) = ∫_t^1 s_B(u)²/u du / ∫_{1/B}^1 s_B(u)²/u du: 1 up to 1/B, 0 from 1, and smooth.

    s_B is the bump exp(−1/(1 − x²)), moved from (−1, 1) to (1/B, 1).
    """
    start = 1 / dilation
    falling = (t > start) & (t < 1)
    lower = np.append(t[falling], start)[:, None]
    nodes, weights = _quadrature()
    u = lower + (1 - lower) * nodes
    x = 2 * (u - start) / (1 - start) - 1
    bump_squared = np.exp(-2 / np.maximum(1 - x**2, 1e-300))
    integrals = np.sum((1 - lower) * weights * bump_squared / u, axis=1)
    k = (t <= start).astype(float)
    k[falling] = np.minimum(integrals[:-1] / integrals[-1], 1)
    return k


def directionality(directions: int, order: int, bandlimit: int) -> Array:
    """|ζ_ℓn| = √(binom(g, (g − n)/2)/2^g), g being the highest order that degree ℓ can use."""
    degrees = np.arange(bandlimit)
    highest = np.minimum(directions - 1, degrees - (directions + degrees + 1) % 2)
    shares = [
        math.comb(g, (g - order) // 2) / 2**g if g >= order else 0.0 for g in range(-1, directions)
    ]
    return np.sqrt(shares)[highest + 1]


@cache
def _quadrature() -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on (0, 1), enough for the bump to 1e-14."""
    nodes, weights = np.polynomial.legendre.leggauss(96)
    return (nodes + 1) / 2, weights / 2


def _ceiling(value: float) -> int:
    """The ceiling, undisturbed by rounding just above a whole number."""
    return math.ceil(value - 1e-12 * value)
