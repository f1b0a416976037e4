"""Stein's estimate of the risk, for any estimate of a map with Gaussian noise.

For noise of energy N, the error of an estimate is on average

    E = R − N + 2·D,

where R is the energy of its residual, and D how much of the noise it follows. D is measured by
making the estimate again from data that are nudged by a draw of the noise. If that draw is
the difference of two splits it gives N too, and no model of the noise is left in E.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array, dot
from spherefilt.geometry.fields import Map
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
        self.problem, self.noise, self.data = problem, noise, problem.data
        self.method, self._pixels = method, noise.split(self.data.grid)[0]
        self.variance = noise.pixel_variance(self.data.grid)
        self.seen = problem.seen
        self.areas = self.seen * self.data.grid.areas.astype(self.data.values.dtype)
        self.first = self.pixels_of(estimate)
        self.clean = self.first.copy()
        self.gain = 0.0  # by how much the changes have lowered the error

    def pixels_of(self, estimate: Estimate) -> Array:
        return estimate.like(self.data, threads=self.problem.threads).values

    @cached_property
    def probe(self) -> Array:
        rng, draws = np.random.default_rng(_SEED), self.noise.draws
        draw = self._pixels.draw(rng).values if draws is None else draws[0]
        return (draw * self.seen).astype(self.data.values.dtype)

    def nudged(self) -> tuple[Problem, Noise]:
        data = replace(self.data, values=self.data.values + STEP * self.probe)
        return replace(self.problem, data=data), self.noise.scaled(1 + STEP**2)

    @cached_property
    def response(self) -> Array:
        """The derivative of `clean` along the probe."""
        return (self.pixels_of(self.method(*self.nudged())) - self.first) / STEP

    @property
    def surplus(self) -> Array:
        """R − N at each pixel."""
        noise = self.variance if self.noise.draws is None else self.probe**2
        return (self.data.values - self.clean) ** 2 - noise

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
            self.clean[i] += weight * change.values * self.seen[i]
            self.response[i] += weight * change.response * self.seen[i]
        self.gain += float(2 * weights @ slope - weights @ gram @ weights)
        return max(float(whole @ gram @ (weights * whole) / size), 0)

    def scatter(self, i: int, rows: list[Array]) -> Array:
        """The covariance of the integrals of each row times component i of the noise."""
        weighted = [row * self.areas[i] for row in rows]
        return self.noise.scatter(i, weighted, self.data.grid, self.problem.threads)

    def _quadratic(self, i: int, parts: list[Change]) -> tuple[Array, Array, Array]:
        """G, g and the covariance of g, where weights w change the error by wᵀ·G·w − 2·wᵀ·g."""
        areas, residual = self.areas[i], self.data.values[i] - self.clean[i]
        values, responses = [part.values for part in parts], [part.response for part in parts]
        slope = [dot(residual * areas, v) - dot(self.probe[i] * areas, r) for v, r in parts]
        gram = [[dot(each, row) for row in values] for each in (row * areas for row in values)]
        return np.array(gram), np.array(slope), self.scatter(i, values) + self.scatter(i, responses)
