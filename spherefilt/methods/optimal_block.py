"""The paper's Theorem 1: a Wiener matrix for each degree."""

from spherefilt.methods import filters, optimal
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.signal_spectrum import signal_of


def run(problem: Problem) -> Estimate:
    noise = problem.trusted_noise()
    signal = signal_of(problem, noise)
    gain = problem.memo.of(filters.block_filter, signal, noise.covariance, problem.beam)
    if problem.memo.keeps and problem.signal and problem.noise:
        gain = gain.cached()
    return optimal.filtered(problem, gain, signal, noise)
