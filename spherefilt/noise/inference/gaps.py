"""Pixels that hold no measurement: regions of zeros, a constant fill, or saturation."""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.neighbours import neighbours
from spherefilt.geometry.pixelwise import sample
from spherefilt.noise.inference.pixel_tests import core_variance, curvatures

_CLUSTERED = 0.5  # the correlation of zeros along a ring, above which they are regions
_BESIDE = 16  # pixels on each side of a run of zeros, that show how common zeros are there
_STUCK = 10  # times as often as the values next to it: noise repeats no value so
_LEAST_LEVELS = 100  # distinct values; a map with fewer is coarsely rounded, and repeats them all
_LEAST_GAP = 0.005  # of the pixels
_LOST = 0.8  # of the pixels around: with more of them saturated, the sky there is unknown
_SEED = 0x7A31_C58E_04D9_B6F2


def find_unmeasured(data: Map, mask: Array | None, *, zeros: bool) -> Array | None:
    """The pixels that are stuck at one value, and with `zeros` the gaps too; None if none is."""
    stuck, gaps = _stuck(data, mask), find_gaps(data, mask) if zeros else None
    return gaps if stuck is None else stuck if gaps is None else stuck | gaps


def _stuck(data: Map, mask: Array | None) -> Array | None:
    """Where a value other than zero is far commoner than those next to it: saturated, or a fill."""
    usable = np.isfinite(data.values) & (True if mask is None else mask > 0)
    if len(data.grid.shape) == 2:  # a pole's pixels are one place
        usable &= data.grid.per_pixel(np.sin(data.grid.rings.theta) > 1e-9)
    stuck, chosen = np.zeros((1, data.grid.size), bool), sample(data.grid.size)
    for row, seen in zip(data.values, usable, strict=True):
        values, counts = np.unique(row[chosen][seen[chosen]], return_counts=True)
        if len(values) >= _LEAST_LEVELS:
            nearby = sliding_window_view(np.pad(counts, 2), 5)[:, [0, 1, 3, 4]].max(axis=1)
            if len(common := values[(counts > _STUCK * nearby) & (values != 0)]):
                stuck |= np.isin(row, common) & seen
    return stuck if stuck.any() else None


def find_gaps(data: Map, mask: Array | None) -> Array | None:
    """The pixels of large regions of exact zeros, (1, pixels), or None if there are none.

    Zeros that are scattered, as among photon counts, are measurements.
    """
    zero = np.asarray((data.values == 0).all(axis=0))
    if mask is not None:
        zero &= mask.all(axis=0)
    if not _LEAST_GAP < np.count_nonzero(zero) / len(zero) < 1:
        return None
    after_zero, after_value = (
        int(np.count_nonzero(zero[1:] & before)) / max(int(np.count_nonzero(before)), 1)
        for before in (zero[:-1], ~zero[:-1])
    )
    if after_zero - after_value < _CLUSTERED:
        return None
    if np.array_equal(data.values, np.rint(data.values), equal_nan=True):
        # Whole numbers are zero by chance too, so only a run too long for chance is a gap.
        starts, stops = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2).T
        chance = np.maximum(after_value, _zeros_beside(starts, stops)) ** (stops - starts)
        zero[zero] = np.repeat(chance < 0.01 / len(zero), stops - starts)
    return zero[None] if zero.any() else None


def _zeros_beside(starts: Array, stops: Array) -> Array:
    """For each run of zeros, the most that their share can well be on either side of it."""
    ends = np.column_stack([starts, stops]).ravel()
    total = np.cumsum(stops - starts)
    so_far = np.column_stack([total - (stops - starts), total])
    before, after = (
        np.interp(each, ends, so_far.ravel()) for each in (starts - _BESIDE, stops + _BESIDE)
    )
    return (np.maximum(so_far[:, 0] - before, after - so_far[:, 1]) + 2) / (_BESIDE + 2)


def unclipped(data: Map, stuck: Array) -> tuple[Map, Array]:
    """The map with values for the `stuck` pixels that noise has pushed past a limit, and the rest.

    To leave those out would keep only the noise that happened to point the other way. If a share f
    of the pixels nearby is clipped, the sky there lies Φ⁻¹(f) standard deviations past the limit
    (Tobin 1958), and each gets a draw of the Gaussian tail beyond it.
    """
    from scipy.special import ndtri

    values, left, rng = data.values.copy(), stuck.copy(), np.random.default_rng(_SEED)
    for row in values:
        good = np.isfinite(row) & ~stuck[0]
        rms = math.sqrt(core_variance(curvatures(row, good, np.ones(1), sample(len(row))))[0])
        for sign in (1, -1):
            limit = np.max(sign * row, where=stuck[0] & np.isfinite(row), initial=-np.inf)
            if not limit or not 0 < limit - np.max(sign * row[good], initial=-np.inf) < rms:
                continue  # a fill lies among the values, or far from them
            pixels = np.flatnonzero(is_clipped := sign * row == limit)
            near = neighbours(data.grid, pixels)
            share = (1 + np.sum(is_clipped[near] & (near >= 0), axis=1)) / 10
            pixels, share = pixels[share <= _LOST], share[share <= _LOST]
            tail = ndtri(share) - ndtri(share * rng.uniform(1e-9, 1, len(share)))
            row[pixels] += sign * rms * tail
            left[0, pixels] = False
    return replace(data, values=values), left
