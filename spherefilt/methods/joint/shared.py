"""Layers that share structure: each is predicted from the others, and what is left is denoised.

    estimate = p + adaptive(d − p)

The prediction p holds none of the layer's own noise. So d − p has exactly that noise, under what the
others could not tell, and the layer's noise model, mask and error all hold as they do for one map.
For Gaussian layers this is the Wiener filter of the whole stack. If they share nothing, p is 0.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods.joint.layers import Layers
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.table import METHODS
from spherefilt.noise import estimation
from spherefilt.noise.model import Noise
from spherefilt.runtime import progress

log = logging.getLogger(__name__)

_FILLINGS = 3  # how often the holes are filled anew from the other layers
_ECHO = 0.25  # of a layer's noise: with more coming back to it by way of a hole, none is filled so
_PLAIN = 0.05  # the doubt in a layer's noise up to which the stack is not asked about it
_TOO_WELL = 0.8  # of a layer's noise: a prediction that leaves less has foreseen some of it


def run(problems: list[Problem], *, no_network: bool) -> Iterator[Estimate]:
    """The estimates, one at a time, since each holds several copies of its layer."""
    layers = Layers(problems)
    layers.fit()
    _fill(layers, problems)
    if not layers.weights.any():
        log.info("the layers have nothing in common, so each is denoised alone")
    for i in progress.steps("Denoising the layers", len(problems)):
        yield _estimate(layers, i, replace(problems[i]), no_network)


def _estimate(layers: Layers, i: int, problem: Problem, no_network: bool) -> Estimate:
    def adaptive(problem: Problem, noise: Noise | None = None) -> Estimate:
        noise = replace(noise, is_measured=True) if noise else problem.noise
        return METHODS["adaptive"].run(replace(problem, noise=noise), no_network=no_network)

    guess = layers.predicted(i)
    if not guess.any():
        return adaptive(problem)
    if problem.noise and problem.noise.exposure is not None:
        log.warning("layers of counts are denoised one by one; --noise gaussian joins them")
        return adaptive(problem)
    rest = _less(problem, layers.unpacked(guess))
    noise = _noise(problem, rest, float(layers.weights[0, -1, i] @ layers.weights[0, -1, :, i]))
    if _is_foreseen(noise, rest):
        log.warning("some layers share their noise with others, so those are denoised alone")
        return adaptive(problem, noise)
    if echo := float(layers.overall[i] @ layers.overall[:, i]):
        others = np.tensordot(layers.overall[i].astype(guess.dtype), layers.values, 1)
        blank = replace(problem, data=replace(problem.data, values=0 * problem.data.values))
        calmer = adaptive(_less(blank, layers.unpacked(-others)), noise.scaled(echo))
        guess += _novel(layers, layers.packed(calmer), others, layers.vector_of(rest))
        rest = _less(problem, layers.unpacked(guess))
    estimate = adaptive(rest, noise)
    whole = layers.unpacked(layers.packed(estimate) + guess)
    return replace(estimate, field=whole.field, beyond=whole.beyond)


def _less(problem: Problem, part: Estimate) -> Problem:
    values = problem.data.values - part.like(problem.data, threads=problem.threads).values
    return replace(problem, data=replace(problem.data, values=values * problem.seen))


def _novel(layers: Layers, denoised: Array, noisy: Array, missed: Array) -> Array:
    """What no linear filter does in denoising the other layers, as far as it was `missed`."""
    gains = ratio(layers.products(denoised, noisy), layers.products(noisy, noisy))
    novel = layers.scaled(denoised, np.ones_like(gains)) - layers.scaled(noisy, gains)
    found, size = (layers.products(novel, each).sum(axis=1) for each in (missed, novel))
    return novel * ratio(found, size).clip(0)[:, None]


def _noise(problem: Problem, rest: Problem, echo: float) -> Noise:
    """A floor that the signal hides in a layer may show in its `rest`, with the others' noise."""
    if problem.noise is None:
        own = estimation.estimated_noise(problem, problem.noise_pattern, problem.keep_below)
        if own.doubt > _PLAIN:
            found = estimation.estimated_noise(rest, problem.noise_pattern, problem.keep_below)
            if found.doubt < own.doubt:
                return rest.trusted_noise().scaled(1 / (1 + echo))
    return problem.trusted_noise()


def _is_foreseen(noise: Noise, rest: Problem) -> bool:
    size = rest.trusted_degrees(2.4)
    modes = alm.multiplicity(size) * (np.arange(size) >= size // 2)
    left, least = (x[:, :size] @ modes for x in (alm.spectrum(rest.alm), noise.spectrum()))
    chance = 3 * np.sqrt(2 / (modes.sum() * rest.seen_share[:, 0]))
    return bool(np.any(left < (_TOO_WELL - chance) * least * rest.seen_share[:, 0]))


def _fill(layers: Layers, problems: list[Problem]) -> None:
    """Fill each layer's holes from the others, if they are many enough, and learn again."""
    differ = any(not np.array_equal(each.seen, problems[0].seen) for each in problems)
    if not differ or np.sum(layers.overall * layers.overall.T, axis=1).mean() > _ECHO:
        return
    for _ in progress.steps("Filling the holes", _FILLINGS):
        for i, problem in enumerate(problems):
            if problem.mask is not None:
                guess = layers.predicted(i)
                layers.values[i] = guess + layers.vector_of(_less(problem, layers.unpacked(guess)))
        layers.fit()
