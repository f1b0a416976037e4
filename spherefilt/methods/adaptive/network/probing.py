"""How the network's change to an estimate responds to the probe, in the terms of `sure`.

On a large map that is measured in a sample of the tiles. The divergence in each of those is fitted
to sums that are known for every tile, and the fit stands in for the others.
"""

import numpy as np

from spherefilt.geometry import tiles
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.pixelwise import LARGE, mapped, summed
from spherefilt.methods.adaptive.fit import STEP
from spherefilt.methods.adaptive.network.whitening import Whitened

_LEAST_TILES = 24  # in the sample, which also has half the pixels of the smallest large map
_NOTHING = np.zeros(1, np.float32)


def response(image: Whitened, change: Array) -> Array:
    """That of the `change` which the network's first view makes."""
    fit, g = image.fit, image.group
    data, clean, probe, seen = fit.data[g], fit.clean[g], fit.probe[g], fit.seen[g]
    if not fit.plan.samples_risk:
        return (_measured(image, change) - fit.response[g]) * seen
    labels, threads = tiles.labels(fit.grid), fit.obs.threads
    count = int(labels.max()) + 1

    def by_tile(a: Array, b: Array, less: Array = _NOTHING) -> Array:
        """The integral of (a − less)·b."""

        def sums(label: Array, a: Array, b: Array, less: Array, areas: Array) -> Array:
            return np.bincount(label, (np.multiply(a - less, b, dtype=float) * areas).sum(0), count)

        return summed(sums, labels, a, b, less, fit.areas[g], threads=threads)

    noise, areas = by_tile(np.square(image.rms, dtype=float), seen), by_tile(seen, seen)
    used, even = np.flatnonzero(noise), areas * noise.sum() / areas.sum()
    known = np.stack([noise, even, by_tile(data, change, clean), by_tile(change, change)], axis=1)
    # The sample runs evenly from the tiles that the change suits least to those that it suits most.
    wanted = max(_LEAST_TILES, LARGE // 2 * len(used) // int(np.count_nonzero(seen[0])))
    step, ranked = max(1, len(used) // wanted), used[np.argsort(known[used, 2] / noise[used])]
    chosen = np.isin(np.arange(count), ranked[step // 2 :: step])

    found, root = _measured(image, change, chosen), np.sqrt(noise[chosen])
    divergences = by_tile(probe, found)[chosen]
    terms = np.linalg.lstsq(known[chosen] / root[:, None], divergences / root, rcond=1e-5)[0]
    guesses = ratio(known @ terms, noise).clip(0, 1).astype(fit.dtype)
    weights = (chosen * len(used) / chosen.sum()).astype(fit.dtype)

    def unbiased(label: Array, probe: Array, found: Array, before: Array, seen: Array) -> Array:
        """The guess, plus its error in the sample for as many tiles as each there stands for."""
        guess = guesses[label] * probe
        return (guess + weights[label] * (found - guess) - before) * seen

    return mapped(unbiased, labels, probe, found, fit.response[g], seen, out=found, threads=threads)


def _measured(image: Whitened, change: Array, chosen: Array | None = None) -> Array:
    """The response of the network's own estimate, in the `chosen` tiles."""
    fit, g = image.fit, image.group

    def derivative(probe: Array, noise: Array, data: Array, clean: Array, change: Array) -> Array:
        return probe - (noise - (data - clean - change)) / STEP

    noise = image.noise(0, STEP, chosen).astype(fit.dtype, copy=False)
    arrays = fit.probe[g], noise, fit.data[g], fit.clean[g], change
    return mapped(derivative, *arrays, out=noise, threads=fit.obs.threads)
