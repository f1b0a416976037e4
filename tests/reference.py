"""Slow, plainly right versions of what the package does fast, and fields to try them on."""

import csv
from math import comb, factorial
from pathlib import Path

import numpy as np
from scipy.special import sph_harm_y

from spherefilt.geometry import alm
from spherefilt.geometry.fields import Harmonics, Kind

ROOT = Path(__file__).parent.parent


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)


def decibels(signal, estimate):
    error = estimate - signal
    return 10 * np.log10(alm.dot(signal, signal) / alm.dot(error, error))


def random_field(bandlimit, kind=Kind.SCALAR, seed=0, slope=0):
    values = alm.white(np.random.default_rng(seed), kind.components, bandlimit)
    amplitude = kind.support(bandlimit) * (1.0 + np.arange(bandlimit)) ** -slope
    return Harmonics(alm.scaled(values, amplitude), kind)


def pairs(bandlimit):
    return [(ell, m) for ell in range(bandlimit) for m in range(-ell, ell + 1)]


def all_orders(values):
    """The coefficients of one real field, with index l² + l + m."""
    size = alm.bandlimit_of(values)
    half = [values[alm.index(ell, abs(m), size)] for ell, m in pairs(size)]
    return np.array(
        [
            a if m >= 0 else (-1) ** m * np.conj(a)
            for a, (_, m) in zip(half, pairs(size), strict=True)
        ]
    )


def full_orders(field):
    parts = [all_orders(row) for row in field.values]
    return parts[0] + 1j * parts[1] if field.kind is Kind.COMPLEX else parts[0]


def harmonics_matrix(grid, bandlimit):
    """Y[pixel, l² + l + m]."""
    theta, phi = grid.angles()
    return np.column_stack([sph_harm_y(ell, m, theta, phi) for ell, m in pairs(bandlimit)])


def wigner_d(ell, m, n, beta):
    total = 0
    for k in range(max(0, n - m), min(ell + n, ell - m) + 1):
        below = (
            factorial(ell + n - k) * factorial(k) * factorial(m - n + k) * factorial(ell - m - k)
        )
        cosine = np.cos(beta / 2) ** (2 * ell + n - m - 2 * k)
        total += (-1) ** (m - n + k) / below * cosine * np.sin(beta / 2) ** (m - n + 2 * k)
    above = factorial(ell + m) * factorial(ell - m) * factorial(ell + n) * factorial(ell - n)
    return total * np.sqrt(float(above))


def spin_harmonics_matrix(grid, bandlimit, spin):
    """sY[pixel, l² + l + m], zero for l < |s|."""
    theta, phi = grid.angles()
    return np.column_stack(
        [
            np.sqrt((2 * ell + 1) / 4 / np.pi)
            * wigner_d(ell, m, -spin, theta)
            * np.exp(1j * m * phi)
            if ell >= abs(spin)
            else 0 * theta
            for ell, m in pairs(bandlimit)
        ]
    )


def wavelet_coefficients(flm, scale, grid):
    """The paper's sum over l, m and n, at the orientations k·pi/N."""
    count = scale.directions
    theta, phi = grid.angles()
    gamma = np.pi * np.arange(count)[:, None] / count
    total = np.zeros((count, grid.size), complex)
    for f, (ell, m) in zip(flm, pairs(scale.bandlimit), strict=False):
        g = min(count - 1, ell if (count + ell) % 2 else ell - 1)
        for n in range(-g, g + 1, 2):
            zeta = (1 if count % 2 else 1j) * np.sqrt(comb(g, (g - n) // 2) / 2**g)
            psi = np.sqrt((2 * ell + 1) / 8) / np.pi * scale.tile[ell] * zeta
            rotation = np.exp(1j * (m * phi + n * gamma)) * wigner_d(ell, m, n, theta)
            total += f * np.conj(psi) * rotation
    return total


def csv_rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))
