"""The check of an estimate's error against its residual.

For Gaussian noise of energy N, Stein's lemma gives any estimate's error as

    E = R − N + 2·D,

where R is the residual's energy, and D how much of the noise the estimate follows. The best
estimate has D = E, so that R = N − E. If the residual does not bear that out, D is measured.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.fields import Map
from spherefilt.methods.adaptive import local_error
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.level import SIGNIFICANT
from spherefilt.noise.model import Noise

Method = Callable[[Problem, Noise], Estimate]

_SEED = 0x2B74_E90D_51A6_C38F
_STEP = 0.1  # of a draw of the noise: small, but large beside the jumps of a threshold
_CLOSE = 0.2  # of the error: a smaller discrepancy is not worth a second run
_LOST_IN_NOISE = 0.4  # of the error: with more left to chance, no figure is given
_ABRUPT = 0.2  # of the noise that passes; any power law has more in degrees that pass in part
_HARM = 1.12  # of the noise, 0.5 dB: an estimate with more error than this is thrown away


def checked(problem: Problem, noise: Noise, method: Method) -> Estimate | None:
    """The estimate, with an error that the data support or a caveat. None if it does harm."""
    estimate, data = method(problem, noise), problem.data
    if problem.beam is not None or not noise.is_gaussian or math.isinf(noise.doubt):
        return estimate
    modes = problem.seen_share * alm.multiplicity(problem.bandlimit)
    error, chance = estimate.error, math.sqrt(2 * np.sum(noise.spectrum() ** 2 * modes))
    if noise.grid is not None and isinstance(data, Map) and problem.whole_band:
        pixels = noise.split(data.grid)[0]
        seen = 1 if problem.mask is None else problem.mask > 0
        areas, clean = data.grid.areas * seen, estimate.like(data, threads=problem.threads).values
        energies = pixels.pixel_variance() * areas
        total, chance = float(energies.sum()), math.sqrt(2 * dot(energies, energies))
        surplus = (data.values - clean) ** 2 - pixels.variance
        excess = float(np.sum(surplus * areas))
        followed = cache(partial(_followed, problem, noise, method, clean))
        if (pattern := estimate.variance) is not None:
            estimate = replace(
                estimate,
                variance=lambda: local_error.calibrated(pattern(), followed(), surplus, areas > 0),
            )
        allowed = SIGNIFICANT * math.hypot(chance, noise.doubt * total)
        if error is None or abs(excess + error) > max(allowed, _CLOSE * error):
            terms = 2 * followed() * areas
            error, chance = excess + terms.sum(), math.hypot(chance, math.sqrt(dot(terms, terms)))
            return None if error - chance > _HARM * total else _with(estimate, error, chance)
    if error is None:
        return estimate
    # A signal that ends abruptly has lost nothing, so its error is the noise that has passed.
    gains = ratio(alm.spectrum(estimate.field.values), alm.spectrum(problem.alm)).clip(0, 1)
    passed = gains * noise.spectrum() * modes
    if chance > _LOST_IN_NOISE * error and np.sum(passed * (1 - gains)) < _ABRUPT * passed.sum():
        return _with(estimate, passed.sum(), 0)
    return _with(estimate, error, chance)


def _followed(problem: Problem, noise: Noise, method: Method, clean: Array) -> Array:
    """D at each pixel: a draw of the noise, times what it adds to the estimate `clean`."""
    data = problem.data
    assert isinstance(data, Map)
    probe = noise.split(data.grid)[0].draw(np.random.default_rng(_SEED)).values
    probe *= 1 if problem.mask is None else problem.mask > 0
    nudged = replace(data, values=(data.values + _STEP * probe).astype(data.values.dtype))
    again = method(replace(problem, data=nudged), noise.scaled(1 + _STEP**2))
    return probe * (again.like(data, threads=problem.threads).values - clean) / _STEP


def _with(estimate: Estimate, error: float, chance: float) -> Estimate:
    if chance > _LOST_IN_NOISE * error:
        return replace(estimate, caveat="it is too small to be measured in a map of this size")
    return replace(estimate, error=float(error))
