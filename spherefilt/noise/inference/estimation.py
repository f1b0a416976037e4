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
)
from spherefilt.noise.inference.posterior import Posterior, posterior_of
from spherefilt.noise.model import Noise, Standing
from spherefilt.noise.thresholds import SIGNIFICANT

Seen = TypeVar("Seen", bound=SeenField)

WILD = 10.0  # the height, in noise rms, of a spike that would spoil a spectrum
GAUSSIAN_CORE = 0.85  # of the variance: noise with a narrower core than this is not Gaussian
_PROVED = 0.08  # of a band's power: a CMB that is aliased to nearly white gets up to 0.05
_FAINTEST = 1e-9  # of the noise's highest power: a band gets at least this, to have a logarithm
_LIKELY = 0.25  # of a band's power: as much noise must be likely, for other signs to prove it
_BROAD = 5.0  # the degree of the patterns that a scan leaves in the noise's level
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
    """The noise's spectrum (components, L) as it may well be, whether that is proved or not."""
    power = np.zeros((data.kind.components, data.bandlimit))
    for own, group, _, shape, _, bands in measured(data, None, lowest):
        if bands and (evidence := evidence_of(bands, own.beam_width)):
            likely = np.maximum.accumulate(posterior_of(evidence).bands.likely)
            colour = colours.by_degree(likely + _FAINTEST * evidence.typical[1], bands)
            power[group, : len(colour)] = colour[: data.bandlimit] * shape.mean()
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


def _finding(measured: Measured, *, is_levelled: bool = False) -> Finding:
    data, group, _, shape, in_pixels, bands = measured
    if not bands or not (evidence := evidence_of(bands, data.beam_width)):
        return _unproved(measured)
    posterior = posterior_of(evidence)
    if in_pixels and posterior.is_white and not (posterior.is_even or is_levelled):
        found = _finding(_levelled(measured, posterior, evidence), is_levelled=True)
        first = posterior.bands  # levelling takes the pattern as known, which it is not
        doubt = math.hypot(found.standing.doubt, float(ratio(first.doubt[1], first.likely[1])))
        return found._replace(standing=found.standing._replace(doubt=doubt))
    if not _is_proved(measured, posterior, evidence):
        return _unproved(measured)
    powers, doubt = _by_band(posterior, evidence, bands, data)
    level = shape
    if not posterior.is_even and isinstance(data.data, Map):
        local = posterior.regions
        level = level * _spread(local.safe, evidence, data.data.grid, data.threads)
        powers = powers / powers[1]
        doubt = max(doubt, float(local.doubt @ evidence.share / (local.safe @ evidence.share)))
    colour = colours.by_degree(powers, bands)
    if data.kind.spins[group.start]:
        level = level * _share_in_both(measured, colour, level)
    standing = Standing("estimated", doubt, colour=colours.name(powers, data))
    if isinstance(data.data, Map) and in_pixels and standing.colour == "white":
        core = core_share(data, group, powers[0] * level / data.data.grid.brief_areas)
        if core < TOKEN:
            return _unproved(measured)
        if core * (1 + 2 * doubt) < GAUSSIAN_CORE:
            level, standing = level * min(1, 2 * core), Standing("estimated", math.inf, False)
    return Finding(colour, level, standing)


def _levelled(measured: Measured, posterior: Posterior, evidence: Evidence) -> Measured:
    """The same in units of the noise's broad pattern, which might pass for a patchy sky."""
    data, bands = measured.data, measured.bands
    assert bands and isinstance(data.data, Map)
    in_cells, in_pixels = (
        _spread(posterior.regions.median, evidence, grid, data.threads, _BROAD)
        for grid in (bands.cells, data.data.grid)
    )
    bands = replace(bands, power=bands.power / in_cells)
    return measured._replace(shape=measured.shape * in_pixels, bands=bands)


def _is_proved(measured: Measured, posterior: Posterior, evidence: Evidence) -> bool:
    """White noise shows best in the finest bands. And no sky has many spikes of both signs."""
    least, low = (each / evidence.typical for each in posterior.bands[:2])
    if least[: 2 if posterior.is_white else None].max() > _PROVED:
        return True
    if posterior.is_white and low[:7].min() > _LIKELY:  # three octaves that are mostly flat
        return True
    data, variance = measured.data, np.atleast_2d(measured.shape)
    if not (measured.in_pixels and isinstance(data.data, Map) and not measured.group.start):
        return False
    return low[1] > _LIKELY and has_heavy_tails(
        data.data, data.mask, variance / data.data.grid.brief_areas, data.threads
    )


def _by_band(
    posterior: Posterior, evidence: Evidence, bands: Bands, data: SeenField
) -> tuple[Array, float]:
    """The noise's power in each band, and the share of its variance that is in doubt."""
    found = posterior.bands
    if posterior.is_white:  # the band with least signal tells most
        best = np.argmax(found.safe / evidence.typical * (np.arange(len(found.safe)) < 2))
        if found.safe[best]:
            return np.full(len(found.safe), found.safe[best]), found.doubt[best] / found.safe[best]
    # No instrument's noise fades toward the coarse scales, where the sky hides it.
    powers = np.maximum.accumulate(np.maximum(found.safe, TOKEN * found.median))
    powers = np.maximum(powers, _FAINTEST * powers[-1])
    if data.stated_beam:
        powers = colours.along_beam(powers, found.high, bands, data)
    doubts = np.hypot((found.high - found.low) / 2, found.median - powers)
    return powers, float(doubts[1:] @ bands.modes[1:] / (powers[1:] @ bands.modes[1:]))


def _spread(
    power: Array, evidence: Evidence, grid: Grid, threads: int, degree: float = math.inf
) -> Array:
    """The regions' powers at each pixel, smoothed over a region or two, or down to this degree."""
    regions, share = evidence.regions, evidence.share
    logs = np.log(np.maximum(power, TOKEN * power @ share / share.sum()))
    mean, scale = np.average(logs, weights=share), min(math.sqrt(regions.size / 4), degree)
    gain = np.exp(-((np.arange(round(3.5 * scale)) / scale) ** 2) / 2)
    maps = np.stack([(logs - mean) * share, share], dtype=np.float32)  # enough for a logarithm
    sums = (transforms.adjoint(m[None], regions, len(gain), threads=threads) for m in maps)
    total, weight = (transforms.synthesis(alm.scaled(s, gain), grid, threads=threads) for s in sums)
    return np.exp(total[0] / np.maximum(weight[0], 0.05) + mean, dtype=float)


def _unproved(measured: Measured) -> Finding:
    spectrum = alm.spectrum(measured.values).mean(axis=0)
    finest = float(spectrum[len(spectrum) * 2 // 3 :].mean()) * (len(spectrum) > 1)
    colour, shape = np.full(len(spectrum), TOKEN * finest), measured.shape
    return Finding(colour, shape / shape.mean(), Standing("no floor", math.inf))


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
