"""The statistics of a field's bands that tell noise from sky.

Two things set noise apart. A sky loses power toward fine scales, and white noise does not. And most
skies are patchy, loud in the same places at every scale, while noise is even. So each band gives
its power over the next one's, and its power in the places that the other bands show to be quiet or
loud, or that are dark. Those places are a fair sample of its own noise, which is independent of the
other bands'.
"""

import math
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid
from spherefilt.geometry.neighbours import neighbours
from spherefilt.noise.inference.bands import Bands
from spherefilt.noise.inference.windows import BANDS

# These define the statistics. After any change, `make weights` must train the network again.
_MOST_CELLS = 3072  # that are examined, and as many regions get a level of their own
_GROUPS = 0.1, 0.25, 0.5, 0.75  # the quantiles between groups of cells, from quiet to loud
_BRIGHT = 3.0  # times the median: a cell with more power counts as having this much
_LOCAL_BANDS = 6  # the finest ones, which tell of the noise in one region


class Evidence(NamedTuple):
    typical: Array  # the power of each band, bright cells aside
    whole: Array  # (bands, statistics), over the whole map
    regions: Grid
    share: Array  # of the sphere that each region has in use
    local: Array  # (regions, statistics)


def evidence_of(bands: Bands, beam: float) -> Evidence | None:
    """`beam` is the FWHM of one that the sky has passed, in pixels, or 0. None for an empty map."""
    cells, used = bands.cells, np.flatnonzero(bands.share)
    if len(used) > _MOST_CELLS:
        used = np.random.default_rng(0).choice(used, _MOST_CELLS, replace=False)
    medians = np.median(bands.power[:, used], axis=1, keepdims=True)
    if not medians.all():
        return None
    typical = np.average(np.minimum(bands.power, _BRIGHT * medians), axis=1, weights=bands.share)
    power, weights = bands.power[:, used] / typical[:, None], bands.share[used]
    logs = np.log(np.clip(bands.power / typical[:, None], 1e-4, 1e6), dtype=np.float32)
    near = _around(logs, bands.share, cells, used)

    regions = cells if cells.size <= _MOST_CELLS else cells.cells(_MOST_CELLS)
    holders = np.arange(cells.size) if regions is cells else regions.holders(cells)
    share = np.bincount(holders, bands.share, regions.size)
    sums = [np.bincount(holders, row * bands.share, regions.size) for row in logs]
    blurs = [ratio(np.array(sums), share)]
    for _ in range(5):
        blurs.append(_around(blurs[-1], share, regions, np.arange(regions.size)))
    wide, logs = blurs[-1][:, holders[used]], logs[:, used]

    # Each band's groups are set by the bands beside it. The rim shares modes with the next band.
    steps = np.abs(np.subtract.outer(*[np.maximum(np.arange(len(power)), 1)] * 2))
    beside = np.where(steps > 0, 0.6**steps, 0)
    # Noise that is uneven is so at every scale, and smoothly. `levelled` is without that pattern.
    pattern = wide[:2].mean(axis=0)
    levelled = power / np.exp(pattern - np.average(pattern, weights=weights))
    polar = _crowding(bands, cells, used)
    broad = bands.broad[np.clip((np.arange(len(power)) - 1) // 2, 0, 3)].T  # the nearest to each
    by_band = [
        -np.diff(np.log(typical), prepend=np.log(typical[0])),
        np.log(power @ weights / weights.sum()),
        *_grouped(power, beside @ (logs + 2 * near), weights, _GROUPS),
        *_grouped(levelled, beside @ (logs + 2 * near - 3 * pattern), weights, _GROUPS[1:]),
        *_grouped(power, np.triu(beside) @ (logs + near), weights, _GROUPS[1::2]),
        *_grouped(power, bands.brightness[used], weights, (0.15, 0.5, 0.85)),
        *np.quantile(near, [0.02, 0.2], axis=1),
        *np.log(np.clip(broad[:-1] / typical, 1e-4, 1e6)),
        broad[-1],
        *_grouped(power, wide[:3].mean(axis=0), weights, (1 / 3, 2 / 3)),
        *(_grouped(power, polar, weights, (0.85,)) * polar.any()),
        *(np.sqrt(np.cov(each, aweights=weights).diagonal()) for each in (logs, near, wide)),
        np.abs(bands.moments[:, 0]),
        np.log(np.maximum(bands.moments[:, 1], 1) / 3),
        np.ones(len(power)),
    ]
    modes, seen = bands.modes[1] * bands.share.sum(), min(bands.share.sum(), 1)
    general = [
        math.log(min(modes, 16 * _MOST_CELLS)),
        math.log(bands.modes[1] / cells.size),
        math.log(max(seen, 0.1)),
        bands.modes[0] / bands.modes[1],
        *(isinstance(bands.grid, each) for each in (FlatGrid, HealpixGrid, Grid)),
        isinstance(cells, FlatGrid),
        math.log1p(min(beam, 8)),
    ]
    own = np.pad(np.array(by_band).T, [(0, BANDS - len(power)), (0, 0)])
    whole = np.hstack([own, np.tile(general, (BANDS, 1)), np.eye(BANDS)[:, :3]])
    local = [blurs[i][min(j, len(power) - 1)] for i in (0, 1, 2, 5) for j in range(_LOCAL_BANDS)]
    local.append(_crowding(bands, regions, np.arange(regions.size)))
    return Evidence(typical, np.arcsinh(whole), regions, share, np.transpose(local))


def _around(values: Array, weights: Array, grid: Grid, places: Array) -> Array:
    """The weighted mean of each row over some places and their neighbours."""
    chosen = np.column_stack([places, neighbours(grid, places)])
    weights = weights[chosen] * (chosen >= 0)
    return ratio(np.einsum("bpn,pn->bp", values[:, chosen], weights), weights.sum(axis=1))


def _grouped(power: Array, scores: Array, weights: Array, ends: tuple[float, ...]) -> Array:
    """The log of each band's typical power, between these quantiles of the `scores`."""
    order = np.argsort(np.broadcast_to(scores, power.shape), axis=1, kind="stable")
    power, weights = np.take_along_axis(power, order, axis=1), weights[order] / weights.sum()
    after = np.cumsum(weights, axis=1)
    edges = np.array([0, *ends, 1])[:, None, None]
    inside = (np.minimum(after, edges[1:]) - np.maximum(after - weights, edges[:-1])).clip(0)
    inside /= inside.sum(axis=2, keepdims=True)
    power = np.maximum(power, 1e-4)
    middle = np.exp(np.sum(inside * np.log(power), axis=2, keepdims=True))
    return np.log(np.sum(inside * np.minimum(power, 2 * _BRIGHT * middle), axis=2))


def _crowding(bands: Bands, grid: Grid, places: Array) -> Array:
    """|cos θ| if the pixels crowd toward the poles, where they resolve any sky; otherwise 0."""
    if bands.grid is None or bands.grid.has_equal_pixels:
        return np.zeros(len(places))
    return np.abs(grid.per_pixel(np.cos(grid.rings.theta))[places])
