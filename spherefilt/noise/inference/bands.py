"""The power of a field by scale and by place: in half-octave bands, and in small cells."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spherefilt.covariance.pixelwise import shares_outside
from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid, HealpixGrid, fast_grid
from spherefilt.geometry.neighbours import grown
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.inference import windows
from spherefilt.noise.inference.cells import Cells
from spherefilt.runtime import progress

_CELL_MODES = 32  # in all the bands together
_RESOLVED = 0.65  # of √pixels: 2.25·nside, above which a fit to HEALPix inflates the noise
_MARGIN = 2  # pixels around a hole, whose filling is not noise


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
    broad: Array  # (4, statistics): the `Cells.quantiles` of four smooth bands
    brightness: Array  # of the smoothed field, in each cell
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
    size = alm.bandlimit_of(values)
    grid = data.data.grid if isinstance(data.data, Map) else fast_grid(size)
    to_pixels = all_pixels and isinstance(grid, HealpixGrid)
    top = math.sqrt(grid.size) if to_pixels else size
    finest = min(top * _RESOLVED if to_pixels else top / windows.STEP, size)
    narrow = windows.half_octaves(
        finest, size, lowest, beyond=to_pixels, holes=data.mask is not None
    )
    if len(narrow) < 4:
        return None
    clear = _clear_of_holes(data, group, grid)
    own = Cells(grid, grid.cells(top**2 / _CELL_MODES), clear, data.threads)
    if own.areas.sum() * top**2 < 4 * np.pi * 4 * _CELL_MODES:
        return None
    has_rim = all_pixels and not data.patch
    narrow = np.vstack([windows.rim(size, beyond=has_rim), narrow])
    broad = windows.broad(finest, size, lowest, ends=not (to_pixels or (all_pixels and data.patch)))
    broad[0, -1] *= to_pixels

    # The variance that the pattern gives each band in each cell.
    level = own.means(lambda run: pattern[run]) if pattern.size > 1 else pattern * (own.areas > 0)
    count = np.append(alm.multiplicity(size), max(grid.size - size**2, 0))
    units = level * (np.vstack([narrow, broad]) ** 2 @ count)[:, None] / (4 * np.pi)
    if has_rim:  # the coefficients hold least of the smallest pixels
        outside = pattern / grid.brief_areas * shares_outside(grid, size)
        units[0] = own.means(lambda run: np.broadcast_to(outside, grid.size)[run])

    gains = [*narrow, *broad, windows.smoothing(finest, size)]
    powers, moments = np.empty((len(narrow), own.cells.size)), np.empty((len(narrow), 2))
    quantiles = {}
    for i, cells, band in _filtered(data, values[group], group, gains, own):
        if i == 1 and np.array_equal(narrow[1], narrow[0]):  # on a large map both are the remainder
            powers[1], moments[1] = powers[0], moments[0]
        elif i < len(narrow):
            powers[i], moments[i] = cells.power_and_moments(band)
        elif i < len(units):
            quantiles[i] = cells.quantiles(band, units[i])
        else:
            brightness = cells.brightness(band)
    share, squares = own.areas / (4 * np.pi) * (level > 0), narrow**2
    bands = Bands(
        power=ratio(powers, units[: len(narrow)]),
        modes=len(values[group]) * (squares @ count) ** 2 / (squares**2 @ count),
        moments=moments,
        broad=np.array([quantiles[i] for i in sorted(quantiles)]),
        brightness=brightness,
        weights=squares * count / (squares @ count)[:, None],
        share=share,
        cells=own.cells,
        grid=grid if all_pixels else None,
    )
    return bands if share.any() else None


def _filtered(
    data: SeenField, values: Array, group: slice, gains: list[Array], cells: Cells
) -> Iterator[tuple[int, Cells, Array]]:
    """The pixels under each gain. The finest come first, so that the grid only gets coarser."""

    def pixels(gain: Array, grid: Grid) -> Array:
        parts, spin = alm.scaled(values, gain), data.kind.spins[group.start]
        if spin or len(parts) == 1:
            return transforms.synthesis(parts, grid, spin=spin, threads=data.threads)
        return np.vstack([transforms.synthesis(p[None], grid, threads=data.threads) for p in parts])

    def reach(gain: Array) -> int:
        return int(np.flatnonzero(gain).max(initial=2)) + 1

    order = sorted(range(len(gains)), key=lambda i: -reach(gains[i]))
    for step in progress.steps("Measuring the noise", len(gains)):
        gain = gains[i := order[step]]
        within, beyond = gain[:-1], gain[-1]
        cells = cells.holding(reach(gain))
        if not beyond:
            yield i, cells, pixels(within[: reach(gain)], cells.grid)
        elif within.any() or data.remainder is None:
            rest = (1 - within)[: reach(1 - within)]
            yield i, cells, data.whole.values[group] - pixels(rest, cells.grid)
        else:
            yield i, cells, data.remainder.values[group]


def _clear_of_holes(data: SeenField, group: slice, grid: Grid) -> Array:
    if data.mask is None:
        return np.ones(grid.size, bool)
    return ~grown(grid, data.mask[group.start % len(data.mask)] == 0, _MARGIN)
