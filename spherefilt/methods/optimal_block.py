"""The paper's Theorem 1: a Wiener matrix for each degree."""

from spherefilt.methods import filters
from spherefilt.methods.noise_level import noise_of
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.signal_spectrum import signal_of
from spherefilt.options.schema import Options
from spherefilt.sphere.fields import Harmonics


def run(problem: Problem, options: Options) -> Estimate:
    noise = noise_of(problem)
    signal = signal_of(problem, noise.model)
    gain = filters.block_filter(signal, noise.model)
    return Estimate(Harmonics(gain.apply(problem.alm), problem.kind), noise, gain.expected_error())
