"""The paper's linear filters, which act on each degree by itself.

Minimising the mean square error of the wavelet coefficients gives, for degree ℓ and every scale,
c_ℓ·Ξ(ℓ) = S_ℓ·(S_ℓ + Z_ℓ)⁺, with S_ℓ and Z_ℓ the blocks of the signal and noise covariances
(Theorem 1, without its misprinted sum over k). Remark 1 keeps the diagonals alone. As the filter is
the same for every scale, it can be applied to the harmonic coefficients directly.

Data seen through a beam b_ℓ take b·S·(b²·S + Z)⁺.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from spherefilt.covariance.base import Block, Covariance, LowRankBlock, dense
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, degrees
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Kind
from spherefilt.runtime import progress, threads
from spherefilt.runtime.limits import available_memory


@dataclass(frozen=True, eq=False)
class BlockGain:
    """The matrix diag(diagonal) + left·right, or without `left` diag(diagonal) + right."""

    diagonal: Array  # (n,)
    left: Array | None  # (n, rank)
    right: Array  # (rank, n)
    error: float  # the expected squared error that it leaves

    def __matmul__(self, vector: Array) -> Array:
        product = self.right @ vector
        return self.diagonal * vector + (product if self.left is None else self.left @ product)

    def own_gains(self) -> Array:
        """The diagonal of the whole matrix."""
        if self.left is None:
            return self.diagonal + np.diagonal(self.right).real
        return self.diagonal + np.einsum("ir,ri->i", self.left, self.right).real


class Filter(ABC):
    """A filter for ℓ < `bandlimit`."""

    kind: Kind

    @property
    @abstractmethod
    def bandlimit(self) -> int: ...

    @abstractmethod
    def apply(self, values: Array) -> Array:
        """Filter coefficients (components, ·) whose band limit is no higher than the filter's."""

    @abstractmethod
    def gains(self) -> Array:
        """How much of each coefficient is passed on to itself."""

    @abstractmethod
    def expected_error(self) -> float:
        """The expected integral of the squared error, if the models hold."""

    def cached(self) -> "Filter":
        """The same filter, made quick to apply many times."""
        return self


@dataclass(frozen=True, eq=False)
class DiagonalFilter(Filter):
    """A gain for each coefficient, or if `isotropic` for each degree."""

    gain: Array
    isotropic: bool
    kind: Kind
    error: float

    @property
    def bandlimit(self) -> int:
        return self.gain.shape[-1] if self.isotropic else alm.bandlimit_of(self.gain)

    def apply(self, values: Array) -> Array:
        bandlimit = alm.bandlimit_of(values)
        if self.isotropic:
            return alm.scaled(values, self.gain[:, :bandlimit])
        return degrees.weighted(values, self.kind, alm.resized(self.gain, bandlimit))

    def gains(self) -> Array:
        return alm.spread(self.gain) if self.isotropic else self.gain

    def expected_error(self) -> float:
        return self.error


class BlockFilter(Filter):
    """A matrix for each degree and channel, made or read on demand: all of them rarely fit."""

    def __init__(self, at: Callable[[int], list[BlockGain]], bandlimit: int, kind: Kind) -> None:
        self.kind = kind
        self._at = at
        self._errors = np.full(bandlimit, np.nan)

    @property
    def bandlimit(self) -> int:
        return len(self._errors)

    def cached(self) -> "BlockFilter":
        room = available_memory() / threads.cores()  # other workers may want as much
        if not hasattr(self._at, "cache_info") and 60 * self.bandlimit**3 < room:
            self._at = cache(self._at)
        return self

    def at(self, degree: int) -> list[BlockGain]:
        gains = self._at(degree)
        self._errors[degree] = sum(gain.error for gain in gains)
        return gains

    def apply(self, values: Array) -> Array:
        out = np.empty_like(values)
        for degree in progress.steps("Filtering each degree", alm.bandlimit_of(values)):
            pairs = zip(self.at(degree), degrees.gather(values, self.kind, degree), strict=True)
            degrees.scatter(np.stack([gain @ vector for gain, vector in pairs]), self.kind, out)
        return out

    def gains(self) -> Array:
        gains = np.empty((self.kind.components, alm.count(self.bandlimit)))
        for degree in range(self.bandlimit):
            vectors = np.stack([gain.own_gains() for gain in self.at(degree)])
            degrees.scatter_weights(vectors, self.kind, gains)
        return gains

    def expected_error(self) -> float:
        for degree in np.flatnonzero(np.isnan(self._errors)):
            self.at(int(degree))
        return float(self._errors.sum()) * self.kind.components / degrees.channels(self.kind)


def diagonal_filter(
    signal: Covariance, noise: Covariance, beam: Array | None = None, *, isotropic: bool = False
) -> DiagonalFilter:
    """Remark 1. With `isotropic`, both models are first averaged over each degree."""
    beam = np.ones((1, signal.bandlimit)) if beam is None else beam
    isotropic = isotropic or (signal.is_isotropic and noise.is_isotropic)
    if isotropic:
        s, z = signal.spectrum(), noise.spectrum()
    else:
        s, z, beam = signal.diagonal(), noise.diagonal(), alm.spread(beam)
    gain = ratio(beam * s, beam**2 * s + z)
    left = s * (1 - gain * beam)
    by_degree = left if isotropic else alm.degree_mean(left)
    error = float(np.sum(by_degree * alm.multiplicity(signal.bandlimit)))
    return DiagonalFilter(gain, isotropic, signal.kind, error)


def block_filter(signal: Covariance, noise: Covariance, beam: Array | None = None) -> BlockFilter:
    """Theorem 1."""
    kind, bandlimit = signal.kind, signal.bandlimit
    beams = np.broadcast_to(1.0 if beam is None else beam, (kind.components, bandlimit))
    signal, noise = (
        Isotropic(model.spectrum(), kind) if model.is_isotropic else model
        for model in (signal, noise)
    )

    def at(degree: int) -> list[BlockGain]:
        blocks = zip(signal.blocks(degree), noise.blocks(degree), beams[:, degree], strict=False)
        return [_block_gain(s, z, float(b)) for s, z, b in blocks]

    return BlockFilter(at, bandlimit, kind)


def _block_gain(signal: Block, noise: Block, beam: float) -> BlockGain:
    if isinstance(signal, LowRankBlock) and isinstance(noise, LowRankBlock):
        rank = signal.factor.shape[1] + noise.factor.shape[1]
        total = beam**2 * signal.diagonal + noise.diagonal
        if rank == 0 or (2 * rank <= len(total) and total.min() > 0):
            return _low_rank_gain(signal, noise, beam)
    s = dense(signal)
    gain = _solve(beam**2 * s + dense(noise), beam * s).conj().T
    error = np.trace(s).real - beam * np.einsum("ij,ji->", gain, s).real
    return BlockGain(np.zeros(len(s)), None, gain, max(0.0, float(error)))


def _low_rank_gain(signal: LowRankBlock, noise: LowRankBlock, beam: float) -> BlockGain:
    """Woodbury's identity, for b²·S + Z = diag(total) + U·Uᴴ."""
    a = signal.factor
    inverse = ratio(1.0, beam**2 * signal.diagonal + noise.diagonal)
    diagonal = beam * signal.diagonal * inverse
    u = np.hstack([beam * a, noise.factor])
    weighted = u.conj().T * inverse
    right = np.linalg.solve(np.eye(u.shape[1]) + weighted @ u, weighted)
    left = np.hstack([a, np.zeros_like(noise.factor)]) - diagonal[:, None] * u
    own = signal.diagonal + np.sum(np.abs(a) ** 2, axis=1)
    right_s = right * signal.diagonal + (right @ a) @ a.conj().T
    recovered = diagonal @ own + np.einsum("ir,ri->", left, right_s).real
    return BlockGain(diagonal, left, right, max(0.0, float(own.sum() - beam * recovered)))


def _solve(matrix: Array, right_side: Array) -> Array:
    """matrix⁺·right_side, by Cholesky unless the matrix is singular."""
    import scipy.linalg

    cutoff = 1e-12
    try:
        factor = scipy.linalg.cho_factor(matrix, check_finite=False)
    except np.linalg.LinAlgError:
        pass
    else:
        if np.all(np.abs(np.diagonal(factor[0])) ** 2 > 1e3 * cutoff * np.diagonal(matrix).real):
            return scipy.linalg.cho_solve(factor, right_side, check_finite=False)
    return np.linalg.pinv(matrix, rtol=cutoff, hermitian=True) @ right_side
