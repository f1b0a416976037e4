"""Covariances from example fields: one exact template, or an estimate from random samples."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spherefilt.covariance.base import Block, Covariance, LowRankBlock, pooled
from spherefilt.covariance.fitting import fit_spectrum
from spherefilt.geometry import alm, degrees
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Kind

# Structure in the samples is believed only as far as it exceeds chance by this many standard
# deviations. Thousands of degrees are tested, and a false find costs more than a missed one.
_CAUTION = 2.0


@dataclass(frozen=True, eq=False)
class Template(Covariance):
    """The rank-one covariance s·sᴴ."""

    values: Array
    kind: Kind = Kind.SCALAR

    @property
    def bandlimit(self) -> int:
        return alm.bandlimit_of(self.values)

    def diagonal(self) -> Array:
        return degrees.squared(self.values, self.kind)

    def blocks(self, degree: int) -> list[Block]:
        vectors = degrees.gather(self.values, self.kind, degree)
        return [LowRankBlock(np.zeros(len(vector)), vector[:, None]) for vector in vectors]

    def draw(self, rng: np.random.Generator) -> Harmonics:
        return Harmonics(self.values * rng.standard_normal(), self.kind)

    def scaled(self, factor: float) -> "Template":
        return replace(self, values=self.values * np.sqrt(factor))


@dataclass(frozen=True, eq=False)
class Samples(Covariance):
    """The covariance of zero-mean samples (count, components, ·), regularised in three steps.

    The spectrum is shrunk toward a smooth curve, each coefficient's variance toward the spectrum,
    and each block's correlations toward zero. Every step keeps the share of the scatter that chance
    cannot explain, so that few samples give the isotropic model and many give their own covariance.
    """

    values: Array
    kind: Kind = Kind.SCALAR

    @classmethod
    def of(cls, fields: Iterable[Harmonics], kind: Kind) -> "Samples":
        return cls(np.stack([field.values for field in fields]), kind)

    @property
    def bandlimit(self) -> int:
        return alm.bandlimit_of(self.values)

    def spectrum(self) -> Array:
        return self._spectrum

    def diagonal(self) -> Array:
        return self._diagonal

    def blocks(self, degree: int) -> list[Block]:
        samples = degrees.gather(self.values, self.kind, degree)
        variances = degrees.gather_weights(self._diagonal, self.kind, degree)
        return [self._block(samples[:, c].T, variance) for c, variance in enumerate(variances)]

    def draw(self, rng: np.random.Generator) -> Harmonics:
        return self._draw_by_degree(rng)

    def scaled(self, factor: float) -> "Samples":
        return replace(self, values=self.values * np.sqrt(factor))

    @cached_property
    def _raw_diagonal(self) -> Array:
        total = np.zeros(self.values.shape[1:])
        for sample in self.values:
            total += degrees.squared(sample, self.kind)
        return total / len(self.values)

    @cached_property
    def _spectrum(self) -> Array:
        raw = alm.degree_mean(self._raw_diagonal)
        modes = len(self.values) * alm.multiplicity(self.bandlimit)
        if self.kind is Kind.COMPLEX:
            return np.tile(fit_spectrum(raw.mean(axis=0), 2 * modes), (2, 1))
        return np.stack([fit_spectrum(row, modes * (row > 0)) * (row > 0) for row in raw])

    @cached_property
    def _diagonal(self) -> Array:
        count, orders = len(self.values), alm.multiplicity(self.bandlimit)
        level = pooled(alm.degree_mean(self._raw_diagonal), self.kind)
        excess = ratio(self._raw_diagonal, alm.spread(level)) - 1
        scatter = pooled(alm.degree_mean(excess**2), self.kind)
        # An estimate from n complex samples has the variance σ⁴/n, and E[estimate²] = σ⁴·(1 + 1/n).
        chance = (1 + scatter) / (count + 1) * (1 + _CAUTION * np.sqrt((4 + 12 / count) / orders))
        trust = np.clip(1 - ratio(chance, scatter), 0, 1) * (scatter > 0)
        return alm.spread(self._spectrum) * (1 + alm.spread(trust) * excess)

    def _block(self, samples: Array, variance: Array) -> LowRankBlock:
        """The block with this diagonal and the trusted share of the samples' correlations."""
        size, count = samples.shape
        unit = ratio(samples, np.linalg.norm(samples, axis=1, keepdims=True))
        if count > size:  # the same correlations, from a square factor
            unit = np.asarray(np.linalg.qr(unit.conj().T, mode="r")).conj().T
        found = np.sum(np.abs(unit.conj().T @ unit) ** 2) - np.sum(np.abs(unit) ** 2)
        chance = (size * (size - 1) + 2 * _CAUTION * size) / count
        trust = max(0.0, 1 - chance / found) if found > 0 else 0.0
        factor = unit * np.sqrt(trust * variance)[:, None] if trust else unit[:, :0]
        return LowRankBlock((1 - trust) * variance, factor)
