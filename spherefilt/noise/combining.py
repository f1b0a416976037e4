"""The weighted mean of splits of one sky, and draws of its noise from their differences.

Splits x_k of variances v_k have the mean m = V·Σ x_k/v_k, of variance V = 1/Σ 1/v_k. If m_k and V_k
are those of the splits before k, then δ_k = (x_k − m_k)·√(V/(v_k + V_k)) holds no sky, has the
variance V, and is uncorrelated with m and with the other δ. For two equal splits it is half their
difference.
"""

from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.pixelwise import mapped, sample_in_runs
from spherefilt.noise.thresholds import CLOSE, SURE

BLOCKS = 64  # stretches of the map, whose scatter gives the error of a sum


class Combination(NamedTuple):
    mean: Array  # NaN where no split has a value
    variance: Array  # V, but for a factor; 0 where no split has a value
    draws: Array  # (splits − 1, …), NaN where a difference cannot be taken


def combined(values: Array, precisions: Array, threads: int) -> Combination:
    """Both are (splits, components, ·), and a missing value has no precision."""

    def parts(values: Array, precisions: Array) -> Array:
        values = np.where(precisions > 0, values, 0)
        totals = np.cumsum(precisions, axis=0)
        means = np.cumsum(values * precisions, axis=0) / np.where(totals > 0, totals, np.nan)
        shares = ratio(precisions[1:] * totals[:-1], totals[1:] * totals[-1])
        draws = (values[1:] - means[:-1]) * np.sqrt(np.where(shares > 0, shares, np.nan))
        return np.vstack([means[-1:], ratio(1.0, totals[-1:]), draws])

    out = np.empty((len(values) + 1, *values.shape[1:]), np.result_type(values, precisions))
    found = mapped(parts, values, precisions, out=out, threads=threads)
    return Combination(found[0], found[1].real, found[2:])


def are_counts(values: Array) -> bool:
    """Whether splits (splits, pixels) share out each pixel's sum as chance does photons."""
    if not values.size or values.min() < 0 or not np.array_equal(values, np.rint(values)):
        return False
    values = values[:, values.any(axis=0)].astype(float)
    if not values.any(axis=1).all():
        return False
    expected = np.outer(values.sum(axis=1), values.sum(axis=0)) / values.sum()
    freedom = values.size - values.shape[1]
    scatter = np.sum((values - expected) ** 2 / expected) / freedom
    return bool(abs(scatter - 1) < CLOSE - 1 + SURE * np.sqrt(2 / freedom))


def levels(values: Array, precisions: Array) -> tuple[Array, Array]:
    """Each split's noise over its stated variance, and the error of that: (splits,) each.

    The product of a split with its difference from another holds only its own noise, on average.
    Steps from pixel to pixel are used, in which the sky, which adds to the error, is faintest.
    """
    chosen = sample_in_runs(values.shape[1])
    values, precisions = values[:, chosen], precisions[:, chosen]
    shared = np.asarray((precisions > 0).all(axis=0))
    pairs = shared[:-1] & shared[1:]
    if pairs.sum() < 4 * BLOCKS:
        return np.ones(len(values)), np.full(len(values), np.inf)
    steps = np.diff(np.where(shared, values, 0).astype(float))[:, pairs]
    variances = ratio(1.0, precisions)
    variances = (variances[:, 1:] + variances[:, :-1])[:, pairs]
    weights = 1 / variances.sum(axis=0)
    # With three or more, a third split takes the sky out of the first factor too.
    own = steps - np.roll(steps, 1, axis=0) * (len(steps) > 2)
    apart = steps - np.roll(steps, -1, axis=0)
    starts = np.arange(BLOCKS) * steps.shape[1] // BLOCKS
    sums = np.add.reduceat(own * apart * weights, starts, axis=1)
    stated = variances @ weights
    return sums.sum(axis=1) / stated, sums.std(axis=1) * np.sqrt(BLOCKS) / stated
