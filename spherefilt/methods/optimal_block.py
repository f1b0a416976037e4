"""The paper's Theorem 1: a Wiener matrix for each degree."""

from spherefilt.methods import filters, optimal
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.signal_spectrum import signal_of


def run(obs: Observation) -> Estimate:
    noise = obs.trusted_noise()
    signal = signal_of(obs, noise)
    gain = obs.memo.of(filters.block_filter, signal, noise.covariance, obs.beam)
    if obs.memo.keeps and obs.signal and obs.noise:
        gain = gain.cached()
    return optimal.filtered(obs, gain, signal, noise)
