"""Finding steps: changes within a month that stay, as those of great earthquakes do.

The months are filtered alike everywhere, and each neighbourhood on the sphere is summed up in a
few time series. Water wanders, so a series is a trend and seasons, plus white noise, plus red noise
of whichever strength and memory suit it best. The evidence for a step at a date is twice the
logarithm of the ratio of the likelihoods with and without it, summed over the series. Without a
step, that is about χ² with one degree of freedom for each series.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.grids import Grid, HealpixGrid
from spherefilt.methods.joint.gravity import tables
from spherefilt.methods.joint.gravity.model import Model
from spherefilt.methods.joint.gravity.parts import Part
from spherefilt.methods.joint.gravity.start import KNEE

EITHER_SIDE = 5  # the fewest months before a step and after it: fewer could be a flood

_SERIES = 14  # for each neighbourhood: the patterns in which it varies most from month to month
_MONTHS_PER_SERIES = 4  # with fewer, a pattern would be that of one month's noise
_PIXELS = 37  # of a neighbourhood, which for GRACE is 800 km in radius
_CHANCE = 1e-10  # of so much evidence under χ²; 3e5 places and dates are tried, with long tails
# Fewer months than this have shorter tails, and need less evidence, by this power of their share.
_LONG, _EASING = 96, 0.12
# Where water is restless, floods come suddenly too: the evidence is divided by this power of the
# place's variance over the usual. It was set to keep out the floods of 2003 to 2010.
_RESTLESS = 0.35
_SHARPNESS = 1.5  # the power of the degree that weighs the maps, since water's changes are broad
_MOST = 12  # steps: each one slows the filter
_BOLDNESS = 5  # times the rest's strength, for the search's filter: a step is seen in many months
_OUTLIER = 3  # σ from the running median of five months, which itself keeps a step
# The red noise's memory in years, and its variance over that of the white.
_REDNESS = ((1, 0), *((years, k) for years in (0.25, 2) for k in (0.3, 1.5, 6, 30)))
_SLOPE = 1.5  # of a step's spectrum: a rupture is narrow, and so has much fine detail
# In radians, times the degree that the search resolves. For GRACE, 1 is about 125 km.
_CORE, _REACH, _ECHO = (
    4.5,
    12,
    25,
)  # of a step's first strength, its last, and its trace in the search


def found(model: Model, data: Array) -> Iterator[tuple[float, Part]]:
    """The date of each step, to the nearest gap between two months, and its part."""
    from scipy.spatial import KDTree
    from scipy.special import chdtri

    order, timeline = np.argsort(model.years), model.timeline
    years = model.years[order]
    if len(years) < 3 * EITHER_SIDE:
        return
    months, resolved = _alike(model, data)
    months, nside = months[order], max(2, round(resolved / 3.2))
    grid = HealpixGrid(2 * nside)
    pixels, centres = directions(grid), directions(HealpixGrid(nside))
    near = KDTree(pixels).query(centres, _PIXELS)[1]
    variance = np.median(_maps(months, grid, model) ** 2, axis=0)[near].mean(axis=1)
    trust = (variance / np.median(variance)).clip(1) ** -_RESTLESS
    maps = _maps(alm.scaled(months, (np.arange(len(data)) + KNEE) ** _SHARPNESS), grid, model)
    white = np.median(ratio(maps**2, np.median(maps**2, axis=0)), axis=1)
    white /= np.median(white)
    series = _summed_up(maps, near, min(_SERIES, len(years) // _MONTHS_PER_SERIES))
    dates = ((years[1:] + years[:-1]) / 2)[EITHER_SIDE - 1 : 1 - EITHER_SIDE]

    def evidence(values: Array, dates: Array, known: list[float]) -> Array:
        design = replace(timeline, steps=tuple(known)).design(years)
        jumps = timeline.after(years[:, None], dates)
        each = _evidence(values.reshape(len(years), -1), years, white, design, jumps)
        return each.reshape(len(dates), *values.shape[1:])

    def steps_near(place: Array, echoes: float) -> list[float]:
        return [date for date, at in known if _angle(at, place) < echoes * _ECHO / resolved]

    enough = chdtri(series.shape[2], _CHANCE) * min(len(years) / _LONG, 1) ** _EASING
    known: list[tuple[float, Array]] = []
    scores = evidence(series, dates, []).sum(axis=2) * trust
    while scores.max() > enough and len(known) < min(_MOST, len(years) // (2 * EITHER_SIDE)):
        when, where = np.unravel_index(scores.argmax(), scores.shape)
        others, k = steps_near(centres[where], 1), when + EITHER_SIDE
        date = float(dates[when])
        around = np.flatnonzero(_angle(pixels, centres[where]) < _REACH / resolved)
        local = evidence(_tamed(maps[:, around]), np.array([date]), others)[0]
        place = local**4 @ pixels[around]
        known.append((date, place := place / np.linalg.norm(place)))
        jump = months[k : k + EITHER_SIDE].mean(axis=0) - months[k - EITHER_SIDE : k].mean(axis=0)
        yield date, _part(model.rest, jump, place, resolved)
        echo = _angle(centres, place) < _ECHO / resolved
        scores[:, echo] = evidence(series[:, echo], dates, steps_near(place, 2)).sum(axis=2)
        scores[:, echo] *= trust[echo]
        for other, at in known:  # a second step so soon would only fit the months between
            soon = np.abs(np.arange(len(dates)) - dates.searchsorted(other)) < EITHER_SIDE
            scores[np.ix_(soon, _angle(centres, at) < 2 * _ECHO / resolved)] = 0


def redated(model: Model, data: Array, fields: Array) -> tuple[float, ...]:
    """Each date, moved within its two months to fit the share of the jump that each one holds."""
    timeline, weights, years, dates = model.timeline, model.weights, model.years, []
    left, order = data - fields @ model.design.T, np.argsort(years)
    for date, column in zip(timeline.steps, model.jumps, strict=True):
        k = years[order].searchsorted(date)
        near = order[k - EITHER_SIDE + 1 : k + EITHER_SIDE - 1]
        jump = np.repeat(fields[..., column, None], len(near), axis=2)
        weighted = weights[..., near] * jump
        precisions = tables.dots(weighted, jump)
        shares = (
            timeline.after(years[near], date) + tables.dots(weighted, left[..., near]) / precisions
        )
        tried = np.linspace(years[order[k - 1]], years[order[k]], 33)[1:-1]
        # The months on either side set the levels 0 and 1, so that slow water moves nothing.
        expected = timeline.after(years[near, None], tried)
        shares, expected = (x - np.average(x, 0, precisions) for x in (shares, expected))
        fits = ((precisions * shares) @ expected) ** 2 / (precisions @ expected**2)
        dates.append(float(np.average(tried, weights=np.exp((fits - fits.max()) / 2))))
    return tuple(dates)


def directions(grid: Grid) -> Array:
    """The unit vector of each pixel."""
    theta, phi = grid.angles()
    return np.c_[np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]


def _alike(model: Model, data: Array) -> tuple[Array, float]:
    """The months less trend and seasons, through one filter, and the degree that it resolves.

    Only a mode that is far noisier than usual in some month is damped further there.
    """
    modes = model.modes
    signal = _BOLDNESS * model.rest.mean * modes.power
    weights, gain = 1 / (signal + model.level), signal / (signal + 1)
    left = data - model.least_squares(data, weights)[0] @ model.design.T
    left *= gain * np.minimum(1, _OUTLIER * weights * (signal + 1))
    return tables.packed(tables.times(modes.back, left)), np.sqrt(np.sum(modes.counts * gain))


def _summed_up(maps: Array, near: Array, count: int) -> Array:
    """(months, neighbourhood, series): the principal components of the months' differences."""
    changes = np.diff(_tamed(maps), axis=0).T[near]
    patterns = np.linalg.eigh(changes @ changes.mT)[1][..., -count:]
    return _tamed(np.moveaxis(patterns.mT @ maps.T[near], 2, 0))


def _tamed(series: Array) -> Array:
    """Without the outliers that a knot of stripes makes in one or two months."""
    from scipy.ndimage import median_filter

    middle = median_filter(series, EITHER_SIDE, axes=(0,), mode="mirror")
    sigma = np.median(np.abs(np.diff(series, axis=0)), axis=0) / (0.6745 * np.sqrt(2))
    return np.asarray(middle + (series - middle).clip(-_OUTLIER * sigma, _OUTLIER * sigma))


def _evidence(series: Array, years: Array, white: Array, design: Array, jumps: Array) -> Array:
    """(jump, series), by restricted maximum likelihood with each series' scale left free.

    With K a covariance in time and X the design, P = K⁻¹ − K⁻¹·X·(Xᵀ·K⁻¹·X)⁻¹·Xᵀ·K⁻¹. A series z
    has the misfit zᵀ·P·z, and a jump h lowers that by (hᵀ·P·z)²/(hᵀ·P·h).
    """
    from scipy.linalg import null_space

    free = null_space(design.T)  # then P = F·(Fᵀ·K·F)⁻¹·Fᵀ
    without, given = np.inf, np.inf
    for memory, redness in _REDNESS:
        covariance = np.diag(white) + redness * np.exp(-np.abs(years[:, None] - years) / memory)
        root = np.linalg.cholesky(free.T @ covariance @ free)
        whiten = np.linalg.solve(root, free.T) * np.exp(np.log(np.diag(root)).mean())
        z, h = whiten @ series, whiten @ jumps
        misfit, unit = np.sum(z**2, axis=0), h / np.sqrt(np.sum(h**2, axis=0) + 1e-9)
        without = np.minimum(without, misfit)
        given = np.minimum(given, misfit - (unit.T @ z) ** 2)
    return np.asarray(free.shape[1] * np.log(without / given))


def _part(like: Part, jump: Array, place: Array, resolved: float) -> Part:
    """A step about `place`, at first as strong as the `jump` that was seen."""
    size = len(like.spectrum)
    spectrum = (np.arange(size) + KNEE) ** -_SLOPE
    spectrum *= 4 * np.pi / (spectrum @ alm.multiplicity(size))  # so that the strength is in cm²
    distance = _angle(directions(like.grid), place) * resolved
    core, reach = np.exp(-((distance / _CORE) ** 2) / 2), np.exp(-((distance / _REACH) ** 6))
    strength = np.max(core * like.pixels(jump) ** 2) * core
    return Part(spectrum, strength, like.grid, like.threads, reach)


def _maps(months: Array, grid: Grid, model: Model) -> Array:
    threads = model.rest.threads
    return np.vstack([transforms.synthesis(each[None], grid, threads=threads) for each in months])


def _angle(vectors: Array, place: Array) -> Array:
    return np.asarray(np.arccos(np.clip(vectors @ place, -1, 1)))
