"""The paper's Remark 1: a Wiener gain for each coefficient."""

from dataclasses import replace

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics
from spherefilt.methods import filters
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.signal_spectrum import beam_caveat, signal_of
from spherefilt.noise.model import Noise


def run(obs: Observation, *, isotropic: bool) -> Estimate:
    noise = obs.trusted_noise()
    signal = signal_of(obs, noise)
    isotropic = isotropic or noise.origin != "given"
    gain = obs.memo.of(
        filters.diagonal_filter, signal, noise.covariance, obs.beam, isotropic=isotropic
    )
    return filtered(obs, gain, signal, noise)


def filtered(obs: Observation, gain: filters.Filter, signal: Covariance, noise: Noise) -> Estimate:
    """The estimate that one of the paper's filters gives."""

    def draw_error(rng: np.random.Generator) -> Array:
        truth = conversion.to_harmonics(signal.draw(rng), threads=obs.threads).values
        data = _observed(obs, truth, noise.covariance.draw(rng))
        other = replace(obs, data=data)
        return other.with_kept(gain.cached().apply(other.alm), obs.beam) - truth

    even = signal.is_isotropic and noise.covariance.is_isotropic and obs.mask is None
    even &= not obs.keep_below
    return Estimate(
        Harmonics(obs.with_kept(gain.apply(obs.alm), obs.beam), obs.kind),
        noise,
        gain.expected_error() * float(obs.seen_share.mean()),
        draw_error=draw_error,
        isotropic=even,
        caveat=beam_caveat(obs, signal.spectrum(), noise.spectrum()),
    )


def _observed(obs: Observation, truth: Array, noise: Field) -> Field:
    """Data like the observation's, for another signal and noise."""
    values = truth if obs.beam is None else alm.scaled(truth, obs.beam)
    if isinstance(noise, Harmonics):
        noisy = values + noise.values
        return obs.harmonics(noisy) if obs.mask is None else obs.synthesised(noisy)
    pixels = conversion.to_map(obs.harmonics(values), noise.grid, threads=obs.threads).values
    return replace(noise, values=pixels + noise.values)
