"""Gauss-Weierstrass smoothing: the gain exp(−κ·(ℓ(ℓ + 1) − s²)) on a field of spin s.

With a mask or uneven noise it is a weighted mean under the same kernel, so edges do not sag.
"""

import math
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion, flat
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.filling import filled, local_sums
from spherefilt.geometry.grids import Grid
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.parsers import radians

_RESOLVED = 1e-3  # a kernel whose last gain is higher rings, and is too narrow to need weights
_FAINT = 1e-3  # of the mean weight: with less nearby, the smooth filling takes over


def run(obs: Observation, *, kappa: float | None, fwhm: str | None) -> Estimate:
    kappa = kappa_of(fwhm) if fwhm else kappa
    if kappa is None:
        raise InputError("The method smooth needs a width; give --fwhm, such as 2deg, or --kappa.")
    gain = gaussian(kappa, obs.kind, obs.bandlimit)
    weights = _weights(obs)
    if obs.patch:
        return _on_patch(obs, weights, kappa)
    if weights is None or gain[:, -1].max() > _RESOLVED:
        smoothed = alm.scaled(obs.alm, gain)
    else:
        smoothed = _weighted_mean(obs, weights, kappa)
    return Estimate(Harmonics(obs.with_kept(smoothed), obs.kind))


def kappa_of(fwhm: str) -> float:
    """κ = σ²/2 of the Gaussian with this full width at half maximum."""
    return radians(fwhm) ** 2 / (16 * math.log(2))


def gaussian(kappa: float, kind: Kind, bandlimit: int, grid: Grid | None = None) -> Array:
    """The gain of each component: (components, L)."""
    degrees = grid.multipoles(bandlimit) if grid else np.arange(bandlimit)
    spins = np.array(kind.on(grid).spins)[:, None]
    return np.exp(-kappa * np.maximum(degrees * (degrees + 1) - spins**2, 0))


def _weights(obs: Observation) -> Array | None:
    """Each pixel's weight for its area (components, pixels), or None if all are alike."""
    noise = obs.noise or obs.noise_pattern
    variances = noise.variance_map if noise else None
    if not isinstance(obs.data, Map) or (obs.mask is None and variances is None):
        return None
    weights = np.ones(obs.data.values.shape) * (1 if obs.mask is None else obs.mask)
    if variances is not None:
        weights = ratio(weights, variances.values)
        if obs.kind.has_spin:
            weights[-2:] = weights[-2:].mean(axis=0)
    return np.stack([row / np.median(row[row > 0]) for row in weights])


def _on_patch(obs: Observation, weights: Array | None, kappa: float) -> Estimate:
    """Each cosine gets the gain of its own wavenumber, which mirrors the image at its edges."""
    data, grid, threads = obs.data, obs.patch, obs.threads
    assert isinstance(data, Map)
    assert grid
    gain = np.exp(-np.minimum(kappa * grid.squared_wavenumbers(), 40))
    if weights is None or max(gain[0, -1], gain[-1, 0]) > _RESOLVED:
        smoothed = replace(data, values=flat.filtered(obs.whole.values, grid, gain, threads))
    else:
        total, weight = (
            flat.filtered(x, grid, gain, threads) for x in (weights * data.values, weights)
        )
        smoothed = _continued(obs, ratio(total, weight), weight > _FAINT)
    if obs.whole_band:
        return Estimate(obs.with_kept_in(smoothed))
    values = conversion.to_harmonics(smoothed, obs.bandlimit, threads=threads).values
    return Estimate(Harmonics(obs.with_kept(values), obs.kind))


def _weighted_mean(obs: Observation, weights: Array, kappa: float) -> Array:
    data, threads = obs.data, obs.threads
    (scalar,) = gaussian(kappa, Kind.SCALAR, obs.bandlimit)
    assert isinstance(data, Map)
    values, seen = np.empty_like(data.values), np.empty(data.values.shape)
    for group, spin in data.kind.groups:
        pixels, row = data.values[group], weights[group.start]
        total, weight = local_sums(pixels, row, data.grid, scalar, spin, threads)
        total *= math.exp(min(kappa * spin**2, 700))
        values[group], seen[group] = ratio(total, weight), weight > _FAINT
    whole = _continued(obs, values, seen)
    return conversion.to_harmonics(whole, obs.bandlimit, threads=threads).values


def _continued(obs: Observation, values: Array, seen: Array) -> Map:
    assert isinstance(obs.data, Map)
    mean = replace(obs.data, values=values.astype(obs.data.values.dtype, copy=False))
    return mean if seen.all() else filled(mean, seen, obs.bandlimit, obs.threads)
