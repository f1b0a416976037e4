"""The level of white noise in a field, from the floor of its spectrum."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.noise.evidence import Evidence

_BINS = 20
CAUTIOUS = 0.01  # the share of the finest power that is taken for noise when no floor shows
_LEVELS = np.linspace(0, 1.2, 61)  # in units of the finest power


class Floor(NamedTuple):
    level: float
    visible: bool
    ceiling: float  # the finest power, signal and all
    significance: float = 0.0  # of the spectrum's floor, in standard deviations


class FloorFit:
    """The evidence for each level N in a fit of C_ℓ + N to a spectrum."""

    def __init__(self, power: Array, modes: Array) -> None:
        size = len(power)
        edges = size * np.geomspace(1 / 32, 1, _BINS + 1)
        last = _bins(edges[-4:], modes)
        self.finest = float(np.min(last @ power / last.sum(axis=1))) if len(last) else 0.0
        # A floor shows as flatness in the last octave, which a large map resolves more finely.
        octave = np.geomspace(size / 2, size, np.clip(size // 16, 4, 12) + 1)
        bins = _bins(np.append(edges[:-5], octave), modes)
        counts = bins.sum(axis=1)
        observed = bins @ power / counts
        self._levels, self._costs = self.finest * _LEVELS, np.zeros(len(_LEVELS))
        self._shelf = _shelf(power, modes)
        if self._shelf is None and len(observed) >= 5 and observed.min() > 0:
            cost = cache(Evidence(bins, observed / self.finest).cost)
            # A large map fixes the level far more finely than the first grid's step.
            fine = np.abs(min(_LEVELS, key=cost) + np.linspace(-0.03, 0.03, 31))
            levels = np.union1d(_LEVELS, fine) if counts.sum() > 1e4 else _LEVELS
            costs = np.array([cost(level) for level in levels])
            self._levels, self._costs = self.finest * levels, costs - costs.min()

    def floor(self) -> Floor:
        """The expected level, as far as it is significant."""
        if self._shelf is not None:
            return Floor(self._shelf, True, self._shelf, math.inf)
        odds = None
        if self.finest:
            # In decibels, a mistake costs most where the error left is least: where all is noise.
            error_left = np.maximum(1 - self._levels / self.finest, 0) + 0.01
            odds = np.exp(-self._costs / 2) * np.gradient(self._levels) / error_left
        level = float(np.average(self._levels, weights=odds))
        significance = math.sqrt(self._costs[0])
        # A low floor must be the more certain: removing it gains little, and a false one harms.
        belief = float(np.clip(significance - 3.5 + 1.5 * level / (self.finest or 1), 0, 1))
        level = max(belief * level, CAUTIOUS * self.finest)
        return Floor(level, belief > 0.5, self.finest, significance)

    def allows(self, level: float) -> bool:
        return bool(np.interp(level, self._levels, self._costs, right=np.inf) < 9)


def _bins(edges: Array, modes: Array) -> Array:
    """The modes of each degree from 2 up, in each bin that has any: (bins, degrees)."""
    edges, degrees = np.maximum(edges, 2).round()[:, None], np.arange(len(modes))
    bins = ((degrees >= edges[:-1]) & (degrees < edges[1:])) * modes
    return bins[bins.any(axis=1)]


def _shelf(power: Array, modes: Array) -> float | None:
    """The level of a flat end that follows a sudden drop: noise beyond a signal's band limit."""
    size = len(power)
    width = max(3, size // 24)
    energy, count = (np.append(0, np.cumsum(each[::-1]))[::-1] for each in (power * modes, modes))
    edges = np.arange(max(8, size // 8), size - 2 * width)

    def fall(start: Array, middle: Array, end: Array | int) -> tuple[Array, Array]:
        """The log ratio of the mean powers on either side of `middle`, and its scatter."""
        counts = count[start] - count[middle], count[middle] - count[end]
        energies = energy[start] - energy[middle], energy[middle] - energy[end]
        means = np.maximum(np.divide(energies, counts), 1e-300)
        return np.log(means[0]) - np.log(means[1]), np.sqrt(2 / counts[0] + 2 / counts[1])

    drop, scatter = fall(edges - width, edges, edges + width)
    tilt, tilt_scatter = fall(edges, (edges + size) // 2, size)
    sudden = drop > 0.2 + 4 * scatter + 3 * width / edges  # the last allows for a slope of −3
    found = edges[sudden & (np.abs(tilt) < 0.03 + 2.5 * tilt_scatter)]
    return float(energy[found[-1]] / count[found[-1]]) if len(found) else None


def cutoff(power: Array) -> int:
    """The band limit of a spectrum that ends abruptly before its last degree, else its length."""
    above = np.maximum.accumulate(power[::-1])[::-1]
    cliffs = np.flatnonzero(np.minimum(power[1:-2], power[2:-1]) > 1e7 * above[3:]) + 3
    return int(cliffs[-1]) if len(cliffs) else len(power)
