"""Poisson noise: how to recognise it, and how to make it look like white noise of unit variance."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.neighbours import neighbours
from spherefilt.geometry.pixelwise import sample_in_runs
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.thresholds import PLAIN, SURE

_DIFFERENCE = np.array([4.0, *[-2, 1] * 4])  # of a pixel and its neighbours; it leaves little sky
_BLOCK = 64  # windows that make one measurement of the scatter
_FREEDOM = _BLOCK / 1.94  # of that measurement, as the windows overlap
_FEWEST = 6  # such measurements
_QUIET = 0.05, 0.25  # the quantiles of the blocks that are held against Poisson's
_LARGEST = 300  # expected counts, above which Anscombe's transform needs no correction


def counting_noise(counts: Map, exposure: Array, bandlimit: int) -> PixelNoise:
    """For counts whose expectation is a smooth rate times an exposure that is zero where unseen.

    To a method that knows no better it is Gaussian noise, with the variance of the mean rate.
    """
    seen = exposure > 0
    rate = counts.values[seen].sum(dtype=float) / exposure.sum(dtype=float)
    variance = rate * np.where(seen, exposure, exposure[seen].mean())
    return replace(PixelNoise.of(variance, counts.grid, bandlimit), exposure=exposure)


def dispersion(counts: Array, grid: Grid) -> tuple[bool, bool]:
    """Whether whole numbers scatter less than Poisson's anywhere, and more everywhere.

    Given the sum S of 3×3 pixels of one rate, the square of their finest difference is 4·S on
    average, however few the counts. Signal only adds to it, so the quiet places are examined. NaN
    marks an unseen pixel. Too few pixels to tell count as both.
    """
    from scipy.special import gammaincinv

    pixels = np.flatnonzero(np.isfinite(counts))
    pixels = pixels[sample_in_runs(len(pixels))]
    around = np.column_stack([pixels, neighbours(grid, pixels)])
    windows = np.where(around >= 0, counts[around].astype(float), np.nan)
    sums = windows.sum(axis=1)
    telling = sums >= 2
    ratios = (windows[telling] @ _DIFFERENCE) ** 2 / (np.mean(_DIFFERENCE**2) * sums[telling])
    if (count := len(ratios) // _BLOCK) < _FEWEST:
        sparse = np.sum(sums < 2) > _FEWEST * _BLOCK and (not count or ratios.mean() > 1 / 2)
        return not sparse, not sparse
    means = ratios[: count * _BLOCK].reshape(count, -1).mean(axis=1)
    expected = gammaincinv(_FREEDOM / 2, _QUIET) / (_FREEDOM / 2)
    quietest, quiet = np.quantile(means, _QUIET) / expected
    allowed = PLAIN * math.exp(SURE * math.sqrt(2 / _FREEDOM / count))
    more = quiet > allowed and not _falls_to_one(ratios, sums[telling])
    return bool(quietest < 1 / allowed), bool(more)


def _falls_to_one(ratios: Array, sums: Array) -> bool:
    """Whether the ratios surely are 1 + b·S, as they are where a rough sky is bright."""
    faint = sums <= np.quantile(sums, 0.7)
    ratios, design = ratios[faint], np.column_stack([np.ones(faint.sum()), sums[faint]])
    fitted = np.full(len(ratios), ratios.mean())
    for _ in range(6):  # each ratio scatters in proportion to its mean, and a source makes it wild
        inverse = np.linalg.pinv(design.T / fitted**2 @ design)
        line = inverse @ (design.T / fitted**2 @ np.minimum(ratios, 15 * fitted))
        fitted = np.maximum(design @ line, 0.5)
    error = math.sqrt(2 * _BLOCK / _FREEDOM * inverse[0, 0])
    return bool(error < PLAIN - 1 and abs(line[0] - 1) < PLAIN - 1 + 2 * error)


class Stabiliser:
    """Anscombe's transform A(n) = 2·√(n + 3/8), made linear in 2·√μ near a first guess of μ.

    Its noise then has a variance close to 1 at any rate, where A's own falls to zero with μ.
    """

    def __init__(self, guess: Array) -> None:
        rates, means, slopes, variances = _moments()
        guess = np.maximum(guess, rates[0])
        places = np.interp(np.log(guess), np.log(rates[[0, -1]]), [0, len(rates) - 1])
        below = places.astype(np.intp)
        places -= below

        def at(table: Array) -> Array:
            """The rates are even in their logarithm, so no search is needed."""
            return table[below] + np.diff(table, append=table[-1])[below] * places

        self._slope = at(slopes * np.sqrt(8 + 1 / rates)) / np.sqrt(8 + 1 / guess)
        mean = 2 * np.sqrt(guess + 1 / 8) + at(means - 2 * np.sqrt(rates + 1 / 8))
        self._offset = mean - 2 * np.sqrt(guess) * self._slope
        self._guess, self.variance = guess, at(variances / slopes**2)
        self._growth = at(np.gradient(np.log(variances), np.log(rates)).clip(0))

    def __call__(self, counts: Array) -> Array:
        return (2 * np.sqrt(counts + 3 / 8) - self._offset) / self._slope

    def variance_of(self, counts: Array) -> Array:
        """Values whose mean is the noise's variance, to first order in the error of the guess."""
        return self.variance * (1 + self._growth * (counts / self._guess - 1))

    def inverse(self, values: Array) -> Array:
        """The expected counts whose transform has this mean: Mäkitalo and Foi's exact inverse."""
        rates, means = _moments()[:2]
        mean = np.maximum(self._offset + self._slope * values, means[0])
        return mean**2 / 4 - np.interp(mean, means, means**2 / 4 - rates)


@cache
def _moments() -> tuple[Array, Array, Array, Array]:
    """Rates μ, and at each the mean of A, its derivative by 2·√μ, and the variance of A."""
    from scipy.special import gammaln

    rates, counts = np.geomspace(1e-6, _LARGEST, 600)[:, None], np.arange(2 * _LARGEST)
    chances = np.exp(counts * np.log(rates) - rates - gammaln(counts + 1))
    values = 2 * np.sqrt(counts + 3 / 8)
    means, slopes = chances @ values, chances * (counts - rates) / np.sqrt(rates) @ values
    return rates[:, 0], means, slopes, chances @ values**2 - means**2
