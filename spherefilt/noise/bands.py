"""The power of a field by scale and by place: in half-octave bands, and in small cells."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid, HealpixGrid, fast_grid
from spherefilt.geometry.neighbours import grown
from spherefilt.geometry.seen import SeenField

STEP = math.sqrt(2)  # between the degrees of one band and the next
BANDS = 8
_TAPER = 0.25  # of a band's width at each end, so that a bright source's ringing dies quickly
_CELL_MODES = 32  # in all the bands together
_RESOLVED = 0.65  # of √pixels: 2.25·nside, above which a fit to HEALPix inflates the noise
_PATCHY = 1.1  # the scatter between cells, over that of independent Gaussian ones
_MARGIN = 2  # pixels around a hole, whose filling is not noise


class Powers(NamedTuple):
    """The mean power of each band over some cells, finest first, and its standard error."""

    mean: Array
    error: Array


@dataclass(frozen=True, eq=False)
class Bands:
    """Powers are in units of a noise pattern: that noise gives 1 in every band and cell."""

    power: Array  # (bands, cells), finest first
    modes: Array  # of each band, on the whole sphere
    share: Array  # of the sphere that each cell has in use, which may be 0
    cells: Grid
    top: float  # the degree of the real sphere at which the finest band ends
    in_pixels: bool  # whether that band reaches the size of the pixels

    def over(self, chosen: Array) -> Powers:
        """The powers over the chosen cells. A field that is not Gaussian has larger errors."""
        share = self.share * chosen
        weights = share / share.sum()
        mean = self.power @ weights
        gaussian = 2 * mean**2 / (self.modes * share.sum())
        observed = (self.power - mean[:, None]) ** 2 @ weights**2
        return Powers(mean, np.sqrt(np.maximum(gaussian, observed)))

    @property
    def is_patchy(self) -> bool:
        """Whether the coarser bands are rough in some places and smooth in others."""
        whole = self.over(self.share > 0)
        chance = whole.mean * np.sqrt(2 / (self.modes * self.share.sum()))
        return bool(np.any((whole.error > _PATCHY * chance)[1:4]))

    def quietest(self, part: float) -> Array:
        """The cells of the quietest `part` of the seen sky.

        They are chosen in the third and fourth bands, so that the two finest stay a fair sample.
        """
        coarser, used = self.power[2:4], self.share > 0
        typical = np.median(coarser[:, used], axis=1, keepdims=True)
        return self.lowest(ratio(coarser, typical).sum(axis=0), part)

    def lowest(self, values: Array, part: float) -> Array:
        """The cells with the lowest values that make up `part` of the seen sky."""
        return values <= np.quantile(values, part, weights=self.share, method="inverted_cdf")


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
    in_pixels = all_pixels and grid.has_equal_pixels
    all_pixels &= isinstance(grid, HealpixGrid)
    top = math.sqrt(grid.size) if all_pixels else size
    edges = min(top * _RESOLVED if all_pixels else top / STEP, size) / STEP ** np.arange(-1, BANDS)
    windows = [_window(low, high, size) for high, low in pairwise(edges)]
    windows = [each for each in windows if each.any() and not each[: max(2, lowest)].any()]
    weights = grid.areas * _clear_of_holes(data, group, grid)
    if len(windows) < 4 or weights.sum() * top**2 < 4 * np.pi * 4 * _CELL_MODES:
        return None
    cells = grid.cells(top**2 / _CELL_MODES)
    cell = cells.holders(grid)
    expected = np.bincount(cell, weights * pattern, cells.size) / (4 * np.pi)

    def pixels(gain: Array) -> Array:
        parts = alm.scaled(values[group], np.trim_zeros(gain, "b"))
        pairs = [parts] if spin else parts[:, None]
        return np.vstack(
            [transforms.synthesis(p, grid, spin=spin, threads=data.threads) for p in pairs]
        )

    powers, modes = list[Array](), []
    for window in windows:
        count = alm.multiplicity(size)
        if all_pixels and not powers:
            window = _window(edges[1], edges[0], size, falls=False)
            band = data.whole.values[group] - pixels(1 - window)
            window, count = np.append(window, 1), np.append(count, grid.size - size**2)
        else:
            band = pixels(window)
        energy = np.mean(np.square(band, dtype=float), axis=0) * weights
        powers.append(ratio(np.bincount(cell, energy, cells.size), expected * (count @ window**2)))
        modes.append(len(band) * (count @ window**2) ** 2 / (count @ window**4))
    share = np.bincount(cell, weights, cells.size) / (4 * np.pi) * (expected > 0)
    bands = Bands(
        np.array(powers), np.array(modes), share, cells, top / math.sqrt(grid.share), in_pixels
    )
    return bands if share.any() else None


def _window(low: float, high: float, size: int, *, falls: bool = True) -> Array:
    """A gain that is 1 between two degrees, with smooth ends inside them. None overlaps another."""
    place = (np.arange(size) + 0.5 - low) / (high - low)
    inside = np.minimum(place, 1 - place) if falls else place
    return np.sin(np.pi / 2 * np.clip(inside / _TAPER, 0, 1))


def _clear_of_holes(data: SeenField, group: slice, grid: Grid) -> Array | bool:
    if data.mask is None:
        return True
    return ~grown(grid, data.mask[group.start % len(data.mask)] == 0, _MARGIN)
