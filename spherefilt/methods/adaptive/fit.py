"""An estimate in the data's own space, which takes on changes as far as they lower its risk.

The words and formulas are those of `sure`. Arrays hold the `real_values` of a field, so they serve
pixels and coefficients alike. A group is one scalar, or a pair such as Q and U.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, conversion, fields, spectral
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.pixelwise import brief, summed
from spherefilt.methods.adaptive import first_estimate
from spherefilt.methods.adaptive.first_estimate import FirstEstimate
from spherefilt.methods.adaptive.plan import Plan
from spherefilt.methods.adaptive.sure import HEAVIEST, Risk
from spherefilt.methods.observation import Observation

STEP = 0.1  # of the probe, for a derivative: small, but large beside the jumps of a threshold
_SPREAD = 0.3  # the prior rms by which the weights of one change's parts differ
_SEED = 0x2B74_E90D_51A6_C38F


class Change(NamedTuple):
    """A change to a group of an estimate's components, and its response to the probe."""

    values: Array
    response: Array


class Fit:
    def __init__(self, obs: Observation, plan: Plan, first: FirstEstimate) -> None:
        self.obs, self.plan, self.first, self.noise = obs, plan, first, obs.settled_noise
        self.data, self.clean = fields.real_values(obs.data), first.values
        self.dtype = np.dtype(np.float32) if plan.samples_risk else self.data.dtype
        self.seen = obs.seen if obs.is_map else np.broadcast_to(True, self.data.shape)
        self.areas = brief(self.seen) * fields.measure(obs.data).astype(self.dtype)
        self.gain = 0.0  # by how much the changes have lowered the error
        self.trust: float | None = None  # the weight that the network has got
        # The response with that weight alone. Others follow chance, which moves D but not the risk.
        self.steady: Array | None = None
        # Stages that work on pixels see coefficients on the grid that just holds them.
        nside = math.ceil(obs.bandlimit / 3)
        self.grid = obs.data.grid if isinstance(obs.data, Map) else HealpixGrid(nside)

    @property
    def error(self) -> float:
        return self.first.error - self.gain

    @cached_property
    def probe(self) -> Array:
        rng = np.random.default_rng(_SEED)
        draw = self.noise.draw(self.obs.data, rng, self.dtype, self.obs.threads)
        if self.obs.is_map and self.noise.grid is not None and self.noise.draws is None:
            # Random signs alone measure each pixel's own part of D exactly (Hutchinson 1990).
            np.copysign(np.sqrt(self.noise.pixel_variance(self.grid)), draw, out=draw)
        return np.multiply(draw, self.seen, out=draw)

    @cached_property
    def response(self) -> Array:
        """That of `clean`. It takes a second estimate, so it is found only if it is needed."""
        return self._response(self.first, self.data, self.probe, self.plan)

    def first_estimate_of(self, data: Array, probe: Array, plan: Plan) -> Change:
        """The first estimate from other data or by another plan, and its response to `probe`."""
        obs = self.obs if data is self.data else self.obs.updated(data=self.field(data))
        first = first_estimate.of(obs, plan, self.first.detail if obs is self.obs else None)
        return Change(first.values, self._response(first, data, probe, plan))

    def _response(self, first: FirstEstimate, data: Array, probe: Array, plan: Plan) -> Array:
        if plan.samples_risk:  # only its divergence counts then, which the first estimate knows
            share = first.divergence / self.noise.energies(self.grid, self.seen)
            return probe * share.astype(self.dtype)[:, None]
        field, noise = self.field(data + STEP * probe), self.noise.scaled(1 + STEP**2)
        nudged = first_estimate.of(self.obs.updated(data=field, noise=noise), plan)
        return (nudged.values - first.values) / STEP

    def field(self, values: Array) -> Field:
        return fields.with_real_values(self.obs.data, values)

    def pixels(self, values: Array) -> Array:
        """All components on `grid`."""
        like = Map(values, self.grid, self.obs.kind)
        return conversion.like(self.field(values), like, threads=self.obs.threads).values

    def values(self, pixels: Array) -> Array:
        """The inverse of `pixels`."""
        field = Map(pixels, self.grid, self.obs.kind)
        return fields.real_values(conversion.like(field, self.obs.data, threads=self.obs.threads))

    def in_band(self, values: Array, group: slice) -> Array:
        """A group's pixels, without what lies beyond a band limit that the user has set."""
        if self.obs.whole_band:
            return values
        pixels, threads = Map(values, self.grid, self.obs.kind.of(group)), self.obs.threads
        field = conversion.to_harmonics(pixels, self.obs.bandlimit, threads=threads)
        return conversion.like(field, pixels, threads=threads).values

    def residual(self, group: slice) -> Change:
        """The change that would give a group its data back."""
        pairs, seen = ((self.data, self.clean), (self.probe, self.response)), self.seen[group]
        return Change(*(self.in_band((a[group] - b[group]) * seen, group) for a, b in pairs))

    def by_scale(self, values: Array, group: slice, edges: Sequence[float]) -> list[Array]:
        """Parts that sum to a group's values, between shares of the band limit and beyond it."""
        degrees = np.arange(size := self.obs.data.bandlimit) / size
        gains = [np.append(alm.spread(np.exp(-((degrees / e) ** 2))), 0) for e in (*edges, np.inf)]
        if self.obs.is_map:
            pixels = Map(values, self.grid, self.obs.kind.of(group))
            smooth = [*spectral.filtered(pixels, gains, self.obs.threads), values]
        else:
            smooth = [values * gain[:-1].repeat(2) for gain in gains]
        return list(np.diff(smooth, axis=0, prepend=0))

    def scatter(self, i: int, rows: list[Array]) -> Array:
        """The covariance of the integrals of each row times component i of the noise."""
        weighted = [row * self.areas[i] for row in rows]
        return self.noise.scatter(self.obs.data, i, weighted, self.obs.threads)

    def risk(self, group: slice, changes: Sequence[Change]) -> Risk:
        def products(areas: Array, data: Array, clean: Array, probe: Array, *rows: Array) -> Array:
            changes, moves = np.split(np.array(rows, float), 2)
            slope = np.einsum("kp,p->k", changes, (data - clean) * areas)
            slope -= np.einsum("kp,p->k", moves, probe * areas)
            return np.vstack([slope, np.einsum("kp,lp->kl", changes * areas, changes)])

        sums, scatter = np.zeros((1 + len(changes), len(changes))), np.zeros(1)
        for row, i in enumerate(range(len(self.data))[group]):
            values, responses = ([x[row] for x in each] for each in zip(*changes, strict=True))
            own = self.areas[i], self.data[i], self.clean[i], self.probe[i]
            sums += summed(products, *own, *values, *responses, threads=self.obs.threads)
            scatter = scatter + self.scatter(i, values) + self.scatter(i, responses)
        return Risk(sums[1:], sums[0], scatter)

    def take(
        self,
        group: slice,
        parts: Sequence[Change],
        others: Sequence[Change] = (),
        expected: float = 0,
    ) -> float:
        """Add the parts of a change to a group, if it surely gains. Gives the share taken.

        The prior of their weights is centred on the best weight for the whole change, and that of
        the `others`, which are weighed along with them, on zero. A change whose weight is
        `expected` beforehand needs no proof, and the prior is centred on that.
        """
        changes = [*parts, *others]
        risk, whole = self.risk(group, changes), 1.0 * (np.arange(len(changes)) < len(parts))
        if not (share := expected or risk.along(whole[:, None]).sure_weights().item()):
            return 0.0
        weights = whole * min(share, HEAVIEST)
        weights += risk.after(weights).posterior_mean(_SPREAD**2 * np.eye(len(changes))[None])
        weights = weights.clip(-HEAVIEST, HEAVIEST)
        for weight, change in zip(weights.tolist(), changes, strict=True):
            self.response[group] += weight * change.response * self.seen[group]
            self.clean[group] += weight * change.values * self.seen[group]
        self.gain += risk.gain(weights)
        return max(float(whole @ risk.gram @ (weights * whole) / (whole @ risk.gram @ whole)), 0)

    def result(self) -> Field:
        """The estimate: coefficients if a band limit was asked for, or else like the data."""
        obs, values = self.obs, self.first.coefficients.copy()
        if obs.whole_band:
            return obs.with_kept_in(self.field(self.clean)) if self.gain else self.field(self.clean)
        if self.gain:
            changes = self.field(self.clean - obs.synthesised(values).values)
            found = conversion.to_harmonics(changes, obs.bandlimit, threads=obs.threads).values
            values += alm.scaled(found, np.arange(obs.bandlimit) >= obs.keep_below)
        return Harmonics(values, obs.kind)
