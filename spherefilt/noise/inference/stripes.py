"""Stripes in one cutout, in any direction, told apart from its sky.

Parallel stripes fill a ridge among the cosine modes: a line through the origin. So does an edge, a
filament or a diffraction spike. But those lie in a few places and fade toward fine scales, whereas
stripes cover the image evenly and keep their power. The power of one set is modelled as

    R = profile(d)·k^(−slope),   0 ≤ slope ≤ 1,

for a mode of wavenumber k at a distance d from the line. It is measured in the finest octaves, and
continued to the coarse ones, where the sky hides it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import ducc0
import numpy as np

from spherefilt.covariance.directional import MOST_RIDGES, loudest_line
from spherefilt.covariance.uncorrelated import Diagonal
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.pixelwise import SAMPLE, sample
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.inference.pixel_tests import core_variance
from spherefilt.noise.model import Noise, Standing
from spherefilt.noise.thresholds import SURE

# Octaves that are measured. A ridge is at most 2⁻⁴ of the modes wide, so it may fill coarser ones.
_OCTAVES = 4
_SLIGHT = 0.02  # of the finest octave's variance: fainter stripes are not worth a model


class _Ridge(NamedTuple):
    power: Array  # of each mode, in units in which white noise has the variance of its pixels
    doubt: float


class _Octave:
    """An image's detail in one octave of wavenumbers, without its holes and what stands out."""

    def __init__(self, image: Array, seen: Array, index: int, threads: int) -> None:
        self.threads, self.index = threads, index
        # The octaves fade into each other, and the finest takes the corner of the modes too.
        away = np.maximum(-np.log2(_wavenumbers(image.shape)) - 0.5, 0) - index
        self.window = np.cos(np.pi / 2 * away) ** 2 * (np.abs(away) < 1)
        detail = self.pixels(_dct(image, 2, threads) * self.window)
        self.kept = seen & (detail**2 < SURE**2 * _core(detail[seen]))
        self.detail = detail * self.kept
        self.modes = _dct(self.detail, 2, threads)

    def pixels(self, modes: Array) -> Array:
        return _dct(modes, 3, self.threads)

    def power(self, chosen: Array) -> float:
        """The mean power of the chosen modes."""
        weight = np.sum(self.window[chosen] ** 2) * self.kept.mean()
        return float(ratio(np.sum(self.modes[chosen] ** 2), weight))

    def even_power(self, chosen: Array) -> float:
        """The part of `power` that covers the image evenly."""
        image = self.pixels(self.modes * chosen)[self.kept]
        return self.power(chosen) * min(float(ratio(_core(image), np.mean(image**2))), 1)

    def error(self, chosen: Array) -> float:
        """The relative error of `even_power`, which is 2.5/√n for n independent values."""
        squares = self.window[chosen] ** 2
        count = ratio(squares.sum() ** 2, np.sum(squares**2)) * self.kept.mean()
        return 2.5 / math.sqrt(max(count, 1))

    def surroundings(self, distance: Array) -> float:
        """The power on either side of a ridge."""
        width = _width(distance.shape) / (1 + (self.index == _OCTAVES - 1))
        return self.power((distance >= width) & (distance < 2 * width))

    def excess(self, ridges: Array, surroundings: float) -> Array:
        """What must be taken off the image to bring `ridges` down to their surroundings."""
        share, modes = ratio(ridges, ridges + surroundings), self.modes
        for _ in range(3 * bool(self.kept.mean() < 1 - _SLIGHT)):  # stripes run on through holes
            filled = np.where(self.kept, self.detail, self.pixels(modes * share))
            modes = _dct(filled, 2, self.threads)
        return self.pixels(modes * (1 - np.sqrt(1 - share)))


def with_stripes(data: SeenField, estimate: Callable[[SeenField], Noise]) -> Noise:
    """The noise that `estimate` finds once any stripes are taken out, and those stripes."""
    grid = data.patch
    if grid is None or data.kind.components > 1 or _width(grid.shape) < 2:
        return estimate(data)
    image, seen = data.whole.values.reshape(grid.shape), data.seen.reshape(grid.shape)
    part = _best_seen(seen)
    if image[part].size < image.size and not _found(image[part], seen[part], data.threads):
        return estimate(data)
    if not (found := _found(image, seen, data.threads)):
        return estimate(data)
    ridges, excess = found
    values = data.data.values - (excess * seen).reshape(1, -1).astype(data.data.values.dtype)
    return _added(estimate(replace(data, data=replace(data.data, values=values))), ridges, grid)


def _found(image: Array, seen: Array, threads: int) -> tuple[list[_Ridge], Array] | None:
    """The sets of stripes, and the image of their excess over their surroundings."""
    image = image - image.mean(dtype=float)
    octaves = [_Octave(image, seen, 0, threads)]
    if not (lines := _lines(octaves[0])):
        return None
    octaves += [_Octave(image, seen, index, threads) for index in range(1, _OCTAVES)]
    around = [each.surroundings(np.min(lines, axis=0)) for each in octaves]
    if not (ridges := [ridge for line in lines if (ridge := _ridge(line, octaves, around))]):
        return None
    power = np.sum([each.power for each in ridges], axis=0)
    return ridges, np.sum([o.excess(power, a) for o, a in zip(octaves, around, strict=True)], 0)


def _lines(finest: _Octave) -> list[Array]:
    """For each line that is louder than the modes around it, every mode's distance from it."""
    from scipy.ndimage import uniform_filter

    sizes, width = np.abs(finest.modes), _width(finest.modes.shape)
    # No single mode, such as that of a periodic pattern, may pass for a line.
    excess = np.minimum(ratio(sizes, uniform_filter(sizes, 2 * round(width) + 1)), SURE) - 1
    excess[finest.window < 1 / SURE] = np.nan
    lines, chance = list[Array](), math.sqrt(math.pi / 2 - 1)  # of |x|/⟨|x|⟩, for a Gaussian x
    while len(lines) < MOST_RIDGES and (line := loudest_line(excess, chance)) is not None:
        lines.append(line)
        excess[line < width] = np.nan
    return lines


def _ridge(distance: Array, octaves: list[_Octave], around: list[float]) -> _Ridge | None:
    """The stripes along a line, unless its power is patchy, slight, or falls as a sky's does."""
    finest, k, crest = octaves[0], _wavenumbers(distance.shape), distance < 1.5
    powers = np.array([each.even_power(crest) for each in octaves])
    errors = np.array([each.error(crest) for each in octaves])
    heights = powers - around
    if heights[0] <= max(SURE * errors[0] * around[0], (finest.power(crest) - around[0]) / 2):
        return None
    slopes = np.linspace(0, 3, 31)[:, None]
    means = [np.average(k[crest] ** -slopes, 1, each.window[crest] ** 2) for each in octaves]
    shapes, weights = np.transpose(means), ratio(1.0, (errors * np.maximum(powers, around)) ** 2)
    levels = (shapes * heights) @ weights / (shapes**2 @ weights)
    best = int(np.argmin((levels[:, None] * shapes - heights) ** 2 @ weights))
    if slopes[best] > 1.5:  # halfway from 1/f noise to an edge
        return None
    best = min(best, int(np.searchsorted(slopes[:, 0], 1)))
    height = levels[best] * shapes[best, 0]
    power = _profile(distance, finest, around[0]) * k ** -slopes[best]
    power *= ratio(height, np.average(power[crest], weights=finest.window[crest] ** 2))
    if np.sum(power * finest.window**2) * finest.kept.mean() < _SLIGHT * np.sum(finest.modes**2):
        return None
    hidden = 1 - np.average(sum(each.window for each in octaves), weights=power)
    error = (shapes[best] ** 2 @ weights) ** -0.5 / levels[best]
    return _Ridge(power, float(np.hypot(error, hidden / 2)))


def _profile(distance: Array, finest: _Octave, surroundings: float) -> Array:
    """The excess power at each mode's distance, in steps of half an octave that only fall."""
    steps = np.floor(2 * np.log2(distance / 2 + 0.75) + 1).astype(int)
    count = steps[distance < _width(distance.shape)].max() + 1
    heights = [finest.power(steps == step) - surroundings for step in range(count)]
    return np.minimum.accumulate([*heights, 0]).clip(0)[np.minimum(steps, count)]


def _added(noise: Noise, ridges: list[_Ridge], grid: FlatGrid) -> Noise:
    """The noise with stripes on top. They are proved, even if the rest of it is not."""
    model, area = noise.covariance, 4 * np.pi / grid.size
    power = area * np.sum([each.power for each in ridges], axis=0)
    variance = model.diagonal() + grid.by_coefficient(power, model.bandlimit)
    shares = [noise.spectrum().mean() / area, *(each.power.mean() for each in ridges)]
    doubts = [noise.doubt, *(each.doubt for each in ridges)]
    doubt = float(np.average(doubts, weights=shares)) if math.isfinite(noise.doubt) else math.inf
    standing = Standing("estimated", doubt, noise.is_gaussian, "striped")
    return CorrelatedNoise(Diagonal(variance, model.kind), (standing,))


def _best_seen(seen: Array) -> tuple[slice, ...]:
    """Of the parts that tile a large image, one with the fewest holes. It shows any stripes."""
    rows, columns = (min(side, math.isqrt(SAMPLE)) for side in seen.shape)
    tiles = seen[: len(seen) // rows * rows, : seen.shape[1] // columns * columns]
    counts = tiles.reshape(len(seen) // rows, rows, -1, columns).sum(axis=(1, 3))
    row, column = np.unravel_index(counts.argmax(), counts.shape)
    return np.s_[row * rows : (row + 1) * rows, column * columns : (column + 1) * columns]


def _core(values: Array) -> float:
    return core_variance(values[sample(len(values))])[0]


def _width(shape: tuple[int, ...]) -> float:
    """How far a ridge may reach from its line, in modes."""
    return min(shape) / 2**_OCTAVES


def _wavenumbers(shape: tuple[int, ...]) -> Array:
    """Of each mode, over the Nyquist wavenumber. The mean counts as the longest wave."""
    down, across = np.ogrid[: shape[0], : shape[1]]
    return np.maximum(np.hypot(down / shape[0], across / shape[1]), 1 / max(shape))


def _dct(values: Array, kind: int, threads: int) -> Array:
    """The orthonormal cosine transform: kind 2 gives the modes, and 3 the pixels."""
    return ducc0.fft.dct(values, kind, inorm=1, nthreads=threads)
