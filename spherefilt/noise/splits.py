"""Noise that is measured, by the differences between splits of one sky.

The model is an even field of any spectrum, times a level that may vary over the sphere. The
differences stay with it as its `draws`, and hold what it misses, such as the direction of stripes.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from spherefilt.covariance.fitting import fit_spectrum
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.samples import Samples
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm, conversion, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise import sample_maps
from spherefilt.noise.anisotropic import AnisotropicNoise
from spherefilt.noise.coloured import ColouredNoise
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.model import Noise
from spherefilt.noise.sampled import SampledNoise

_SEED = 0x4D19_A6E3_7B02_C85F
_WHITE = 0.05  # how far an octave's power may be from white noise's, beyond chance
_CHANCE = 4.0  # standard deviations
_OVERWHELMING = 10.0  # times the noise: more energy than two unrelated skies share by chance
_CLIFF = 100.0  # a fall in power from one degree to all later ones
_WARY = 3.0  # a degree may scatter with this many times the usual variance, and still be chance
_FEWEST_DEGREES = 16  # that can show how a spectrum scatters
_MEDIAN_SQUARE = 0.455  # of a Gaussian of unit variance
_MOSTLY_WHITE = 0.3  # of the energy: with less in independent pixels, weighing those gains little


@dataclass(frozen=True, eq=False)
class SplitNoise(ColouredNoise[Isotropic]):
    """Noise that is correlated between the pixels of a map."""

    level: Map = field(kw_only=True)  # each pixel's variance, over the mean of the seen ones
    beyond: Array = field(kw_only=True)  # the energy beyond the band limit, over that within it
    rough: Array = field(kw_only=True)  # (components, 1)

    @property
    def roughness(self) -> Array:
        return self.rough

    @property
    def variance_map(self) -> Map | None:
        white, rest = self.split(self.level.grid)
        weighs = (rest.sum(axis=1) < (1 - _MOSTLY_WHITE) * self.spectrum().sum(axis=1)).all()
        varies = np.ptp(self.level.values, axis=1).any()
        return replace(self.level, values=white.variance) if weighs and varies else None

    def split(self, grid: Grid) -> tuple[PixelVariances, Array]:
        white, rest = super().split(grid)
        return replace(white, variance=white.variance * self.level.values), rest

    def variance_beyond(self, grid: Grid) -> Array:
        return self.beyond * self._within()

    def pixel_variance(self, grid: Grid) -> Array:
        return (1 + self.beyond) * self._within()

    def scatter(self, i: int, rows: list[Array], grid: Grid, threads: int) -> Array:
        size, rms = self.covariance.bandlimit, np.sqrt(self.level.values[i])
        power = self.spectrum()[slice(-2, None) if self.level.kind.spins[i] else [i]].mean(axis=0)
        sums = (transforms.adjoint((row * rms)[None], grid, size, threads=threads) for row in rows)
        parts = [alm.scaled(each, np.sqrt(power)) for each in sums]
        return np.array([[alm.dot(a, b) for a in parts] for b in parts])

    def probes(self, rng: np.random.Generator, count: int, threads: int) -> Array:
        assert self.draws is not None
        maps = (replace(self.level, values=draw) for draw in self.draws[:count])
        return np.stack([_quadrature(each, self.covariance.bandlimit, threads) for each in maps])

    def _within(self) -> Array:
        energies = self.energies(None)[:, None]
        if 2 in self.level.kind.spins:
            energies[-2:] = energies[-2:].mean()
        return self.level.values * energies / (4 * np.pi)


def of_coefficients(draws: Array, variance: Array, kind: Kind, bandlimit: int) -> Noise:
    """From draws (count, components, ·), whose stated `variance` holds but for a factor."""
    draws, variance = alm.resized(np.nan_to_num(draws), bandlimit), alm.resized(variance, bandlimit)
    if not np.ptp(variance, axis=1).any():
        return SampledNoise(Samples(draws.astype(complex), kind), is_measured=True)
    factor = Samples(draws * ratio(1.0, np.sqrt(variance)), kind).spectrum()
    return AnisotropicNoise(Diagonal(variance * alm.spread(factor), kind), is_measured=True)


def of_pixels(draws: Array, stated: Map, bandlimit: int, threads: int) -> Noise:
    """From draws (count, components, pixels), which are NaN where they cannot be taken.

    `stated` is their variance but for a factor, and zero where the sky is unseen.
    """
    grid, kind, seen = stated.grid, stated.kind, stated.values > 0
    level = _normalised(stated.values, seen, grid)
    even = draws / np.sqrt(level)
    spectrum = _spectrum(even, stated, threads)
    local = sample_maps.local_variance(even, grid, threads, _pixels_to_a_mode(spectrum, grid))
    if sample_maps.varies(local * seen):
        level = _normalised(level * local, seen & (local > 0), grid)
        even = draws / np.sqrt(level)
        spectrum = _spectrum(even, stated, threads)
    known, rng = np.isfinite(even), np.random.default_rng(_SEED)
    mean_square = np.nanmean(np.square(even), axis=(0, 2))[:, None]

    def completed(others: Array) -> Array:
        """Where only one split has a value, a draw of the model stands in."""
        return np.where(known, draws, others * np.sqrt(level) * seen)

    if _is_white(even, grid, threads):
        variance = mean_square * (level if np.ptp(level, axis=1).any() else 1)
        white = PixelVariances(variance, grid, bandlimit, kind, None, threads)
        draws = completed(rng.standard_normal(draws.shape) * np.sqrt(mean_square))
        return PixelNoise(white, is_measured=True, draws=draws)
    modes = len(draws) * alm.multiplicity(grid.bandlimit) * known.mean() * (spectrum > 0)
    modes[:, 0] = 0  # an offset between the splits says nothing of the other degrees
    power, rough = map(np.stack, zip(*map(_smoothed, spectrum, modes), strict=True))
    model = Isotropic(power * kind.support(grid.bandlimit), kind)
    others = np.zeros(draws.shape)
    if (seen & ~known).any():
        others[:] = [conversion.to_map(model.draw(rng), grid, threads=threads).values for _ in even]
    first = replace(stated, values=np.where(known[0], even[0], others[0]) * seen)
    left = SeenField(first, bandlimit, threads).remainder
    assert left is not None
    outside, whole = (np.square(each.values) @ grid.areas for each in (left, first))
    return SplitNoise(
        Isotropic(model.power[:, :bandlimit], kind),
        is_measured=True,
        draws=completed(others),
        rough=rough[:, None] * len(draws),
        level=replace(stated, values=level),
        beyond=ratio(outside, whole - outside)[:, None],
    )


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


def _normalised(level: Array, seen: Array, grid: Grid) -> Array:
    """With a mean of 1 on the seen sky, and 1 elsewhere or if it is even."""
    mean = np.average(level, axis=1, weights=seen * grid.areas, keepdims=True)
    level = np.where(seen, ratio(level, mean), 1)
    return np.ones_like(level) if np.allclose(level, 1) else level


def _quadrature(pixels: Map, bandlimit: int, threads: int) -> Array:
    """The coefficients. A fit to HEALPix would inflate those of the finest degrees."""
    if not pixels.grid.has_equal_pixels:
        return conversion.to_harmonics(pixels, bandlimit, threads=threads).values
    weighted = pixels.values * pixels.grid.areas
    return conversion.adjoint(weighted, pixels.grid, pixels.kind, bandlimit, threads=threads)


def _centred(draw: Array) -> Array:
    return np.nan_to_num(draw - np.nanmean(draw, axis=-1, keepdims=True)).astype(float)


def _spectrum(draws: Array, like: Map, threads: int) -> Array:
    """The mean power of the draws, where they are known."""
    maps = (replace(like, values=_centred(draw)) for draw in draws)
    power = sum(alm.spectrum(_quadrature(each, like.bandlimit, threads)) for each in maps)
    share = np.isfinite(draws).sum(axis=0) @ like.grid.areas / (4 * np.pi)
    return ratio(power, share[:, None]) * like.kind.support(like.bandlimit)


def _smoothed(power: Array, modes: Array) -> tuple[Array, float]:
    """A spectrum without its chance scatter, and how far that exceeds what the modes give.

    Stripes fill few of a degree's orders, so their power scatters widely. To follow that would fit
    this draw and not the noise. Scans on great circles also tell even degrees from odd ones.
    """
    later = np.maximum.accumulate(power[::-1])[::-1]
    cliffs = np.flatnonzero(np.minimum(power[1:-2], power[2:-1]) > _CLIFF * later[3:]) + 3
    if len(cliffs):  # no smooth curve follows the end of a band limit
        smooth, rough = _smoothed(power[: cliffs[0]], modes[: cliffs[0]])
        return np.append(smooth, power[cliffs[0] :]), rough
    pairs = (modes[2:] > 0) & (modes[:-2] > 0)
    if pairs.sum() < _FEWEST_DEGREES:
        return fit_spectrum(power, modes), 0.0
    logs, chance = np.log(np.maximum(power, 1e-30 * power.max())), ratio(2.0, modes)
    bends = (logs[4:] - 2 * logs[2:-2] + logs[:-4]) / math.sqrt(6)
    fine = slice(len(bends) // 4, None)
    rough = max(float(np.mean(np.square(bends[fine]) - chance[2:-2][fine])), 0)
    rough = min(rough, 2 * float(np.median(np.square(bends[fine]))) / _MEDIAN_SQUARE)
    modes = ratio(2.0 * (modes > 0), chance + rough)
    odd = np.arange(len(power)) % 2 == 1
    steps = (logs[1:-1] - (logs[2:] + logs[:-2]) / 2) * np.where(odd[1:-1], 1, -1)
    weights = modes[1:-1] * pairs
    modes /= _WARY
    if abs(steps @ weights) < _CHANCE * math.sqrt(8 * weights.sum()):
        return fit_spectrum(power, modes), rough
    return np.where(odd, *(fit_spectrum(power, modes * each) for each in (odd, ~odd))), rough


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
        if np.any(np.abs(octaves @ power / modes - 1) > _WHITE + _CHANCE * chance):
            return False
    return True
