"""Stein's estimate of the risk, for any estimate of a map with Gaussian noise.

For noise of energy N, the error of an estimate is on average

    E = R − N + 2·D,

where R is the energy of its residual, and D how much of the noise it follows. D is measured by
making the estimate again from data that are nudged by a draw of the noise. If that draw is
the difference of two splits it gives N too, and no model of the noise is left in E.

On a large map, D is known well enough from the making of the estimate. So it is not made again, and
its response stands in as the multiple of the draw that has the same D.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.pixelwise import brief, mapped, summed
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.model import Noise

Method = Callable[[Problem, Noise], Estimate]

STEP = 0.1  # of a draw of the noise: small, but large beside the jumps of a threshold
_SEED = 0x2B74_E90D_51A6_C38F
_SURE = 2.0  # standard deviations that a change must gain, before any of it is taken
_SPREAD = 0.3  # how far the weights of a change's parts are expected to differ
_HEAVIEST = 1.2  # the largest weight


class Change(NamedTuple):
    """A change to one component of an estimate, and its derivative along the probe."""

    values: Array
    response: Array


class Scored:
    """An estimate in pixels, which takes on changes as far as they lower its risk."""

    def __init__(self, estimate: Estimate, problem: Problem, noise: Noise, method: Method) -> None:
        """`method` has made the estimate. It is run again only if that is needed."""
        assert isinstance(problem.data, Map)
        self.problem, self.noise, self.data, self._method = problem, noise, problem.data, method
        self.is_sampled = problem.is_large and noise.draws is None
        self.dtype = np.dtype(np.float32) if self.is_sampled else self.data.values.dtype
        self.variance, self.seen = brief(noise.pixel_variance(self.data.grid)), problem.seen
        self.areas = brief(self.seen) * self.data.grid.brief_areas.astype(self.dtype)
        self.stands_in, self._followed = self.is_sampled, estimate.followed
        self.clean = self._pixels_of(estimate)
        # What `clean` has besides the estimate's coefficients. It takes over the estimate's array.
        self.beyond = estimate.beyond.values if estimate.beyond else np.zeros_like(self.clean)
        self.gain = 0.0  # by how much the changes have lowered the error

    @cached_property
    def probe(self) -> Array:
        rng, draws = np.random.default_rng(_SEED), self.noise.draws
        pixels = self.noise.split(self.data.grid)[0]
        draw = pixels.draw(rng, self.dtype).values if draws is None else draws[0].astype(self.dtype)
        return np.multiply(draw, self.seen, out=draw)

    @cached_property
    def response(self) -> Array:
        """The derivative of `clean` along the probe."""
        return self._derivative(self.data.values, self.probe, self.clean, self._followed)

    def denoised(self, values: Array, nudge: Array) -> Change:
        """The method's estimate from other data, and its derivative along `nudge`."""
        estimate = self._method(self._with(values), self.noise)
        pixels = self._pixels_of(estimate)
        return Change(pixels, self._derivative(values, nudge, pixels, estimate.followed))

    def _derivative(self, at: Array, nudge: Array, pixels: Array, followed: Array | None) -> Array:
        if self.stands_in and followed is not None:
            energies = self.noise.energies(self.data.grid, self.seen)
            return nudge * (followed / energies).astype(self.dtype)[:, None]
        nudged = self._method(self._with(at + STEP * nudge), self.noise.scaled(1 + STEP**2))
        return (self._pixels_of(nudged) - pixels) / STEP

    def _with(self, values: Array) -> Problem:
        return replace(self.problem, data=replace(self.data, values=values))

    def _pixels_of(self, estimate: Estimate) -> Array:
        return estimate.like(self.data, threads=self.problem.threads).values

    @property
    def surplus(self) -> Array:
        """R − N at each pixel."""
        noise = self.variance if self.noise.draws is None else self.probe**2
        arrays, out = (self.data.values, self.clean, noise), np.empty(self.clean.shape, self.dtype)
        return mapped(
            lambda d, s, n: (d - s) ** 2 - n, *arrays, out=out, threads=self.problem.threads
        )

    @property
    def followed(self) -> Array:
        """D at each pixel."""
        return self.probe * self.response

    def gains_by(self, i: int, change: Change) -> bool:
        """Whether some of a change to component i surely lowers the error."""
        _, slope, scatter = self._quadratic(i, [change])
        return bool(slope[0] > _SURE * math.sqrt(scatter[0, 0]))

    def take(self, i: int, parts: list[Change], others: Sequence[Change] = ()) -> float:
        """Add the parts of a change to component i, if it surely gains. Gives the share taken.

        The weights are the posterior mean, under a prior about the best weight for the whole
        change. `others` are weighed along with the parts, under a prior about zero.
        """
        changes = [*parts, *others]
        gram, slope, scatter = self._quadratic(i, changes)
        whole = 1.0 * (np.arange(len(changes)) < len(parts))
        gain, doubt = whole @ slope, _SURE * math.sqrt(max(whole @ scatter @ whole, 0))
        if gain <= doubt:
            return 0.0
        size, spread = whole @ gram @ whole, _SPREAD**2 * gram
        mean = whole * min(gain / size * (1 - (doubt / gain) ** 2), _HEAVIEST)
        weights = mean + spread @ np.linalg.lstsq(spread @ gram + scatter, slope - gram @ mean)[0]
        weights = np.clip(weights, -_HEAVIEST, _HEAVIEST)
        for weight, change in zip(weights.tolist(), changes, strict=True):
            self.response[i] += weight * change.response * self.seen[i]
            taken = weight * change.values * self.seen[i]
            self.clean[i] += taken
            self.beyond[i] += taken
        self.gain += float(2 * weights @ slope - weights @ gram @ weights)
        return max(float(whole @ gram @ (weights * whole) / size), 0)

    def scatter(self, i: int, rows: list[Array]) -> Array:
        """The covariance of the integrals of each row times component i of the noise."""
        weighted = [row * self.areas[i] for row in rows]
        return self.noise.scatter(i, weighted, self.data.grid, self.problem.threads)

    def _quadratic(self, i: int, parts: list[Change]) -> tuple[Array, Array, Array]:
        """G, g and the covariance of g, where weights w change the error by wᵀ·G·w − 2·wᵀ·g."""
        values, responses = [part.values for part in parts], [part.response for part in parts]

        def products(areas: Array, data: Array, clean: Array, probe: Array, *rows: Array) -> Array:
            changes, moves = np.split(np.array(rows, float), 2)
            slope = np.einsum("kp,p->k", changes, (data - clean) * areas)
            slope -= np.einsum("kp,p->k", moves, probe * areas)
            return np.vstack([slope, np.einsum("kp,lp->kl", changes * areas, changes)])

        own = self.areas[i], self.data.values[i], self.clean[i], self.probe[i]
        sums = summed(products, *own, *values, *responses, threads=self.problem.threads)
        return sums[1:], sums[0], self.scatter(i, values) + self.scatter(i, responses)
