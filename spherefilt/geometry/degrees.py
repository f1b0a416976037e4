"""The coefficients of one degree as vectors over m = −ℓ … ℓ, the form that matrices act on.

A field has a vector, or channel, for each real component. A complex field u + iv has one, of
(u + iv)/√2, so that variances are those of one real component for every kind of field.

A quantity for each (ℓ, m), such as a variance, is held like coefficients. The two rows of a complex
field then belong to +m and to −m.
"""

import math

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Kind


def channels(kind: Kind) -> int:
    return 1 if kind is Kind.COMPLEX else kind.components


def gather(values: Array, kind: Kind, degree: int) -> Array:
    """The vectors (..., channels, 2ℓ + 1) of coefficients (..., components, ·)."""
    plus = minus = values[..., _positions(values, degree)]
    if kind is Kind.COMPLEX:
        u, v = np.split(plus / math.sqrt(2), 2, axis=-2)
        plus, minus = u + 1j * v, u - 1j * v
    return np.concatenate([_mirrored(minus)[..., :0:-1], plus], axis=-1)


def scatter(vectors: Array, kind: Kind, values: Array) -> None:
    """Store the vectors (channels, 2ℓ + 1) of one degree in `values`: the inverse of `gather`."""
    degree = vectors.shape[-1] // 2
    plus, minus = vectors[:, degree:], _mirrored(vectors[:, degree::-1])
    if kind is Kind.COMPLEX:
        parts = np.concatenate([plus + minus, -1j * (plus - minus)]) / math.sqrt(2)
    else:
        parts = (plus + minus) / 2
    values[:, _positions(values, degree)] = parts


def gather_weights(weights: Array, kind: Kind, degree: int) -> Array:
    """A quantity for each (ℓ, m) of one degree: (channels, 2ℓ + 1)."""
    plus = minus = weights[:, _positions(weights, degree)]
    if kind is Kind.COMPLEX:
        plus, minus = np.split(plus, 2)
    return np.concatenate([minus[:, :0:-1], plus], axis=-1)


def scatter_weights(vectors: Array, kind: Kind, weights: Array) -> None:
    """The inverse of `gather_weights`."""
    degree = vectors.shape[-1] // 2
    plus, minus = vectors[:, degree:], vectors[:, degree::-1]
    rows = np.concatenate([plus, minus]) if kind is Kind.COMPLEX else (plus + minus) / 2
    weights[:, _positions(weights, degree)] = rows


def weighted(values: Array, kind: Kind, weights: Array) -> Array:
    """The coefficients, each multiplied by its own weight."""
    weights = weights.astype(values.real.dtype, copy=False)
    if kind is not Kind.COMPLEX:
        return values * weights
    even, odd = (weights[0] + weights[1]) / 2, 0.5j * (weights[0] - weights[1])
    return np.stack([even * values[0] + odd * values[1], even * values[1] - odd * values[0]])


def squared(values: Array, kind: Kind) -> Array:
    """The squared modulus of each coefficient, as weights."""
    if kind is Kind.COMPLEX:
        values = np.stack([values[0] + 1j * values[1], values[0] - 1j * values[1]]) / math.sqrt(2)
    return np.square(np.abs(values), dtype=np.float64)


def _positions(values: Array, degree: int) -> Array:
    return alm.index(degree, np.arange(degree + 1), alm.bandlimit_of(values))


def _mirrored(orders: Array) -> Array:
    """(−1)^m·conj(a_m) for m = 0, 1, …"""
    return np.conj(orders) * (1 - 2 * (np.arange(orders.shape[-1]) % 2))
