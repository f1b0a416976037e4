"""The signal's spectrum, for data that come with no signal model."""

import numpy as np

from spherefilt.covariance.base import Covariance, pooled
from spherefilt.covariance.fitting import cutoff, fit_spectrum
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Kind
from spherefilt.methods.observation import Observation
from spherefilt.noise.model import Noise

ERASED = "what the beam has erased is unknown; give --signal-spectrum or --keep-beam"
_FREE = 1e14  # a power this many times the noise's passes any filter unchanged
_FAINTEST = 1e-4  # the least power assumed before the beam, as a share of the noise's
GUESSED = 0.2  # of the error: the most that may rest on degrees that are not measured
_MEASURED = 0.2  # the share of the noise's power below which a beamed signal is not trusted
_RISE = 1.5  # the most that a spectrum is taken to rise behind a beam
_DEEP = 0.1  # the beam's gain below which the sky's spectrum is taken not to rise


def signal_of(obs: Observation, noise: Noise) -> Covariance:
    return obs.signal or fitted_signal(obs, noise)


def unfiltered_degrees(obs: Observation) -> int:
    """How many of the lowest degrees pass unchanged."""
    # One number cannot tell how much of the mean is noise, so a fitted spectrum leaves it alone.
    least = 1 if obs.signal is None else 0
    return min(max(obs.keep_below, least), obs.bandlimit)


def modes_of(obs: Observation) -> Array:
    """How many coefficients of each degree go into a fit: (components, L)."""
    modes = alm.multiplicity(obs.bandlimit) * obs.kind.support(obs.bandlimit)
    modes[:, : unfiltered_degrees(obs)] = modes[:, obs.trusted_degrees(2.4) :] = 0
    return modes


def fitted_signal(obs: Observation, noise: Noise, values: Array | None = None) -> Isotropic:
    """A spectrum fitted to that of the data's coefficients, or of `values` in their place."""
    values = obs.alm if values is None else values
    kind, level, share = obs.kind, noise.spectrum(), obs.seen_share
    modes = modes_of(obs) * share
    observed = ratio(alm.spectrum(values), share)
    power = fitted(observed, modes, level, kind)
    if noise.has_quiet_orders:
        # Where the noise differs between orders, the quiet ones say more.
        variance, squares = (
            pooled(noise.covariance.diagonal(), kind),
            ratio(np.abs(values) ** 2, share),
        )
        for _ in range(2):
            precision = ratio(alm.spread(power + level), alm.spread(power) + variance)
            total = alm.degree_mean(precision**2)
            observed, quiet = (
                ratio(alm.degree_mean(precision**2 * each), total) for each in (squares, variance)
            )
            used = ratio(alm.degree_mean(precision) ** 2, total)
            power = fitted(observed, modes * used, quiet, kind)
    return as_model(power, level, obs)


def fitted(observed: Array, modes: Array, noise: Array, kind: Kind) -> Array:
    """`fit_spectrum` for each component. Past the last degree with modes, the power cannot rise."""
    power = np.zeros(observed.shape)
    for i, row in enumerate(pooled(observed, kind)):
        size = cutoff(row)
        count = modes[i, :size] * (2 if kind is Kind.COMPLEX else 1)
        power[i, :size] = fit_spectrum(row[:size], count, noise[i, :size])
        if count.any():
            last = np.flatnonzero(count)[-1]
            power[i, last:] = np.minimum(power[i, last:], power[i, last])
    return power


def beam_caveat(obs: Observation, power: Array, noise: Array) -> str:
    """Why the error cannot be told, if much of it is a guess at what the beam has erased."""
    if obs.beam is None or obs.signal is not None:
        return ""
    errors = ratio(power * noise, power * obs.beam**2 + noise) * alm.multiplicity(power.shape[1])
    return ERASED if guessed(errors, obs.beam**2, power, noise) > GUESSED else ""


def guessed(errors: Array, square: Array, power: Array, noise: Array) -> float:
    """The share of the `errors` in modes that a beam, whose `square` this is, has sunk."""
    sunk = np.sum(errors * (1 - square) * (power * square < _MEASURED * noise))
    return float(ratio(sunk, errors.sum()))


def as_model(beamed: Array, noise: Array, obs: Observation) -> Isotropic:
    """The model of the signal before the observation's beam, from its power after."""
    power = beamed
    if obs.beam is not None:
        power = without_rise(ratio(beamed, obs.beam**2), obs.beam)
        for row, beam, last in zip(power, obs.beam, last_measured(beamed, noise), strict=True):
            _continue(row, beam, int(last), unfiltered_degrees(obs))
    power = np.maximum(power, _FAINTEST * noise)
    unfiltered = slice(unfiltered_degrees(obs))
    power[:, unfiltered] = np.where(noise[:, unfiltered] > 0, _FREE * noise[:, unfiltered], 1)
    return Isotropic(power * obs.kind.support(obs.bandlimit), obs.kind)


def last_measured(beamed: Array, noise: Array) -> Array:
    """For each component, the last degree at which a signal stands out from the noise."""
    return np.max((beamed > _MEASURED * noise) * np.arange(beamed.shape[1]), axis=1)


def is_dimmed(beam: Array) -> Array:
    """Whether each degree is past the beam's half-power point."""
    return beam**2 < 1 / 2


def without_rise(power: Array, beam: Array) -> Array:
    """A sky's spectrum that barely rises where the beam passes less than half of the power.

    A rise there is noise that the model lacks, or power that an edge or a mask has leaked.
    """
    least = np.minimum.accumulate(np.where(is_dimmed(beam) & (power > 0), power, np.inf), 1)
    return np.minimum(power, _RISE * least)


def _continue(power: Array, beam: Array, last: int, first: int) -> None:
    """Beyond the `last` measured degree, hold the power under the slope of the octave before.

    There a chance excess of noise must not be blown up. Nor must the power that edges and masks
    leak, which shows as a rise where the beam passes little.
    """
    if (deep := np.flatnonzero(np.abs(beam) >= _DEEP).max(initial=0)) < last:
        last = int(deep + np.argmin(power[deep : last + 1]))
    last = min(max(last, 2 * first + 2), len(power) - 1)  # degrees below the `first` are free
    level, earlier = (np.median(power[3 * end // 4 : end + 1]) for end in (last, last // 2))
    slope = np.log2(level / earlier) if 0 < level < earlier and last > 4 * first + 4 else 0
    degrees = (np.arange(last, len(power)) + 0.5) / (7 * last / 8 + 0.5)
    np.minimum(power[last:], level * degrees**slope, out=power[last:])
