"""What single pixels say of the noise: its Gaussian core, its tails, and spikes."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.neighbours import neighbours
from spherefilt.geometry.pixelwise import CHUNK, sample
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.thresholds import MEDIAN_SQUARE, SIGNIFICANT
from spherefilt.runtime.chunks import in_chunks

_ROUGHNESS_WEIGHT = 5.0  # a spike stands this far above the scatter of its neighbours
# A beam of 1.5 pixels lifts a source's neighbours by 0.23 of its excess, and chance by 0.47σ.
_LIFT, _LIFT_RMS = 0.12, 1.2
_TAIL = 4.5  # in noise rms: Gaussian noise makes such spikes of each sign in 2 of 100,000 pixels
_HEAVY = 2e-4  # of the pixels
_ORDER = 6  # of a difference along a ring: it passes 2% of a wave four pixels long, against two
_ZONES = 8  # of latitude, each with an equal share of the seen pixels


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
    variance = float(np.median(squares)) / MEDIAN_SQUARE
    for _ in range(6):
        if variance > 0:
            variance *= 1 / float(np.mean(np.exp(-squares / (2 * variance)))) ** 2 - 1
    return variance, 2.5 / math.sqrt(len(squares))


def room_in_rings(data: SeenField, rms: Array) -> Array:
    """The most variance, in units of `rms`², that independent pixels on rings can have: (·, 1).

    Aliased sky fills the remainder as such noise does. But toward the poles the pixels crowd
    together, so that only noise still differs from one to the next along a ring.
    """
    assert isinstance(data.data, Map)
    grid = data.data.grid
    # The outermost rings may be single points.
    values, seen, rms = (
        each.reshape(-1, *grid.shape)[:, 1:-1][:, sample(grid.size)]
        for each in (data.data.values, data.seen, rms)
    )
    steps = np.diff(np.where(seen, values, np.nan), _ORDER)
    steps /= rms[..., _ORDER // 2 : -_ORDER // 2]

    def least(values: Array) -> float:
        zones = map(core_variance, np.array_split(values[np.isfinite(values)], _ZONES))
        return min(
            each * (1 + SIGNIFICANT * error) if error < 1 else np.inf for each, error in zones
        )

    return np.array([[least(each)] for each in steps]) / math.comb(2 * _ORDER, _ORDER)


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
    source that a beam has spread lifts its neighbours above theirs, and so is no spike.
    """
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, data.values.dtype))]
    for i, row in enumerate(data.values):
        seen, pattern = np.isfinite(row), variance[i % len(variance)]
        if mask is not None:
            seen &= mask[i % len(mask)] > 0
        level = max(core_variance(curvatures(row, seen, pattern, sample(len(row))))[0], stated)
        if level > 0:
            search = partial(_spikes_in, row, seen, level * pattern, data.grid, height)
            for pixels, excess in in_chunks(search, len(row), CHUNK, threads=threads):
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
    # So is one beside a sharp bend, since a higher spike there may cancel its own.
    sizes = np.abs(bends)
    is_bent, is_sharp = ~(sizes <= height / 2), sizes > height
    is_bent[1:] |= is_sharp[:-1]
    is_bent[:-1] |= is_sharp[1:]
    suspect[first - run.start :][: len(bends)] &= is_bent
    suspects = run.start + np.flatnonzero(suspect)
    around = neighbours(grid, suspects)
    usable = (around >= 0) & seen[around]
    enough = usable.sum(axis=1) >= 3
    suspects, nearby = suspects[enough], np.where(usable, row[around], np.nan)[enough]
    centre = _median(nearby)
    roughness = _median(np.abs(nearby - centre[:, None])) / math.sqrt(MEDIAN_SQUARE)
    rms = np.sqrt(np.broadcast_to(variance, row.shape)[suspects])
    excess = row[suspects] - centre
    wild = np.abs(excess) > np.maximum(height * rms, _ROUGHNESS_WEIGHT * roughness)
    suspects, excess, rms = suspects[wild], excess[wild], rms[wild]
    lift = _lift(row, seen, grid, suspects) * np.sign(excess)
    alone = ~(lift > np.maximum(_LIFT * np.abs(excess), _LIFT_RMS * rms))
    return suspects[alone], excess[alone]


def _lift(row: Array, seen: Array, grid: Grid, pixels: Array) -> Array:
    """How far the neighbours of each pixel stand above the next ring."""
    near = neighbours(grid, pixels)
    far = neighbours(grid, np.maximum(near, 0).ravel()).reshape(-1, 64)
    inner = (far[..., None] == near[:, None]).any(axis=2) | (far == pixels[:, None])
    far[inner | (near < 0).repeat(8, axis=1)] = -1
    first, second = (np.where((ring >= 0) & seen[ring], row[ring], np.nan) for ring in (near, far))
    # The highest and lowest neighbours are left out, as they may be spikes too.
    ordered = np.sort(first, axis=1)
    middle = np.where(np.isnan(ordered[:, -1]), _median(first), ordered[:, 1:-1].mean(axis=1))
    return middle - _median(second)


def has_heavy_tails(data: Map, mask: Array | None, variance: Array, threads: int) -> bool:
    """Whether a scalar has many spikes of each sign. Sources have but one."""
    for i in range(data.kind.spins.count(0)):
        row, own = data.values[i], variance[[i % len(variance)]]
        seen = np.isfinite(row) if mask is None else mask[i % len(mask)] > 0
        bends = curvatures(row, seen, own[0], sample(len(row)))
        if np.mean(np.abs(bends) > 0.8 * _TAIL * math.sqrt(core_variance(bends)[0])) > 4 * _HEAVY:
            one = Map(row[None], data.grid)
            excess = find_spikes(one, seen[None], own, _TAIL, stated=False, threads=threads).excess
            if min(np.sum(excess > 0), np.sum(excess < 0)) > 3 + _HEAVY * seen.sum():
                return True
    return False


def _median(rows: Array) -> Array:
    """The median of each row, NaN aside."""
    ordered, count = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1, keepdims=True)
    middle = np.hstack([(count - 1) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=1).mean(axis=1)
