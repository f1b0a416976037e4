"""The expected counts, from coarse cells to pixels.

At each resolution the counts are stabilised about the estimate from the one before, and denoised as
if their noise were Gaussian. That holds only where a pixel has a few counts, so the share that is
taken of each change depends on the counts nearby. `thinning` sets it, and needs everything done
twice: every pair of arrays here is for the counts and for a thinned copy, along its first axis.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.binning import Bins
from spherefilt.geometry.fields import Map
from spherefilt.geometry.filling import filled
from spherefilt.methods.adaptive import first_estimate, plan, thinning
from spherefilt.methods.adaptive.network import tiled
from spherefilt.methods.adaptive.plan import Plan
from spherefilt.methods.adaptive.thinning import KEPT
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.noise.counts import Stabiliser
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.model import Standing
from spherefilt.runtime import progress
from spherefilt.runtime.chunks import in_chunks

_ONE_RATE = 300  # pixels: fewer than these are first given one rate
_VANISHING = 0.01  # of the median exposure: pixels with less would outweigh the rest in the risk
_RIM = 0.25  # of the neighbours' exposure: a photon there would disturb them more than it tells
_SOURCE = 4.0  # the significance, in standard deviations, from which a pixel is set aside
_CONTRAST = 4.0  # and how many times as bright as its neighbours it must be
_CLUSTER = 0.3  # counts: what one or two photons add to the mean around them
_SPIKY = np.log([0.1, 0.35])  # the counts between which a nonlinear filter comes to see the data
_FLOOR = 0.05  # of the coarser or the linear estimate: the result stays above the lesser
_SINGLE = 1e6  # counts: below this, single precision rounds their roots to far under the noise
_SEED = 0x58E2_0B7D_C394_A61F


def estimate_of(obs: Observation, *, network: bool) -> Estimate:
    data, noise, threads = obs.data, obs.settled_noise, obs.threads
    assert isinstance(data, Map) and noise.exposure is not None
    bins = Bins(data.grid, given := noise.exposure[0] / noise.exposure.max())
    least = np.maximum(_VANISHING * np.median(given[given > 0]), _RIM * bins.weights_around / 8)
    exposure = given * (given > least)
    bins = bins if np.array_equal(exposure, given) else Bins(data.grid, exposure)
    views = plan.views(2 * data.grid.size, tiled.VIEWS // 2) * network
    counts = thinning.pair(data.values[0] * (exposure > 0))
    clean, weight = _expected(counts, bins, threads, views)
    result = replace(data, values=clean[:1])
    if np.any(exposure != given):  # the rate goes on where there is next to no exposure
        rate = replace(data, values=ratio(result.values, exposure))
        rate = filled(rate, 1.0 * (exposure > 0)[None], obs.bandlimit, threads)
        result = replace(data, values=rate.values * given)
    if obs.mask is not None:
        result = filled(result, obs.mask, obs.bandlimit, threads)
    result = replace(result, values=result.values.astype(data.values.dtype))
    error, caveat = thinning.error(counts, clean, data.grid.areas)
    estimate = Estimate(result, noise, error, caveat=caveat)
    return replace(estimate, network_weight=weight, stages=plan.stages_for_counts(obs, network))


def _expected(counts: Array, bins: Bins, threads: int, views: int) -> tuple[Array, float | None]:
    """A pair of estimates, and the weight that the network has got in so many `views`."""

    def both(function: Callable[..., Any], *pairs: Array) -> Array:
        """The two of a pair side by side, each with half of the threads."""

        def work(which: slice) -> Array:
            return function(*(each[which.start] for each in pairs))

        return np.array(in_chunks(work, 2, 1, threads=threads, pixels=bins.grid.size))

    exposure = bins.weights
    counts = counts - (sources := both(partial(_sources, bins), counts))
    if np.count_nonzero(exposure) < _ONE_RATE or bins.cells.size >= bins.grid.size:
        guesses = exposure * counts.sum(axis=1, keepdims=True) / exposure.sum()
    else:
        coarse, _ = _expected(both(bins.summed, counts), bins.coarser, threads, views)
        guesses = both(bins.spread, coarse)
    levels = both(partial(_level, bins), counts, guesses, KEPT)
    with progress.task(f"Estimating the counts in {bins.grid.size:,} cells"):
        candidates = partial(_candidates, bins, max(threads // 2, 1), views)
        steps = both(candidates, counts, guesses, levels).swapaxes(0, 1)
    variance = np.maximum(np.exp(levels[0]), steps[2, 0])
    weights = both(lambda each: ratio(exposure > 0, bins.smoothed(each)), guesses / KEPT)
    clean, shares = thinning.weighed(steps, levels, counts, variance, weights, threads)
    clean = np.maximum(clean, _FLOOR * steps[:2].min(axis=0))
    clean *= ratio(counts.sum(axis=1), clean.sum(axis=1))[:, None]
    return clean + sources, shares[2] if len(shares) > 2 else None


def _level(bins: Bins, counts: Array, guess: Array, kept: Array) -> Array:
    """The log of the counts that a pixel and its neighbours surely have."""
    return np.log(
        np.maximum(bins.smoothed(counts) - _CLUSTER - np.sqrt(guess), guess + 1e-9) / kept
    )


def _sources(bins: Bins, counts: Array) -> Array:
    """The excess of the pixels that stand far above their neighbours, which a filter would spread.

    Their significance is from the likelihood that they share one rate with those neighbours.
    """
    from scipy.special import rel_entr

    others, found = bins.around(counts), np.zeros(len(counts))
    high = counts * bins.weights_around > _CONTRAST * others * bins.weights
    high |= bins.weights_around == 0
    counts, others, exposure, depth = (
        each[high] for each in (counts, others, bins.weights, bins.weights_around)
    )
    rate, background = ratio(counts + others, exposure + depth), ratio(others, depth) * exposure
    squared = 2 * (rel_entr(counts, rate * exposure) + rel_entr(others, rate * depth))
    sure = np.clip(np.sqrt(np.abs(squared)) - _SOURCE, 0, 1)
    sure *= np.clip(counts / (background + 1e-9) - _CONTRAST, 0, 1)
    found[high] = (counts - background) * sure
    return found


def _candidates(
    bins: Bins, threads: int, views: int, counts: Array, guess: Array, level: Array
) -> list[Array]:
    """The guess, and the estimates by the linear filter, with its corrections, and by the network.

    A nonlinear filter would take lone photons for sources, and be tuned by them. So where the
    `level` is low it is shown the guess, with Gaussian noise.
    """
    grid, exposure, stabiliser, network = bins.grid, bins.weights, Stabiliser(guess), views > 0
    seen = exposure > 0
    depth = np.sqrt(np.where(seen, exposure, exposure[seen].mean()))
    dtype = np.float32 if guess.max() < _SINGLE else np.float64
    mask = None if seen.all() else seen[None].astype(np.float32)

    def first(
        values: Array, variance: Array, standing: Standing
    ) -> tuple[Observation, Plan, Array]:
        """The first estimate of twice the root of the rate, which is the smooth thing."""
        noise = PixelNoise.of(max(variance[seen].mean(), 1e-3) / depth[None] ** 2, grid)
        data = Map((values / depth * seen)[None].astype(dtype), grid)
        obs = Observation(data, grid.bandlimit, threads, mask, noise.with_standing(standing))
        obs, chosen = plan.plan_for(plan.prepared(obs, network=network), network=network)
        return obs, chosen, first_estimate.of(obs, chosen).values[0]

    values = stabiliser(counts)
    found = [first(values, stabiliser.variance_of(counts), Standing(gaussian=False))[-1]]

    real = np.interp(level, _SPIKY, [0, 1])
    draw = np.random.default_rng(_SEED).normal(0, np.sqrt(stabiliser.variance * (1 - real**2)))
    values = real * values + (1 - real) * 2 * np.sqrt(guess) + draw
    obs, chosen, corrected = first(values, stabiliser.variance, Standing())
    found.append(corrected)
    if chosen.learnt:
        values, variance = obs.data.values[0], obs.settled_noise.pixel_variance(grid)[0]
        rms = np.broadcast_to(np.sqrt(variance), grid.size)
        noises = (
            tiled.noise_in(values, found[1], rms, seen, grid, i, threads) for i in range(views)
        )
        found.append(values - sum(noises) / views)
    return [guess, *(stabiliser.inverse(each * depth) * seen for each in found)]
