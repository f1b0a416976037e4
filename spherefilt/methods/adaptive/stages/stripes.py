"""A change for noise that is louder in some directions and places, such as the stripes of a scan.

In each directional wavelet band, a measured draw shows where the noise has r times its mean power.
There the Wiener gain is not W but W/(W + r·(1 − W)), which adds this share of the residual:

    W·(1 − r)/(W + r·(1 − W)).
"""

import math

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import fast_grid
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive.fit import Change, Fit
from spherefilt.methods.observation import Observation
from spherefilt.wavelets import scale as one_scale
from spherefilt.wavelets.kernels import Scale, Wavelets

_DIRECTIONS = 7  # 26° apart
_POOLED = 120  # modes behind each r, which fix it to 13%
_PLAIN = 3.0  # times its chance variance: how much r must vary to be followed
_STRIPED = 0.15  # the relative variance of r between the directions at one place
_SLIGHT = 0.01  # of the error: a band with less to gain is left alone


def components(obs: Observation, weighs_pixels: bool) -> list[int]:
    """Those whose noise plainly has a direction on the sphere, in the octave that holds most."""
    noise = obs.settled_noise
    scales, found = Wavelets(obs.bandlimit, directions=_DIRECTIONS).scales, []
    for i, power in enumerate(noise.spectrum() * alm.multiplicity(obs.bandlimit)):
        scale = max(scales[-4:], key=lambda each: each.tile**2 @ power[: each.bandlimit])
        band = _Band(scale, obs.threads)
        if (loudness := band.loudness(_whitened(obs, i, weighs_pixels), obs, i)) is not None:
            spread = loudness.var(axis=0) @ band.grid.areas
            found += [i] * bool(spread > _STRIPED * loudness.mean(axis=0) ** 2 @ band.grid.areas)
    return found


def improve(fit: Fit) -> None:
    for i in range(len(fit.data)):
        _improve(fit, i)


def _improve(fit: Fit, i: int) -> None:
    """Change component i of the estimate, if its noise has a direction or an uneven level."""
    obs, noise, grid, seen = fit.obs, fit.noise, fit.grid, fit.seen[i]
    signal = _pooled(signal_spectrum.fitted_signal(obs, noise).power, obs, i)
    power, draw = _pooled(noise.spectrum(), obs, i), _whitened(obs, i, fit.plan.weighs_pixels)
    gain = ratio(signal, signal + power)
    at_stake = gain * (1 - gain) * power * alm.multiplicity(len(gain))
    residuals = [
        alm.scaled(_coefficients(each[i], obs, i), gain)
        for each in (fit.data - fit.clean, fit.probe - fit.response)
    ]
    scales, parts = Wavelets(len(gain), directions=_DIRECTIONS).scales[1:], []
    sky = float(obs.seen_share[i, 0])
    for k, scale in enumerate(scales):
        stake = scale.tile**2 * at_stake[: scale.bandlimit]
        if stake.sum() <= _SLIGHT * at_stake.sum():
            continue
        # r comes from other degrees, so that the draw can still score the change in these.
        finer = (each for each in scales[k + 1 : -1] if _modes(each) * sky >= _POOLED)
        other = next(finer, scales[max(k - 1, 0)])
        band, guide = (_Band(each, obs.threads) for each in (scale, other))
        apart = 1 - np.pad(scale.tile, (0, len(gain) - scale.bandlimit)) ** 2
        if (loudness := guide.loudness(alm.scaled(draw, apart), obs, i)) is None:
            continue
        loudness = loudness[:, guide.grid.holders(band.grid)]
        typical = float(np.average(gain[: scale.bandlimit], weights=stake))
        share = (1 - loudness) / (typical + loudness * (1 - typical))
        changes = (band.synthesise(share * band.analyse(each)) for each in residuals)
        maps = (transforms.synthesis(c[None], grid, threads=obs.threads) for c in changes)
        parts.append(Change(*(fit.in_band(each * seen, slice(i, i + 1)) for each in maps)))
    if parts:
        fit.take(slice(i, i + 1), parts)


def _modes(scale: Scale) -> float:
    """How many independent ones each of its directions has."""
    squares, counts = scale.tile**2, alm.multiplicity(scale.bandlimit)
    return float((squares @ counts) ** 2 / (squares**2 @ counts or 1)) / _DIRECTIONS


def _pooled(spectra: Array, obs: Observation, i: int) -> Array:
    """Q and U are taken as scalars, each with the mean of E and B."""
    return spectra[-2:].mean(axis=0) if obs.kind.spins[i] else spectra[i]


def _coefficients(pixels: Array, obs: Observation, i: int) -> Array:
    assert isinstance(obs.data, Map)
    grid = obs.data.grid
    row = (pixels * obs.seen[i] * grid.areas)[None].astype(float)
    return transforms.adjoint(row, grid, obs.bandlimit, threads=obs.threads)[0]


def _whitened(obs: Observation, i: int, weighs_pixels: bool) -> Array:
    """The measured draw, without the spectrum and the level that the estimate has followed."""
    noise = obs.settled_noise
    assert noise.draws is not None
    draw = noise.draws[0, i]
    if weighs_pixels and (variances := noise.variance_map) is not None:
        draw = draw * np.sqrt(ratio(variances.values[i].mean(), variances.values[i]))
    rms = np.sqrt(_pooled(noise.spectrum(), obs, i))
    return alm.scaled(_coefficients(draw, obs, i), ratio(1.0, rms)).astype(np.complex64)


class _Band:
    """One scale in several directions."""

    def __init__(self, scale: Scale, threads: int) -> None:
        self._scale, self._threads, self.grid = scale, threads, fast_grid(scale.bandlimit)

    def analyse(self, values: Array) -> Array:
        """(directions, pixels)."""
        return one_scale.analyse(values, self._scale, self.grid, threads=self._threads)

    def synthesise(self, maps: Array) -> Array:
        return one_scale.synthesise(maps, self._scale, self.grid, threads=self._threads)

    def loudness(self, draw: Array, obs: Observation, i: int) -> Array | None:
        """r in each direction at each pixel, or None if it may be even."""
        assert isinstance(obs.data, Map)
        seen = obs.seen[i, obs.data.grid.holders(self.grid)]
        modes, weights = _modes(self._scale), seen * self.grid.areas
        if modes * weights.sum() / (4 * np.pi) < _POOLED / 2:
            return None
        width, power = math.sqrt(_POOLED / modes), np.square(self.analyse(draw)) * seen
        power /= np.average(power.mean(axis=0), weights=weights)
        maps = np.vstack([power, seen.astype(power.dtype)])
        sums = blurred(maps, self.grid, width, threads=self._threads, out=maps).clip(0)
        excess = (sums[:-1] - sums[-1]) / np.maximum(sums[-1], 0.1)
        found = np.average(np.mean(excess**2, axis=0), weights=weights)
        chance = 2 / _POOLED
        return 1 + excess * float(1 - chance / found) if found > _PLAIN * chance else None
