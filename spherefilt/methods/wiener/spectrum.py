"""The signal's spectrum from a map with a mask or uneven noise.

The Wiener estimate is free of the leakage that a mask causes. Where the noise's power is N(x), it
keeps about W(x) = C/(C + N(x)) of the signal's power, so its spectrum measures C, and a few rounds
of solving and refitting approach the maximum of the likelihood.
"""

import numpy as np

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.pixelwise import sample
from spherefilt.methods import signal_spectrum
from spherefilt.methods.observation import Observation
from spherefilt.methods.wiener.masked import PixelFilter
from spherefilt.methods.wiener.system import Precision

_ROUNDS = 2  # of solving and refitting
_LOUD = 0.1  # of the noise: with this much signal at the last degree, filled holes sway no fit
_LEVELS = 64  # of the noise, each standing for an equal share of the seen sky


def estimated(
    obs: Observation, data: Map, precision: Precision, coloured: Array, colour: Array | float = 1.0
) -> Isotropic:
    """From `data`, which differ from the observation's only beyond the band limit.

    The noise at each degree is that of the pixels times `colour`, plus the even `coloured`.
    """
    kind, share = obs.kind, obs.seen_share
    modes, levels = signal_spectrum.modes_of(obs), noise_levels(precision)
    typical = levels.mean(axis=1)[:, None] * colour + coloured
    observed = ratio(obs.power, share)
    power = signal_spectrum.fitted(observed, modes * share, typical, kind)
    beamed = obs.updated(beam=None)
    # On a large map, filled holes sway the first fit only where the noise far exceeds the signal.
    is_loud = np.all(power[:, -1:] > _LOUD * typical[:, -1:]) and np.allclose(
        levels, levels[:, :1], atol=0
    )
    for _ in range(int(not is_loud) if obs.is_large else _ROUNDS):
        total = (np.maximum(power, 1e-3 * typical) + coloured) * kind.support(obs.bandlimit)
        model = Isotropic(scaled := total / colour, kind)
        wiener = PixelFilter(
            beamed, precision, 0 * coloured, model, signal_spectrum.unfiltered_degrees(obs)
        )
        values = wiener.rough_estimate(data, obs.alm, 0.01)
        gains = scaled[:, None] / (scaled[:, None] + levels[..., None])
        mean, square = share * gains.mean(axis=1), share * np.mean(gains**2, axis=1)
        observed = ratio(alm.spectrum(values), square)
        noise = total * np.maximum(ratio(mean, square) - 1, 0) + coloured
        power = signal_spectrum.fitted(observed, modes * ratio(mean**2, square), noise, kind)
    return signal_spectrum.as_model(power, typical, obs)


def noise_levels(precision: Precision) -> Array:
    """The local power of the noise at even quantiles of the seen sky: (components, levels)."""
    areas = np.broadcast_to(precision.grid.brief_areas, precision.grid.size)
    shares = (np.arange(_LEVELS) + 0.5) / _LEVELS
    levels = np.ones((precision.kind.components, _LEVELS))
    for row, weights in zip(levels, precision.by_coefficient, strict=True):
        step = sample(int(np.count_nonzero(weights))).step
        if len(seen := step * np.flatnonzero(weights[::step])):
            power = areas[seen] / weights[seen]
            row[:] = np.quantile(power, shares, weights=areas[seen], method="inverted_cdf")
    return levels


def seen_error(obs: Observation, power: Array, precision: Precision, coloured: Array) -> float:
    """The expected error over the seen sky, taking the noise near each place to be even."""
    noise = noise_levels(precision)[..., None] + coloured[:, None]
    beamed = power if obs.beam is None else power * obs.beam**2
    error = power[:, None] * noise / (beamed[:, None] + noise)
    return float(np.sum(obs.seen_share * error.mean(axis=1) * alm.multiplicity(power.shape[1])))
