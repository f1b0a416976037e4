"""What a map holds beyond its coefficients: fine detail, and a share of the pixel noise."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances, share_outside
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.pixelwise import brief, integral, mapped, summed
from spherefilt.methods.adaptive import finer
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.model import Noise

_OUTLIER = 3.0  # in noise rms


def with_remainder(
    estimate: Estimate, problem: Problem, noise: Noise, power: Array, learnt: Collection[int]
) -> Estimate:
    """The estimate, with the part of the problem's remainder that is more than noise.

    A signal's `power` falls, so ordinary pixels get no more than the gain of the finest degrees.
    The network is still to run on the components in `learnt`.
    """
    if problem.remainder is None:
        return estimate
    remainder, variances = _left(estimate, problem, noise)
    found, followed = np.zeros((len(power), 1), np.float32), np.zeros(len(power))
    if finer.is_worth(problem, power, noise, learnt):
        found, followed = finer.estimate_in(remainder, problem, noise)
        remainder = replace(remainder, values=remainder.values - found)
        variances = variances * (1 - followed / _energies(variances, problem)).clip(0)[:, None]
    values, fine = np.empty_like(remainder.values), 2 * problem.bandlimit // 3
    beamed = power * (1 if problem.beam is None else problem.beam**2)
    most = ratio(beamed, beamed + noise.spectrum())[:, fine:].max(axis=1)
    for i, variance in enumerate(variances):
        row, areas = (
            remainder.values[i],
            remainder.grid.brief_areas.astype(np.float32) * brief(problem.seen[i]),
        )
        gains, more = _gains(row, variance, areas, most[i], noise.is_gaussian, problem.threads)
        kept = partial(_kept, *gains.tolist())
        mapped(kept, found[i], row, variance, out=values[i], threads=problem.threads)
        followed[i] += more
    return _with(estimate, replace(remainder, values=values), followed)


def _left(estimate: Estimate, problem: Problem, noise: Noise) -> tuple[Map, Array]:
    """What is still to be shared out, and the variance of the noise in it."""
    assert problem.remainder is not None and estimate.followed is not None
    if problem.mask is None or not problem.narrowed:
        return problem.remainder, noise.variance_beyond(problem.remainder.grid)
    variances = brief(noise.pixel_variance(problem.remainder.grid))
    share = 1 - estimate.followed / _energies(variances, problem)
    return problem.unexplained(estimate.field.values), variances * share.clip(0)[:, None]


def _energies(variances: Array, problem: Problem) -> Array:
    assert isinstance(problem.data, Map)
    return integral(variances, problem.seen, problem.data.grid.brief_areas, threads=problem.threads)


def detail_variance(problem: Problem, noise: PixelVariances) -> Array:
    """The variance in each pixel of signal too fine for the band limit: (components, 1).

    A weighted fit must allow for it as for noise, or its best pixels would spread it around.
    """
    assert problem.remainder is not None
    share = max(share_outside(noise.grid, problem.bandlimit), 0.01)

    def sums(left: Array, variance: Array, areas: Array, seen: Array) -> Array:
        weights, squares = areas * seen, np.square(left, dtype=float)
        terms = weights, weights * (squares / share - variance), (weights * variance) ** 2
        return np.sum(terms, axis=2)

    arrays = problem.remainder.values, noise.variance, noise.grid.brief_areas, problem.seen
    area, excess, scatter = summed(sums, *arrays, threads=problem.threads)
    excess, chance = excess / area, np.sqrt(2 / share * scatter) / area
    variance = np.maximum(excess, 0) * np.clip(ratio(excess, 2 * chance) - 1, 0, 1)
    variance = np.where(chance > 0, variance, 0)
    if 2 in problem.kind.spins:
        variance[-2:] = variance[-2:].mean()
    return variance[:, None]


def with_detail(
    estimate: Estimate, problem: Problem, noise: PixelVariances, detail: Array
) -> Estimate:
    """The estimate, with the detail's share of what it leaves unexplained."""
    values = estimate.field.values
    left = problem.unexplained(values if problem.beam is None else alm.scaled(values, problem.beam))

    def sums(left: Array, variance: Array, areas: Array, seen: Array) -> Array:
        share, weights = ratio(detail, detail + variance), areas * seen
        step = _outlier(left, detail + variance) * (detail > 0)
        slopes = share, (1 - share) * step * (5 - 4 * step)
        terms = weights, weights * (1 - share) ** 2, *(weights * variance * each for each in slopes)
        return np.sum(terms, axis=2)

    def kept(left: Array, variance: Array) -> Array:
        share = ratio(detail, detail + variance).astype(left.dtype)
        return left * (share + (1 - share) * _outlier(left, detail + variance) * (detail > 0))

    threads, areas = problem.threads, noise.grid.brief_areas
    area, rest, own, outlying = summed(
        sums, left.values, noise.variance, areas, problem.seen, threads=threads
    )
    mapped(kept, left.values, noise.variance, out=left.values, threads=threads)
    error = (estimate.error or 0) * rest.sum() / area.sum()
    assert estimate.followed is not None
    energies = _energies(noise.variance, problem)
    followed = estimate.followed * (1 - (own + outlying) / energies) + outlying
    return _with(replace(estimate, error=error, followed=followed), left, own)


def _with(estimate: Estimate, beyond: Map, followed: Array) -> Estimate:
    error = float((estimate.error or 0) + followed.sum())
    total = None if estimate.followed is None else estimate.followed + followed
    return replace(estimate, error=error, beyond=beyond, followed=total)


def _outlier(values: Array, variance: Array) -> Array:
    """A smooth step from 0 to 1 at `_OUTLIER` standard deviations."""
    size = np.abs(values) * ratio(1 / _OUTLIER, np.sqrt(variance)).astype(values.dtype)
    return 1 - 1 / (1 + np.square(np.square(np.minimum(size, 1e4))))


def _kept(ordinary: float, outlying: float, found: Array, values: Array, variance: Array) -> Array:
    return found + values * (ordinary + (outlying - ordinary) * _outlier(values, variance))


def _gains(
    values: Array, variance: Array, areas: Array, most: float, gaussian: bool, threads: int
) -> tuple[Array, float]:
    """A gain for ordinary values and one for outliers, and the expected error."""

    def sums(values: Array, variance: Array, areas: Array) -> Array:
        step = _outlier(values, variance).astype(float)
        shares, bend = np.stack([1 - step, step]), 4 * step * (1 - step)
        weighted, noise = shares * (np.square(values, dtype=float) * areas), variance * areas
        terms = (shares + np.stack([-bend, bend])) * noise, weighted * shares * noise
        return np.vstack(
            [np.einsum("kp,lp->kl", weighted, shares), *(t.sum(axis=1) for t in terms)]
        )

    *rows, divergences, scatter = summed(sums, values, variance, areas, threads=threads)
    gram, expected = np.array(rows), float(divergences.sum())
    if not gaussian:
        gain = min(most, max(0.0, 1 - expected / (gram.sum() or 1)))
        return np.full(2, gain), gain * expected
    if gram.sum() < expected / 2 or expected == 0:
        return np.ones(2), 0.0  # the noise does not reach beyond the band limit
    # Stein's estimate of the best gains, drawn toward zero by the size of its own scatter.
    excess = gram.sum(axis=1) - divergences
    excess = np.maximum(excess, 0) * np.clip(ratio(excess, 2 * np.sqrt(scatter)) - 1, 0, 1)
    gains = np.clip(np.linalg.lstsq(gram, excess)[0], 0, [most, 1])
    return gains, max(0.0, float(gains @ divergences))
