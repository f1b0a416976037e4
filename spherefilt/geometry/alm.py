"""Harmonic coefficients of real fields, in healpy's order.

The last axis runs over m = 0 … L − 1 and, within each m, over ℓ = m … L − 1. Negative orders follow
from a_ℓ,−m = (−1)^m·conj(a_ℓm). Harmonics are orthonormal, with the Condon-Shortley phase.
"""

import math

import numpy as np

from spherefilt.geometry import arrays
from spherefilt.geometry.arrays import Array

_LONG_COLUMNS = 2000  # from this band limit, a call for each order beats a full-size temporary


def count(bandlimit: int) -> int:
    """How many coefficients have ℓ < `bandlimit`."""
    return bandlimit * (bandlimit + 1) // 2


def bandlimit_of(alm: Array) -> int:
    return (math.isqrt(8 * alm.shape[-1] + 1) - 1) // 2


def index(degree: Array | int, order: Array | int, bandlimit: int) -> Array:
    """The position of (ℓ, m ≥ 0)."""
    return np.asarray(order * (2 * bandlimit - 1 - order) // 2 + degree)


def degrees_and_orders(bandlimit: int) -> tuple[Array, Array]:
    """ℓ and m of every coefficient."""
    orders, degrees = np.triu_indices(bandlimit)
    return degrees, orders


def _columns(alm: Array, bandlimit: int) -> list[Array]:
    """For each m, a view of the coefficients with ℓ < `bandlimit`."""
    starts = index(0, np.arange(bandlimit), bandlimit_of(alm)).tolist()
    return [alm[..., start + m : start + bandlimit] for m, start in enumerate(starts)]


def spread(by_degree: Array) -> Array:
    """Repeat values (..., L) over the orders of each degree."""
    return np.concatenate([by_degree[..., m:] for m in range(by_degree.shape[-1])], axis=-1)


def resized(alm: Array, bandlimit: int) -> Array:
    """The coefficients cut, or padded with zeros, to `bandlimit`; `alm` itself if it fits."""
    if bandlimit == bandlimit_of(alm):
        return alm
    if bandlimit < bandlimit_of(alm):
        return np.concatenate(_columns(alm, bandlimit), axis=-1)
    padded = np.zeros((*alm.shape[:-1], count(bandlimit)), alm.dtype)
    add_to(padded, alm)
    return padded


def add_to(total: Array, part: Array) -> None:
    """Add coefficients of a band limit no higher than `total`'s to it, in place."""
    if total.shape[-1] == part.shape[-1]:
        total += part
        return
    bandlimit = bandlimit_of(part)
    for target, source in zip(_columns(total, bandlimit), _columns(part, bandlimit), strict=True):
        target += source


def scaled(alm: Array, gain: Array, out: Array | None = None) -> Array:
    """a_ℓm·gain_ℓ in the precision of `alm`, with the band limit of `gain` (..., L)."""
    bandlimit, gain = gain.shape[-1], gain.astype(alm.real.dtype, copy=False)
    if not _LONG_COLUMNS <= bandlimit <= bandlimit_of(alm):
        return np.multiply(resized(alm, bandlimit), spread(gain), out=out)
    if out is None:
        leading = np.broadcast_shapes(alm.shape[:-1], gain.shape[:-1])
        out = np.empty((*leading, count(bandlimit)), alm.dtype)
    gain = gain.astype(alm.dtype)
    columns = zip(_columns(alm, bandlimit), _columns(out, bandlimit), strict=True)
    for m, (source, target) in enumerate(columns):
        np.multiply(source, gain[..., m:], out=target)
    return out


def mixed(alm: Array, matrices: Array) -> Array:
    """The components (n, ·) of each degree multiplied by that degree's matrix in (L, n, n)."""
    out = scaled(alm, np.diagonal(matrices, axis1=1, axis2=2).T)
    for row, column in np.argwhere(matrices.any(axis=0) & ~np.eye(len(alm), dtype=bool)):
        out[row] += scaled(alm[column], matrices[:, row, column])
    return out


def degree_mean(values: Array) -> Array:
    """The mean over m = −ℓ … ℓ of real values that are even in m: (..., L)."""
    bandlimit = bandlimit_of(values)
    total = np.zeros((*values.shape[:-1], bandlimit))
    for m, column in enumerate(_columns(values, bandlimit)):
        total[..., m:] += column
    return (2 * total - values[..., :bandlimit]) / multiplicity(bandlimit)


def multiplicity(bandlimit: int) -> Array:
    """2ℓ + 1."""
    return 2.0 * np.arange(bandlimit) + 1


def spectrum(alm: Array, other: Array | None = None) -> Array:
    """The power C_ℓ = Σ_m |a_ℓm|²/(2ℓ + 1), or the cross power with `other`: (..., L)."""
    other = alm if other is None else other
    product = np.multiply(alm.real, other.real, dtype=np.float64)
    product += np.multiply(alm.imag, other.imag, dtype=np.float64)
    return degree_mean(product)


def dot(a: Array, b: Array) -> float:
    """The integral over the sphere of the product of two fields, summed over components."""
    bandlimit = bandlimit_of(a)
    return 2 * arrays.dot(a, b) - arrays.dot(a[..., :bandlimit], b[..., :bandlimit])


def white(rng: np.random.Generator, components: int, bandlimit: int) -> Array:
    """Gaussian coefficients of unit variance."""
    alm = rng.standard_normal((components, 2 * count(bandlimit))).view(np.complex128)
    alm[:, bandlimit:] *= math.sqrt(0.5)
    alm[:, :bandlimit].imag = 0
    return alm
