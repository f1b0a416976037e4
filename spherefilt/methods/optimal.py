"""The paper's Remark 1: a Wiener gain for each coefficient."""

from dataclasses import replace

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.methods import filters
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.signal_spectrum import beam_caveat, signal_of
from spherefilt.noise.model import Noise


def run(problem: Problem, *, isotropic: bool) -> Estimate:
    noise = problem.trusted_noise()
    signal = signal_of(problem, noise)
    isotropic = isotropic or noise.origin != "given"
    gain = problem.memo.of(
        filters.diagonal_filter, signal, noise.covariance, problem.beam, isotropic=isotropic
    )
    return filtered(problem, gain, signal, noise)


def filtered(problem: Problem, gain: filters.Filter, signal: Covariance, noise: Noise) -> Estimate:
    """The estimate that one of the paper's filters gives."""

    def draw_error(rng: np.random.Generator) -> Array:
        truth = conversion.to_harmonics(signal.draw(rng), threads=problem.threads).values
        data = _observed(problem, truth, noise.covariance.draw(rng))
        other = replace(problem, data=data)
        return other.with_kept(gain.cached().apply(other.alm), problem.beam) - truth

    even = signal.is_isotropic and noise.covariance.is_isotropic and problem.mask is None
    even &= not problem.keep_below
    return Estimate(
        Harmonics(problem.with_kept(gain.apply(problem.alm), problem.beam), problem.kind),
        noise,
        gain.expected_error() * float(problem.seen_share.mean()),
        draw_error=draw_error,
        isotropic=even,
        caveat=beam_caveat(problem, signal.spectrum(), noise.spectrum()),
    )


def _observed(problem: Problem, truth: Array, noise: Field) -> Field:
    """Data like the problem's, for another signal and noise."""
    threads = problem.threads
    clean = Harmonics(
        truth if problem.beam is None else alm.scaled(truth, problem.beam), noise.kind
    )
    if isinstance(noise, Harmonics):
        noisy = Harmonics(clean.values + noise.values, clean.kind)
        return (
            noisy if problem.mask is None else conversion.like(noisy, problem.data, threads=threads)
        )
    pixels = conversion.to_map(clean, noise.grid, threads=threads).values + noise.values
    return Map(pixels, noise.grid, noise.kind)
