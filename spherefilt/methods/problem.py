"""What a method is given, and what it gives back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.sphere import conversion
from spherefilt.sphere.arrays import Array
from spherefilt.sphere.fields import Field, Harmonics, Kind, Map
from spherefilt.sphere.grids import HealpixGrid


@dataclass(frozen=True, eq=False)
class Problem:
    """Noisy data, and all that is known about them. A model that is None is unknown."""

    data: Field
    bandlimit: int
    threads: int
    noise: Covariance | None = None
    signal: Covariance | None = None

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
    def alm(self) -> Array:
        """The data's coefficients."""
        return conversion.to_harmonics(self.data, self.bandlimit, threads=self.threads).values

    @cached_property
    def remainder(self) -> Map | None:
        """The pixels minus what the coefficients hold of them."""
        if not isinstance(self.data, Map):
            return None
        held = conversion.to_map(
            Harmonics(self.alm, self.kind), self.data.grid, threads=self.threads
        )
        np.subtract(self.data.values, held.values, out=held.values)
        return held

    def widest(self) -> "Problem":
        """The same data with all the degrees that they hold."""
        return self if self.whole_band else replace(self, bandlimit=self.data.bandlimit)


class Noise(NamedTuple):
    model: Covariance
    origin: Literal["given", "estimated", "no floor"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's estimate of the signal."""

    field: Harmonics
    noise: Noise | None = None
    error: float | None = None  # the expected integral of the squared error
    beyond: Map | None = None  # what is kept of the pixels' remainder beyond the band limit

    def like(self, data: Field, *, threads: int) -> Field:
        """The estimate, held as `data` are."""
        result = conversion.like(self.field, data, threads=threads)
        if self.beyond is not None:
            np.add(result.values, self.beyond.values, out=result.values)
        return result
