"""What single pixels say of the noise: its Gaussian core, spikes, and gaps filled with zeros."""

import math
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.neighbours import neighbours

_SAMPLE = 2**18  # pixels that are enough for a robust variance
_MAD_TO_RMS = 1.4826  # for a Gaussian
_ROUGHNESS_WEIGHT = 5.0  # a spike stands this far above the scatter of its neighbours
_CLUSTERED = 0.5  # the correlation of zeros along a ring, above which they are regions
_BESIDE = 16  # pixels on each side of a run of zeros, that show how common zeros are there
_LEAST_GAP = 0.005  # of the pixels


def curvatures(values: Array, variance: Array) -> Array:
    """x₋ − 2x + x₊ along the rings, over its rms for noise of this variance. NaN marks a hole.

    Noise that is independent between pixels gives these a variance of 1; signal only adds to it.
    """
    variance = np.broadcast_to(variance, values.shape)
    second = values[..., :-2] - 2 * values[..., 1:-1] + values[..., 2:]
    expected = variance[..., :-2] + 4 * variance[..., 1:-1] + variance[..., 2:]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(expected > 0, second / np.sqrt(expected), np.nan)


def core_variance(values: Array) -> tuple[float, float]:
    """The variance of the Gaussian that fits the bulk of the values, and its relative error.

    It is the s² for which the mean of exp(−x²/2s²) is 1/√2. Adding an independent signal can only
    raise it (Anderson's inequality), so Gaussian noise cannot have a larger variance than this.
    """
    values = values.ravel()[:: 1 + values.size // _SAMPLE]
    squares = np.square(values[np.isfinite(values)], dtype=float)
    if not len(squares):
        return 0.0, math.inf
    variance = _MAD_TO_RMS**2 * float(np.median(squares))
    for _ in range(6):
        if variance > 0:
            variance *= 1 / float(np.mean(np.exp(-squares / (2 * variance)))) ** 2 - 1
    return variance, 2.5 / math.sqrt(len(squares))


class Spikes(NamedTuple):
    """Pixels that stand far out from all around them."""

    where: tuple[Array, Array]  # components and pixels
    excess: Array  # over the median of the neighbours

    def removed_from(self, data: Map) -> Map:
        values = data.values.copy()
        values[self.where] -= self.excess
        return Map(values, data.grid, data.kind)


def find_spikes(
    data: Map, mask: Array | None, variance: Array, height: float, *, stated: bool
) -> Spikes:
    """Pixels over `height` times the noise's rms from their neighbours, unless those are as rough.

    `variance` is the noise's, but for a factor that the data give: at least 1 if it is `stated`. A
    source that a beam has spread lifts its neighbours unevenly, and so is no spike.
    """
    values = data.values if mask is None else np.where(mask > 0, data.values, np.nan)
    components, pixels, excesses = [], [], []
    for i, row in enumerate(values):
        pattern = variance[i % len(variance)]
        bends = curvatures(row, pattern)
        level = max(core_variance(bends)[0], stated)
        # A spike of height h has a curvature of 2h/√6. One beside a hole has none, so is examined.
        calm = np.pad(np.abs(bends) <= height / 2 * math.sqrt(level), 1)
        suspects = np.flatnonzero(~calm & np.isfinite(row) & (level > 0))
        around = neighbours(data.grid, suspects)
        nearby = np.where(around >= 0, row[around], np.nan)
        enough = np.isfinite(nearby).sum(axis=1) >= 3
        suspects, nearby = suspects[enough], nearby[enough]
        centre = _median(nearby)
        roughness = _MAD_TO_RMS * _median(np.abs(nearby - centre[:, None]))
        rms = np.sqrt(level * np.broadcast_to(pattern, row.shape)[suspects])
        excess = row[suspects] - centre
        wild = np.abs(excess) > np.maximum(height * rms, _ROUGHNESS_WEIGHT * roughness)
        components.append(np.full(wild.sum(), i))
        pixels.append(suspects[wild])
        excesses.append(excess[wild])
    return Spikes((np.concatenate(components), np.concatenate(pixels)), np.concatenate(excesses))


def find_gaps(data: Map, mask: Array | None) -> Array | None:
    """The pixels of large regions of exact zeros, (1, pixels), or None if there are none.

    Zeros that are scattered, as among photon counts, are measurements.
    """
    zero = ~np.asarray(data.values.any(axis=0))
    zero &= True if mask is None else mask.all(axis=0)
    if not _LEAST_GAP < zero.mean() < 1:
        return None
    after_zero, after_value = (
        int(np.sum(zero[1:] & before)) / max(int(np.sum(before)), 1)
        for before in (zero[:-1], ~zero[:-1])
    )
    if after_zero - after_value < _CLUSTERED:
        return None
    if np.array_equal(data.values, np.rint(data.values), equal_nan=True):
        # Whole numbers are zero by chance too, so only a run too long for chance is a gap.
        run = np.cumsum(~zero)
        zero &= (np.maximum(after_value, _zeros_beside(zero)) ** np.bincount(run, zero))[
            run
        ] < 0.01 / len(zero)
    return zero[None] if zero.any() else None


def _zeros_beside(zero: Array) -> Array:
    """For each run of zeros, the most that their share can well be on either side of it."""
    others, before = np.flatnonzero(~zero), np.append(0, np.cumsum(zero))
    starts, stops = np.append(0, others + 1), np.append(others, len(zero))
    first, last = (starts - _BESIDE).clip(0), (stops + _BESIDE).clip(max=len(zero))
    zeros = np.maximum(before[starts] - before[first], before[last] - before[stops])
    return (zeros + 2) / (_BESIDE + 2)


def _median(rows: Array) -> Array:
    """The median of each row, NaN aside."""
    ordered, count = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1, keepdims=True)
    middle = np.hstack([(count - 1) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=1).mean(axis=1)
