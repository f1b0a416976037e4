"""The level of white noise, as far as a field's bands prove it.

A signal's power falls from each band to the next finer one by a ratio of at least r, and that of
white noise does not fall. So if the two finest powers are P₀ and P₁, then

    (r·P₀ − P₁)/(r − 1)  ≤  N  ≤  P₀.

The lower bound is sought over the whole sky and over its quietest parts. Unless it is significantly
above zero somewhere, nothing shows that there is any noise. A filter that takes the noise to be N′
changes the error at a power P by N′·(N′ − 2N)/P, so it does no harm as long as N′ ≤ 2N: the level
used is the likeliest one, but never more than twice the lower bound.
"""

import math
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.noise.inference.bands import BANDS, STEP, Bands, Powers

SIGNIFICANT = 3.0  # standard deviations
_PROOF = 2.0  # the same for a floor, which `least_falls` already holds to a margin
_SLOPE_MARGIN = 1.5  # the same for the slope of the coarser bands, whose error includes _MISFIT
_QUIET_PARTS = (1.0, 0.75, 0.45, 0.2)  # of the seen sky
# The flattest natural spectrum is the CMB's: these slopes, by degree, are a little flatter still.
_FLATTEST = {32: -1.65, 64: -1.4, 100: -1.2, 165: -0.8}
_J = np.arange(BANDS)  # the number of each band
_WHITE_SLOPE = -0.4  # a signal that is flatter than this at every scale cannot be told from noise
# The signal's power in each band, over that in the finest: power laws, behind beams.
_LAWS = np.vstack(
    [np.geomspace(1.1, 12, 30)[:, None] ** _J * np.exp(b * (1 - 0.5**_J)) for b in (0, 1, 2, 4, 8)]
)
_BEAMED = np.repeat([1, 0.02, 0.02, 0.02, 0.02], 30)  # their odds, if nothing suggests a beam
_MISFIT = 0.2  # how far a signal's power strays from a power law


class Level(NamedTuple):
    """Powers of white noise, in units of the pattern that the bands were measured with."""

    ceiling: float  # the data cannot hold more
    finest: float  # the mean power of the finest band, signal and all
    least: float = 0.0  # proved to be there
    likeliest: float = 0.0
    doubt: float = math.inf  # the power that may be either signal or noise

    @property
    def safe(self) -> float:
        return min(self.likeliest, 2 * self.least)


def level_of(bands: Bands) -> Level:
    whole, *quiet = (bands.over(bands.quietest(part)) for part in _QUIET_PARTS)
    ceiling = min(np.min((p.mean + SIGNIFICANT * p.error)[:2]) for p in (whole, *quiet))
    unproved = Level(float(ceiling), float(whole.mean[0]))
    if not all(p.mean.all() for p in (whole, *quiet)):
        return unproved
    falls = least_falls(bands)
    # Pixels have a window, and compact features a beam: both fall steeply at the end.
    beams = 1.0 if bands.is_patchy or bands.in_pixels else _BEAMED
    natural = beams * (_LAWS[:, 1] >= (2 if bands.is_patchy else max(falls[0], STEP)))
    _, _, odds = _power_law_fit(whole, natural)
    candidates = []
    for powers in (whole, *(Powers(p.mean[:2], p.error[:2]) for p in quiet if bands.is_patchy)):
        if least := lower_bound(powers, falls):
            prior = natural if powers is whole else odds
            likeliest, doubt, _ = _power_law_fit(powers, prior)
            # Noise that is left in costs more than the faint signal that goes out with it.
            likeliest = max(likeliest, min(likeliest + doubt, powers.mean[0]))
            candidates.append(
                (math.hypot(doubt, powers.error[0]), max(likeliest, least), doubt, least)
            )
    if not candidates:
        return unproved
    _, likeliest, doubt, _ = min(candidates)
    least = min(likeliest, max(each[-1] for each in candidates))
    return Level(*unproved[:2], least, likeliest, doubt + max(likeliest - 2 * least, 0))


def least_falls(bands: Bands) -> Array:
    """r between each band and the next coarser one.

    The signal may be as flat as the CMB, or as flat as it is in the coarser bands.
    """
    power, error = (each[1:] for each in bands.over(bands.share > 0))
    scatter = np.hypot(error / power, _MISFIT)
    rises = (_rise(np.log(power[:count]), scatter[:count]) for count in (3, BANDS))
    own = -max(rise - _SLOPE_MARGIN * error for rise, error in rises) / math.log(STEP)
    ends = math.log(bands.top) - math.log(STEP) * _J
    natural = np.interp(ends, np.log([*_FLATTEST]), [*_FLATTEST.values()])
    return STEP ** -np.clip(own, natural, _WHITE_SLOPE)


def lower_bound(powers: Powers, falls: Array) -> float:
    """The least noise, or 0 if that is not significant.

    More bands measure the slope better, and count as long as it does not flatten toward the coarse.
    """
    logs, errors = np.log(powers.mean), powers.error / powers.mean
    finest, finest_error = _rise(logs[:2], errors[:2])
    shares, proved = [], False
    flattest = np.append(0, np.cumsum(np.log(falls)))
    for count in range(2, len(logs) + 1):
        fall = math.exp(_rise(flattest[:count], errors[:count])[0])
        rise, error = _rise(logs[:count], errors[:count])
        if rise < finest - SIGNIFICANT * finest_error:
            break
        proved |= math.log(fall) - rise > _PROOF * error
        shares.append((fall - math.exp(rise)) / (fall - 1))
    return min(max(shares), 1) * float(powers.mean[0]) * proved


def _rise(logs: Array, errors: Array) -> tuple[float, float]:
    """The slope of the log power from band to band, by weighted least squares, and its error."""
    weights, place = errors**-2, np.arange(len(logs))
    centred = place - np.average(place, weights=weights)
    variance = 1 / float(weights @ centred**2)
    return float((weights * centred) @ logs) * variance, math.sqrt(variance)


def _power_law_fit(powers: Powers, prior: Array) -> tuple[float, float, Array]:
    """Fit P_j = N + S·law_j: N, the standard error of S, and the odds of each law."""
    power = powers.mean / powers.mean[0]
    variance = (powers.error / powers.mean[0]) ** 2 + (_MISFIT * np.maximum(power - 1, 0)) ** 2
    weights = 1 / variance
    laws = _LAWS[:, : len(power)]
    mean_law = laws @ weights / weights.sum()
    centred = laws - mean_law[:, None]
    information = centred**2 @ weights
    signal = np.maximum(centred @ (weights * power) / information, 0)
    noise = power @ weights / weights.sum() - signal * mean_law
    misfit = (power - noise[:, None] - signal[:, None] * laws) ** 2 @ weights
    misfit = np.where(prior > 0, misfit, np.inf)
    odds = prior * np.exp((misfit.min() - misfit) / 2)
    odds /= odds.sum()
    doubt = math.sqrt(odds @ ((signal - odds @ signal) ** 2 + 1 / information))
    return float(odds @ noise * powers.mean[0]), float(doubt * powers.mean[0]), odds
