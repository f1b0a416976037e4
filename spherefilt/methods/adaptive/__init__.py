"""Blind denoising: a Wiener filter with a fitted spectrum, and corrections that tune themselves.

`start` gives the linear estimate, `corrections` some nonlinear changes to it, and `weights` how
much of each to take, by Stein's unbiased estimate of the risk. `docs/adaptive.md` has the reasons.
"""

from spherefilt import progress
from spherefilt.methods.adaptive import corrections, remainder, weights
from spherefilt.methods.adaptive.start import Start, linear_estimate
from spherefilt.methods.noise_level import noise_of
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.options.schema import Options
from spherefilt.sphere import alm
from spherefilt.sphere.arrays import Array, ratio
from spherefilt.sphere.fields import Harmonics

_LEAST_ERROR = 0.02  # of the linear error; a smaller difference is lost in its uncertainty


def run(problem: Problem, options: Options) -> Estimate:
    noise = noise_of(problem)
    linear = linear_estimate(problem, noise.model)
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
    kept, kept_error = None, 0.0
    if linear.remainder is not None and problem.whole_band and problem.beam is None:
        kept, kept_error = remainder.kept(linear.remainder, problem, noise.model)
    return Estimate(Harmonics(values, problem.kind), noise, error + kept_error, kept)


def _correction(start: Start, threads: int) -> Array:
    makers = corrections.makers(start, threads)
    found = [each for i in progress.steps("Adapting", len(makers)) for each in makers[i]()]
    return start.unit * corrections.combined(found, weights.choose(found, start), start)
