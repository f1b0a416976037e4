"""What a method is given, and what it gives back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixelwise import PixelNoise
from spherefilt.geometry import alm, conversion, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Harmonics, Kind, Map
from spherefilt.geometry.filling import filled
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.methods.memo import Memo


@dataclass(frozen=True, eq=False)
class Problem:
    """Data d = Y·B·s + n on the seen pixels, and all that is known. A model of None is unknown."""

    data: Field  # zero wherever the mask is
    bandlimit: int
    threads: int
    noise: Covariance | None = None
    signal: Covariance | None = None
    mask: Array | None = None  # (components or 1, pixels), from 0 to 1: it scales the precision
    beam: Array | None = None  # (components, L)
    noise_pattern: PixelNoise | None = None  # the noise but for its level, such as 1/hits
    keep_below: int = 0  # the degrees below this are not filtered
    memo: Memo = Memo(keeps=False)  # noqa: RUF009 - it holds nothing

    @property
    def kind(self) -> Kind:
        return self.data.kind

    @property
    def whole_band(self) -> bool:
        """Whether the band limit is the data's own, so that the user has cut nothing off."""
        return self.bandlimit >= self.data.bandlimit

    def trusted_degrees(self, nsides: float) -> int:
        """The band limit, but on HEALPix at most `nsides`·nside.

        Fitting coefficients to HEALPix inflates the noise, faintly from 2.4·nside and then steeply.
        """
        if isinstance(self.data, Map) and isinstance(self.data.grid, HealpixGrid):
            return min(self.bandlimit, math.ceil(nsides * self.data.grid.nside))
        return self.bandlimit

    @cached_property
    def seen_share(self) -> Array:
        """The share of the sphere that is seen: (components, 1)."""
        share = np.ones((self.kind.components, 1))
        if self.mask is not None and isinstance(self.data, Map):
            share *= np.average(self.mask > 0, axis=1, weights=self.data.grid.areas)[:, None]
        return share

    @cached_property
    def whole(self) -> Field:
        """The data, with any holes filled smoothly."""
        if self.mask is None or not isinstance(self.data, Map):
            return self.data
        return filled(self.data, self.mask, self.data.bandlimit, self.threads)

    @cached_property
    def alm(self) -> Array:
        """The coefficients of `whole`."""
        return conversion.to_harmonics(self.whole, self.bandlimit, threads=self.threads).values

    @cached_property
    def remainder(self) -> Map | None:
        """The seen pixels minus what the coefficients hold of them."""
        if not isinstance(self.data, Map):
            return None
        return self.unexplained(self.alm)

    def unexplained(self, values: Array) -> Map:
        """The seen pixels minus the field with these coefficients."""
        assert isinstance(self.data, Map)
        left = conversion.to_map(Harmonics(values, self.kind), self.data.grid, threads=self.threads)
        np.subtract(self.data.values, left.values, out=left.values)
        if self.mask is not None:
            np.multiply(left.values, self.mask > 0, out=left.values)
        return left

    def with_kept(self, values: Array, beam: Array | None = None) -> Array:
        """`values`, changed in place to have the data's own degrees below `keep_below`."""
        if size := min(self.keep_below, self.bandlimit):
            degrees, orders = alm.degrees_and_orders(size)
            where = alm.index(degrees, orders, self.bandlimit)
            kept = self.alm[:, where]
            values[:, where] = kept if beam is None else ratio(kept, beam[:, degrees])
        return values

    def widest(self) -> "Problem":
        """The same data with all their degrees; on a large HEALPix grid, those that come cheap."""
        size = self.data.bandlimit
        if isinstance(self.data, Map) and isinstance(grid := self.data.grid, HealpixGrid):
            size = size if transforms.is_iterative(grid, 2 * grid.nside) else 2 * grid.nside
        return self if self.bandlimit >= size else replace(self, bandlimit=size)


class Noise(NamedTuple):
    model: Covariance
    origin: Literal["given", "estimated", "no floor"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's estimate of the signal. One that uses the beam removes it, unless told not to."""

    field: Harmonics
    noise: Noise | None = None
    error: float | None = None  # the expected integral of the squared error over the seen sky
    beyond: Map | None = None  # what is kept of the pixels' remainder beyond the band limit
    draw_error: Callable[[np.random.Generator], Array] | None = None  # coefficients of one error
    isotropic: bool = False  # whether the error is alike everywhere
    iterations: int | None = None

    def convolved(self, beam: Array) -> "Estimate":
        """The estimate of the signal as the beam shows it."""
        field, draw = (
            Harmonics(alm.scaled(self.field.values, beam), self.field.kind),
            self.draw_error,
        )
        beamed_draw = draw and (lambda rng: alm.scaled(draw(rng), beam))
        return replace(self, field=field, error=None, draw_error=beamed_draw)

    def like(self, data: Field, *, threads: int) -> Field:
        """The estimate, held as `data` are."""
        result = conversion.like(self.field, data, threads=threads)
        if self.beyond is not None:
            np.add(result.values, self.beyond.values, out=result.values)
        return result
