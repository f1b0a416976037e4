"""The learnt stage: a network's estimate, taken as far as the map's own risk estimate allows."""

import math
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.pixelwise import brief, mapped, summed
from spherefilt.methods.adaptive import tiled
from spherefilt.methods.adaptive.stein import STEP, Change, Scored
from spherefilt.methods.problem import Problem
from spherefilt.runtime import progress

_FEWEST = 64**2  # pixels: with fewer, no gain can be measured
_BUDGET = 2**21  # pixels that the network sees in all its views together, unless one view has more
_SAMPLE, _TILES = 2**20, 24  # the fewest pixels and tiles on which a large map is probed
_NOTHING = np.zeros(1, np.float32)
_BANDS = 1 / 6, 1 / 3, 2 / 3  # of the band limit: between the scales that are weighed separately


def components(problem: Problem) -> list[int]:
    """Those that the network can take: the scalar ones, if enough of them is seen."""
    seen = problem.seen.sum(axis=1)
    return [i for i, spin in enumerate(problem.kind.spins) if spin == 0 and seen[i] >= _FEWEST]


def views(pixels: int, most: int = tiled.VIEWS) -> int:
    """How many views of a map of this size are worth their time."""
    return min(most, max(1, _BUDGET // pixels))


def improve(scored: Scored, i: int, *, whole: bool = False) -> float:
    """Change component i of the estimate. Gives the weight that the network has got.

    With `whole` it gets one weight for all scales: stripes have too few modes to set more.
    """
    grid, threads = scored.data.grid, scored.problem.threads
    data, clean, seen = scored.data.values[i], scored.clean[i], scored.seen[i]
    rms = np.broadcast_to(np.sqrt(scored.variance[i]).astype(scored.dtype), data.shape)

    def change(view: int) -> Array:
        noise = tiled.noise_in(data, clean, rms, seen, grid, view, threads)
        arrays, out = (data, clean, noise, seen), noise.astype(scored.dtype, copy=False)
        return mapped(lambda d, s, n, m: (d - s - n) * m, *arrays, out=out, threads=threads)

    values = change(0)
    response = _response(scored, i, values, rms)  # every view follows the noise alike
    if not scored.gains_by(i, Change(values, response)):
        return 0.0
    for view in progress.steps("Turning the map", views(grid.size) - 1):
        values += (change(view + 1) - values) / (view + 2)
    if whole or grid.size > _BUDGET:
        return scored.take(i, [Change(values, response)])
    # A mean of two estimates needs other gains than either, so those of each scale are set anew.
    follows = scored.response[i]
    network, estimate, residual = (
        list(map(Change, *(_by_scale(each, grid, threads) for each in pair)))
        for pair in (
            (values, response),
            (clean, follows),
            ((data - clean) * seen, (scored.probe[i] - follows) * seen),
        )
    )
    return scored.take(i, network, estimate[1:] + residual[1:])


@dataclass(frozen=True)
class _Nudged:
    """Pixels that are worked out only when they are asked for."""

    values: Array
    direction: Array

    def __getitem__(self, pixels: Array) -> Array:
        return self.values[pixels] + STEP * self.direction[pixels]


def _response(scored: Scored, i: int, change: Array, rms: Array) -> Array:
    """The derivative along the probe of the network's `change`.

    On a large map it is measured in a sample of the tiles. How much of the noise the network
    follows there is fitted to what is known of every tile, and the fit stands in for the others.
    """
    grid, threads, seen = scored.data.grid, scored.problem.threads, scored.seen[i]
    data, clean, probe = scored.data.values[i], scored.clean[i], scored.probe[i]
    level = np.broadcast_to(brief(rms) * math.hypot(1, STEP), rms.shape)

    def measured(chosen: Array | None) -> Array:
        nudged = _Nudged(data, probe), _Nudged(clean, scored.response[i])
        noise = tiled.noise_in(*nudged, level, seen, grid, 0, threads, chosen)
        arrays, out = (probe, noise, data, clean, change), noise.astype(scored.dtype, copy=False)
        return mapped(
            lambda z, n, d, s, c: z - (n - (d - s - c)) / STEP, *arrays, out=out, threads=threads
        )

    if not scored.is_sampled:
        return (measured(None) - scored.response[i]) * seen
    labels = tiled.labels(grid)
    count = int(labels.max()) + 1

    def by_tile(a: Array, b: Array, less: Array = _NOTHING) -> Array:
        def sums(label: Array, a: Array, b: Array, less: Array, rms: Array, seen: Array) -> Array:
            return np.bincount(label, (a - less) / rms * (b / rms) * seen, count)

        return summed(sums, labels, a, b, less, rms, seen, threads=threads)

    known = np.stack([by_tile(rms, rms), by_tile(data, change, clean), by_tile(change, change)], 1)
    pixels, used = known[:, 0], np.flatnonzero(known[:, 0])
    step = max(1, len(used) // max(_TILES, round(_SAMPLE * len(used) / pixels.sum())))
    ranked = used[np.argsort(known[used, 1] / pixels[used])]
    chosen = np.isin(np.arange(count), ranked[step // 2 :: step])
    found = measured(chosen)
    root = np.sqrt(pixels[chosen])
    fit = np.linalg.lstsq(known[chosen] / root[:, None], by_tile(probe, found)[chosen] / root)[0]
    guesses = ratio(known @ fit, pixels).clip(0, 1).astype(scored.dtype)
    weights = (chosen * len(used) / chosen.sum()).astype(scored.dtype)

    def derivative(label: Array, z: Array, found: Array, follows: Array, seen: Array) -> Array:
        guess = guesses[label] * z
        return (guess + weights[label] * (found - guess) - follows) * seen

    arrays = labels, probe, found, scored.response[i], seen
    return mapped(derivative, *arrays, out=found, threads=threads)


def _by_scale(values: Array, grid: Grid, threads: int) -> list[Array]:
    """Parts that sum to the map, from coarse to beyond the band limit."""
    mean = values.mean()  # a quadrature would leak a large one into every scale
    pixels = values[None] - mean
    sums = transforms.adjoint(pixels, grid, grid.bandlimit, threads=threads, integrate=True)
    degrees = np.arange(grid.bandlimit) / grid.bandlimit
    gains = [np.exp(-((degrees / band) ** 2)) for band in (*_BANDS, np.inf)]
    smooth = [transforms.synthesis(alm.scaled(sums, g), grid, threads=threads)[0] for g in gains]
    return list(np.diff([*smooth, pixels[0]], axis=0, prepend=-mean))
