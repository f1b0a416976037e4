"""A field of which only part may be seen, with its coefficients and what those leave out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from spherefilt.geometry import conversion, transforms
from spherefilt.geometry.alm import resized, spectrum
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Kind, Map
from spherefilt.geometry.filling import filled
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.pixelwise import LARGE, integral

T = TypeVar("T")


class _Cached(Generic[T]):
    """A property that is worked out once, for a field and for all its `updated` copies."""

    def __init__(self, function: Callable[["SeenField"], T]) -> None:
        self._function = function

    def __get__(self, seen: "SeenField", owner: type | None = None) -> T:
        if (name := self._function.__name__) not in seen._cache:
            seen._cache[name] = self._function(seen)
        return seen._cache[name]


@dataclass(frozen=True, eq=False)
class SeenField:
    data: Field  # zero wherever the mask is
    bandlimit: int
    threads: int
    mask: Array | None = None  # (components or 1, pixels), from 0 to 1: it scales the precision
    # Whether the band limit was lowered only for speed, so that the remainder still counts.
    narrowed: bool = field(default=False, kw_only=True)
    # The major and minor FWHM and the position angle, in radians, of a beam that the file states.
    stated_beam: tuple[float, float, float] | None = field(default=None, kw_only=True)
    _cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def updated(self, **changes: Any) -> Self:
        """Like `replace`, but it keeps the transforms that the changes leave valid."""
        new = replace(self, **changes)
        if new.data is self.data and new.mask is self.mask:
            if new.bandlimit == self.bandlimit:
                object.__setattr__(new, "_cache", self._cache)
            elif "whole" in self._cache:
                new._cache["whole"] = self.whole
            if self.narrowed and new.bandlimit < self.bandlimit:  # a quadrature needs no new fit
                new._cache["alm"] = resized(self.alm, new.bandlimit)
        return new

    @property
    def kind(self) -> Kind:
        return self.data.kind

    @property
    def is_map(self) -> bool:
        return isinstance(self.data, Map)

    @property
    def patch(self) -> FlatGrid | None:
        """The data's grid, if they are a flat image."""
        flat = isinstance(self.data, Map) and self.data.grid
        return flat if isinstance(flat, FlatGrid) else None

    @property
    def whole_band(self) -> bool:
        """Whether the band limit is the data's own, so that the user has cut nothing off."""
        return self.narrowed or self.bandlimit >= self.data.bandlimit

    @property
    def is_large(self) -> bool:
        """Whether it has so many pixels that a sample of them tells what all would."""
        return isinstance(self.data, Map) and self.data.grid.size > LARGE

    @property
    def beam_width(self) -> float:
        """The FWHM of a beam that the sky is known to have passed, in pixels, or 0."""
        if self.stated_beam is None:
            return 0.0
        area = 4 * math.pi * (self.patch.share if self.patch else 1) / self.pixel_count
        return math.sqrt(self.stated_beam[0] * self.stated_beam[1] / area)

    @property
    def pixel_count(self) -> float:
        """That of a patch; otherwise that of the HEALPix grid with the data's band limit."""
        return self.patch.size if self.patch else 4 / 3 * self.data.bandlimit**2

    def trusted_degrees(self, nsides: float) -> int:
        """The band limit, but on HEALPix at most `nsides`·nside.

        Fitting coefficients to HEALPix inflates the noise, faintly from 2.4·nside and then steeply.
        """
        if isinstance(self.data, Map) and isinstance(self.data.grid, HealpixGrid):
            return min(self.bandlimit, math.ceil(nsides * self.data.grid.nside))
        return self.bandlimit

    @_Cached
    def seen(self) -> Array:
        """Whether each of the data's values is seen, as a view that cannot be written."""
        return np.broadcast_to(self.mask is None or self.mask > 0, self.data.values.shape)

    @_Cached
    def seen_share(self) -> Array:
        """The share of the sphere that is seen: (components, 1)."""
        share = np.ones((self.kind.components, 1))
        if self.mask is not None and isinstance(self.data, Map):
            area = integral(np.ones(1), self.seen, self.data.grid.brief_areas, threads=self.threads)
            share *= np.minimum(area[:, None] / (4 * np.pi), 1)
        return share

    @_Cached
    def whole(self) -> Field:
        """The data, with any holes filled smoothly."""
        if self.mask is None or not isinstance(self.data, Map):
            return self.data
        return filled(self.data, self.mask, self.data.bandlimit, self.threads)

    @_Cached
    def alm(self) -> Array:
        """The coefficients of `whole`."""
        return conversion.to_harmonics(self.whole, self.bandlimit, threads=self.threads).values

    @_Cached
    def power(self) -> Array:
        """The spectrum of `alm`: (components, L)."""
        return spectrum(self.alm)

    @_Cached
    def remainder(self) -> Map | None:
        """The seen pixels minus what the coefficients hold of them."""
        if not isinstance(self.data, Map):
            return None
        return self.unexplained(self.alm)

    def harmonics(self, values: Array) -> Harmonics:
        return Harmonics(values, self.kind)

    def synthesised(self, values: Array) -> Field:
        """The field with these coefficients, held as the data are."""
        return conversion.like(self.harmonics(values), self.data, threads=self.threads)

    def unexplained(self, values: Array) -> Map:
        """The seen pixels minus the field with these coefficients."""
        assert isinstance(self.data, Map)
        left = conversion.to_map(Harmonics(values, self.kind), self.data.grid, threads=self.threads)
        np.subtract(self.data.values, left.values, out=left.values)
        if self.mask is not None:
            np.multiply(left.values, self.mask > 0, out=left.values)
        return left

    def widest(self) -> Self:
        """The same data with all their degrees; on a large HEALPix grid, those that come cheap."""
        data = self.data
        size = transforms.quick_bandlimit(data.grid) if isinstance(data, Map) else data.bandlimit
        return self if self.bandlimit >= size else self.updated(bandlimit=size)
