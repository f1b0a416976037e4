"""An estimate's error at each scale, as the map itself shows it.

The best estimate ŝ of data d leaves an error that is uncorrelated with anything made from d. So in
any band, with the residual r = d − ŝ and noise of energy N, the error's energy is both

    N − r·r,   which is precise where the filter passes most,   and
    ŝ·r,       which is precise where it passes little.

Bright sources make ŝ·r scatter. Its mean is the divergence of `sure`, which is taken if known.

Within a band, and behind a beam B, the error follows the Wiener filter's: C·N/(B²·C + N) for a sky
of spectrum C. An estimate may be too sure of itself, so the sum is brought to its measured risk.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spherefilt.covariance.base import pooled
from spherefilt.covariance.pixelwise import share_outside
from spherefilt.geometry import alm, conversion, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Map
from spherefilt.geometry.pixelwise import integral
from spherefilt.methods.adaptive import sure
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.wavelets.kernels import low_pass

_OCTAVES = 6  # the finest ones, which are bands of their own
_COARSEST = 8  # degrees: a band with fewer has too few modes to be measured
_FURTHEST = 0.05, 10  # from the Wiener filter's error, as a factor


class Scales(NamedTuple):
    """The last band is what pixels hold beyond their degrees. Energies are for a whole sphere."""

    windows: Array  # (bands − 1, L), whose squares sum to 1
    shape: Array  # (components, L): the Wiener filter's error
    error: Array  # (components, bands)
    noise: Array  # (components, bands − 1): as it would be with the beam removed
    passed: Array  # the Wiener gain that would leave this error, on the sky as the beam shows it
    modes: Array  # that are seen
    shown: Array  # the coefficients of ŝ, as the beam shows it
    residual: Array  # those of r


def bandlimit_of(obs: Observation) -> int:
    if isinstance(obs.data, Map) and obs.whole_band:
        return transforms.quick_bandlimit(obs.data.grid)
    return obs.bandlimit


def measured(obs: Observation, estimate: Estimate, shown: Field, signal: Array) -> Scales:
    """`shown` is ŝ as the beam shows it, held as the data are. `signal` is C."""
    size, noise, share = signal.shape[1], obs.settled_noise, obs.seen_share
    residual = replace(shown, values=(obs.data.values - shown.values) * obs.seen)
    kept, left = (coefficients(each, size, obs.threads) for each in (shown, residual))
    level = continued(noise.spectrum(), size) * obs.kind.support(size)
    if variance := noise.variance_map:
        seen, whole = (noise.energies(variance.grid, each) for each in (obs.seen, None))
        level *= ratio(seen, whole)[:, None] / share
    square = np.ones((1, 1)) if obs.beam is None else continued(obs.beam, size) ** 2
    shape = ratio(signal * level, square * signal + level)
    if noise.has_quiet_orders:
        shape = alm.degree_mean(by_coefficient(obs, signal))

    windows = _windows(size)
    weights = (windows**2 * alm.multiplicity(size)).T
    spectra = level, alm.spectrum(left) / share, alm.spectrum(kept, left) / share
    energies = np.array([pooled(each, obs.kind) for each in spectra]) @ weights
    if estimate.probed:
        probe, response = (coefficients(each, size, obs.threads) for each in estimate.probed)
        energies[2] = energies[0] * ratio(
            *(alm.spectrum(probe, x) @ weights for x in (response, probe))
        )
    wiener, blurred = shape @ weights, (shape * square) @ weights
    factor = np.clip(ratio(_error(*energies), blurred), *_FURTHEST)
    # The map tells only of that part of the error which the beam passes.
    error = wiener * factor ** np.sqrt(ratio(blurred, wiener).clip(0, 1))
    passed, modes = ratio(blurred * factor, energies[0]), weights.sum(axis=0) * share

    outer, count = _beyond(obs, shown, residual, np.array(spectra) @ weights, size)
    own = _error(*outer)
    most = count * _by_pair(shape[:, -1:] * ratio(error, wiener)[:, -1:], obs)
    error = np.hstack([error, np.minimum(ratio(own, square[:, -1:]), most)])
    passed = np.hstack([passed, ratio(own, outer[0])]).clip(0, 1)
    error = _at_risk(error, passed, estimate, float(share.mean()))
    if obs.beam is not None:
        sky = _without_fall(signal, square * signal > level)
        erased = (ratio(sky * level, square * sky + level) - shape).clip(0)
        shape, error[:, :-1] = shape + erased, error[:, :-1] + erased @ weights
    modes, sharpened = np.hstack([modes, count * share]), energies[0] * ratio(wiener, blurred)
    return Scales(windows, shape, error, sharpened, passed, modes, kept, left)


def correlations(layers: Sequence[Scales]) -> Array:
    """That of the errors of a stack's layers: (components, bands, layers, layers).

    Both formulas hold between layers too, which share no noise.
    """
    windows, count = layers[0].windows, len(layers)
    found = np.empty((len(layers[0].error), len(windows) + 1, count, count))
    for i, j in np.ndindex(len(found), len(windows)):
        window = np.trim_zeros(windows[j], "b")
        twice = np.where(alm.degrees_and_orders(len(window))[1], math.sqrt(2), 1)
        shown, left = (
            (alm.scaled(np.array([getattr(x, name)[i] for x in layers]), window) * twice)
            for name in ("shown", "residual")
        )
        scale = ratio(1.0, np.sqrt([each.error[i, j] for each in layers]))
        gain = np.array([each.passed[i, j] for each in layers])
        # ŝᵢ·rⱼ is taken from the layer that passes less.
        followed, gains = (shown @ left.conj().T).real, np.minimum.outer(gain, gain)
        followed = np.where(gain[:, None] < gain, followed, followed.T)
        shared = (1 - gains) * followed - gains * (left @ left.conj().T).real
        seen = np.sqrt(
            [each.modes[i, j] for each in layers] / (window**2 @ alm.multiplicity(len(window)))
        )
        found[i, j] = (shared + shared.T) / 2 * np.outer(scale / seen, scale / seen)
        np.fill_diagonal(found[i, j], 1)
    found[:, -1] = found[:, -2]
    return found.clip(-1, 1)


def by_coefficient(obs: Observation, signal: Array) -> Array:
    """The Wiener filter's error where the noise differs between the orders of a degree."""
    size = signal.shape[1]
    square = 1 if obs.beam is None else continued(obs.beam, size) ** 2
    noise = alm.resized(obs.settled_noise.covariance.diagonal(), size)
    return ratio(alm.spread(signal) * noise, alm.spread(square * signal) + noise)


def coefficients(field: Field, size: int, threads: int) -> Array:
    """Without the mean, which a quadrature would leak."""
    if isinstance(field, Map):
        mean = field.values.mean(axis=1, keepdims=True) * field.kind.support(1)
        field = replace(field, values=field.values - mean)
    return conversion.quadrature(field, size, threads)


def continued(spectra: Array, size: int) -> Array:
    return np.pad(spectra[:, :size], [(0, 0), (0, max(size - spectra.shape[1], 0))], "edge")


def _without_fall(signal: Array, measured: Array) -> Array:
    """The spectrum, at least as high as a power law through its last octave that is `measured`.

    A fitted one may fall to nothing where a beam has sunk the sky, which no sky does.
    """
    degrees, sky = np.arange(signal.shape[1]), signal.copy()
    for row, last in zip(sky, np.max(measured * degrees, axis=1), strict=True):
        if last >= _COARSEST and row[last // 2]:
            slope = min(math.log(row[last] / row[last // 2], last / (last // 2)), 0)
            np.maximum(row[last:], row[last] * (degrees[last:] / last) ** slope, out=row[last:])
    return sky


def _windows(size: int) -> Array:
    """Smooth octaves, coarsest first, of which the last peaks at the band limit."""
    ends = [size / 2**j for j in reversed(range(_OCTAVES)) if size / 2**j >= _COARSEST]
    below = [low_pass(np.arange(size) / end, 2.0) for end in ends]
    return np.sqrt(np.diff([np.zeros(size), *below, np.ones(size)], axis=0).clip(0))


def _error(noise: Array, removed: Array, followed: Array) -> Array:
    """From N, r·r and ŝ·r. Each formula counts where it is precise."""
    share = ratio(removed, noise).clip(0, 1)
    return (1 - share) ** 2 * noise + share * np.clip(followed, 0, noise)


def _beyond(
    obs: Observation, shown: Field, residual: Field, within: Array, size: int
) -> tuple[Array, float]:
    """N, r·r and ŝ·r beyond the band limit, (3, components, 1); and how many modes lie there."""
    if not (isinstance(shown, Map) and obs.whole_band) or size**2 >= shown.grid.size:
        return np.zeros((*within.shape[:2], 1)), 0
    grid, mean = shown.grid, shown.values.mean(axis=1, keepdims=True) * obs.kind.support(1)
    products = (
        integral(each, residual.values, grid.brief_areas, threads=obs.threads)
        for each in (residual.values, shown.values - mean)
    )
    whole = np.array([obs.settled_noise.energies(grid, obs.seen), *products])[..., None]
    outer = _by_pair(whole / obs.seen_share - within.sum(axis=2, keepdims=True), obs)
    return outer.clip(0), grid.size * share_outside(grid, size)


def _by_pair(values: Array, obs: Observation) -> Array:
    """Values (…, components, 1), with Q and U, or E and B, at their mean."""
    if obs.kind.has_spin:
        values[..., -2:, :] = values[..., -2:, :].mean(axis=-2, keepdims=True)
    return values


def _at_risk(error: Array, passed: Array, estimate: Estimate, share: float) -> Array:
    """The errors, moved toward the measured sum. Where all is passed, they are just the noise."""
    if estimate.error is None or not (pliant := error * (1 - passed)).any():
        return error
    wanted = sure.blended(float(error.sum()), estimate.error / share, estimate.chance / share)
    return np.maximum(error + (wanted - error.sum()) * pliant / pliant.sum(), error / 4)
