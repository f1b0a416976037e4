"""The linear estimate of least mean square error, by the quickest route that is exact."""

import logging
from dataclasses import replace

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.matrices import Dense
from spherefilt.covariance.samples import Samples, Template
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.methods import filters, optimal, signal_spectrum
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.wiener import masked, spectrum
from spherefilt.methods.wiener.solver import Solution
from spherefilt.methods.wiener.system import Precision
from spherefilt.noise.model import Noise
from spherefilt.runtime.errors import InputError, SpherefiltError

log = logging.getLogger(__name__)

_DENSE_SAMPLES = 32  # the band limit up to which the correlations in samples are used


def run(obs: Observation, *, tolerance: float, max_iterations: int) -> Estimate:
    noise = obs.trusted_noise()
    if noise.grid is not None and isinstance(obs.data, Harmonics):
        on_grid = conversion.to_map(obs.data, noise.grid, threads=obs.threads)
        obs = replace(obs, data=on_grid)
    if obs.mask is not None or noise.grid is not None:
        return _in_pixels(obs, noise, tolerance, max_iterations)
    signal = signal_spectrum.signal_of(obs, noise)
    if isinstance(signal, Isotropic) and noise.covariance.is_isotropic:
        return _by_degree(obs, signal, noise)
    if any(isinstance(model, Dense | Template) for model in (signal, noise.covariance)):
        return _directly(obs, signal, noise.covariance, noise)
    gain = filters.block_filter(signal, noise.covariance, obs.beam)
    return optimal.filtered(obs, gain, signal, noise)


def _by_degree(obs: Observation, signal: Isotropic, noise: Noise) -> Estimate:
    beam = np.ones_like(signal.power) if obs.beam is None else obs.beam
    free = signal_spectrum.unfiltered_degrees(obs)
    gain, error = masked.by_degree(signal, beam, noise.spectrum(), free)
    return Estimate(
        Harmonics(alm.mixed(obs.alm, gain), obs.kind),
        noise,
        error.energy(),
        draw_error=lambda rng: error.draw(rng).values,
        isotropic=True,
        caveat=signal_spectrum.beam_caveat(obs, signal.power, noise.spectrum()),
    )


def _directly(
    obs: Observation, signal: Covariance, model: Covariance | Precision, noise: Noise
) -> Estimate:
    from spherefilt.methods.wiener import dense

    values, error, draw = dense.solve(obs, signal, model, signal_spectrum.unfiltered_degrees(obs))
    whole_sky = error if obs.mask is None else None
    return Estimate(Harmonics(values, obs.kind), noise, whole_sky, draw_error=draw)


def _in_pixels(obs: Observation, noise: Noise, tolerance: float, limit: int) -> Estimate:
    assert isinstance(obs.data, Map)
    if not noise.can_be_split:
        raise InputError(
            "A noise covariance between coefficients cannot be used with a mask or missing pixels; "
            "give --noise-variance or --noise-spectrum."
        )
    white, coloured = noise.split(obs.data.grid)
    precision = obs.memo.of(Precision.of, white, obs.mask)
    signal = obs.signal or spectrum.estimated(obs, obs.data, precision, coloured)
    if isinstance(signal, Samples) and (signal.bandlimit > _DENSE_SAMPLES or signal.kind.has_spin):
        log.info("wiener uses the variances of the signal's samples, and not their correlations")
    elif not isinstance(signal, Isotropic | Diagonal):
        if coloured.any():
            raise InputError("With a mask, coloured noise needs --signal-spectrum; give that.")
        return _directly(obs, signal, precision, noise)
    wiener = masked.PixelFilter(
        obs, precision, coloured, signal, signal_spectrum.unfiltered_degrees(obs)
    )
    solution = wiener.estimate(obs.data, tolerance=tolerance, max_iterations=limit)

    def draw_error(rng: np.random.Generator) -> Array:
        return _converged(wiener.draw_error(rng, max_iterations=limit), masked.DRAW_TOLERANCE)

    return Estimate(
        Harmonics(_converged(solution, tolerance), obs.kind),
        noise,
        spectrum.seen_error(obs, signal.spectrum(), precision, coloured),
        draw_error=draw_error,
        iterations=solution.iterations,
        caveat=signal_spectrum.beam_caveat(obs, signal.spectrum(), noise.spectrum()),
    )


def _converged(solution: Solution, tolerance: float) -> Array:
    if not solution.error <= tolerance:
        raise SpherefiltError(
            f"wiener did not converge: after {solution.iterations} iterations its error is "
            f"{solution.error:.1e} of the result, above {tolerance:g}; raise --max-iterations or "
            "--tolerance, or lower the band limit."
        )
    return solution.values
