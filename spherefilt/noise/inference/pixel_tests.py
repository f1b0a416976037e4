"""What single pixels say of the noise: its Gaussian core, spikes, and gaps filled with zeros."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.neighbours import neighbours
from spherefilt.geometry.pixelwise import sample
from spherefilt.runtime.chunks import in_chunks

_CHUNK = 2**16  # pixels that are searched at a time
_MAD_TO_RMS = 1.4826  # for a Gaussian
_ROUGHNESS_WEIGHT = 5.0  # a spike stands this far above the scatter of its neighbours
_CLUSTERED = 0.5  # the correlation of zeros along a ring, above which they are regions
_BESIDE = 16  # pixels on each side of a run of zeros, that show how common zeros are there
_LEAST_GAP = 0.005  # of the pixels


def curvatures(values: Array, seen: Array, variance: Array, run: slice) -> Array:
    """x₋ − 2x + x₊ along the rings, over its rms for noise of this variance. NaN marks a hole.

    `run` chooses the pixels x₋. Noise that is independent between pixels gives these a variance
    of 1; signal only adds to it.
    """

    def triples(rows: Array) -> list[Array]:
        return [each[..., run] for each in (rows[..., :-2], rows[..., 1:-1], rows[..., 2:])]

    before, own, after = triples(variance) if variance.size > 1 else [variance] * 3
    expected = before + 4 * own + after
    scale = 1 / np.sqrt(np.where(expected > 0, expected, np.nan))
    before, own, after = triples(values)
    bends = before - 2 * own + after
    bends *= scale if scale.size > 1 else scale.item()
    before, own, after = triples(seen)
    np.copyto(bends, np.nan, where=~(before & own & after))
    return bends


def core_variance(values: Array) -> tuple[float, float]:
    """The variance of the Gaussian that fits the bulk of the values, and its relative error.

    It is the s² for which the mean of exp(−x²/2s²) is 1/√2. Adding an independent signal can only
    raise it (Anderson's inequality), so Gaussian noise cannot have a larger variance than this.
    """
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
    data: Map, mask: Array | None, variance: Array, height: float, *, stated: bool, threads: int = 1
) -> Spikes:
    """Pixels over `height` times the noise's rms from their neighbours, unless those are as rough.

    `variance` is the noise's, but for a factor that the data give: at least 1 if it is `stated`. A
    source that a beam has spread lifts its neighbours unevenly, and so is no spike.
    """
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, data.values.dtype))]
    for i, row in enumerate(data.values):
        seen, pattern = np.isfinite(row), variance[i % len(variance)]
        if mask is not None:
            seen &= mask[i % len(mask)] > 0
        level = max(core_variance(curvatures(row, seen, pattern, sample(len(row))))[0], stated)
        if level > 0:
            search = partial(_spikes_in, row, seen, pattern, data.grid, height * math.sqrt(level))
            for pixels, excess in in_chunks(search, len(row), _CHUNK, threads=threads):
                found.append((np.full(len(pixels), i), pixels, excess))
    components, pixels, excess = (np.concatenate(each) for each in zip(*found, strict=True))
    return Spikes((components, pixels), excess)


def _spikes_in(
    row: Array, seen: Array, variance: Array, grid: Grid, height: float, run: slice
) -> tuple[Array, Array]:
    """The spikes in a run of pixels, and the excess of each."""
    suspect, first = seen[run].copy(), max(run.start, 1)
    bends = curvatures(row, seen, variance, slice(first - 1, run.stop - 1))
    # A spike of height h has a curvature of 2h/√6. One beside a hole has none, so is examined.
    suspect[first - run.start :][: len(bends)] &= ~(np.abs(bends) <= height / 2)
    suspects = run.start + np.flatnonzero(suspect)
    around = neighbours(grid, suspects)
    usable = (around >= 0) & seen[around]
    enough = usable.sum(axis=1) >= 3
    suspects, nearby = suspects[enough], np.where(usable, row[around], np.nan)[enough]
    centre = _median(nearby)
    roughness = _MAD_TO_RMS * _median(np.abs(nearby - centre[:, None]))
    rms = np.sqrt(np.broadcast_to(variance, row.shape)[suspects])
    excess = row[suspects] - centre
    wild = np.abs(excess) > np.maximum(height * rms, _ROUGHNESS_WEIGHT * roughness)
    return suspects[wild], excess[wild]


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


def _median(rows: Array) -> Array:
    """The median of each row, NaN aside."""
    ordered, count = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1, keepdims=True)
    middle = np.hstack([(count - 1) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=1).mean(axis=1)
