"""What a method is given, and what it gives back."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from spherefilt.covariance.base import Covariance
from spherefilt.sphere import conversion
from spherefilt.sphere.arrays import Array
from spherefilt.sphere.fields import Field, Harmonics, Kind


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

    @cached_property
    def alm(self) -> Array:
        """The data's coefficients."""
        return conversion.to_harmonics(self.data, self.bandlimit, threads=self.threads).values


@dataclass(frozen=True, eq=False)
class Estimate:
    """A method's estimate of the signal."""

    field: Harmonics
    noise: Covariance | None = None  # the model that was used, whether given or estimated
    error: float | None = None  # the expected integral of the squared error
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)  # for the report
