"""An unbiased estimate of the risk under Poisson noise, in the terms of `sure`.

For counts n the error is again R − N + 2·D, with N = Σn. D, how much of the noise an estimate
follows, is measured by making it again from a random nine tenths of the counts. A pair of arrays is
for the counts and for that thinned copy, along its first axis.
"""

import math

import numpy as np

from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.pixelwise import mapped
from spherefilt.methods.adaptive import sure
from spherefilt.runtime.chunks import in_chunks

KEPT = np.array([[1.0], [0.9]])  # the share of the counts in each of a pair
_LEVELS = np.log([0.04, 0.25, 1, 3, 10, 100])  # counts at which a step has a share of its own
# The shares that generated skies take there of the linear filter, its corrections and the network,
# and their spread. With few counts chance would set them; with many, SURE has.
_EXPECTED = np.array([[0.4, 0.7, 1, 1, 1, 1], [0, 0, 1, 1, 1, 1], [0, 0, 0.7, 0.5, 0.5, 0.5]])
_SPREAD = 0.15 * np.array([[2, 2, 1, 1, 0, 0], [0, 0, 1, 1, 0, 0], [0, 0, 1, 2, 2, 2]])
_LOST_IN_NOISE = 0.6  # of the error: with more left to chance, no figure is given
_CHUNK = 2**12  # pixels at a time, whose changes stay in the cache
_SEED = 0x3C5A_96E1_7B20_D84F


def pair(counts: Array) -> Array:
    thinned = np.random.default_rng(_SEED).binomial(np.rint(counts).astype(np.int64), KEPT[1])
    return np.stack([counts, thinned], dtype=float)


def weighed(
    steps: Array, levels: Array, counts: Array, variance: Array, weights: Array, threads: int
) -> tuple[Array, list[float]]:
    """The first of some pairs of estimates, plus a share of each step from one to the next.

    The shares depend on `levels`, the log of the counts nearby. They are the posterior mean given
    the risk, in which pixels have a pair of `weights`. Each step's mean share is given too.
    """

    def sums(steps: Array, levels: Array, counts: Array, variance: Array, weights: Array) -> Array:
        places = np.interp(levels, _LEVELS, np.arange(len(_LEVELS)))
        zones = (1 - np.abs(places[:, None] - np.arange(len(_LEVELS))[:, None])).clip(0)
        change = np.diff(steps, axis=0).swapaxes(0, 1)[:, :, None] * zones[:, None]
        change = change.reshape(2, -1, len(variance))
        both = change * weights[:, None]
        weighted, divergence = both[0], _divergence(counts, both)
        slope = weighted @ (counts[0] - steps[0, 0]) - divergence.sum(axis=1)
        scatter = weighted * variance @ weighted.T + divergence @ divergence.T
        return np.vstack([slope, weighted @ change[0].T, scatter])

    def clean(steps: Array, levels: Array) -> Array:
        taken = [np.interp(levels, _LEVELS, row) for row in shares.reshape(-1, len(_LEVELS))]
        return steps[0] + np.sum(np.diff(steps, axis=0) * taken, axis=0)

    prior, arrays = _EXPECTED[: len(steps) - 1].ravel(), (steps, levels, counts, variance, weights)
    found = in_chunks(
        lambda run: sums(*(x[..., run] for x in arrays)), len(variance), _CHUNK, threads=threads
    )
    (slope,), gram, scatter = np.split(np.sum(found, axis=0), [1, 1 + len(prior)])
    # The slopes of the fixed shares are left out, or the others would try to account for them.
    spreads = _SPREAD[: len(steps) - 1].ravel()
    free = np.diag(spreads)[:, spreads > 0]
    risk = sure.Risk(gram, slope, scatter).after(prior).along(free)
    shares = prior + free @ risk.posterior_mean(np.eye(free.shape[1])[None])
    shares = shares.clip(0, sure.HEAVIEST)
    pair = mapped(clean, steps, levels, out=np.empty(levels.shape), threads=threads)
    sizes = np.diag(gram).reshape(len(steps) - 1, -1)
    return pair, ratio((sizes * shares.reshape(sizes.shape)).sum(1), sizes.sum(1)).tolist()


def error(counts: Array, clean: Array, areas: Array) -> tuple[float, str]:
    """The integral of the squared error, and why it cannot be trusted, if so.

    It is D for the best estimate. That figure counts as far as the unbiased one agrees.
    """
    surplus, divergence = _surplus(counts, clean) * areas, _divergence(counts, clean) * areas
    best, measured = divergence.sum(), surplus.sum() + 2 * divergence.sum()
    chance = math.sqrt(dot(surplus.clip(0), surplus.clip(0)))  # a pixel that is kept leaves none
    found = float(sure.blended(best, measured, chance))
    lost = chance >= _LOST_IN_NOISE * found
    return found, "it is too small to be measured with so few counts" * lost


def _divergence(counts: Array, estimates: Array) -> Array:
    """D at each pixel: what thinning did by chance, times what that did to the estimate."""
    chance = (counts[1] - KEPT[1] * counts[0]) / (1 - KEPT[1])
    return chance * (estimates[1] / KEPT[1] - estimates[0])


def _surplus(counts: Array, clean: Array) -> Array:
    """R − N at each pixel."""
    return (counts[0] - clean[0]) ** 2 - counts[0]
