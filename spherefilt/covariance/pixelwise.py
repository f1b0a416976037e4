"""The covariance of a field whose pixels are independent, each with a variance of its own."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spherefilt.covariance.base import Block, Covariance, pooled
from spherefilt.geometry import alm, profiles, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid

_CACHE = 2**16  # numbers multiplied at a time, so that they stay in the cache
_EXACT_SPECTRUM = 64  # the band limit up to which no degree of a spectrum is interpolated
_FLAT_SPECTRUM = 256  # above it, the dip of under 1% in the last two degrees is ignored


@dataclass(frozen=True, eq=False)
class PixelVariances(Covariance):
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
    def is_isotropic(self) -> bool:
        """Whether every coefficient gets the same noise, as equal noise in equal pixels gives."""
        same_for_q_and_u = not self.kind.has_spin or (
            self.qu is None and np.array_equal(self.variance[-1], self.variance[-2])
        )
        even = self.variance.shape[1] == 1 and self.grid.has_equal_pixels
        return even and same_for_q_and_u

    def pixel_variance(self) -> Array:
        return np.broadcast_to(self.variance, (self.kind.components, self.grid.size))

    def pixel_energies(self) -> Array:
        """The expected integral of each component's square, above the band limit too."""
        return self._ring_totals() @ self.grid.ring_areas

    def spectrum(self) -> Array:
        return self._spectrum

    def diagonal(self) -> Array:
        return self._diagonal

    def blocks(self, degree: int) -> list[Block]:
        size = 2 * degree + 1
        rows, columns = np.triu_indices(size)
        k = columns - rows
        mirrored = size - 1 - columns
        sign = np.where((mirrored < rows) & (k % 2 == 1), -1, 1)
        blocks: list[Block] = []
        for bands in self._bands(degree, self._ring_sums[:size]):
            upper = sign * bands[k, np.minimum(rows, mirrored)]
            block = np.empty((size, size), np.complex128)
            block[columns, rows] = upper.conj()
            block[rows, columns] = upper
            blocks.append(block)
        return blocks

    def draw(self, rng: np.random.Generator, dtype: Any = np.float64) -> Map:
        values = rng.standard_normal((self.kind.components, self.grid.size), dtype)
        deviation = np.sqrt(self.variance)
        if self.qu is not None:
            correlation = ratio(self.qu, deviation[-2] * deviation[-1])
            values[-1] *= np.sqrt(np.maximum(1 - correlation**2, 0))
            values[-1] += correlation * values[-2]
        values *= deviation
        return Map(values, self.grid, self.kind)

    def scaled(self, factor: float) -> "PixelVariances":
        qu = None if self.qu is None else self.qu * factor
        return replace(self, variance=self.variance * factor, qu=qu)

    def _ring_totals(self) -> Array:
        _, nphi, _, starts = self.grid.rings
        if self.variance.shape[1] == 1:
            return self.variance * nphi
        return np.add.reduceat(self.variance, starts.astype(np.intp), axis=1, dtype=float)

    @cached_property
    def _spectrum(self) -> Array:
        support = self.kind.support(self.limit)
        if profiles.is_quadrature(self.grid) or self.limit > _FLAT_SPECTRUM:
            # Σ_p area²·σ_p²/4π at every degree, by the addition theorem.
            power = np.sum(self._ring_totals() * self.grid.ring_areas**2, axis=1) / (4 * np.pi)
            if self.kind.has_spin:
                power[-2:] = power[-2:].mean()
            return power[:, None] * support
        # Each degree costs a transform, and the power is flat until just below the band limit.
        every = nodes = np.arange(self.limit)
        if self.limit > _EXACT_SPECTRUM:
            below = np.rint(np.geomspace(1, self.limit - 2, 16)).astype(int)
            nodes = np.union1d(self.limit - below, [0, *(self.limit - np.arange(1, 5))])
        sums = self._ring_totals().T[None].astype(np.complex128)
        exact = np.stack([self._variances(int(node), sums).mean(axis=1) for node in nodes], axis=1)
        return np.stack([np.interp(every, nodes, row) for row in exact]) * support

    @cached_property
    def _diagonal(self) -> Array:
        # Nearly every cosine weighs all parts of a patch alike.
        if self.is_isotropic or isinstance(self.grid, FlatGrid):
            return alm.spread(pooled(self.spectrum(), self.kind))
        totals = self._ring_totals()
        parts = [
            profiles.analysis_variances(
                self.grid, totals[group], self.limit, spin=spin, threads=self.threads
            )
            for group, spin in self.kind.groups
        ]
        return pooled(np.concatenate(parts), self.kind)

    @cached_property
    def _ring_sums(self) -> Array:
        """Σ σ²·exp(ikφ) along each ring: (k < 2L − 1; rings; components, then QU if any)."""
        maps = self.pixel_variance()
        maps = maps if self.qu is None else np.concatenate([maps, self.qu[None]])
        maps = np.ascontiguousarray(maps, np.float64)
        sums = transforms.ring_sums(maps, self.grid, 2 * self.limit - 2, threads=self.threads)
        return np.ascontiguousarray(sums.conj().T)

    def _variances(self, degree: int, totals: Array) -> Array:
        """The diagonals (channels, 2ℓ + 1), from the ring sums for k = 0. QU adds nothing."""
        half = np.stack([bands[0].real for bands in self._bands(degree, totals)])
        return np.hstack([half, half[:, -2::-1]]) if degree else half

    def _bands(self, degree: int, sums: Array) -> list[Array]:
        """For each channel, Z[m, m + k] as an array (k, m = −ℓ … 0), for each k in `sums`.

        Only m ≤ −k/2 is filled, since Z[m, m'] = (−1)^(m + m')·Z[−m', −m].
        """
        components, bands = self.kind.components, []
        if scalars := self.kind.spins.count(0):
            (profile,) = self._profiles(degree, 0)
            bands.append(_band(profile, profile, sums[..., :scalars]).mean(axis=-1))
        if self.kind.has_spin:
            # E weighs Q by a and U by −i·b; B weighs U by a and Q by i·b.
            a, b = self._profiles(degree, 2)
            own, qu = sums[..., components - 2 : components], sums[..., components:]
            both = _band(a, a, own) + _band(b, b, own)[..., ::-1]
            if qu.size:
                both += (_band(a, b, qu) - _band(b, a, qu)) * np.array([1j, -1j])
            bands.extend(np.moveaxis(both, -1, 0))
        return bands

    def _profiles(self, degree: int, spin: int) -> list[Array]:
        """The real profiles of analysis, (m = −ℓ … ℓ, rings)."""
        maps = profiles.analysis_profiles(
            self.grid, degree, self.limit, spin=spin, threads=self.threads
        ).mT
        sign = 1 - 2 * (np.arange(degree + 1)[:, None] % 2)
        parts = [(maps[0].real, sign), *([(maps[1].imag, -sign)] if spin else [])]
        whole = [np.concatenate([(parity * part)[:0:-1], part]) for part, parity in parts]
        return [np.ascontiguousarray(profile) for profile in whole]


def white_power(grid: Grid) -> float:
    """The power in each coefficient from a variance of 1 in each pixel."""
    return float(grid.ring_areas**2 @ grid.rings.nphi) / (4 * np.pi)


def share_outside(grid: Grid, bandlimit: int) -> float:
    """The share of the energy of white pixel noise that lies beyond the band limit."""
    return max(0.0, 1 - bandlimit**2 * white_power(grid) / (4 * np.pi))


def shares_outside(grid: Grid, bandlimit: int) -> Array:
    """The same for each pixel, or one for all. Coefficients hold least of the smallest pixels."""
    return np.maximum(1 - bandlimit**2 * grid.brief_areas / (4 * np.pi), 0)


def _band(left: Array, right: Array, sums: Array) -> Array:
    """Σ_rings left[m]·right[m + k]·sums[k, :, map], as an array (k, m ≤ −k/2, map)."""
    size, half = len(left), len(left) // 2 + 1
    padded = np.pad(right, ((0, half), (0, 0)))
    shifted = sliding_window_view(padded, half, axis=0)[: len(sums)].mT
    parts = np.ascontiguousarray(sums).view(np.float64)
    out = np.zeros((len(sums), half, parts.shape[-1]))
    step = max(1, _CACHE // left[:half].size)
    for start in range(0, len(sums), step):
        bands, rows = slice(start, start + step), slice((size - start + 1) // 2)
        out[bands, rows] = (left[rows] * shifted[bands, rows]) @ parts[bands]
    return out.view(np.complex128)
