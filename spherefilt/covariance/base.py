"""What every covariance model provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry import alm, degrees
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Kind


@dataclass(frozen=True, eq=False)
class LowRankBlock:
    """The matrix diag(diagonal) + factor·factorᴴ."""

    diagonal: Array  # (n,)
    factor: Array  # (n, rank)


Block = LowRankBlock | Array


def dense(block: Block) -> Array:
    if isinstance(block, LowRankBlock):
        return np.diag(block.diagonal) + block.factor @ block.factor.conj().T
    return block


def square_root(matrix: Array) -> Array:
    """The Hermitian root of positive semi-definite matrices (..., n, n)."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.conj().mT


def pooled(by_degree: Array, kind: Kind) -> Array:
    """Values (components, L), averaged over the two rows of a complex field: one channel."""
    return np.tile(by_degree.mean(axis=0), (2, 1)) if kind is Kind.COMPLEX else by_degree


class Covariance(ABC):
    """The covariance of a field's harmonic coefficients with ℓ < `bandlimit`.

    Variances are those of one real component; `sphere.degrees` has the layouts.
    """

    kind: Kind

    @property
    @abstractmethod
    def bandlimit(self) -> int: ...

    @abstractmethod
    def diagonal(self) -> Array:
        """The variance of each coefficient: (components, L·(L + 1)/2)."""

    @abstractmethod
    def blocks(self, degree: int) -> list[Block]:
        """For each channel, the covariance between the orders of one degree."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Field:
        """A Gaussian field with this covariance."""

    @abstractmethod
    def scaled(self, factor: float) -> "Covariance":
        """This covariance times a number."""

    @property
    def is_isotropic(self) -> bool:
        """Whether `spectrum` says all that there is to say."""
        return False

    def spectrum(self) -> Array:
        """The mean variance in each degree: (components, L)."""
        return pooled(alm.degree_mean(self.diagonal()), self.kind)

    def energy(self) -> float:
        """The expected integral of the squared field."""
        return float(np.sum(self.spectrum() * alm.multiplicity(self.bandlimit)))

    def _white(self, rng: np.random.Generator) -> Array:
        return alm.white(rng, self.kind.components, self.bandlimit)

    def _draw_by_degree(self, rng: np.random.Generator) -> Harmonics:
        """A draw with the right blocks, and no correlation between degrees."""
        values = self._white(rng)
        for degree in range(self.bandlimit):
            roots = square_root(np.stack([dense(block) for block in self.blocks(degree)]))
            vectors = np.einsum("cij,cj->ci", roots, degrees.gather(values, self.kind, degree))
            degrees.scatter(vectors, self.kind, values)
        return Harmonics(values, self.kind)


def diagonal_blocks(variances: Array) -> list[Block]:
    """Blocks with these diagonals (channels, n) and nothing else."""
    return [LowRankBlock(row, np.zeros((len(row), 0))) for row in variances]
