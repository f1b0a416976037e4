"""The learnt stage: a network's estimate, taken as far as the map's own risk estimate allows."""

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.pixelwise import mapped
from spherefilt.methods.adaptive import probing, tiled
from spherefilt.methods.adaptive.stein import Change, Scored
from spherefilt.methods.problem import Problem
from spherefilt.runtime import progress

_FEWEST = 64**2  # pixels: with fewer, no gain can be measured
_BUDGET = 2**21  # pixels that the network sees in all its views together, unless one view has more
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
    response = probing.response(scored, i, values, rms)  # every view follows the noise alike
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


def _by_scale(values: Array, grid: Grid, threads: int) -> list[Array]:
    """Parts that sum to the map, from coarse to beyond the band limit."""
    mean = values.mean()  # a quadrature would leak a large one into every scale
    pixels = values[None] - mean
    sums = transforms.adjoint(pixels, grid, grid.bandlimit, threads=threads, integrate=True)
    degrees = np.arange(grid.bandlimit) / grid.bandlimit
    gains = [np.exp(-((degrees / band) ** 2)) for band in (*_BANDS, np.inf)]
    smooth = [transforms.synthesis(alm.scaled(sums, g), grid, threads=threads)[0] for g in gains]
    return list(np.diff([*smooth, pixels[0]], axis=0, prepend=-mean))
