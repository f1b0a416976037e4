"""Noise that is given by the covariance of its coefficients: a spectrum, samples or a matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixelwise import PixelVariances, share_outside, white_power
from spherefilt.covariance.samples import Samples
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.pixelwise import sample
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.inference.pixel_tests import core_variance, room_in_rings
from spherefilt.noise.model import Noise, NoiseModel

_LEAST_WHITE = 1e-3  # of the mean power: what the pixels always get, so that a fit can be solved
_LAST_DEGREES = 4  # whose mean power is taken to go on beyond the band limit
_FILLED = 0.75  # of what white noise leaves beyond the band limit; band-limited noise leaves none


@dataclass(frozen=True, eq=False)
class CorrelatedNoise(NoiseModel[Covariance]):
    level: Map | None = None  # each pixel's variance, over the mean of the seen ones
    beyond: Array | float = 0.0  # a map's energy beyond the band limit, over that within it

    @property
    def variance_map(self) -> Map | None:
        if self.level is None or not np.ptp(self.level.values, axis=1).any():
            return None
        return replace(self.level, values=self.split(self.level.grid)[0].variance)

    @property
    def has_quiet_orders(self) -> bool:
        return not self.covariance.is_isotropic

    @property
    def can_be_split(self) -> bool:
        return self.level is not None or isinstance(self.covariance, Isotropic | Samples)

    def split(self, grid: Grid) -> tuple[PixelVariances, Array]:
        """The pixels get the least power of any degree."""
        kind, bandlimit, power = self.covariance.kind, self.covariance.bandlimit, self.spectrum()
        white = np.where(kind.support(bandlimit), power, np.inf).min(axis=1, keepdims=True)
        mean = np.average(power, axis=1, weights=alm.multiplicity(bandlimit))
        white = np.maximum(white, _LEAST_WHITE * mean[:, None])
        if kind.has_spin:
            white[-2:] = white[-2:].min()
        pixels = PixelVariances(white / grid.brief_areas * self._level, grid, bandlimit, kind)
        return pixels, np.maximum(power - white, 0) * kind.support(bandlimit)

    def pixel_variance(self, grid: Grid) -> Array:
        return (1 + self.beyond) * self._within * self._level

    def variance_beyond(self, grid: Grid) -> Array:
        return self.beyond * self._within * self._level

    def in_pixels(self, data: Field, bandlimit: int) -> PixelNoise | None:
        if not isinstance(data, Map) or self.draws is not None or not self.is_white:
            return None
        pixels, on_top = self.split(data.grid)
        if on_top[:, 2:].max(initial=0) > 1e-4 * self.spectrum().max():  # E and B differ
            return None
        return PixelNoise(replace(pixels, limit=bandlimit), self.standings, self.is_measured)

    def times(self, factors: Map) -> Noise:
        level = factors.values * self._level
        mean = float(np.average(level.mean(axis=0), weights=factors.grid.areas))
        level = np.broadcast_to(level / mean, (factors.kind.components, factors.grid.size))
        return replace(self.scaled(mean), level=replace(factors, values=level))

    def as_held_by(self, data: SeenField) -> Noise:
        """The last degrees' power goes on beyond the band limit, as far as the data have room."""
        if self.draws is not None or (left := data.remainder) is None:
            return self
        grid, last = left.grid, self.spectrum()[:, -_LAST_DEGREES:].mean(axis=1, keepdims=True)
        expected = last / white_power(grid) * share_outside(grid, data.bandlimit)
        rms = np.broadcast_to(np.sqrt(self._level), left.values.shape)
        values = left.values if self.level is None else left.values / rms
        chosen = np.s_[:, sample(grid.size)]  # fine signal is patchy, and hardly widens the core
        rows = zip(values[chosen], data.seen[chosen], strict=True)
        found = np.array([[core_variance(row[seen])[0]] for row, seen in rows])
        if not grid.has_equal_pixels:  # white noise is then far louder in the small ones
            found = (values**2 @ grid.areas)[:, None] / (4 * np.pi * data.seen_share)
            room = room_in_rings(data, rms)
            found = np.minimum(found, room * share_outside(grid, data.bandlimit))
        fills = np.all(found >= _FILLED * expected) and (grid.has_equal_pixels or expected.any())
        if fills and (white := self.in_pixels(data.data, data.bandlimit)):
            return white
        beyond = ratio(np.minimum(expected, found), self._within)
        # If the data lack the power that was expected, what they do hold may as well be signal.
        doubt = 0 if fills else float(beyond.max())
        standings = tuple(each._replace(doubt=max(each.doubt, doubt)) for each in self.standings)
        return replace(self, beyond=beyond, standings=standings)

    def scatter(self, like: Field, i: int, rows: list[Array], threads: int) -> Array:
        if not isinstance(like, Map):
            return super().scatter(like, i, rows, threads)
        size, grid = self.covariance.bandlimit, like.grid
        rms = np.sqrt(np.broadcast_to(self._level, like.values.shape)[i])
        power = self.covariance.diagonal()[slice(-2, None) if like.kind.spins[i] else [i]]
        sums = (transforms.adjoint((row * rms)[None], grid, size, threads=threads) for row in rows)
        parts = [each * np.sqrt(power.mean(axis=0)) for each in sums]
        return np.array([[alm.dot(a, b) for a in parts] for b in parts])

    def probes(self, rng: np.random.Generator, count: int, threads: int) -> Array:
        """Real draws hold whatever the model misses, such as stripes, so they come first."""
        if isinstance(self.covariance, Samples):
            return self.covariance.values[:count]
        if self.draws is None or self.level is None:
            return super().probes(rng, count, threads)
        maps = (replace(self.level, values=draw) for draw in self.draws[:count])
        size = self.covariance.bandlimit
        return np.stack([conversion.quadrature(each, size, threads) for each in maps])

    def _pixels(self, like: Map, rng: np.random.Generator, dtype: Any, threads: int) -> Array:
        within = Harmonics(self.probes(rng, 2, threads)[-1], like.kind)
        values = conversion.to_map(within, like.grid, threads=threads).values
        if np.any(self.beyond):
            white = replace(like, values=rng.standard_normal(values.shape, dtype))
            field = SeenField(white, within.bandlimit, threads)
            left = field.unexplained(field.alm).values
            squares = np.average(left**2, axis=1, weights=like.grid.areas, keepdims=True)
            values += left * np.sqrt(ratio(self.beyond * self._within, squares))
        return (values * np.sqrt(self._level)).astype(dtype, copy=False)

    @property
    def _level(self) -> Array:
        return np.ones((1, 1)) if self.level is None else self.level.values

    @property
    def _within(self) -> Array:
        """The mean variance of a pixel from the degrees within the band limit: (components, 1)."""
        variance = self.energies(None)[:, None] / (4 * np.pi)
        if self.covariance.kind.has_spin:
            variance[-2:] = variance[-2:].mean()
        return variance
