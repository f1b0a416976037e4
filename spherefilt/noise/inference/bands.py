"""The power of a field by scale and by place: in half-octave bands, and in small cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spherefilt.covariance.pixelwise import shares_outside
from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.binning import sums_in
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid, HealpixGrid, fast_grid
from spherefilt.geometry.neighbours import grown
from spherefilt.geometry.pixelwise import sample
from spherefilt.geometry.seen import SeenField
from spherefilt.runtime import progress

_STEP = math.sqrt(2)  # between the degrees of one band and the next
BANDS = 11  # the rim, and five octaves: down to where the widest beams leave noise white
_TAPER = 0.25  # of a band's width at each end, so that a bright source's ringing dies quickly
_CELL_MODES = 32  # in all the bands together
_RESOLVED = 0.65  # of √pixels: 2.25·nside, above which a fit to HEALPix inflates the noise
_MARGIN = 2  # pixels around a hole, whose filling is not noise
_SMALL_NSIDE = 128  # a coarser grid than this would save no time to speak of
_SLIGHT = np.float32(1e-6)  # the weight of a hole on a coarser grid, for cells that have no more


class Powers(NamedTuple):
    """The mean power of each band over some cells, and its standard error."""

    mean: Array
    error: Array


@dataclass(frozen=True, eq=False)
class Bands:
    """Powers are in units of a noise pattern: that noise gives 1 in every band and cell.

    The first band is the rim: what the pixels hold beyond their coefficients, or if they hold
    nothing there, the finest quarter of the modes. The half octaves follow, finest first.
    """

    power: Array  # (bands, cells)
    modes: Array  # of each band, on the whole sphere
    moments: Array  # (bands, 2): skewness and kurtosis, with each cell scaled to unit power
    weights: Array  # (bands, L + 1): the share of each degree in a band, and of what lies beyond
    share: Array  # of the sphere that each cell has in use, which may be 0
    cells: Grid
    grid: Grid | None  # if the bands reach down to its pixels

    def over(self, chosen: Array) -> Powers:
        """The powers over the chosen cells. A field that is not Gaussian has larger errors."""
        share = self.share * chosen
        weights = share / share.sum()
        mean = self.power @ weights
        gaussian = 2 * mean**2 / (self.modes * share.sum())
        observed = (self.power - mean[:, None]) ** 2 @ weights**2
        return Powers(mean, np.sqrt(np.maximum(gaussian, observed)))

    def quietest(self, part: float) -> Array:
        """The cells of the quietest `part` of the seen sky.

        They are chosen in two coarser bands, so that the three finest stay a fair sample.
        """
        coarser = self.power[3:5]
        typical = np.median(coarser[:, self.share > 0], axis=1, keepdims=True)
        loudness = ratio(coarser, typical).sum(axis=0)
        return loudness <= np.quantile(loudness, part, weights=self.share, method="inverted_cdf")


def measure(
    data: SeenField, values: Array, group: slice, pattern: Array, *, all_pixels: bool, lowest: int
) -> Bands | None:
    """The bands of one group of components, or None if too little of the sphere is seen.

    `values` are the data's coefficients, whose degrees from `lowest` up are used. `pattern` is the
    noise's power at each pixel, or one number. With `all_pixels` the finest band of a HEALPix map
    goes on beyond the coefficients, to as many modes as there are pixels.
    """
    size, spin = alm.bandlimit_of(values), data.kind.spins[group.start]
    grid = data.data.grid if isinstance(data.data, Map) else fast_grid(size)
    to_pixels = all_pixels and isinstance(grid, HealpixGrid)
    top = math.sqrt(grid.size) if to_pixels else size
    finest = min(top * _RESOLVED if to_pixels else top / _STEP, size)
    edges = finest / _STEP ** np.arange(-1, BANDS - 1)
    # The last gain of a window is that of the modes beyond the coefficients.
    windows = [np.append(_window(low, high, size), 0) for high, low in pairwise(edges)]
    if to_pixels:
        # An abrupt edge would carry noise far into any holes, so then it rises below `size`.
        low = finest if data.mask is None else min(finest, size / (1 + _TAPER * (_STEP - 1)))
        windows[0] = np.append(_window(low, low * _STEP, size, falls=False), 1)
    windows = [each for each in windows if each.any() and not each[: max(2, lowest)].any()]
    if len(windows) < 4:
        return None
    clear = _clear_of_holes(data, group, grid)
    sampling = own = _Sampling(grid, grid.cells(top**2 / _CELL_MODES), clear, data.threads)
    if own.areas.sum() * top**2 < 4 * np.pi * 4 * _CELL_MODES:
        return None
    expected = (
        own.means(lambda run: pattern[run]) if pattern.size > 1 else pattern * (own.areas > 0)
    )

    def pixels(gain: Array, grid: Grid) -> Array:
        parts = alm.scaled(values[group], np.trim_zeros(gain, "b"))
        if spin or len(parts) == 1:
            return transforms.synthesis(parts, grid, spin=spin, threads=data.threads)
        return np.vstack([transforms.synthesis(p[None], grid, threads=data.threads) for p in parts])

    def beyond(window: Array) -> Array:
        if not window.any() and data.remainder is not None:
            return data.remainder.values[group]
        return data.whole.values[group] - pixels(1 - window, grid)

    has_rim = all_pixels and not data.patch
    rim = _window(math.sqrt(3 / 4) * size, size, size, falls=False) * (not has_rim)
    windows.insert(0, np.append(rim, has_rim))
    count = np.append(alm.multiplicity(size), max(grid.size - size**2, 0))
    squares = np.array(windows) ** 2
    variances = expected * (squares @ count)[:, None] / (4 * np.pi)
    if has_rim:  # the coefficients hold least of the smallest pixels
        outside = np.broadcast_to(
            pattern / grid.brief_areas * shares_outside(grid, size), grid.size
        )
        variances[0] = own.means(lambda run: outside[run])
    found: list[tuple[Array, Array]] = []
    for i in progress.steps("Measuring the noise", len(windows)):
        if i and np.array_equal(windows[i], windows[i - 1]):
            found.append(found[-1])
        elif windows[i][-1]:
            found.append(own.power(beyond(windows[i][:-1])))
        else:
            sampling = sampling.holding(len(np.trim_zeros(windows[i], "b")))
            found.append(sampling.power(pixels(windows[i], sampling.grid)))
    powers, moments = map(np.array, zip(*found, strict=True))
    share = own.areas / (4 * np.pi) * (expected > 0)
    modes = len(values[group]) * (squares @ count) ** 2 / (squares**2 @ count)
    weights = squares * count / (squares @ count)[:, None]
    held = grid if all_pixels else None
    bands = Bands(ratio(powers, variances), modes, moments, weights, share, own.cells, held)
    return bands if share.any() else None


class _Sampling:
    """Means in each cell, over the pixels of a grid with these weights."""

    def __init__(self, grid: Grid, cells: Grid, weights: Array, threads: int) -> None:
        self.grid, self.cells, self._weights, self._threads = grid, cells, weights, threads
        self._holders = cells.holders(grid)
        self._areas = np.broadcast_to(grid.brief_areas, grid.size)
        self.areas = self._integrals(lambda run: np.ones(1))

    def means(self, values: Callable[[slice], Array]) -> Array:
        return ratio(self._integrals(values), self.areas)

    def power(self, band: Array) -> tuple[Array, Array]:
        """The mean square in each cell, and the skewness and kurtosis of all the cells."""
        power = self.means(lambda run: np.square(band[:, run], dtype=float).sum(axis=0)) / len(band)
        chosen = sample(self.grid.size)
        scaled = ratio(band[:, chosen], np.sqrt(power)[self._holders[chosen]])
        weights, squares = self._areas[chosen] * self._weights[chosen], scaled * scaled
        sums = [np.sum(squares * each * weights) for each in (scaled, squares)]
        return power, ratio(np.array(sums), len(band) * weights.sum())

    def holding(self, bandlimit: int) -> "_Sampling":
        """The same cells with fewer pixels, if a large HEALPix grid has more than a band needs."""
        if not (isinstance(self.grid, HealpixGrid) and isinstance(self.cells, HealpixGrid)):
            return self
        side = math.ceil(max(bandlimit // 2, _SMALL_NSIDE) / self.cells.nside)
        coarse = HealpixGrid(side * self.cells.nside)
        if coarse.nside >= self.grid.nside:
            return self
        weights = np.ones(coarse.size, bool)
        if self._weights.min() < 1:
            weights = np.maximum(self._weights[self.grid.holders(coarse)], _SLIGHT)
        return _Sampling(coarse, self.cells, weights, self._threads)

    def _integrals(self, values: Callable[[slice], Array]) -> Array:
        def weighted(run: slice) -> Array:
            return values(run) * self._areas[run] * self._weights[run]

        return sums_in(self._holders, self.cells.size, weighted, self._threads)


def _window(low: float, high: float, size: int, *, falls: bool = True) -> Array:
    """A gain that is 1 between two degrees, with smooth ends inside them. None overlaps another."""
    place = (np.arange(size) + 0.5 - low) / (high - low)
    inside = np.minimum(place, 1 - place) if falls else place
    return np.sin(np.pi / 2 * np.clip(inside / _TAPER, 0, 1))


def _clear_of_holes(data: SeenField, group: slice, grid: Grid) -> Array:
    if data.mask is None:
        return np.ones(grid.size, bool)
    return ~grown(grid, data.mask[group.start % len(data.mask)] == 0, _MARGIN)
