"""Blind denoising: a Wiener filter with a fitted spectrum, and corrections that tune themselves.

`start` gives the linear estimate, `gated` and `shaped` some nonlinear changes to it, and `weights`
how much of each to take, by Stein's unbiased estimate of the risk. See `docs/adaptive.md`.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from spherefilt.covariance.pixelwise import PixelNoise
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.methods.adaptive import corrections, gated, remainder, shaped, weights
from spherefilt.methods.adaptive.linear import Linear, Start, even_start, is_uneven, uneven_start
from spherefilt.methods.problem import Estimate, Noise, Problem
from spherefilt.methods.wiener.masked import split_noise
from spherefilt.noise.estimation import noise_of
from spherefilt.options.schema import Options
from spherefilt.runtime import progress

_LEAST_ERROR = 0.02  # of the linear error; a smaller difference is lost in its uncertainty


def run(problem: Problem, options: Options) -> Estimate:
    noise = noise_of(problem)
    model = noise.model
    if not isinstance(problem.data, Map) or not is_uneven(problem, model):
        linear = even_start(problem, model)
    else:
        white, coloured = split_noise(problem, model)
        if not coloured.any():
            return _for_white_noise(problem, noise, white)
        linear = uneven_start(problem, white, coloured)
    estimate = _corrected(linear, problem, noise)
    return remainder.with_remainder(estimate, problem, model) if problem.whole_band else estimate


def _for_white_noise(problem: Problem, noise: Noise, white: PixelNoise) -> Estimate:
    detail = remainder.detail_variance(problem, white)
    both = replace(white, variance=white.variance + detail)
    coloured = np.zeros((problem.kind.components, problem.bandlimit))
    estimate = _corrected(uneven_start(problem, both, coloured), problem, noise)
    if problem.whole_band and detail.any():
        return remainder.with_detail(estimate, problem, white, detail)
    return estimate


def _corrected(linear: Linear, problem: Problem, noise: Noise) -> Estimate:
    values, improvement = linear.values, 0.0
    for i, start in enumerate(linear.starts):
        if start is not None:
            change = _correction(start, problem.threads)
            if problem.beam is not None:
                change = alm.scaled(change, ratio(1.0, problem.beam[i]))
            values[i] += change
            improvement += alm.dot(change, change)
    # The best change is orthogonal to the error that it leaves, so the squares subtract.
    error = max(linear.error - improvement, _LEAST_ERROR * linear.error)
    return Estimate(Harmonics(values, problem.kind), noise, error)


def _correction(start: Start, threads: int) -> Array:
    makers = gated.makers(start, threads)
    makers.append(partial(shaped.corrections, start, threads))
    found = [each for i in progress.steps("Adapting", len(makers)) for each in makers[i]()]
    return start.unit * corrections.combined(found, weights.choose(found, start), start.bandlimit)
