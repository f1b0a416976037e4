"""The level of noise in a field, from its quietest places."""

import math

import numpy as np

from spherefilt.geometry import alm, footprints, transforms
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import fast_grid
from spherefilt.noise.plateau import CAUTIOUS, Floor

_SMALLEST = 16  # the band limit below which there are too few places to compare
_OF_WHITE_NOISE = np.array([1.0, 0.808, 0.865])  # `_quiet_powers` of noise with unit power


def checked_in_space(found: Floor, values: Array, pattern: Map | None, threads: int) -> Floor:
    """The spectrum's floor, or if that is too high or absent, the floor of the quiet places.

    Point sources have the spectrum of noise, and a rough region can hide a floor, but both leave
    much of the sphere quiet. `pattern` is the local noise power over its mean, if that varies;
    it is zero in holes.
    """
    bandlimit = alm.bandlimit_of(values)
    if bandlimit < _SMALLEST:
        return found
    mean, fine, middle = _quiet_powers(values, pattern, threads) / _OF_WHITE_NOISE
    if fine > mean * (0.98 - 3 / bandlimit) or (
        found.significance > 6 and found.level < 1.03 * fine
    ):
        return found
    # What is quiet may still hold signal, taken to fall at least as steeply as ℓ^−1.5.
    level = min(fine, (2.3 * fine - middle) / 1.3)
    if found.visible and found.level < (1.03 + 3 / bandlimit) * fine:
        level = max(level, min(found.level, 1.03 * fine))
    return Floor(level, True, fine) if level > fine / 4 else Floor(CAUTIOUS * fine, False, fine)


def varying_level(values: Array, level: float, pattern: Map, threads: int) -> Map | None:
    """The local power of white noise of mean `level`, if slow variation explains the fine scales.

    It is None if they stay spiky once that variation is divided out, as point sources do.
    """
    bandlimit = alm.bandlimit_of(values)
    grid = fast_grid(bandlimit)
    seen = (pattern.values[:, pattern.grid.nearest(*grid.angles())] > 0).astype(float)
    detail = _band(values, 0.45, 1.0, threads) * seen
    total, weight = blurred(
        np.vstack([np.abs(detail), seen]), grid, 12 / bandlimit, threads=threads
    )
    local, areas = np.pi / 2 * ratio(total, weight * (weight > 0.01)) ** 2, grid.areas * seen[0]
    squares = ratio(detail[0] ** 2, local)
    if np.average(squares**2, weights=areas) > 3.6 * np.average(squares, weights=areas) ** 2:
        return None
    mean = np.average(local, weights=areas)
    local = np.where(weight > 0.01, np.maximum(local - max(mean - level, 0), local / 3), mean)
    return Map(local[None], grid)


def _band(values: Array, low: float, high: float, threads: int) -> Array:
    """The pixels of a band between two shares of the band limit. Unit noise has unit variance."""
    bandlimit = alm.bandlimit_of(values)
    gain = np.sin(np.pi * np.clip((np.arange(bandlimit) / bandlimit - low) / (high - low), 0, 1))
    gain /= math.sqrt(footprints.energy(gain))
    return transforms.synthesis(
        alm.scaled(values, gain)[None], fast_grid(bandlimit), threads=threads
    )


def _quiet_powers(values: Array, pattern: Map | None, threads: int) -> Array:
    """The power of a fine band; the same where it is quiet; that of a coarser band there."""
    bandlimit = alm.bandlimit_of(values)
    grid = fast_grid(bandlimit)
    every = slice(None, None, 1 + 2 * (grid.size // 2**18))
    weights, powers = grid.areas[every], list[float]()
    relative: Array | float = 1.0
    if pattern is not None and np.ptp(pattern.values) > 0:
        sampled = pattern.values[:, pattern.grid.nearest(*grid.angles())]
        relative = np.maximum(blurred(sampled, grid, 2 / bandlimit, threads=threads), 1e-6)
        holes = blurred((sampled == 0).astype(float), grid, 4 / bandlimit, threads=threads)
        weights = weights * (holes[0, every] < 0.1)
        if np.count_nonzero(weights) < 400:
            return _OF_WHITE_NOISE
    for low, high, width in ((0.45, 1.0, 4), (0.2, 0.6, 7)):
        detail = _band(values, low, high, threads)
        detail /= np.sqrt(relative)
        nearby = blurred(np.abs(detail), grid, width / bandlimit, threads=threads)
        energy, local = (np.square(each[0, every], dtype=float) for each in (detail, nearby))
        allowed, power = weights, dot(energy, weights) / weights.sum()
        powers = powers or [power]
        for _ in range(12):  # leave out what is 1.4 times louder than the rest, until that settles
            weights = allowed / (1 + np.minimum(local / (1.25 * power + 1e-300), 1e3) ** 6)
            power = dot(energy, weights) / weights.sum()
        powers.append(power)
    return np.array(powers)
