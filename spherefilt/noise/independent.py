"""Noise that is independent between pixels: white if they share one variance, else uneven."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances, shares_outside
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.model import NoiseModel
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_LEAST_VARIANCE = 1e-3  # of the median: where variances are zero but for rounding


class PixelNoise(NoiseModel[PixelVariances]):
    @classmethod
    def of(cls, variance: Array, grid: Grid, bandlimit: int | None = None) -> "PixelNoise":
        """For a scalar map, from variances (1, pixels) that may all be the same."""
        return cls(PixelVariances(even_or_not(variance), grid, bandlimit or grid.bandlimit))

    @classmethod
    def even(cls, grid: Grid, bandlimit: int, kind: Kind) -> "PixelNoise":
        """With a variance of 1."""
        return cls(PixelVariances(np.ones((kind.components, 1)), grid, bandlimit, kind))

    @property
    def grid(self) -> Grid:
        return self.covariance.grid

    @property
    def variance_map(self) -> Map | None:
        variance = self.covariance.variance
        return Map(variance, self.grid, self.covariance.kind) if variance.shape[1] > 1 else None

    def split(self, grid: Grid) -> tuple[PixelVariances, Array]:
        return self.covariance, np.zeros_like(self.spectrum())

    def pixel_variance(self, grid: Grid) -> Array:
        return self.covariance.variance

    def variance_beyond(self, grid: Grid) -> Array:
        return self.covariance.variance * shares_outside(grid, self.covariance.bandlimit)

    def in_pixels(self, data: Field, bandlimit: int) -> "PixelNoise":
        if bandlimit == self.covariance.bandlimit:
            return self
        return replace(self, covariance=replace(self.covariance, limit=bandlimit))  # type: ignore[arg-type]

    def times(self, factors: Map) -> "PixelNoise":
        model = self.covariance
        qu = None if model.qu is None else model.qu * factors.values[-1]
        variance = even_or_not(model.variance * factors.values)
        return replace(self, covariance=replace(model, variance=variance, qu=qu))  # type: ignore[arg-type]

    def as_held_by(self, data: SeenField) -> "PixelNoise":
        return self.times(Map(np.ones((1, 1)), self.grid)) if self.variance_map else self

    def _pixels(self, like: Map, rng: np.random.Generator, dtype: Any, threads: int) -> Array:
        return self.covariance.draw(rng, dtype).values


def even_or_not(variance: Array) -> Array:
    """Variances (components, pixels), or one for each component if its pixels all have it."""
    is_even = np.allclose(variance.min(axis=1), variance.max(axis=1), atol=0)
    return variance[:, :1].copy() if is_even else variance


class StatedErrors(NamedTuple):
    """What a map of variances or hits says."""

    noise: PixelNoise
    seen: Array | None = None  # False where it marks a pixel as unobserved
    level_known: bool = True  # a hit count gives the noise but for a factor


def from_variances(
    given: Map, qu: Array | None, bandlimit: int, source: str, threads: int
) -> StatedErrors:
    """A variance of zero, infinity or NaN marks a pixel as unobserved."""
    variance, grid, kind = given.values, given.grid, given.kind.on(given.grid)
    variance = np.broadcast_to(variance, (kind.components, variance.shape[1])).astype(float)
    if (variance < 0).any():
        variance = _without_rounding(variance, source)
    seen = np.isfinite(variance) & (variance > 0)
    if not seen.any(axis=1).all():
        raise InputError(f"{source} has no pixel with a variance above zero; check the column.")
    if not seen.all():
        log.info(
            f"{source}: {np.sum(~seen.all(axis=0)):,} pixels have no error, so count as unseen"
        )
        variance = np.where(
            seen, variance, [[np.median(v[s])] for v, s in zip(variance, seen, strict=True)]
        )
    if qu is not None and kind.has_spin:
        qu = np.where(seen[-2:].all(axis=0), np.nan_to_num(qu.ravel()), 0).astype(float)
        if (qu**2 >= variance[-2] * variance[-1]).any():
            raise InputError(
                f"{source}: the covariance of Q and U is not positive definite in some pixels, "
                "where QU² reaches QQ·UU; check the columns and their units."
            )
    noise = PixelVariances(variance, grid, bandlimit, kind, qu if kind.has_spin else None, threads)
    noise = noise.scaled(0.5) if kind is Kind.COMPLEX else noise  # half for each part
    return StatedErrors(PixelNoise(noise), None if seen.all() else seen)


def _without_rounding(variance: Array, source: str) -> Array:
    """Variances that are zero but for rounding, of either sign, raised to a small floor."""
    floor = _LEAST_VARIANCE * np.nanmedian(variance, axis=1, keepdims=True)
    if (variance <= -floor).any():
        raise InputError(f"{source} has negative variances; choose the column with {source}:NAME.")
    log.info(
        f"{source}: {np.sum(variance < floor):,} variances are about zero or just below, and were "
        f"raised to {_LEAST_VARIANCE:g} of the median"
    )
    return np.maximum(variance, floor)
