"""Covariances that users give as matrices, and the checks that they must pass."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spherefilt.covariance.base import Block, Covariance, square_root
from spherefilt.covariance.uncorrelated import Diagonal
from spherefilt.geometry import alm, degrees
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_TOLERANCE = 1e-6  # relative, so that single precision passes


@dataclass(frozen=True, eq=False)
class Blocks(Covariance):
    """A (2ℓ + 1)×(2ℓ + 1) matrix for each degree, times `factor`. They may be read on demand."""

    matrices: Sequence[Array]
    kind: Kind = Kind.SCALAR
    factor: float = 1.0

    @property
    def bandlimit(self) -> int:
        return len(self.matrices)

    def diagonal(self) -> Array:
        return _weights([np.diagonal(matrix).real for matrix in self.matrices], self.kind) * (
            self.factor
        )

    def blocks(self, degree: int) -> list[Block]:
        matrix = self.factor * self.matrices[degree].astype(np.complex128)
        if self.kind is not Kind.COMPLEX:
            matrix = (matrix + _mirrored(matrix, np.array([degree]))) / 2
        return [matrix]

    def draw(self, rng: np.random.Generator) -> Harmonics:
        return self._draw_by_degree(rng)

    def scaled(self, factor: float) -> "Blocks":
        return replace(self, factor=self.factor * factor)


@dataclass(frozen=True, eq=False)
class Dense(Covariance):
    """The whole L²×L² matrix, with index ℓ² + ℓ + m."""

    matrix: Array
    kind: Kind = Kind.SCALAR

    @property
    def bandlimit(self) -> int:
        return math.isqrt(len(self.matrix))

    def diagonal(self) -> Array:
        return _weights(_by_degree(np.diagonal(self.matrix).real), self.kind)

    def blocks(self, degree: int) -> list[Block]:
        rows = slice(degree**2, (degree + 1) ** 2)
        return [self.matrix[rows, rows]]

    def draw(self, rng: np.random.Generator) -> Harmonics:
        vector = self._root @ flattened(self._white(rng), self.kind)
        return Harmonics(unflattened(vector, self.kind), self.kind)

    def scaled(self, factor: float) -> "Dense":
        return replace(self, matrix=self.matrix * factor)

    @cached_property
    def _root(self) -> Array:
        return square_root(self.matrix)


def flattened(values: Array, kind: Kind) -> Array:
    """The coefficients (..., components, ·) of a one-channel field with index ℓ² + ℓ + m."""
    vectors = [degrees.gather(values, kind, degree) for degree in range(alm.bandlimit_of(values))]
    return np.concatenate(vectors, axis=-1)[..., 0, :]


def unflattened(vector: Array, kind: Kind) -> Array:
    """The inverse of `flattened`."""
    values = np.empty((kind.components, alm.count(math.isqrt(len(vector)))), np.complex128)
    for orders in _by_degree(vector):
        degrees.scatter(orders[None], kind, values)
    return values


def bandlimit_of(given: Array | Sequence[Array], source: str) -> int:
    """The band limit of a matrix, a diagonal or a list of blocks."""
    if not isinstance(given, np.ndarray):
        return len(given)
    size = len(given) if given.ndim else 0
    if size == 0 or math.isqrt(size) ** 2 != size or given.shape not in ((size,), (size, size)):
        raise InputError(
            f"{source}: the covariance has the wrong size, {given.shape}; give an L²×L² matrix "
            "with index ℓ² + ℓ + m, its diagonal, or an .npz file with a block for each degree."
        )
    return math.isqrt(size)


def from_matrices(
    given: Array | Sequence[Array], kind: Kind, bandlimit: int, source: str
) -> Covariance:
    """The model for E[a·aᴴ] given as a matrix, its diagonal or its blocks, once it is checked."""
    if degrees.channels(kind) != 1:
        raise InputError(
            f"{source}: a covariance matrix describes one field, and the data are polarised; "
            "choose one with --field, or give a spectrum or samples."
        )
    if (held := bandlimit_of(given, source)) != bandlimit:
        raise InputError(
            f"{source}: the covariance has the wrong size: it is for L = {held} and the band limit "
            f"is {bandlimit}; pass -L {held}, or give a covariance for L = {bandlimit}."
        )
    if isinstance(given, np.ndarray):
        every = np.arange(bandlimit)
        _check(given, source)
        if kind is not Kind.COMPLEX:
            if not _suits_real_field(given, every):
                _warn_asymmetric(source)
            given = (given + _mirrored(given, every)) / 2
        given = given.astype(np.complex128) / kind.components
        if given.ndim == 2:
            return Dense(given, kind)
        return Diagonal(_weights(_by_degree(np.maximum(given.real, 0)), kind), kind)
    symmetric = True
    for degree, block in enumerate(given):
        if block.shape != (2 * degree + 1,) * 2:
            raise InputError(
                f"{source}: the block of degree {degree} has the wrong size, {block.shape}; "
                f"it must be {2 * degree + 1}×{2 * degree + 1}, for m = −ℓ … ℓ."
            )
        _check(block, f"{source}, degree {degree}")
        symmetric &= _suits_real_field(block, np.array([degree]))
    if kind is not Kind.COMPLEX and not symmetric:
        _warn_asymmetric(source)
    return Blocks(given, kind, 1 / kind.components)


def _check(matrix: Array, source: str) -> None:
    if not np.isfinite(matrix).all():
        raise InputError(f"{source}: the covariance holds NaN or infinity; compute it again.")
    if not matrix.any():
        return
    # Each variance is judged on its own scale, or a steep spectrum would hide faults in its tail.
    rounding = 10 * np.finfo(np.result_type(matrix, np.float32)).eps * float(np.abs(matrix).max())
    variances = np.abs(matrix if matrix.ndim == 1 else np.diagonal(matrix)).astype(float)
    slack = (_TOLERANCE * variances + rounding) * math.sqrt(len(matrix))
    bound = slack if matrix.ndim == 1 else np.outer(np.sqrt(slack), np.sqrt(slack))
    if np.any(np.abs(matrix - matrix.conj().T) > bound):
        raise InputError(
            f"{source}: the covariance is not Hermitian; it must be E[a·aᴴ], which equals its own "
            "conjugate transpose."
        )
    if not _positive(matrix, slack):
        raise InputError(
            f"{source}: the covariance is not positive semi-definite; it must be E[a·aᴴ], which "
            "has no negative eigenvalue."
        )


def _positive(matrix: Array, slack: Array) -> bool:
    if matrix.ndim == 1:
        return bool(np.all(matrix.real >= -slack))
    try:
        np.linalg.cholesky(matrix + np.diag(slack))
    except np.linalg.LinAlgError:
        return False
    return True


def _mirrored(matrix: Array, held_degrees: Array) -> Array:
    """The covariance of the conjugate field: that of (−1)^m·conj(a_ℓ,−m)."""
    orders = np.concatenate([np.arange(-degree, degree + 1) for degree in held_degrees])
    opposite = np.arange(len(orders)) - 2 * orders
    if matrix.ndim == 1:
        return matrix[opposite]
    sign = (1 - 2 * (orders % 2)).astype(np.int8)
    return np.outer(sign, sign) * matrix[np.ix_(opposite, opposite)].conj()


def _suits_real_field(matrix: Array, held_degrees: Array) -> bool:
    difference = np.abs(matrix - _mirrored(matrix, held_degrees)).max()
    return bool(difference <= _TOLERANCE * np.abs(matrix).max())


def _warn_asymmetric(source: str) -> None:
    log.warning(
        f"{source}: the covariance treats +m and −m differently, which a real map cannot; "
        "their average is used."
    )


def _by_degree(vector: Array) -> list[Array]:
    return np.split(vector, np.arange(1, math.isqrt(len(vector))) ** 2)


def _weights(by_degree: Sequence[Array], kind: Kind) -> Array:
    weights = np.empty((kind.components, alm.count(len(by_degree))))
    for orders in by_degree:
        degrees.scatter_weights(orders[None], kind, weights)
    return weights
