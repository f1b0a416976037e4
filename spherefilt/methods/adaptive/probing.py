"""How the network's change to an estimate responds to the probe, in the terms of `stein`.

On a large map that is measured in a sample of the tiles. The noise that the network follows in each
of those is fitted to sums that are known for every tile, and the fit stands in for the others.
"""

import math
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.pixelwise import brief, mapped, summed
from spherefilt.methods.adaptive import tiled
from spherefilt.methods.adaptive.stein import STEP, Scored

_PIXELS, _TILES = 2**20, 24  # the fewest of each in the sample
_NOTHING = np.zeros(1, np.float32)


def response(scored: Scored, i: int, change: Array, rms: Array) -> Array:
    """The derivative of the `change` to component i, whose noise has this `rms`."""
    if not scored.is_sampled:
        return (_measured(scored, i, change, rms) - scored.response[i]) * scored.seen[i]
    data, clean, probe, seen = (
        scored.data.values[i],
        scored.clean[i],
        scored.probe[i],
        scored.seen[i],
    )
    labels, threads = tiled.labels(scored.data.grid), scored.problem.threads
    count = int(labels.max()) + 1

    def by_tile(a: Array, b: Array, less: Array = _NOTHING) -> Array:
        def sums(label: Array, a: Array, b: Array, less: Array, areas: Array) -> Array:
            return np.bincount(label, np.multiply(a - less, b, dtype=float) * areas, count)

        return summed(sums, labels, a, b, less, scored.areas[i], threads=threads)

    noise, areas = by_tile(rms, rms), by_tile(seen, seen)
    used, even = np.flatnonzero(noise), areas * noise.sum() / areas.sum()
    known = np.stack([noise, even, by_tile(data, change, clean), by_tile(change, change)], axis=1)
    wanted = max(_TILES, _PIXELS * len(used) // int(np.count_nonzero(seen)))
    step, ranked = max(1, len(used) // wanted), used[np.argsort(known[used, 2] / noise[used])]
    chosen = np.isin(np.arange(count), ranked[step // 2 :: step])

    found, root = _measured(scored, i, change, rms, chosen), np.sqrt(noise[chosen])
    followed = by_tile(probe, found)[chosen]
    fit = np.linalg.lstsq(known[chosen] / root[:, None], followed / root, rcond=1e-5)[0]
    guesses = ratio(known @ fit, noise).clip(0, 1).astype(scored.dtype)
    weights = (chosen * len(used) / chosen.sum()).astype(scored.dtype)

    def derivative(label: Array, probe: Array, found: Array, before: Array, seen: Array) -> Array:
        guess = guesses[label] * probe
        return (guess + weights[label] * (found - guess) - before) * seen

    arrays = labels, probe, found, scored.response[i], seen
    return mapped(derivative, *arrays, out=found, threads=threads)


def _measured(
    scored: Scored, i: int, change: Array, rms: Array, chosen: Array | None = None
) -> Array:
    """The derivative of the network's own estimate, in the `chosen` tiles."""
    grid, threads = scored.data.grid, scored.problem.threads
    data, clean, probe = scored.data.values[i], scored.clean[i], scored.probe[i]
    level = np.broadcast_to(brief(rms) * math.hypot(1, STEP), rms.shape)
    nudged = _Nudged(data, probe), _Nudged(clean, scored.response[i])
    noise = tiled.noise_in(*nudged, level, scored.seen[i], grid, 0, threads, chosen)

    def derivative(probe: Array, noise: Array, data: Array, clean: Array, change: Array) -> Array:
        return probe - (noise - (data - clean - change)) / STEP

    out = noise.astype(scored.dtype, copy=False)
    return mapped(derivative, probe, noise, data, clean, change, out=out, threads=threads)


@dataclass(frozen=True)
class _Nudged:
    """Pixels that are worked out only when they are asked for."""

    values: Array
    direction: Array

    def __getitem__(self, pixels: Array) -> Array:
        return self.values[pixels] + STEP * self.direction[pixels]
