"""What a map holds beyond its coefficients: fine detail, and a share of the pixel noise."""

from dataclasses import replace

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances, share_outside
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.model import Noise

_OUTLIER = 3.0  # in noise rms


def with_remainder(estimate: Estimate, problem: Problem, noise: Noise, power: Array) -> Estimate:
    """The estimate, with the part of the problem's remainder that is more than noise.

    A signal's `power` falls, so ordinary pixels get no more than the gain of the finest degrees.
    """
    remainder = problem.remainder
    if remainder is None:
        return estimate
    values, error = np.empty_like(remainder.values), estimate.error or 0.0
    areas = remainder.grid.areas
    fine = 2 * problem.bandlimit // 3
    beamed = power * (1 if problem.beam is None else problem.beam**2)
    most = ratio(beamed, beamed + noise.spectrum())[:, fine:].max(axis=1)
    for i, variance in enumerate(noise.variance_beyond(remainder.grid)):
        choose = _gain if noise.is_gaussian else _linear_gain
        gain, divergence = choose(remainder.values[i], variance, areas, most[i])
        values[i] = gain * remainder.values[i]
        error += divergence
    return replace(estimate, error=error, beyond=replace(remainder, values=values))


def detail_variance(problem: Problem, noise: PixelVariances) -> Array:
    """The variance in each pixel of signal too fine for the band limit: (components, 1).

    A weighted fit must allow for it as for noise, or its best pixels would spread it around.
    """
    assert problem.remainder is not None
    weights = noise.grid.areas * (np.ones(1) if problem.mask is None else problem.mask > 0)
    weights = weights / weights.sum(axis=-1, keepdims=True)
    share = max(share_outside(noise.grid, problem.bandlimit), 0.01)
    excess = np.sum(weights * (problem.remainder.values**2 / share - noise.variance), axis=1)
    chance = np.sqrt(2 / share * np.sum((weights * noise.variance) ** 2, axis=1))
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
    share = ratio(detail, detail + noise.pixel_variance())
    outlier = _outlier(left.values, detail + noise.variance) * (detail > 0)
    seen = noise.grid.areas * problem.seen
    error = (estimate.error or 0) * np.average((1 - share) ** 2, weights=seen)
    error += np.sum(share * noise.variance * seen)
    kept = left.values * (share + (1 - share) * outlier)
    return replace(estimate, error=float(error), beyond=replace(left, values=kept))


def _outlier(values: Array, variance: Array) -> Array:
    """A smooth step from 0 to 1 at `_OUTLIER` standard deviations."""
    size = ratio(np.square(values, dtype=float), _OUTLIER**2 * variance)
    return 1 - 1 / (1 + np.square(np.minimum(size, 1e8)))


def _linear_gain(
    values: Array, variance: Array, areas: Array, most: float
) -> tuple[Array | float, float]:
    """One gain for all values, and the expected error."""
    expected = float(np.sum(variance * areas))
    gain = min(most, max(0.0, 1 - expected / (dot(values * areas, values) or 1)))
    return gain, gain * expected


def _gain(values: Array, variance: Array, areas: Array, most: float) -> tuple[Array | float, float]:
    """A gain for ordinary values and one for outliers, and the expected error."""
    expected = float(np.sum(variance * areas))
    if dot(values * areas, values) < expected / 2 or expected == 0:
        return 1.0, 0.0  # the noise does not reach beyond the band limit
    step = _outlier(values, variance)
    shares = (1 - step, step)
    slopes = (1 - step - 4 * step * (1 - step), step + 4 * step * (1 - step))
    energy = np.square(values, dtype=float) * areas
    gram = np.array([[dot(a * energy, b) for b in shares] for a in shares])
    divergences = np.array([dot(slope, variance * areas) for slope in slopes])
    # Stein's estimate of the best gains, drawn toward zero by the size of its own scatter.
    excess = gram.sum(axis=1) - divergences
    scatter = np.array([np.sqrt(np.sum(share**2 * energy * variance * areas)) for share in shares])
    excess = np.maximum(excess, 0) * np.clip(ratio(excess, 2 * scatter) - 1, 0, 1)
    gains = np.clip(np.linalg.lstsq(gram, excess)[0], 0, [most, 1])
    return gains[0] * shares[0] + gains[1] * shares[1], max(0.0, float(gains @ divergences))
