"""The degrees that a narrowed problem has left in its remainder, where they hold much signal.

HEALPix aliases them, so they have no coefficients of their own to scale. But their Wiener estimate
is well defined, and a step or two from a quadrature finds it.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.pixelwise import summed
from spherefilt.methods import signal_spectrum
from spherefilt.methods.problem import Problem
from spherefilt.methods.wiener import quick
from spherefilt.methods.wiener.system import Precision
from spherefilt.noise.model import Noise
from spherefilt.noise.pixel_tests import core_variance

_BRIGHT = 0.1  # of the noise: with less signal at the last degrees, one gain serves all beyond
_PLAIN = 0.4  # a gain below which aliasing costs under 0.03 dB, so that the quadrature will do
_SAMPLE = 2**18  # pixels
_PATCHY = 1.1  # a remainder's power over its core's, from which one gain does not suit all of it
_TOLERANCE = 1e-3


def texture(problem: Problem, noise: Noise | None) -> tuple[Array, Array]:
    """For each component of the remainder: the variance of its core, and whether it is patchy."""
    assert problem.remainder is not None
    grid = problem.remainder.grid
    sample = np.s_[:, :: 1 + grid.size // _SAMPLE]
    variance = noise.pixel_variance(grid)[sample] if noise else np.ones((1, 1))
    scaled = ratio(problem.remainder.values[sample].astype(float), np.sqrt(variance))
    rows = [row[seen] for row, seen in zip(scaled, problem.seen[sample], strict=True)]
    cores = np.array([core_variance(row)[0] for row in rows])
    patchy = [
        dot(row, row) > _PATCHY * core * len(row) for row, core in zip(rows, cores, strict=True)
    ]
    return cores * variance.mean(axis=1), np.array(patchy)


def is_worth(problem: Problem, power: Array, noise: Noise, learnt: Collection[int]) -> bool:
    """Whether some component has much signal there, that is not better left to the network."""
    if not problem.narrowed or noise.grid is None:
        return False
    deep = np.quantile(
        noise.pixel_variance(noise.grid)[:, :: 1 + noise.grid.size // _SAMPLE], 0.25, axis=1
    )
    bright = power[:, -1] > _BRIGHT * deep * noise.grid.brief_areas
    if not bright.any():
        return False
    left_to_network = np.isin(np.arange(len(power)), list(learnt)) & texture(problem, noise)[1]
    return bool(np.any(bright & ~left_to_network))


def estimate_in(left: Map, problem: Problem, noise: Noise) -> tuple[Array, Array]:
    """The signal in what the coefficients have `left`, and for each component its error."""
    size, threads, kind = left.bandlimit, problem.threads, left.kind
    precision = Precision.of(noise.split(left.grid)[0], problem.mask, quick=True)
    left = replace(left, values=left.values.astype(precision.diagonal.dtype, copy=False))
    sums = precision.gathered(precision.times(left.values), size, threads)
    squares, total, _, _ = precision.moments(threads)
    finer = np.arange(size) >= problem.bandlimit
    observed = 4 * np.pi * alm.spectrum(sums) / squares
    modes = alm.multiplicity(size) * finer * problem.seen_share
    power = signal_spectrum.fitted(observed, modes, total / squares * np.ones(size), kind) * finer
    sums *= (total / squares).astype(sums.real.dtype)
    gain = power / (power + total / squares)
    if noise.variance_map is None and gain.max() < _PLAIN:
        values = alm.scaled(sums, gain, out=sums)
    else:
        values = quick.estimate(left, sums, precision, power, 0, _TOLERANCE, threads)
    found = conversion.to_map(Harmonics(values, kind), left.grid, threads=threads)
    np.multiply(found.values, problem.seen, out=found.values)

    def products(left: Array, found: Array, areas: Array) -> Array:
        return np.sum(np.multiply(found, left - found, dtype=float) * areas, axis=1)

    # A Wiener estimate's product with its residual is its error, W·N, however it was aliased.
    errors = summed(products, left.values, found.values, left.grid.brief_areas, threads=threads)
    return found.values, errors.clip(0)
