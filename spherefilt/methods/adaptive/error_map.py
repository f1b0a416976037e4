"""How the error is spread over the sphere: more where the map is rough or the noise is high.

In a wavelet band where the signal and the noise have local variances S and N, a Wiener estimate has
the variance e = S²/(S + N) and leaves the error S·N/(S + N). So the estimate's own local variance
gives S = (e + √(e² + 4·e·N))/2, and with it the error. The constants were set so that 68% of the
errors lie within one standard deviation on the Earth and on dust.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from spherefilt.geometry import alm, footprints, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.geometry.fields import Map
from spherefilt.geometry.filling import local_sums
from spherefilt.geometry.grids import Grid
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive import check
from spherefilt.methods.adaptive.fit import Fit
from spherefilt.methods.observation import Observation
from spherefilt.noise.inference.bands import SIGNIFICANT
from spherefilt.wavelets.kernels import Wavelets

_WINDOW = 1.2  # of the Gaussian that a local variance is taken under, times the band's degree
_LEVELS = np.array([0, 0.2, 0.4, 0.6, 0.75, 0.87, 0.95, 0.99])  # quantiles of the variance
_DOUBT = 0.5  # of a level's variance, before it is measured
_NEARBY = 0.65  # of the estimate's resolution: the width over which its response is averaged
_FAINT = 0.01  # of its mean: the least response that is believed
_CONTRAST = 0.22  # a power that restores what local averages have blurred
_LEAST_SIGNAL = 0.02  # of its mean: the smoothest place may hold this much unseen


def of(fit: Fit, beam: Array | None) -> Callable[[], Array]:
    """A function that gives the pattern of the error's variance, shaped like the data.

    The caller scales it to the error that has been measured.
    """
    obs, values, power = fit.obs, fit.first.coefficients, fit.first.power
    if beam is not None:
        obs = obs.updated(beam=beam[:, : obs.bandlimit])
        power = signal_spectrum.as_model(power, fit.noise.spectrum(), obs).power
        values = alm.scaled(values, ratio(obs.beam * power, fit.first.power))
    if beam is None and obs.is_map and fit.plan.runs("check") and not fit.plan.samples_risk:
        return lambda: _sharpened(_from_estimate(obs, values, power), fit)
    return partial(_from_estimate, obs, values, power)  # the fit's arrays can then be freed


def _from_estimate(obs: Observation, values: Array, power: Array) -> Array:
    """The pattern for an estimate of a signal of spectrum `power`."""
    noise, beam = obs.settled_noise, np.ones_like(power) if obs.beam is None else obs.beam
    if not isinstance(obs.data, Map):
        signal, errors = alm.spread(power), noise.covariance.diagonal()
        return ratio(signal * errors, alm.spread(beam**2) * signal + errors)
    own = obs.data.grid
    grid = own.coarsened(obs.bandlimit)
    pixels = noise.split(own)[0]
    precision = ratio(1.0, pixels.variance * own.areas) * pixels.spectrum()[:, -1:]
    seen = np.broadcast_to(1.0 if obs.mask is None else obs.mask, precision.shape)
    nearest = own.holders(grid)
    weights = np.stack([(precision * seen)[:, nearest], 1.0 * (seen > 0)[:, nearest]], axis=1)
    levels = ratio(noise.spectrum(), beam**2) + power * (beam == 0) * 1e6
    error = np.stack(
        [
            _in_bands(*each, grid, obs.threads)
            for each in zip(values, power, levels, weights, strict=True)
        ]
    )
    if obs.kind.has_spin:
        error[-2:] = error[-2:].mean(axis=0)
    return error[:, grid.holders(own)]


def _sharpened(pattern: Array, fit: Fit) -> Array:
    """A pattern of variances, sharpened by how the estimate responds to noise nearby."""
    grid, divergence = fit.grid, fit.probe * fit.response
    variance = fit.noise.pixel_variance(grid)
    surplus = check.residual_of(fit).values ** 2 - variance
    result = calibrated(pattern, divergence, surplus, fit.seen)
    for i, (row, seen) in enumerate(zip(result, fit.seen, strict=True)):
        modes = grid.size * max(np.mean(ratio(divergence[i], variance[i])[seen]), 1e-3)
        gain = np.exp(-(_NEARBY**2) * 2 * np.pi * np.arange(grid.bandlimit) ** 2 / modes)
        sums = local_sums(fit.response[[i]] ** 2, 1.0 * seen, grid, gain, 0, fit.obs.threads)
        passed = ratio(*sums)[0, seen]
        sharp = np.sqrt(row[seen] * np.maximum(passed, _FAINT * passed.mean()))
        sharp *= ratio(sharp, np.sqrt(np.broadcast_to(variance[i], seen.shape)[seen])) ** _CONTRAST
        if sharp.any():
            row[seen] = sharp * row[seen].mean() / sharp.mean()
    return result


def calibrated(pattern: Array, divergence: Array, surplus: Array, seen: Array) -> Array:
    """A pattern of variances, with each of its levels set to the error that is measured there.

    In the terms of `sure`, `divergence` is D at each pixel and `surplus` R − N. The error is D for
    the best estimate, and R − N + 2·D for any, which counts where it is plainly more.
    """
    result = pattern.copy()
    for row, follows, extra, used in zip(result, divergence, surplus, seen, strict=True):
        misses = extra + follows
        order = np.flatnonzero(used)[np.argsort(row[used])]
        starts = np.unique((_LEVELS * len(order)).astype(int))
        parts = np.stack([row, follows, follows**2, misses, misses**2])[:, order]
        stated, best, best_chance, miss, miss_chance = np.add.reduceat(parts, starts, axis=1)
        if stated.all() and best.sum() > 0:
            expected = stated * best.sum() / stated.sum()
            spread = (_DOUBT * np.maximum(expected, best)) ** 2
            found = expected + (best - expected) * spread / (spread + best_chance)
            found = np.maximum(found, expected / 4)
            found += np.maximum(miss - SIGNIFICANT * np.sqrt(miss_chance), 0)
            levels = np.log(stated / np.diff(starts, append=len(order)))
            row[used] *= np.interp(np.log(row[used] + 1e-300), levels, found / stated)
    return result


def _in_bands(
    values: Array, signal: Array, noise: Array, weights: Array, grid: Grid, threads: int
) -> Array:
    """For one component. `weights` are each pixel's relative precision, and whether it is seen."""
    total, signal = np.zeros(grid.size), np.minimum(signal, 1e6 * noise + (noise == 0) * signal)
    for scale in Wavelets(len(signal)).scales[1:]:
        tile, size = scale.tile, scale.bandlimit
        gain = ratio(signal, signal + noise)[:size]
        mean_error, mean_kept = (
            footprints.energy(tile * np.sqrt(signal[:size] * g)) for g in (1 - gain, gain)
        )
        if mean_error <= 0 or mean_kept <= 0:
            continue
        # One S and one N for the band, which give its mean error and its mean kept variance.
        mean_signal = mean_error + mean_kept
        mean_noise = mean_signal * mean_error / mean_kept
        band = transforms.synthesis(alm.scaled(values, tile)[None], grid, threads=threads)
        width = _WINDOW / np.average(np.arange(size), weights=tile**2)
        kept, precision, seen = blurred(
            np.vstack([band**2, weights]), grid, width, threads=threads
        ).clip(0)
        local_noise = mean_noise / np.maximum(precision, 1e-6)
        local_signal = (kept + np.sqrt(kept**2 + 4 * kept * local_noise)) / 2
        trust = np.minimum(seen, 1) * (1 - _LEAST_SIGNAL)
        local_signal = trust * local_signal + (1 - trust) * mean_signal
        total += local_signal * local_noise / (local_signal + local_noise)
    return total
