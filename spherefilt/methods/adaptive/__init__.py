"""Blind denoising: `refined` makes the estimate, and this module keeps it safe.

Wild pixels are set aside first, the faint sky is filtered again without the bright parts, the error
is checked, and whatever has no proved noise is left as it is. See `docs/adaptive.md`.
"""

import logging
from dataclasses import replace

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.methods.adaptive import bright, refined, risk
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.estimation import WILD
from spherefilt.noise.model import Noise

log = logging.getLogger(__name__)


def run(problem: Problem) -> Estimate:
    calm = problem.without_spikes(WILD) if problem.whole_band else problem
    noise = calm.trusted_noise()
    unproved = np.resize(
        [each.origin == "no floor" for each in noise.standings], problem.kind.components
    )
    unproved &= problem.beam is None  # a beam is still removed, with a token of noise
    if unproved.all():
        return _unchanged(problem, noise)
    estimate = risk.checked(calm, noise, _denoised)
    if estimate is None:
        log.warning("filtering would add to the error of this map, so it is left as it is")
        return _unchanged(problem, noise)
    if unproved.any():
        estimate = _restored(estimate, _unchanged(calm, noise), unproved)
    if calm is not problem:
        assert isinstance(problem.data, Map)
        spikes = replace(problem.data, values=problem.data.values - calm.data.values)
        estimate = estimate.plus(spikes, problem.threads)
    return estimate


def _denoised(problem: Problem, noise: Noise) -> Estimate:
    return bright.with_faint_sky(refined.estimate_of(problem, noise), problem, noise)


def _unchanged(problem: Problem, noise: Noise) -> Estimate:
    beyond = problem.remainder if problem.whole_band else None
    return Estimate(Harmonics(problem.alm, problem.kind), noise, beyond=beyond)


def _restored(estimate: Estimate, original: Estimate, components: Array) -> Estimate:
    """The estimate, with some components as they are in `original`."""
    estimate.field.values[components] = original.field.values[components]
    if original.beyond is None:
        return estimate
    others = 0 if estimate.beyond is None else estimate.beyond.values
    beyond = np.where(components[:, None], original.beyond.values, others)
    return replace(estimate, beyond=replace(original.beyond, values=beyond))
