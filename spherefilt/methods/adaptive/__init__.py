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
from spherefilt.sphere.arrays import Array
from spherefilt.sphere.fields import Harmonics

_LEAST_ERROR = 0.02  # of the linear error; a smaller difference is lost in its uncertainty


def run(problem: Problem, options: Options) -> Estimate:
    noise = noise_of(problem)
    values, error, starts = linear_estimate(problem, noise)
    improvement = 0.0
    for component, start in zip(values, starts, strict=True):
        if start is not None:
            change = _correction(start, problem.threads)
            component += change
            improvement += alm.dot(change, change)
    # The best change is orthogonal to the error that it leaves, so the squares subtract.
    error = max(error - improvement, _LEAST_ERROR * error)
    kept, kept_error = remainder.kept(problem, noise.model)
    return Estimate(Harmonics(values, problem.kind), noise, error + kept_error, kept)


def _correction(start: Start, threads: int) -> Array:
    makers = corrections.makers(start, threads)
    found = [each for i in progress.steps("Adapting", len(makers)) for each in makers[i]()]
    return start.unit * corrections.combined(found, weights.choose(found, start), start)
