"""What to keep of the pixels' remainder: all that a map holds beyond its coefficients.

That is fine detail, point sources, and a share of the noise: a quarter, for white noise on HEALPix.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.pixelwise import brief, integral, mapped, sample, summed
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive.sure import Risk
from spherefilt.methods.observation import Observation
from spherefilt.methods.wiener import quick
from spherefilt.methods.wiener.system import Precision
from spherefilt.noise.inference.pixel_tests import core_variance
from spherefilt.noise.model import Noise

_OUTLIER = 3.0  # in noise rms: from about here a value gets the gain of outliers
_PATCHY = 1.1  # the remainder's power over its Gaussian core's, from which one gain does not suit
_BRIGHT = 0.1  # of the noise: with less signal at the last degrees, one gain serves all beyond
_ALIASED = 0.4  # a gain below which aliasing costs under 0.03 dB, so that no solve is needed


class Detail(NamedTuple):
    pixels: Array
    divergence: Array  # of each component; for a Wiener estimate that is its error too


def kept(obs: Observation, learnt: Collection[int]) -> Detail | None:
    """The part that is more than noise. The network is still to take the components `learnt`."""
    if (left := obs.remainder) is None:
        return None
    noise, grid, threads = obs.settled_noise, left.grid, obs.threads
    variances, pixel_variances = noise.variance_beyond(grid), noise.pixel_variance(grid)
    found, divergence = np.zeros((len(variances), 1), np.float32), np.zeros(len(variances))
    if obs.narrowed and obs.whole_band and _has_even_signal(obs, learnt):
        found, divergence = _finest_degrees(left, obs)
        left = replace(left, values=left.values - found)
        energies = integral(variances, obs.seen, grid.brief_areas, threads=threads)
        variances = variances * (1 - divergence / energies).clip(0)[:, None]
    # A signal's power falls, so ordinary pixels get no more than the gain of the finer degrees.
    signal, level = _signal_and_noise(obs, 2 * obs.bandlimit // 3, 3 * obs.bandlimit // 4 + 1)
    values = np.empty_like(left.values)
    for i, most in enumerate(ratio(signal, signal + level)):
        areas = grid.brief_areas.astype(np.float32) * brief(obs.seen[i])
        # The gain S/(S + N) of each pixel, over that of a pixel with the mean noise.
        shape = ratio(1.0, most + (1 - most) * ratio(pixel_variances[i], pixel_variances[i].mean()))
        arrays = left.values[i], variances[i], shape.astype(left.values.dtype)
        gains, more = _gains(arrays, areas, most, noise.is_gaussian, threads)
        mapped(partial(_scaled, *gains.tolist()), found[i], *arrays, out=values[i], threads=threads)
        divergence[i] += more
    return Detail(values, divergence)


def texture(obs: Observation, noise: Noise | None) -> tuple[Array, Array]:
    """For each component of the remainder: the variance of its core, and whether it is patchy."""
    assert obs.remainder is not None
    chosen = np.s_[:, sample(obs.remainder.grid.size)]
    variance = noise.pixel_variance(obs.remainder.grid)[chosen] if noise else np.ones((1, 1))
    scaled = ratio(obs.remainder.values[chosen].astype(float), np.sqrt(variance))
    rows = [row[seen] for row, seen in zip(scaled, obs.seen[chosen], strict=True)]
    cores = np.array([core_variance(row)[0] for row in rows])
    patchy = np.array([dot(row, row) / len(row) for row in rows]) > _PATCHY * cores
    return cores * variance.mean(axis=1), patchy


def _signal_and_noise(obs: Observation, first: int, last: int) -> tuple[Array, Array]:
    """The mean power of each in some degrees, for each component."""
    total, noise = (
        each[:, first:last].mean(axis=1) for each in (obs.power, obs.settled_noise.spectrum())
    )
    return (total / obs.seen_share[:, 0] - noise).clip(0), noise


def _has_even_signal(obs: Observation, learnt: Collection[int]) -> bool:
    """Whether the last degrees hold much signal, that is not better left to the network."""
    assert isinstance(obs.data, Map)
    grid, noise = obs.data.grid, obs.settled_noise
    deep = np.quantile(noise.pixel_variance(grid)[:, sample(grid.size)], 0.25, axis=1)
    signal, _ = _signal_and_noise(obs, 19 * obs.bandlimit // 20, obs.bandlimit)
    if not (bright := signal > _BRIGHT * deep * grid.brief_areas).any():
        return False
    is_learnt = np.isin(np.arange(len(bright)), list(learnt))
    return bool(np.any(bright & ~(is_learnt & texture(obs, noise)[1])))


def _finest_degrees(left: Map, obs: Observation) -> tuple[Array, Array]:
    """The Wiener estimate of the degrees that a narrowed observation has left, and its error.

    HEALPix aliases them, so they have no coefficients of their own to scale. But their Wiener
    estimate is well defined, and a step or two from a quadrature finds it.
    """
    size, threads, noise = left.bandlimit, obs.threads, obs.settled_noise
    precision = Precision.of(noise.split(left.grid)[0], obs.mask, quick=True)
    left = replace(left, values=left.values.astype(precision.diagonal.dtype, copy=False))
    sums = precision.gathered(precision.times(left.values), size, threads)
    squares, total, _, _ = precision.moments(threads)
    level, finer = total / squares, np.arange(size) >= obs.bandlimit
    observed = 4 * np.pi * alm.spectrum(sums) / squares
    modes = alm.multiplicity(size) * finer * obs.seen_share
    power = signal_spectrum.fitted(observed, modes, level * np.ones(size), left.kind) * finer
    sums *= level.astype(sums.real.dtype)
    if noise.variance_map is None and (gain := power / (power + level)).max() < _ALIASED:
        values = alm.scaled(sums, gain, out=sums)
    else:
        values = quick.estimate(left, sums, precision, power, 0, 1e-3, threads)
    found = obs.synthesised(values).values
    found *= obs.seen
    # A Wiener estimate's product with its residual is its error, W·N, however it was aliased.
    areas = left.grid.brief_areas
    return found, integral(left.values - found, found, areas, threads=threads).clip(0)


def _outlying(values: Array, variance: Array) -> Array:
    """A smooth step t from 0 to 1 at `_OUTLIER` standard deviations. x·dt/dx is 4·t·(1 − t)."""
    size = np.abs(values) * ratio(1 / _OUTLIER, np.sqrt(variance)).astype(values.dtype)
    return 1 - 1 / (1 + np.square(np.square(np.minimum(size, 1e4))))


def _scaled(
    ordinary: float, outlying: float, found: Array, values: Array, variance: Array, shape: Array
) -> Array:
    gain = ordinary * shape
    return found + values * (gain + (outlying - gain) * _outlying(values, variance))


def _gains(
    arrays: tuple[Array, Array, Array], areas: Array, most: float, gaussian: bool, threads: int
) -> tuple[Array, float]:
    """The gains of ordinary values, up to `most`, and of outliers, by SURE; and the divergence."""

    def sums(values: Array, variance: Array, shape: Array, areas: Array) -> Array:
        step = _outlying(values, variance).astype(float)
        shares, bend = np.stack([shape * (1 - step), step]), 4 * step * (1 - step)
        weighted, noise = shares * (np.square(values, dtype=float) * areas), variance * areas
        slopes = shares + np.stack([-shape * bend, bend])
        terms = weighted, slopes * noise, weighted * shares * noise
        return np.vstack([weighted @ shares.T, *(each.sum(axis=1) for each in terms)])

    *gram, products, divergences, scatter = summed(sums, *arrays, areas, threads=threads)
    if not divergences.any():
        return np.ones(2), 0.0  # the noise does not reach beyond the band limit
    if gaussian:
        risk = Risk(np.array(gram), products - divergences, np.diag(scatter))
        gains = risk.sure_weights().clip(0, [most, 1])
    else:
        gains = np.full(2, np.clip(1 - divergences.sum() / (products.sum() or 1), 0, most))
    return gains, max(0.0, float(gains @ divergences))
