"""The level of white noise in a field, from the floor of its spectrum."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from spherefilt.sphere.arrays import Array, ratio

_BINS = 20
_MISFITS = (0.01, 0.06)  # how far a signal's spectrum may stray from a smooth law in one bin
CAUTIOUS = 0.01  # the share of the finest power that is taken for noise when no floor shows
_LEVELS = np.linspace(0, 1.2, 61)  # in units of the finest power


class Floor(NamedTuple):
    level: float
    visible: bool
    ceiling: float  # the finest power, signal and all
    significance: float = 0.0  # of the spectrum's floor, in standard deviations


class FloorFit:
    """The evidence for each level N in a fit of C_ℓ + N to a spectrum.

    C_ℓ is a falling power law, which may bend a little and may end at a beam or a band limit.
    """

    def __init__(self, power: Array, modes: Array) -> None:
        size = len(power)
        edges = np.unique(np.geomspace(max(2, size / 32), max(2, size), _BINS + 1).round())
        bins = (np.arange(size) >= edges[:-1, None]) & (np.arange(size) < edges[1:, None])
        bins = bins[bins @ modes > 0] * modes
        counts = bins.sum(axis=1)
        observed = ratio(bins @ power, counts)
        self.finest = float(observed[-3:].min()) if len(observed) else 0.0
        self._levels, self._costs = self.finest * _LEVELS, np.zeros(len(_LEVELS))
        self._shelf = _shelf(power, modes)
        if self._shelf is None and len(observed) >= 5 and observed.min() > 0:
            laws, prior = _laws(size)
            fit = bins @ laws.T / counts[:, None], prior, observed / self.finest, counts
            cost = cache(lambda level: _cost(level, *fit))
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


def _laws(size: int) -> tuple[Array, Array]:
    """Shapes of a signal's spectrum (laws, degrees), and −2·log of their prior."""
    x = (np.arange(size) + 0.5) / size
    slopes = np.linspace(-7, 0, 36)
    slope, bend, beam = np.meshgrid(slopes, [-0.2, -0.1, 0, 0.1], [0, 1, 2, 4, 8, 16, 32])
    falling = (slope + 2 * np.maximum(bend, 0) < -0.7) | (beam > 3)  # else it passes for noise
    slope, bend, beam = (axis[falling, None] for axis in (slope, bend, beam))
    smooth = np.exp(slope * np.log(2 * x) + bend * np.log(2 * x) ** 2 - beam * x**2)
    # Behind a beam, point sources have no slope.
    prior = _unusual(slope) * np.where(beam > 0, 0.3, 1) + (bend / 0.1) ** 2 + 8 * (beam > 0)
    tilt, end = (
        axis.reshape(-1, 1) for axis in np.meshgrid(slopes[10:32:2], np.arange(5, 18) / 20)
    )
    ending = (2 * x) ** tilt * np.where(x < end, 1, 1e-6)
    return np.vstack([smooth, ending]), np.append(prior, _unusual(tilt) + 6)


def _unusual(slope: Array) -> Array:
    """Natural fields have slopes near −2, or steeper."""
    return ((slope + 2) / np.where(slope > -2, 0.7, 1.5)) ** 2


def _cost(level: float, laws: Array, prior: Array, observed: Array, counts: Array) -> float:
    """−2·log of the evidence for a level, summed over the laws (bins, laws) and the misfits."""
    coarse, observed = slice(len(counts) // 2), observed[:, None]
    above = np.maximum(observed - level, 0.1 * observed)
    signal = laws * np.exp(np.log(above[coarse] / laws[coarse]).mean(axis=0))
    costs = []
    for misfit, steps in zip(_MISFITS, (4, 2), strict=True):
        weights = 1 / (2 / counts + (misfit * np.clip(1 - level / observed[:, 0], 0, 1)) ** 2)
        for _ in range(steps):  # Fisher scoring of each law's amplitude
            inverse = 1 / (signal + level)
            share = signal * inverse
            step = weights @ (share * (observed * inverse - 1)) / (weights @ share**2 + 1e-9)
            signal *= np.exp(np.clip(step, -2, 2))
        excess = observed / (signal + level)
        deviance = 2 * weights @ (excess - 1 - np.log(excess))
        # Student's form: a poor fit means that the law is wrong, and then less is certain.
        tempered = 3 * len(counts) * np.log1p(deviance / (2 * len(counts)))
        costs.append(tempered - np.log(weights).sum() + prior)
    best = np.min(costs)
    return best - 2 * math.log(np.exp((best - np.array(costs)) / 2).sum())


def cutoff(power: Array) -> int:
    """The band limit of a spectrum that ends abruptly before its last degree, else its length."""
    above = np.maximum.accumulate(power[::-1])[::-1]
    cliffs = np.flatnonzero(np.minimum(power[1:-2], power[2:-1]) > 1e7 * above[3:]) + 3
    return int(cliffs[-1]) if len(cliffs) else len(power)
