"""The paper's Theorem 1: a Wiener matrix for each degree."""

from spherefilt.methods import filters, optimal
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.signal_spectrum import signal_of
from spherefilt.noise.estimation import noise_of
from spherefilt.options.schema import Options


def run(problem: Problem, options: Options) -> Estimate:
    noise = noise_of(problem)
    signal = signal_of(problem, noise.model)
    gain = problem.memo.of(filters.block_filter, signal, noise.model, problem.beam)
    if problem.memo.keeps and problem.signal and problem.noise:
        gain = gain.cached()
    return optimal.filtered(problem, gain, signal, noise)
