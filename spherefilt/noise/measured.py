"""Noise that is measured from draws of it: the differences between splits, or simulations.

The model is an even field of any spectrum, times a level that may vary over the sphere. The draws
stay with it, and hold what it misses, such as the direction of stripes on the sphere.
"""

import math
from dataclasses import replace

import numpy as np

from spherefilt.covariance.directional import fit_modes
from spherefilt.covariance.fitting import fit_spectrum
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.samples import Samples
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm, conversion, flat, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.independent import PixelNoise, even_or_not
from spherefilt.noise.model import Noise
from spherefilt.noise.thresholds import MEDIAN_SQUARE, SURE

_SEED = 0x4D19_A6E3_7B02_C85F
_WHITE = 0.05  # how far an octave's power may be from white noise's, beyond chance
_OVERWHELMING = 10.0  # times the noise: more energy than two unrelated skies share by chance
_CLIFF = 100.0  # a fall in power from one degree to all later ones
_WARY = 3.0  # a degree may scatter with this many times the usual variance, and still be chance
_FEWEST_DEGREES = 16  # that can show how a spectrum scatters
_POOLED = 300  # values behind each local variance, which fix it to 8%
_UNEVEN = 0.2  # the scatter of the log variance over the sphere, above which it is not chance


def of_coefficients(draws: Array, variance: Array, kind: Kind, bandlimit: int) -> Noise:
    """From draws (count, components, ·), whose stated `variance` holds but for a factor."""
    draws, variance = alm.resized(np.nan_to_num(draws), bandlimit), alm.resized(variance, bandlimit)
    if not np.ptp(variance, axis=1).any():
        return CorrelatedNoise(Samples(draws.astype(complex), kind), is_measured=True)
    factor = Samples(draws * ratio(1.0, np.sqrt(variance)), kind).spectrum()
    return CorrelatedNoise(Diagonal(variance * alm.spread(factor), kind), is_measured=True)


def of_pixels(draws: Array, stated: Map, bandlimit: int, threads: int) -> Noise:
    """From draws (count, components, pixels), which are NaN where they cannot be taken.

    `stated` is their variance but for a factor, and zero where the sky is unseen.
    """
    grid, kind, seen = stated.grid, stated.kind, stated.values > 0
    level, spectrum = _level_and_spectrum(draws, stated, threads)
    even, known, rng = draws / np.sqrt(level), np.isfinite(draws), np.random.default_rng(_SEED)
    if _is_white(even, grid, threads):
        scale = np.nansum(np.square(draws), axis=(0, 2)) / np.sum(level * known, axis=(0, 2))
        variance = even_or_not(scale[:, None] * level)
        white = PixelVariances(variance, grid, bandlimit, kind, None, threads)
        # Where only one split has a value, a draw of the model stands in.
        others = rng.standard_normal(draws.shape) * np.sqrt(variance) * seen
        return PixelNoise(white, is_measured=True, draws=np.where(known, draws, others))
    modes = len(draws) * alm.multiplicity(grid.bandlimit) * known.mean() * (spectrum > 0)
    modes[:, 0] = 0  # an offset between the splits says nothing of the other degrees
    power = np.stack(list(map(_smoothed, spectrum, modes)))
    model = Isotropic(power := power * kind.support(grid.bandlimit), kind)
    others = np.zeros(draws.shape)
    if (seen & ~known).any():
        others[:] = [conversion.to_map(model.draw(rng), grid, threads=threads).values for _ in even]
    first = replace(stated, values=np.where(known[0], even[0], others[0]) * seen)
    left = SeenField(first, bandlimit, threads).remainder
    assert left is not None
    outside, whole = (np.square(each.values) @ grid.areas for each in (left, first))
    noise = CorrelatedNoise(
        _by_mode(even, stated, bandlimit, threads) or Isotropic(power[:, :bandlimit], kind),
        is_measured=True,
        draws=np.where(known, draws, others * np.sqrt(level) * seen),
        level=replace(stated, values=level),
    )
    return replace(noise, beyond=ratio(outside, whole - outside)[:, None])


def shared_sky(mean: Map | Harmonics, draw: Array, threads: int) -> float:
    """By how many standard deviations the mean has more power than its noise, at best."""
    size, share = mean.bandlimit, float(np.isfinite(draw).mean())
    both = np.stack([np.where(np.isfinite(draw), mean.values, np.nan), draw])
    if isinstance(mean, Map):
        total, noise = (_spectrum(each[None], mean, threads) for each in both)
    else:
        total, noise = map(alm.spectrum, np.nan_to_num(both))
    if np.any((total - _OVERWHELMING * noise) @ alm.multiplicity(size) > 0):
        return math.inf  # however few modes it has
    octaves = _octaves(size) * share
    correlation = ratio(total - noise, total + noise)
    return float(np.max(correlation @ octaves.T / np.sqrt(octaves.sum(axis=1)), initial=0))


def _level_and_spectrum(draws: Array, stated: Map, threads: int) -> tuple[Array, Array]:
    """The relative variance of each pixel, and the spectrum once that is divided out."""
    grid, seen = stated.grid, stated.values > 0
    level = _normalised(stated.values, seen, grid)
    spectrum = _spectrum(even := draws / np.sqrt(level), stated, threads)
    local = _local_variance(even, grid, _pixels_to_a_mode(spectrum, grid), threads)
    if not any(np.log(row[row > 0]).std() > _UNEVEN for row in local * seen if row.any()):
        return level, spectrum
    level = _normalised(level * local, seen & (local > 0), grid)
    return level, _spectrum(draws / np.sqrt(level), stated, threads)


def _local_variance(draws: Array, grid: Grid, alike: float, threads: int) -> Array:
    """The mean square around each pixel, NaN aside, if so many pixels have noise `alike`."""
    width = min(0.5, math.sqrt(_POOLED * alike / len(draws) / grid.size))
    cells = grid.coarsened(min(grid.bandlimit, math.ceil(12 / width)))
    cell = cells.holders(grid)
    sums = np.nansum(np.square(draws, dtype=float), axis=0), np.isfinite(draws).sum(axis=0)
    binned = np.stack([np.bincount(cell, row, cells.size) for row in np.concatenate(sums)])
    squares, counts = np.split(blurred(binned, cells, width, threads=threads)[:, cell], 2)
    return np.maximum(ratio(squares, counts * (counts > 1e-6)), 0)


def _by_mode(draws: Array, like: Map, bandlimit: int, threads: int) -> Diagonal | None:
    """A variance for each mode of a patch, if the noise has a direction in every component."""
    if not isinstance(grid := like.grid, FlatGrid):
        return None
    variances = []
    for rows in draws.swapaxes(0, 1):
        count = np.isfinite(rows).sum() / grid.size
        squares = np.sum(flat.cosines(_centred(rows), grid, threads) ** 2, axis=0) / count
        if (power := fit_modes(squares, count, grid)) is None:
            return None
        variances.append(grid.by_coefficient(power, bandlimit))
    return Diagonal(np.array(variances), like.kind)


def _normalised(level: Array, seen: Array, grid: Grid) -> Array:
    """With a mean of 1 on the seen sky, and 1 elsewhere or if it is even."""
    mean = np.average(level, axis=1, weights=seen * grid.areas, keepdims=True)
    level = np.where(seen, ratio(level, mean), 1)
    return np.ones_like(level) if np.allclose(level, 1) else level


def _centred(draw: Array) -> Array:
    return np.nan_to_num(draw - np.nanmean(draw, axis=-1, keepdims=True)).astype(float)


def _spectrum(draws: Array, like: Map, threads: int) -> Array:
    """The mean power of the draws, where they are known."""
    maps = (replace(like, values=_centred(draw)) for draw in draws)
    power = sum(alm.spectrum(conversion.quadrature(each, like.bandlimit, threads)) for each in maps)
    share = np.isfinite(draws).sum(axis=0) @ like.grid.areas / (4 * np.pi)
    return ratio(power, share[:, None]) * like.kind.support(like.bandlimit)


def _smoothed(power: Array, modes: Array) -> Array:
    """A spectrum without its chance scatter.

    Stripes fill few of a degree's orders, so their power scatters widely. To follow that would fit
    this draw and not the noise. Scans on great circles also tell even degrees from odd ones.
    """
    later = np.maximum.accumulate(power[::-1])[::-1]
    cliffs = np.flatnonzero(np.minimum(power[1:-2], power[2:-1]) > _CLIFF * later[3:]) + 3
    if len(cliffs):  # no smooth curve follows the end of a band limit
        end = cliffs[0]
        return np.append(_smoothed(power[:end], modes[:end]), power[end:])
    pairs = (modes[2:] > 0) & (modes[:-2] > 0)
    if pairs.sum() < _FEWEST_DEGREES:
        return fit_spectrum(power, modes)
    logs, chance = np.log(np.maximum(power, 1e-30 * power.max())), ratio(2.0, modes)
    bends = (logs[4:] - 2 * logs[2:-2] + logs[:-4]) / math.sqrt(6)
    fine = slice(len(bends) // 4, None)
    rough = max(float(np.mean(np.square(bends[fine]) - chance[2:-2][fine])), 0)
    rough = min(rough, 2 * float(np.median(np.square(bends[fine]))) / MEDIAN_SQUARE)
    modes = ratio(2.0 * (modes > 0), chance + rough)
    odd = np.arange(len(power)) % 2 == 1
    steps = (logs[1:-1] - (logs[2:] + logs[:-2]) / 2) * np.where(odd[1:-1], 1, -1)
    weights = modes[1:-1] * pairs
    modes /= _WARY
    if abs(steps @ weights) < SURE * math.sqrt(8 * weights.sum()):
        return fit_spectrum(power, modes)
    return np.where(odd, *(fit_spectrum(power, modes * each) for each in (odd, ~odd)))


def _pixels_to_a_mode(spectrum: Array, grid: Grid) -> float:
    """How many pixels of correlated noise tell as much of its variance as an independent one."""
    modes = alm.multiplicity(grid.bandlimit)
    return max(
        1.0, float(np.max(ratio(spectrum**2 @ modes, (spectrum @ modes) ** 2)) * modes.sum())
    )


def _octaves(bandlimit: int) -> Array:
    """The modes of each degree but the first, in each octave from the finest: (octaves, L)."""
    degrees = np.arange(bandlimit)
    octave = np.floor(np.log2(bandlimit / np.maximum(degrees + 0.5, min(4, bandlimit))))
    return (octave == np.unique(octave)[:, None]) * alm.multiplicity(bandlimit) * (degrees > 0)


def _is_white(draws: Array, grid: Grid, threads: int) -> bool:
    """Whether each component has the power of independent pixels in every octave."""
    octaves = _octaves(grid.bandlimit)
    for rows in draws.swapaxes(0, 1):
        centred = _centred(rows)
        sums = (
            transforms.adjoint(row[None], grid, grid.bandlimit, threads=threads) for row in centred
        )
        power = sum(alm.spectrum(each)[0] for each in sums) * 4 * math.pi / np.sum(centred**2)
        modes = octaves.sum(axis=1)
        chance = np.sqrt(2 / (modes * np.isfinite(rows).mean(axis=1).sum()))
        if np.any(np.abs(octaves @ power / modes - 1) > _WHITE + SURE * chance):
            return False
    return True
