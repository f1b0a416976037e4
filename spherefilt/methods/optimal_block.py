"""The paper's Theorem 1: a Wiener matrix for each degree."""

from spherefilt.methods import filters
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.options.schema import Options
from spherefilt.sphere.fields import Harmonics


def run(problem: Problem, options: Options) -> Estimate:
    signal, noise = problem.signal, problem.noise
    assert signal is not None and noise is not None
    gain = filters.block_filter(signal, noise)
    return Estimate(Harmonics(gain.apply(problem.alm), problem.kind), noise, gain.expected_error())
