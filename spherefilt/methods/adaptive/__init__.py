"""Blind denoising: `refined` makes a first estimate, which other stages offer to change.

Those are `bright`, `striped` and `learnt`. This module keeps them safe. Wild pixels are set aside
first, the error is checked, and whatever has no proved noise is left as it is. See
`docs/adaptive.md`.
"""

import logging
import math
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.methods.adaptive import bright, counts, learnt, narrowing, refined, risk, striped
from spherefilt.methods.adaptive.stein import Scored
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.estimation import WILD
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.model import Noise
from spherefilt.runtime import progress

log = logging.getLogger(__name__)


def run(problem: Problem, *, no_network: bool) -> Estimate:
    # Its products are small, and on a busy machine BLAS's threads would mostly wait for each other.
    with threadpool_limits(1, "blas"):
        return _safely(problem, no_network)


def _safely(problem: Problem, no_network: bool) -> Estimate:
    if problem.noise and problem.noise.exposure is not None:
        return counts.estimate_of(problem, problem.noise, network=not no_network)
    calm = problem.without_spikes(WILD) if problem.whole_band else problem
    noise = calm.trusted_noise()
    unproved = np.resize(
        [each.origin == "no floor" for each in noise.standings], problem.kind.components
    )
    unproved &= problem.beam is None  # a beam is still removed, with a token of noise
    if unproved.all():
        return _unchanged(problem, noise)
    estimate = _denoised(calm, noise, network=not no_network)
    if estimate is None:
        log.warning("filtering would add to the error of this map, so it is left as it is")
        return _unchanged(problem, noise)
    estimate = replace(estimate, noise=noise)
    if unproved.any():
        estimate = _restored(estimate, _unchanged(calm, noise), unproved)
    if calm is not problem:
        assert isinstance(problem.data, Map)
        spikes = replace(problem.data, values=problem.data.values - calm.data.values)
        if not problem.narrowed or estimate.beyond is None:
            return estimate.plus(spikes, problem.threads)
        np.add(spikes.values, estimate.beyond.values, out=spikes.values)
        return replace(estimate, beyond=spikes)  # only its pixels are wanted
    return estimate


def _denoised(problem: Problem, noise: Noise, *, network: bool) -> Estimate | None:
    """The best estimate that can be checked, or None if that does harm."""
    if problem.beam is not None or not noise.is_gaussian:
        return refined.estimate_of(problem, noise)
    in_pixels = noise.grid is not None or noise.draws is not None
    in_pixels &= isinstance(problem.data, Map) and problem.whole_band
    if not in_pixels or not noise.spectrum().any(axis=1).all():
        return risk.against_chance(refined.estimate_of(problem, noise), problem, noise)
    plain = striped.components(problem, noise)
    chosen = learnt.components(problem) if network else []
    all_learnt = len(chosen) == problem.kind.components
    if all_learnt and isinstance(noise, PixelNoise):
        problem = narrowing.to_signal(problem, noise, refined.coarse_bandlimit(problem))
        noise = noise.up_to(problem.bandlimit)
    method = partial(refined.estimate_of, coarse=chosen, plain=plain)
    with progress.task("Filtering"):
        estimate = method(problem, noise)
        scored = Scored(estimate, problem, noise, method)
    with progress.task("Looking at the faint sky"):
        bright.improve(scored, estimate.field, gated=not all_learnt)
    if noise.grid is None:  # its pixels are correlated
        for i in range(problem.kind.components):
            striped.improve(scored, i)
    weights = [learnt.improve(scored, i, whole=i in plain) for i in chosen]
    estimate = replace(estimate, network_weight=max(weights, default=None))
    beyond, kept = replace(scored.data, values=scored.beyond), problem.keep_below
    if problem.narrowed and not kept:  # only its pixels are wanted
        estimate = replace(estimate, beyond=beyond)
    elif scored.gain:
        estimate = replace(estimate, beyond=None).plus(beyond, problem.threads, kept)
    return estimate if math.isinf(noise.doubt) else risk.against_residual(estimate, scored)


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
