"""What a map holds beyond its coefficients: fine detail, and a share of the pixel noise."""

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixels import PixelNoise, share_outside
from spherefilt.methods.problem import Problem
from spherefilt.sphere.arrays import Array, dot, ratio
from spherefilt.sphere.fields import Map
from spherefilt.sphere.grids import HealpixGrid

_OUTLIER = 3.0  # in noise rms


def kept(remainder: Map, problem: Problem, noise: Covariance) -> tuple[Map, float]:
    """The part of the remainder that is more than noise, and the error that keeping it leaves."""
    seen = np.broadcast_to(
        True if problem.mask is None else problem.mask > 0, remainder.values.shape
    )
    values, error = np.empty_like(remainder.values), 0.0
    for i, variance in enumerate(_variance(problem, noise)):
        gain, divergence = _gain(remainder.values[i], variance, remainder.grid.areas * seen[i])
        values[i] = gain * remainder.values[i] * seen[i]
        error += divergence
    return Map(values, remainder.grid, remainder.kind), error


def _variance(problem: Problem, noise: Covariance) -> Array:
    """The variance of the noise's remainder in each pixel, or one for all: (components, ·)."""
    assert isinstance(problem.data, Map)
    grid = problem.data.grid
    if isinstance(noise, PixelNoise) and noise.grid == grid:
        variance = noise.variance
    elif isinstance(grid, HealpixGrid):  # a spectrum is taken to go on at its last level
        variance = noise.spectrum()[:, -4:].mean(axis=1, keepdims=True) * grid.size / (4 * np.pi)
    else:
        variance = np.zeros((problem.kind.components, 1))
    return variance * share_outside(grid, problem.bandlimit)


def _gain(values: Array, variance: Array, areas: Array) -> tuple[Array | float, float]:
    """A gain that mixes a constant and a step at `_OUTLIER`, and the expected error."""
    expected = float(np.sum(variance * areas))
    if dot(values * areas, values) < expected / 2 or expected == 0:
        return 1.0, 0.0  # the noise does not reach beyond the band limit
    step = ratio(np.square(values, dtype=float), _OUTLIER**2 * variance)
    step = 1 - 1 / (1 + np.square(np.minimum(step, 1e8)))
    shares = (1 - step, step)
    slopes = (1 - step - 4 * step * (1 - step), step + 4 * step * (1 - step))
    energy = np.square(values, dtype=float) * areas
    gram = np.array([[dot(a * energy, b) for b in shares] for a in shares])
    divergences = np.array([dot(slope, variance * areas) for slope in slopes])
    # Stein's estimate of the best gains, drawn toward zero by the size of its own scatter.
    excess = gram.sum(axis=1) - divergences
    scatter = np.array([np.sqrt(np.sum(share**2 * energy * variance * areas)) for share in shares])
    excess = np.maximum(excess, 0) * np.clip(ratio(excess, 2 * scatter) - 1, 0, 1)
    gains = np.clip(np.linalg.lstsq(gram, excess)[0], 0, 1)
    return gains[0] * shares[0] + gains[1] * shares[1], max(0.0, float(gains @ divergences))
