"""Noise that is independent from pixel to pixel, with a variance of its own in each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spherefilt import progress
from spherefilt.covariance.base import Block, Covariance
from spherefilt.sphere import alm, degrees, transforms
from spherefilt.sphere.arrays import Array, ratio
from spherefilt.sphere.fields import Kind, Map
from spherefilt.sphere.grids import Grid, HealpixGrid


@dataclass(frozen=True, eq=False)
class PixelNoise(Covariance):
    """Variances (components, grid.size), or (components, 1) if they are the same everywhere.

    With Λ_ℓm(p) the weight that analysis gives to pixel p, the block of a degree is
    Z_mm' = Σ_p σ_p²·Λ_ℓm(p)·conj(Λ_ℓm'(p)). The sum along each ring is a Fourier coefficient of σ²,
    so a block costs ℓ² operations for each ring, and the L²×L² matrix is never formed.
    """

    variance: Array
    grid: Grid
    limit: int  # the band limit
    kind: Kind = Kind.SCALAR
    qu: Array | None = None  # the covariance of Q and U in each pixel
    threads: int = 1

    @property
    def bandlimit(self) -> int:
        return self.limit

    @property
    def is_white(self) -> bool:
        """Whether every coefficient gets the same noise, as equal noise in equal pixels gives."""
        same_for_q_and_u = 2 not in self.kind.spins or (
            self.qu is None and np.array_equal(self.variance[-1], self.variance[-2])
        )
        even = self.variance.shape[1] == 1 and isinstance(self.grid, HealpixGrid)
        return even and same_for_q_and_u

    def pixel_variance(self) -> Array:
        return np.broadcast_to(self.variance, (self.kind.components, self.grid.size))

    def pixel_energy(self) -> float:
        """The expected integral of the squared noise, above the band limit too."""
        return float(np.sum(self._ring_totals() * self.grid.ring_areas))

    def spectrum(self) -> Array:
        """Σ_p area²·σ_p²/4π at every degree, by the addition theorem."""
        power = np.sum(self._ring_totals() * self.grid.ring_areas**2, axis=1) / (4 * np.pi)
        if 2 in self.kind.spins:
            power[-2:] = power[-2:].mean()
        return power[:, None] * self.kind.support(self.limit)

    def diagonal(self) -> Array:
        return self._diagonal

    def blocks(self, degree: int) -> list[Block]:
        size = 2 * degree + 1
        rows, columns = np.triu_indices(size)
        blocks: list[Block] = []
        for bands in self._bands(degree, size):
            block = np.empty((size, size), np.complex128)
            block[rows, columns] = bands[rows, columns - rows]
            block[columns, rows] = block[rows, columns].conj()
            blocks.append(block)
        return blocks

    def draw(self, rng: np.random.Generator) -> Map:
        values = rng.standard_normal((self.kind.components, self.grid.size))
        deviation = np.sqrt(self.variance)
        if self.qu is not None:
            correlation = ratio(self.qu, deviation[-2] * deviation[-1])
            values[-1] *= np.sqrt(np.maximum(1 - correlation**2, 0))
            values[-1] += correlation * values[-2]
        return Map(values * deviation, self.grid, self.kind)

    def scaled(self, factor: float) -> "PixelNoise":
        qu = None if self.qu is None else self.qu * factor
        return replace(self, variance=self.variance * factor, qu=qu)

    def _ring_totals(self) -> Array:
        _, nphi, _, starts = self.grid.rings
        if self.variance.shape[1] == 1:
            return self.variance * nphi
        return np.add.reduceat(self.variance, starts.astype(np.intp), axis=1, dtype=float)

    @cached_property
    def _diagonal(self) -> Array:
        if self.is_white:
            return alm.spread(self.spectrum())
        diagonal = np.empty((self.kind.components, alm.count(self.limit)))
        for degree in progress.steps("Noise in each degree", self.limit):
            vectors = np.stack([bands[:, 0].real for bands in self._bands(degree, 1)])
            degrees.scatter_weights(vectors, self.kind, diagonal)
        return diagonal

    @cached_property
    def _ring_sums(self) -> Array:
        """Σ σ²·exp(ikφ) along each ring: (components, then QU if any; k < 2L − 1; rings)."""
        maps = self.pixel_variance()
        maps = maps if self.qu is None else np.concatenate([maps, self.qu[None]])
        maps = np.ascontiguousarray(maps, np.float64)
        sums = transforms.ring_sums(maps, self.grid, 2 * self.limit - 2, threads=self.threads)
        return np.ascontiguousarray(sums.conj().mT)

    def _bands(self, degree: int, width: int) -> list[Array]:
        """For each channel, Z[m, m + k] as an array (m, k < `width`)."""
        sums = self._ring_sums[:, :width]
        bands = []
        if 0 in self.kind.spins:
            (profile,) = self._profiles(degree, 0)
            bands.append(_band(profile, profile, sums[: self.kind.spins.count(0)].mean(axis=0)))
        if 2 in self.kind.spins:
            # E weighs Q by a and U by −i·b; B weighs U by a and Q by i·b.
            a, b = self._profiles(degree, 2)
            qq, uu = sums[self.kind.components - 2 : self.kind.components]
            cross = 0 if self.qu is None else 1j * (_band(a, b, sums[-1]) - _band(b, a, sums[-1]))
            bands.append(_band(a, a, qq) + _band(b, b, uu) + cross)
            bands.append(_band(a, a, uu) + _band(b, b, qq) - cross)
        return bands

    def _profiles(self, degree: int, spin: int) -> list[Array]:
        """The real profiles of analysis, (m = −ℓ … ℓ, rings)."""
        maps = transforms.analysis_profiles(self.grid, degree, spin=spin, threads=self.threads).mT
        sign = 1 - 2 * (np.arange(degree + 1)[:, None] % 2)
        parts = [(maps[0].real, sign), *([(maps[1].imag, -sign)] if spin else [])]
        return [np.concatenate([(parity * part)[:0:-1], part]) for part, parity in parts]


def _band(left: Array, right: Array, sums: Array) -> Array:
    """Σ_rings left[m]·right[m + k]·sums[k], as an array (m, k)."""
    padded = np.pad(right, ((0, len(sums) - 1), (0, 0)))
    shifted = sliding_window_view(padded, len(sums), axis=0)
    real, imaginary = (
        np.einsum("mr,mrk,kr->mk", left, shifted, np.ascontiguousarray(part))
        for part in (sums.real, sums.imag)
    )
    return real + 1j * imaginary
