"""The signal's spectrum, for data that come with no signal model."""

import numpy as np

from spherefilt.covariance import floor
from spherefilt.covariance.base import Covariance, pooled
from spherefilt.covariance.fitting import fit_spectrum
from spherefilt.covariance.pixels import PixelNoise
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.methods.filters import is_isotropic
from spherefilt.methods.problem import Problem
from spherefilt.sphere import alm
from spherefilt.sphere.arrays import Array, ratio
from spherefilt.sphere.fields import Kind

_FREE = 1e14  # a power this many times the noise's passes any filter unchanged


def signal_of(problem: Problem, noise: Covariance) -> Covariance:
    return problem.signal or fitted_signal(problem, noise)


def fitted_signal(problem: Problem, noise: Covariance) -> Isotropic:
    """A spectrum fitted to the data. The mean is left free, so that an offset changes nothing."""
    kind, noise_power = problem.kind, noise.spectrum()
    support = kind.support(problem.bandlimit)
    modes = alm.multiplicity(problem.bandlimit) * support
    trusted = problem.trusted_degrees(2.4)
    modes[:, 0] = modes[:, trusted:] = 0
    observed = alm.spectrum(problem.alm)
    power = _fitted(observed, modes, noise_power, kind)
    if not is_isotropic(noise) and not isinstance(noise, PixelNoise):
        # Where the noise differs between orders, the quiet ones say more.
        variance, squares = pooled(noise.diagonal(), kind), np.abs(problem.alm) ** 2
        for _ in range(2):
            precision = ratio(alm.spread(power + noise_power), alm.spread(power) + variance)
            total = alm.degree_mean(precision**2)
            observed, level = (
                ratio(alm.degree_mean(precision**2 * each), total) for each in (squares, variance)
            )
            share = ratio(alm.degree_mean(precision) ** 2, total)
            power = _fitted(observed, modes * share, level, kind)
    power[:, trusted:] = np.minimum(power[:, trusted:], power[:, trusted - 1, None])
    power[:, 0] = np.where(noise_power[:, 0] > 0, _FREE * noise_power[:, 0], 1)
    return Isotropic(power * support, kind)


def _fitted(observed: Array, modes: Array, noise: Array, kind: Kind) -> Array:
    power = np.zeros(observed.shape)
    for i, row in enumerate(pooled(observed, kind)):
        size = floor.cutoff(row)
        count = modes[i, :size] * (2 if kind is Kind.COMPLEX else 1)
        power[i, :size] = fit_spectrum(row[:size], count, noise[i, :size])
    return power
