"""White noise from the data alone: in the pixels, or if those are band-limited in the coefficients.

`level` says how much there is, and this module where: alike everywhere, in a given pattern, or at a
level that varies slowly over the sphere.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from spherefilt.covariance.fitting import cutoff
from spherefilt.covariance.pixelwise import PixelVariances, share_outside
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.pixelwise import sample
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.independent import PixelNoise, even_or_not
from spherefilt.noise.inference import bands as band_powers
from spherefilt.noise.inference.bands import Bands, Powers
from spherefilt.noise.inference.level import SIGNIFICANT, Level, least_falls, level_of, lower_bound
from spherefilt.noise.inference.pixel_tests import core_variance, curvatures, find_spikes
from spherefilt.noise.model import Noise, Standing

log = logging.getLogger(__name__)
Seen = TypeVar("Seen", bound=SeenField)

WILD = 10.0  # the height, in noise rms, of a spike that would spoil a spectrum
GAUSSIAN_CORE = 0.85  # of the variance: noise with a narrower core than this is not Gaussian
_TOKEN = 0.01  # of the finest power: unproved noise, for the methods that cannot do without any
_EMPTY = 0.05  # of the finest power: with less beyond the band limit, pixels hold no white noise
_ALIASED = 0.3  # of the finest power: what a fit may spread from loud places to quiet ones
_RINGING = 0.15  # of the loud places' excess: what a band limit typically spreads to the quiet
_UNEVEN = 0.25  # the scatter of the log power over the sphere that is worth following
_REPEATED = 2.0  # standard deviations
_WIDER = 4.0  # times a cell: over this width, chance adds less to the loudest than _UNEVEN does
_WIDE_DEGREE = 24.0  # a wider kernel than this degree's would blur a survey's pattern
_ABRUPT = 1.3  # white noise that ends at 3·nside falls by 1.6 from 2·nside to the remainder
_FLAT = 1.2  # a spectrum that falls by more in its last quarter octave has no floor to end
_UNCHECKED = 3.5  # times the level: places as loud as this may hide more noise of their own
_VARYING = 0.1  # of the variance: the doubt that a level which varies over the sphere adds
_POLAR = 0.2  # sin θ: nearer the poles than this, a grid's pixels are far closer than its rings

_searched = WeakKeyDictionary[Map, tuple[float, bool]]()


class Finding(NamedTuple):
    """The noise of components that share one level."""

    power: Array  # at each pixel, or one number
    standing: Standing


def estimated_noise(data: SeenField, pattern: PixelNoise | None, lowest: int) -> Noise:
    """An estimate from all the degrees that the data hold, from `lowest` up.

    `pattern` is the noise but for its level, if that is known.
    """
    kind, wide = data.kind, to_its_end(without_spikes(data, WILD, None, pattern).widest())
    size = band_end(wide)
    in_pixels = isinstance(data.data, Map) and (size is None or pattern is not None)
    values = alm.resized(wide.alm, size or wide.bandlimit)
    findings = []
    for group in level_groups(kind):
        shape = np.ones(1)
        if isinstance(data.data, Map) and in_pixels:
            variance = pattern.covariance.variance[group].mean(axis=0) if pattern else 1
            shape = variance * data.data.grid.brief_areas
        bands = band_powers.measure(
            wide, values, group, shape, all_pixels=size is None, lowest=lowest
        )
        found = _finding(wide, values, group, bands, shape, in_pixels)
        findings += [found] * (group.stop - group.start)
    power = np.stack(np.broadcast_arrays(*(each.power for each in findings)))
    standings = tuple(each.standing for each in findings)
    if isinstance(data.data, Map) and in_pixels:
        grid = data.data.grid
        variance = even_or_not(power / grid.brief_areas)
        return PixelNoise(
            PixelVariances(variance, grid, data.bandlimit, kind, None, data.threads), standings
        )
    held = kind.support(data.bandlimit) * (np.arange(data.bandlimit) < alm.bandlimit_of(values))
    return CorrelatedNoise(Isotropic(power * held, kind), standings)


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


def _finding(
    data: SeenField, values: Array, group: slice, bands: Bands | None, shape: Array, in_pixels: bool
) -> Finding:
    level = level_of(bands) if bands else None
    if bands is None or level is None or not level.least:
        return _unproved(values[group], shape)
    if not in_pixels and level.likeliest < _ALIASED * level.finest:
        return _unproved(values[group], shape)
    power, doubt, gaussian = level.safe * shape, level.doubt / level.safe, True
    if data.kind.spins[group.start]:
        power = power * _share_in_both(values[group], data.trusted_degrees(2.4))
    if not in_pixels:
        power = power * (1 - _RINGING * min(max(level.finest / level.safe - 1, 0), 1))
        doubt = math.inf if _flat_excess(bands, level) else doubt
        return Finding(power, Standing("estimated", doubt))
    assert isinstance(data.data, Map)
    grid = data.data.grid
    if _flat_excess(bands, level):
        varying = _varying_level(bands, grid, data.threads)
        if varying is None:
            doubt = math.inf
        else:
            power, doubt = np.multiply(varying, shape, out=varying), doubt + _VARYING
    elif _loud_power(bands) > _UNCHECKED * level.likeliest:
        doubt = math.inf
    sines = np.sin(grid.rings.theta)
    crowded = (sines > 1e-9) & (sines < _POLAR) & (not grid.has_equal_pixels)
    variance = power / grid.brief_areas
    if crowded.any() and core_share(data, group, variance, grid.per_pixel(crowded)) < 0.5:
        # Fine signal that the grid has aliased looks white, except where the pixels crowd.
        return _unproved(values[group], shape)
    if (core := core_share(data, group, variance)) < GAUSSIAN_CORE:
        if core < _TOKEN:
            return _unproved(values[group], shape)
        power, doubt, gaussian = power * min(1, 2 * core), math.inf, False
    return Finding(power, Standing("estimated", doubt, gaussian))


def _unproved(values: Array, shape: Array) -> Finding:
    spectrum = alm.spectrum(values).mean(axis=0)
    finest = float(spectrum[len(spectrum) * 2 // 3 :].mean()) * (len(spectrum) > 1)
    return Finding(_TOKEN * finest * shape / shape.mean(), Standing("no floor", math.inf))


def _share_in_both(values: Array, trusted: int) -> float:
    """Noise gives E and B the same power, so it is at most that of the fainter."""
    fine = np.s_[int(0.7 * trusted) : trusted]
    modes = alm.multiplicity(alm.bandlimit_of(values))[fine]
    power = alm.spectrum(values)[:, fine] @ modes
    chance = SIGNIFICANT * math.sqrt(2 / max(modes.sum(), 1))
    return min(1.0, (1 + chance) * float(ratio(power.min(), power.mean())))


def _smoothed_log(bands: Bands, grid: Grid, threads: int, *, wide: bool = False) -> Array:
    """The log power of the two finest bands, averaged over a few cells, at each pixel of `grid`.

    With `wide` a large map is averaged over more, so that chance hardly decides which are loud.
    """
    power = np.average(bands.power[:2], axis=0, weights=bands.modes[:2])
    mean = math.log(np.average(power, weights=bands.share))
    logs = np.log(np.maximum(power, 1e-6 * math.exp(mean))) - mean
    scale = math.sqrt(bands.cells.size / 12)
    if wide:
        scale = min(scale, max(scale / _WIDER, _WIDE_DEGREE))
    gain = np.exp(-((np.arange(round(3 * scale)) / scale) ** 2) / 2)
    maps = np.stack([logs * bands.share, bands.share], dtype=np.float32)  # enough for a logarithm
    sums = (transforms.adjoint(m[None], bands.cells, len(gain), threads=threads) for m in maps)
    total, weight = (transforms.synthesis(alm.scaled(s, gain), grid, threads=threads) for s in sums)
    return np.add(total[0] / np.maximum(weight[0], 0.05), mean, dtype=float)


def _flat_excess(bands: Bands, level: Level) -> bool:
    """Whether the loudest places hold more that is white: uneven noise, or point sources."""
    if not _loudness_repeats(bands):
        return False
    logs = _smoothed_log(bands, bands.cells, 1, wide=True)
    # Cells that bright features fill say nothing of the noise beneath.
    is_large = bands.cells.size > 12 * _WIDE_DEGREE**2
    fine = np.exp(logs) if is_large else bands.power[:2].mean(axis=0)
    steepness = ratio(bands.power[2:4].mean(axis=0), fine)
    plain = replace(bands, share=bands.share * bands.lowest(steepness, 2 / 3))
    loud = plain.over(plain.lowest(-logs, 1 / 3))
    least = lower_bound(Powers(loud.mean[:2], loud.error[:2]), least_falls(bands))
    # Choosing the loudest places raises their mean, by up to twice its error.
    return bool(least - 2 * loud.error[0] > (1 + _UNEVEN / 2) * level.likeliest)


def _loudness_repeats(bands: Bands) -> bool:
    """Whether the places that are loud in the second band are so in the finest, beyond chance."""
    second = replace(bands, power=bands.power[1:2], modes=bands.modes[1:2])
    chosen = bands.lowest(-_smoothed_log(second, bands.cells, 1, wide=True), 1 / 3)
    if not bands.share[~chosen].any():
        return False
    loud, rest = bands.over(chosen), bands.over(~chosen)
    return bool(loud.mean[0] - rest.mean[0] > _REPEATED * math.hypot(loud.error[0], rest.error[0]))


def _loud_power(bands: Bands) -> float:
    """The typical power of the finest band in the loudest third of the seen sky."""
    return float(np.quantile(bands.power[0], 5 / 6, weights=bands.share, method="inverted_cdf"))


def _varying_level(bands: Bands, grid: Grid, threads: int) -> Array | None:
    """The noise's power at each pixel, if the finest band is even once that is divided out."""
    local = np.exp(_smoothed_log(bands, bands.cells, threads))
    evened = replace(bands, power=bands.power / local)
    finest = evened.over(bands.share > 0)
    chance = finest.mean[0] * math.sqrt(2 / (bands.modes[0] * bands.share.sum()))
    # The loudest places are those where the signal matters least.
    level = level_of(replace(evened, share=bands.share * bands.lowest(-local, 1 / 2)))
    if finest.error[0] > 1.5 * chance or not level.least:
        return None
    logs = _smoothed_log(bands, grid, threads)
    logs += math.log(level.safe)
    return np.exp(logs, out=logs)
