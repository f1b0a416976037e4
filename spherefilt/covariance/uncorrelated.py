"""Covariances whose coefficients are uncorrelated: a spectrum, or a variance for each one."""

from dataclasses import dataclass, replace

import numpy as np

from spherefilt.covariance.base import Block, Covariance, diagonal_blocks, pooled, square_root
from spherefilt.geometry import alm, degrees
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Kind


@dataclass(frozen=True, eq=False)
class Isotropic(Covariance):
    """A power spectrum (components, L), and for I, Q, U the cross spectrum of T and E."""

    power: Array
    kind: Kind = Kind.SCALAR
    te: Array | None = None

    @classmethod
    def white(cls, power: float | Array, kind: Kind, bandlimit: int) -> "Isotropic":
        """The same power at every degree: one number, or one for each component."""
        return cls(np.reshape(power, (-1, 1)) * kind.support(bandlimit), kind)

    @property
    def bandlimit(self) -> int:
        return self.power.shape[-1]

    @property
    def is_isotropic(self) -> bool:
        return True

    def spectrum(self) -> Array:
        return self.power

    def diagonal(self) -> Array:
        return alm.spread(pooled(self.power, self.kind))

    def blocks(self, degree: int) -> list[Block]:
        power = pooled(self.power[:, degree, None], self.kind)[: degrees.channels(self.kind)]
        return diagonal_blocks(np.repeat(power, 2 * degree + 1, axis=1))

    def matrices(self) -> Array:
        """The covariance between components at each degree: (L, components, components)."""
        matrices = self.power.T[:, :, None] * np.eye(self.kind.components)
        if self.te is not None:
            matrices[:, 0, 1] = matrices[:, 1, 0] = self.te
        return matrices

    def draw(self, rng: np.random.Generator) -> Harmonics:
        return Harmonics(alm.mixed(self._white(rng), square_root(self.matrices())), self.kind)

    def scaled(self, factor: float) -> "Isotropic":
        te = None if self.te is None else self.te * factor
        return replace(self, power=self.power * factor, te=te)


@dataclass(frozen=True, eq=False)
class Diagonal(Covariance):
    """A variance for each coefficient."""

    variance: Array
    kind: Kind = Kind.SCALAR

    @property
    def bandlimit(self) -> int:
        return alm.bandlimit_of(self.variance)

    def diagonal(self) -> Array:
        return self.variance

    def blocks(self, degree: int) -> list[Block]:
        return diagonal_blocks(degrees.gather_weights(self.variance, self.kind, degree))

    def draw(self, rng: np.random.Generator) -> Harmonics:
        values = degrees.weighted(self._white(rng), self.kind, np.sqrt(self.variance))
        return Harmonics(values, self.kind)

    def scaled(self, factor: float) -> "Diagonal":
        return replace(self, variance=self.variance * factor)
