"""The noise from the data alone: its level, its colour, where it is louder, and the doubt in these.

`bands` measures the data, `evidence` sums that up, and `posterior` says what the noise may be. This
module makes a model of that, with no more noise than is safe.
"""

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from spherefilt.covariance.fitting import cutoff
from spherefilt.covariance.pixelwise import PixelVariances, share_outside
from spherefilt.geometry import alm, conversion, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.pixelwise import sample
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.independent import PixelNoise, even_or_not
from spherefilt.noise.inference import colours
from spherefilt.noise.inference.bands import Bands, measure
from spherefilt.noise.inference.evidence import Evidence, evidence_of
from spherefilt.noise.inference.pixel_tests import (
    core_variance,
    curvatures,
    find_spikes,
    has_heavy_tails,
    room_in_rings,
)
from spherefilt.noise.inference.posterior import Posterior, posterior_of
from spherefilt.noise.model import Noise, Standing
from spherefilt.noise.thresholds import CLOSE, SIGNIFICANT

Seen = TypeVar("Seen", bound=SeenField)

WILD = 10.0  # the height, in noise rms, of a spike that would spoil a spectrum
GAUSSIAN_CORE = 0.85  # of the variance: noise with a narrower core than this is not Gaussian
_FAINTEST = 1e-9  # of the noise's highest power: a band gets at least this, to have a logarithm
TOKEN = 0.01  # of the finest power: unproved noise, for the methods that cannot do without any
_EMPTY = 0.05  # of the finest power: with less beyond the band limit, pixels hold no white noise
_ABRUPT = 1.3  # white noise that ends at 3·nside falls by 1.6 from 2·nside to the remainder
_FLAT = 1.2  # a spectrum that falls by more in its last quarter octave has no floor to end

_searched = WeakKeyDictionary[Map, tuple[float, bool]]()


class Measured(NamedTuple):
    """The components of some data that share one noise, by scale and by place."""

    data: SeenField
    group: slice
    values: Array  # the coefficients, as far as the data reach
    shape: Array  # the unit of the bands' powers, at each pixel or for all
    in_pixels: bool  # whether white noise would be independent between the pixels
    bands: Bands | None


class Finding(NamedTuple):
    """Their noise has the power `colour`·`level`."""

    colour: Array  # at each degree
    level: Array  # at each pixel, or one number
    standing: Standing


def estimated_noise(data: SeenField, pattern: PixelNoise | None, lowest: int) -> Noise:
    """An estimate from all the degrees that the data hold, from `lowest` up.

    `pattern` is the variance of each pixel but for a factor, if that is known.
    """
    groups = measured(data, pattern, lowest)
    findings = [each for m in groups for each in [_finding(m)] * (m.group.stop - m.group.start)]
    standings = tuple(each.standing for each in findings)
    colour = np.zeros((len(findings), data.bandlimit))
    colour[:, : len(findings[0].colour)] = [each.colour[: data.bandlimit] for each in findings]
    level = np.stack(np.broadcast_arrays(*(each.level for each in findings)))
    if groups[0].in_pixels and all(each.colour == "white" for each in standings):
        assert isinstance(data.data, Map)
        grid = data.data.grid
        variance = even_or_not(level * colour[:, :1] / grid.brief_areas)
        white = PixelVariances(variance, grid, data.bandlimit, data.kind, None, data.threads)
        return PixelNoise(white, standings)
    return colours.model(data, colour, level, standings)


def measured(data: SeenField, pattern: PixelNoise | None, lowest: int) -> list[Measured]:
    wide = to_its_end(without_spikes(data, WILD, None, pattern).widest())
    size = band_end(wide)
    in_pixels = isinstance(data.data, Map) and (size is None or pattern is not None)
    values, found = alm.resized(wide.alm, size or wide.bandlimit), []
    for group in level_groups(data.kind):
        shape = np.ones(1)
        if isinstance(data.data, Map) and in_pixels:
            variance = pattern.covariance.variance[group].mean(axis=0) if pattern else 1
            shape = variance * data.data.grid.brief_areas
        bands = measure(wide, values, group, shape, all_pixels=size is None, lowest=lowest)
        found.append(Measured(wide, group, values[group], shape, in_pixels, bands))
    return found


def suspected_power(data: SeenField, lowest: int) -> Array:
    """A spectrum (components, L) of noise, proved or not, under which a beam can be removed.

    In data of power P, a Wiener inverse for the noise N′ does no harm while N ≤ (P + N′)/2.
    """
    power = np.zeros((data.kind.components, data.bandlimit))
    for each in measured(data, None, lowest):
        if (bands := each.bands) and (evidence := evidence_of(bands, each.data.beam_width)):
            found, total = posterior_of(evidence).bands, bands.over(bands.share > 0).mean
            powers = np.maximum(found.high, np.minimum(2 * found.most - total, total))
            powers = np.maximum.accumulate(powers) + _FAINTEST * evidence.typical[1]
            colour = colours.by_degree(powers, bands) * each.shape.mean()
        else:
            colour = _unproved(each).colour / TOKEN
        power[each.group] = colour[np.minimum(np.arange(data.bandlimit), len(colour) - 1)]
    return power


def level_groups(kind: Kind) -> list[slice]:
    """The components that have one level of noise: Q and U, or both parts of a complex field."""
    return [slice(0, 1), slice(1, 3)] if kind.components == 3 else [slice(0, kind.components)]


def without_spikes(
    data: Seen, height: float, noise: Noise | None, pattern: PixelNoise | None = None
) -> Seen:
    """The data without what stands `height` times the noise's rms out from all around it.

    Its own result is not searched again, which would only wear sources down and cost a new fit.
    """
    search = height, noise is not None
    if not isinstance(data.data, Map) or _searched.get(data.data) == search:
        return data
    model = noise or pattern
    variance = model.split(data.data.grid)[0].variance if model else np.ones((1, 1))
    spikes = find_spikes(
        data.data, data.mask, variance, height, stated=noise is not None, threads=data.threads
    )
    if not len(spikes.excess):
        return data
    calm = spikes.removed_from(data.data)
    _searched[calm] = search
    return replace(data, data=calm)


def band_end(data: SeenField) -> int | None:
    """The band limit of data that have one, or None if their pixels hold more."""
    spectrum = data.power.sum(axis=0)
    size = cutoff(spectrum)
    if data.patch and size == data.bandlimit:
        return None  # an image has as many modes as pixels
    if size < data.bandlimit or data.remainder is None:
        return size
    finest = spectrum[7 * data.trusted_degrees(2.65) // 10 : data.trusted_degrees(2.65)].mean()
    return size if data.mask is None and _beyond(data) < _EMPTY * finest else None


def to_its_end(data: Seen) -> Seen:
    """The data with all their degrees, if a floor seems to end among those that were left out."""
    size = data.bandlimit
    if data.mask is not None or size >= data.data.bandlimit or data.remainder is None:
        return data
    spectrum = data.power.sum(axis=0)
    coarser, finest = (v.mean() for v in np.split(spectrum, [7 * size // 10, 7 * size // 8])[1:])
    if coarser < _FLAT * finest and finest > _ABRUPT * (coarser / finest) ** 2 * _beyond(data):
        return data.updated(bandlimit=data.data.bandlimit)
    return data


def _beyond(data: SeenField) -> float:
    """The mean power of the modes beyond the band limit."""
    assert data.remainder is not None
    grid = data.remainder.grid
    share = max(share_outside(grid, data.bandlimit), 0.01)
    return conversion.energy(data.remainder) / (share * grid.size)


def core_share(data: SeenField, group: slice, variance: Array, where: Array | bool = True) -> float:
    """At most this share of each pixel's variance can be Gaussian noise, in the chosen pixels."""
    values, seen = data.data.values[group], data.seen[group.start] & where
    core, error = core_variance(curvatures(values, seen, variance, sample(values.size)))
    return core * (1 + SIGNIFICANT * error) if math.isfinite(error) else math.inf


def _finding(measured: Measured) -> Finding:
    data, group, _, level, in_pixels, bands = measured
    if not bands or not (evidence := evidence_of(bands, data.beam_width)):
        return _unproved(measured)
    posterior = posterior_of(evidence)
    if not posterior.is_proved and posterior.is_white and _is_spiky(measured):
        posterior = posterior._replace(safe=posterior.bands.high, is_proved=True)
    if not posterior.is_proved:
        return _unproved(measured, np.multiply(posterior.whole, evidence.typical[1]))
    powers, doubt = _by_band(posterior, evidence, bands, data)
    if not posterior.is_even and isinstance(data.data, Map):
        logs = posterior.regions
        level = level * _spread(logs.median, evidence, data.data.grid, data.threads)
        doubt = max(doubt, float(np.average(logs.doubt(logs.median), weights=evidence.share)))
    colour = colours.by_degree(powers, bands)
    excess = np.array(posterior.excess).tolist()
    if data.kind.spins[group.start]:
        level = level * (share := _share_in_both(measured, colour, level))
        if share < 1 / CLOSE:  # the posterior took part of the other mode for noise
            doubt, excess = max(doubt, 1 - share), None
    # See `suspected_power`. In a band that is nearly all noise already, there is nothing to hide.
    total = bands.over(bands.share > 0).mean
    may_hide = bool(np.any((posterior.bands.high > (total + powers) / 2) & (total > 2 * powers)))
    name = colours.name(powers, data)
    standing = Standing("estimated", doubt, colour=name, excess=excess, may_hide=may_hide)
    if not (in_pixels and isinstance(data.data, Map)):
        return Finding(colour, level, standing)
    floor = powers[0] * level / data.data.grid.brief_areas
    core = core_share(data, group, floor)
    if _is_aliased(measured, floor, core) or (core < TOKEN and standing.colour == "white"):
        return _unproved(measured)
    if standing.colour == "white" and core * (1 + 2 * doubt) < GAUSSIAN_CORE:
        level, standing = level * min(1, 2 * core), Standing("estimated", math.inf, False)
    return Finding(colour, level, standing)


def _is_spiky(measured: Measured) -> bool:
    """No sky has many spikes of both signs, though the networks may take them for a patchy one."""
    data = measured.data
    if not (measured.in_pixels and isinstance(data.data, Map) and not measured.group.start):
        return False
    variance = np.atleast_2d(measured.shape) / data.data.grid.brief_areas
    return has_heavy_tails(data.data, data.mask, variance, data.threads)


def _is_aliased(measured: Measured, floor: Array, core: float) -> bool:
    """Whether a `floor` of this variance fades where the pixels crowd, as only a sky's does.

    The test is against the whole map's `core`, which noise with heavy tails lowers too.
    """
    data, group = measured.data, measured.group
    assert isinstance(data.data, Map)
    if data.data.grid.has_equal_pixels:
        return False
    rms = np.broadcast_to(np.sqrt(floor), data.data.values.shape)
    return bool(room_in_rings(data, rms)[group].max() < min(core, 1) / 2)


def _by_band(
    posterior: Posterior, evidence: Evidence, bands: Bands, data: SeenField
) -> tuple[Array, float]:
    """The noise's power in each band, and the share of its variance that is in doubt."""
    found, safe = posterior.bands, posterior.safe
    if posterior.is_white:  # the band with least signal tells most
        best = np.argmax(safe[:2] / evidence.typical[:2])
        if safe[best]:
            return np.full(len(safe), safe[best]), found.doubt(safe)[best] / safe[best]
    # No instrument's noise fades toward the coarse scales, where the sky hides it.
    powers = np.maximum.accumulate(np.maximum(safe, TOKEN * found.median))
    powers = np.maximum(powers, _FAINTEST * powers[-1])
    if data.stated_beam:
        powers = colours.along_beam(powers, found.high, bands, data)
    doubts = np.minimum(found.doubt(powers), powers)
    return powers, float(doubts[1:] @ bands.modes[1:] / (powers[1:] @ bands.modes[1:]))


def _spread(logs: Array, evidence: Evidence, grid: Grid, threads: int) -> Array:
    """The level at each pixel from the regions' `logs`, smoothed over a region or two."""
    regions, share = evidence.regions, evidence.share
    mean, scale = np.average(logs, weights=share), math.sqrt(regions.size / 4)
    gain = np.exp(-((np.arange(round(3.5 * scale)) / scale) ** 2) / 2)
    maps = np.stack([(logs - mean) * share, share], dtype=np.float32)  # enough for a logarithm
    sums = (transforms.adjoint(m[None], regions, len(gain), threads=threads) for m in maps)
    total, weight = (transforms.synthesis(alm.scaled(s, gain), grid, threads=threads) for s in sums)
    return np.exp(total[0] / np.maximum(weight[0], 0.05) + mean, dtype=float)


def _unproved(measured: Measured, possible: Array | None = None) -> Finding:
    """A token of noise. `possible` are quantiles of the mean power that the true one has."""
    spectrum = alm.spectrum(measured.values).mean(axis=0)
    token = TOKEN * float(spectrum[len(spectrum) * 2 // 3 :].mean()) * (len(spectrum) > 1)
    shape = measured.shape
    excess = None if possible is None or not token else (possible * shape.mean() / token).tolist()
    standing = Standing("no floor", math.inf, excess=excess)
    return Finding(np.full(len(spectrum), token), shape / shape.mean(), standing)


def _share_in_both(measured: Measured, colour: Array, level: Array) -> float:
    """How much of this noise the fainter of E and B has room for: noise gives both one power."""
    data, values = measured.data, measured.values
    trusted = min(data.trusted_degrees(2.4), len(colour))
    modes = alm.multiplicity(len(colour))[fine := np.s_[int(0.7 * trusted) : trusted]]
    areas = data.data.grid.areas / (4 * np.pi) if isinstance(data.data, Map) else np.ones(1)
    seen = data.seen[measured.group.start] if data.is_map else True
    noise = colour[fine] @ modes * np.sum(level * areas * seen)
    chance = SIGNIFICANT * math.sqrt(2 / max(modes.sum(), 1))
    return min(
        1.0, (1 + chance) * float(ratio(np.min(alm.spectrum(values)[:, fine] @ modes), noise))
    )
