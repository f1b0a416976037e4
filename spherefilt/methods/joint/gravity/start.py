"""What plain least squares tells of a stack: whether it shows noise, and a first model.

Water has less power at each higher degree. A satellite's noise has more, since the field fades with
height. So the spectrum of the months falls, is least where the two meet, and rises again, soonest
at the high orders that make stripes.
"""

from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods.joint.gravity import stripes, tables
from spherefilt.methods.joint.gravity.timeline import Timeline

KNEE = 6  # the degree of a continent, below which the signal's spectrum levels off
_SLOPE = 2.5, 0.3  # expected, give or take: even patches with sharp edges have 3, and points 0
_FLATTEST = 1.5  # a flatter spectrum would take stripes for signal
_SCATTER = 0.3  # of the logarithm of a degree's power, about a power law
_RISE = 2.0  # of the spectrum beyond its least, that proves noise
_POOLED = 5  # degrees, in judging the spectrum's shape


class Start(NamedTuple):
    timeline: Timeline
    signals: list[tuple[Array, float]]  # C and the strength of each term, and last of the rest
    level: Array  # of each month's noise
    scatter: Array  # the noise's covariance at level 1: (order, degree, degree)


def first_guess(data: Array, years: Array, used: Array) -> Start | None:
    """From a table of anomalies in water. None if their spectrum does not rise."""
    degrees = np.flatnonzero(used.any(axis=0))
    if len(degrees) <= _POOLED:
        return None
    timeline = Timeline.of(years)
    design = timeline.design(years)
    fields, rest, level = _robust_fit(data, design)

    def spectra(table: Array, where: Array = used) -> Array:
        weights = where[..., None]
        return ratio(tables.spectra(tables.squared(table) * weights), tables.spectra(weights))

    def smooth(power: Array) -> Array:
        return np.convolve(power[degrees], np.ones(_POOLED) / _POOLED, "valid")

    orders = np.arange(len(data))[:, None]
    striped = smooth(np.median(spectra(rest, used & (2 * orders >= orders.T)), axis=0))
    power = np.median(spectra(rest), axis=0)
    pooled = smooth(power)
    if not any(each[each.argmin() :].max() > _RISE * each.min() for each in (pooled, striped)):
        return None

    least = int(pooled.argmin())
    clear = degrees[: least + _POOLED // 2 + 1]
    shares = np.diag(np.linalg.inv(design.T / level @ design))[1:]
    measured = [
        (spectra(fields[..., 1:][..., k]).mean(0), power * shares[k].mean())
        for k in timeline.columns
    ]
    measured.append((power, np.where(np.arange(len(data)) <= clear[-1], pooled[least] / 2, np.inf)))
    shapes = [_power_law(*each) for each in measured]
    signals = [
        (shape, float(np.median((total / shape)[clear])))
        for shape, (total, _) in zip(shapes, measured, strict=True)
    ]
    # Where the signal hides the noise, start low: too little filtering is the lesser harm.
    share = np.ones(len(data))
    share[clear] = np.minimum(pooled[least] / 2 / power[clear], 1)
    scatter = stripes.scatter_of(rest * np.sqrt(share[:, None] / level))
    return Start(timeline, signals, level, scatter)


def _power_law(power: Array, noise: Array | float) -> Array:
    """(ℓ + knee)^−slope, fitted to the degrees at which `power` is plainly more than noise."""
    scale = np.log(np.arange(len(power)) + KNEE)
    plain = power > 3 * noise
    x, y = scale[plain], np.log((power - noise)[plain])
    x = x - x.sum() / max(len(x), 1)
    prior = (_SCATTER / _SLOPE[1]) ** 2
    slope = (prior * _SLOPE[0] - x @ y) / (prior + x @ x)
    return np.exp(-scale * max(slope, _FLATTEST))


def _robust_fit(data: Array, design: Array) -> tuple[Array, Array, Array]:
    """Least squares that bad months do not spoil: the fields, the rest, and each month's level."""
    middle = np.median(data.real, axis=2) + 1j * np.median(data.imag, axis=2)
    rest = data - middle[..., None]
    level = tables.dots(rest, rest)
    level = np.maximum(ratio(level, np.median(level, keepdims=True)), 0.5)
    fields = data @ (np.linalg.pinv(design / level[:, None] ** 0.5) / level**0.5).T
    return fields, data - fields @ design.T, level
