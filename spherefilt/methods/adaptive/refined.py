"""A Wiener filter with a fitted spectrum, and nonlinear corrections that tune themselves.

`linear` gives the Wiener estimate, `gated` and `shaped` some changes to it, and `weights` how much
of each to take, by Stein's unbiased estimate of the risk.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.methods.adaptive import corrections, gated, local_error, remainder, shaped, weights
from spherefilt.methods.adaptive.linear import (
    LinearEstimate,
    WienerEstimate,
    isotropic_wiener,
    needs_weights,
    weighted_wiener,
)
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.signal_spectrum import beam_caveat
from spherefilt.noise.model import Noise
from spherefilt.runtime import progress

_GROWTH = 1.02  # the most that a degree's amplitude may grow
# Beside the network, corrections to the finest scales gain at most 0.15 dB, and take half the time.
_LARGE, _COARSER = 384, 3  # the band limit up to which they are made, or a third of a larger one
_PASSED = 0.5  # with a higher gain there, the network has nearly all the work, and they end at half
_LEAST_ERROR = 0.02  # of the linear error; a smaller difference is lost in its uncertainty


def estimate_of(
    problem: Problem, noise: Noise, *, coarse: Collection[int] = (), plain: Collection[int] = ()
) -> Estimate:
    """The components in `coarse` leave their finest scales to the network, if the map is large.

    Those in `plain` get no corrections, which would take the stripes in their noise for features.
    """
    if not isinstance(problem.data, Map) or not needs_weights(problem, noise):
        wiener = isotropic_wiener(problem, noise)
    else:
        white, coloured = noise.split(problem.data.grid)
        if not coloured.any() and not problem.narrowed:
            return _for_white_noise(problem, noise, white, coarse)
        wiener = weighted_wiener(problem, white, coloured, noise)
    for i in plain:
        wiener.components[i] = None
    estimate = _corrected(wiener, problem, noise, coarse)
    if not problem.whole_band:
        return estimate
    return remainder.with_remainder(estimate, problem, noise, wiener.power, coarse)


def coarse_bandlimit(problem: Problem) -> int:
    """Where the corrections end, beside the network."""
    return max(_LARGE, problem.data.bandlimit // _COARSER)


def _for_white_noise(
    problem: Problem, noise: Noise, white: PixelVariances, coarse: Collection[int]
) -> Estimate:
    detail = remainder.detail_variance(problem, white)
    both = replace(white, variance=white.variance + detail)
    coloured = np.zeros((problem.kind.components, problem.bandlimit))
    wiener = weighted_wiener(problem, both, coloured, noise)
    estimate = _corrected(wiener, problem, noise, coarse)
    if problem.whole_band and detail.any():
        return remainder.with_detail(estimate, problem, white, detail)
    return estimate


def _corrected(
    wiener: WienerEstimate, problem: Problem, noise: Noise, coarse: Collection[int]
) -> Estimate:
    values, improvement, followed = wiener.values, 0.0, wiener.followed.copy()
    for i, linear in enumerate(wiener.components):
        # Stein's estimate holds only for Gaussian noise.
        if linear is not None and noise.is_gaussian:
            size = coarse_bandlimit(problem) if i in coarse else problem.bandlimit
            if i in coarse and problem.is_large and linear.gain[:size][-1] > _PASSED:
                size = max(_LARGE, size // 2)
            change, divergence = _correction(linear.below(size), problem)
            change = alm.resized(change, problem.bandlimit)
            followed[i] += divergence
            if problem.beam is not None:
                change = alm.scaled(change, ratio(1.0, problem.beam[i]))
            values[i] += change
            improvement += alm.dot(change, change)
    if problem.mask is None:
        values = _no_larger(values, problem)
    # The best change is orthogonal to the error that it leaves, so the squares subtract.
    error = max(wiener.error - improvement, _LEAST_ERROR * wiener.error)
    caveat = beam_caveat(problem, wiener.power, noise.spectrum())
    variance = partial(local_error.variance, problem, noise, values, wiener.power)
    return Estimate(
        Harmonics(values, problem.kind),
        noise,
        error,
        caveat=caveat,
        variance=variance,
        followed=followed,
    )


def _correction(linear: LinearEstimate, problem: Problem) -> tuple[Array, float]:
    """The change, and how much more of the noise the estimate then follows."""
    # Directional wavelets need the orders of a real sphere.
    makers = [] if problem.patch else gated.makers(linear, problem.threads)
    makers.append(partial(shaped.corrections, linear, problem.patch, problem.threads))
    found = [each for i in progress.steps("Adapting", len(makers)) for each in makers[i]()]
    chosen = weights.choose(found, linear)
    change = linear.unit * corrections.combined(found, chosen, linear.bandlimit)
    return change, linear.unit**2 * float(chosen @ [each.divergence for each in found])


def _no_larger(values: Array, problem: Problem) -> Array:
    """The coefficients, with each degree's power after the beam cut to about that of the data."""
    power = alm.spectrum(values) * (1 if problem.beam is None else problem.beam**2)
    allowed = _GROWTH * np.sqrt(ratio(problem.power, power))
    return alm.scaled(values, np.minimum(allowed, 1))
