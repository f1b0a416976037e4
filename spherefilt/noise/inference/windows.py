"""The gains that part a field into bands.

Each has one value for every degree below `size`, and a last one for what the pixels hold beyond the
coefficients. `finest` is the degree at which the finest half octave begins.
"""

import math
from itertools import pairwise

import numpy as np

from spherefilt.geometry.arrays import Array

STEP = math.sqrt(2)  # between the degrees of one band and the next
BANDS = 11  # the rim, and five octaves: down to where the widest beams leave noise white
_TAPER = 0.25  # of a band's width at each end, so that a bright source's ringing dies quickly


def half_octaves(finest: float, size: int, lowest: int, *, beyond: bool, holes: bool) -> Array:
    """From the finest down to the degree `lowest`. The first may reach `beyond` the degrees."""
    edges = finest / STEP ** np.arange(-1, BANDS - 1)
    gains = [np.append(_tapered(low, high, size), 0) for high, low in pairwise(edges)]
    if beyond:
        # An abrupt edge would carry noise far into any holes, so then it rises below `size`.
        low = min(finest, size / (1 + _TAPER * (STEP - 1))) if holes else finest
        gains[0] = np.append(_tapered(low, low * STEP, size, falls=False), 1)
    return np.array([each for each in gains if each.any() and not each[: max(2, lowest)].any()])


def rim(size: int, *, beyond: bool) -> Array:
    """What lies `beyond` the coefficients, or else the finest quarter of their modes."""
    quarter = _tapered(math.sqrt(3 / 4) * size, size, size, falls=False)
    return np.append(quarter * (not beyond), beyond)


def broad(finest: float, size: int, lowest: int, *, ends: bool) -> Array:
    """Four bands an octave apart, so smooth that an edge or a source hardly rings in them.

    The finest one falls again only if the data's spectrum `ends` abruptly.
    """
    degrees = np.arange(size + 1)
    first = (degrees / size) ** 2 if ends else np.minimum(degrees / finest, 1) / 2
    places = np.minimum([first, *(2**i * degrees / finest for i in range(3))], 1)
    return np.sin(np.pi * places) ** 3 * (places < 1) * (degrees >= lowest)


def smoothing(finest: float, size: int) -> Array:
    """To about the width of a few cells."""
    places = 6 * np.arange(size + 1) / finest
    return np.cos(np.pi / 2 * places) ** 2 * (places < 1)


def _tapered(low: float, high: float, size: int, *, falls: bool = True) -> Array:
    """A gain that is 1 between two degrees, with smooth ends inside them. None overlaps another."""
    place = (np.arange(size) + 0.5 - low) / (high - low)
    inside = np.minimum(place, 1 - place) if falls else place
    return np.sin(np.pi / 2 * np.clip(inside / _TAPER, 0, 1))
