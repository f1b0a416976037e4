"""Coefficients as tables (order, degree, layer), so that one product serves every layer."""

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array


def tabled(layers: Array) -> Array:
    """The table of coefficients (layers, ·), with zeros where m > ℓ."""
    size = alm.bandlimit_of(layers)
    table = np.zeros((size, size, len(layers)), layers.dtype)
    table[np.triu_indices(size)] = layers.T
    return table


def packed(table: Array) -> Array:
    """The inverse of `tabled`."""
    return np.ascontiguousarray(table[np.triu_indices(len(table))].T)


def times(matrices: Array, table: Array) -> Array:
    """Each order of a complex table, multiplied by that order's real matrix."""
    return (matrices @ np.ascontiguousarray(table).view(float)).view(complex)


def mixed(matrices: Array, table: Array) -> Array:
    """The layers of each entry, multiplied by that entry's real matrix."""
    pairs = np.ascontiguousarray(table).view(float).reshape(*table.shape, 2)
    return (matrices @ pairs).view(complex)[..., 0]


def squared(table: Array) -> Array:
    return table.real**2 + table.imag**2


def copies(size: int) -> Array:
    """How many real numbers an entry of each order stands for: (order, 1, 1)."""
    return np.where(np.arange(size), 2.0, 1.0)[:, None, None]


def dots(a: Array, b: Array) -> Array:
    """For each layer, the integral over the sphere of the product."""
    return copies(len(a)).ravel() @ np.vecdot(a.mT, b.mT).real


def spectra(variances: Array) -> Array:
    """The mean over m = −ℓ … ℓ of a real table: (layers, L)."""
    return alm.degree_mean(packed(variances))
