"""How the error is spread over the sphere: more where the map is rough or the noise is high.

In a wavelet band where the signal and the noise have local variances S and N, a Wiener estimate has
the variance e = S²/(S + N) and leaves the error S·N/(S + N). So the estimate's own local variance
gives S = (e + √(e² + 4·e·N))/2, and with it the error.
"""

import numpy as np

from spherefilt.geometry import alm, footprints, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.geometry.fields import Map
from spherefilt.geometry.filling import local_sums
from spherefilt.geometry.grids import Grid
from spherefilt.methods.adaptive.stein import Scored
from spherefilt.methods.problem import Problem
from spherefilt.noise.level import SIGNIFICANT
from spherefilt.noise.model import Noise
from spherefilt.wavelets.kernels import Wavelets

_WINDOW = 1.2  # of the Gaussian that a local variance is taken under, times the band's degree
_LEVELS = np.array([0, 0.2, 0.4, 0.6, 0.75, 0.87, 0.95, 0.99])  # quantiles of the variance
_DOUBT = 0.5  # of a level's variance, before it is measured
_NEARBY = 0.65  # of the estimate's resolution: the width over which its response is averaged
_FAINT = 0.01  # of its mean: the least response that is believed
_CONTRAST = 0.22  # a power that restores what local averages have blurred
_LEAST_SIGNAL = 0.02  # of its mean: the smoothest place may hold this much unseen


def variance(problem: Problem, noise: Noise, values: Array, power: Array) -> Array:
    """The error's variance, shaped like the data, for an estimate of a signal of spectrum `power`.

    It gives the pattern; the caller scales it to the error that it has measured.
    """
    beam = np.ones_like(power) if problem.beam is None else problem.beam
    if not isinstance(problem.data, Map):
        signal, errors = alm.spread(power), noise.covariance.diagonal()
        error = ratio(signal * errors, alm.spread(beam**2) * signal + errors)
        return alm.resized(error, problem.data.bandlimit)
    own = problem.data.grid
    grid = own.coarsened(problem.bandlimit)
    pixels = noise.split(own)[0]
    precision = ratio(1.0, pixels.variance * own.areas) * pixels.spectrum()[:, -1:]
    seen = np.broadcast_to(1.0 if problem.mask is None else problem.mask, precision.shape)
    nearest = own.holders(grid)
    weights = np.stack([(precision * seen)[:, nearest], 1.0 * (seen > 0)[:, nearest]], axis=1)
    levels = ratio(noise.spectrum(), beam**2) + power * (beam == 0) * 1e6
    error = np.stack(
        [
            _in_bands(*each, grid, problem.threads)
            for each in zip(values, power, levels, weights, strict=True)
        ]
    )
    if 2 in problem.kind.spins:
        error[-2:] = error[-2:].mean(axis=0)
    return error[:, grid.holders(own)]


def measured(pattern: Array, scored: Scored) -> Array:
    """A pattern of variances, sharpened by how the estimate responds to noise nearby."""
    grid, followed = scored.data.grid, scored.followed
    result = calibrated(pattern, followed, scored.surplus, scored.seen)
    for i, (row, seen) in enumerate(zip(result, scored.seen, strict=True)):
        modes = grid.size * max(np.mean(ratio(followed[i], scored.variance[i])[seen]), 1e-3)
        gain = np.exp(-(_NEARBY**2) * 2 * np.pi * np.arange(grid.bandlimit) ** 2 / modes)
        sums = local_sums(
            scored.response[[i]] ** 2, 1.0 * seen, grid, gain, 0, scored.problem.threads
        )
        passed = ratio(*sums)[0, seen]
        sharp = np.sqrt(row[seen] * np.maximum(passed, _FAINT * passed.mean()))
        sharp *= (
            ratio(sharp, np.sqrt(np.broadcast_to(scored.variance[i], seen.shape)[seen]))
            ** _CONTRAST
        )
        if sharp.any():
            row[seen] = sharp * row[seen].mean() / sharp.mean()
    return result


def calibrated(pattern: Array, followed: Array, surplus: Array, seen: Array) -> Array:
    """A pattern of variances, with each of its levels set to the error that is measured there.

    In the terms of `stein`, `followed` is D at each pixel and `surplus` R − N. The error is D for
    the best estimate, and R − N + 2·D for any, which counts where it is plainly more.
    """
    result = pattern.copy()
    for row, follows, misses, used in zip(result, followed, surplus + followed, seen, strict=True):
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
