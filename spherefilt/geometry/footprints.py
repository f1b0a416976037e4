"""Sums of pixel values under the square of a kernel: how a variance spreads into a wavelet band."""

import ducc0
import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid


class Footprints:
    """Σ_p k(x·p)²·value_p at any point x, for kernels k(cos γ) = Σ (2ℓ + 1)/4π·k_ℓ·P_ℓ(cos γ).

    It is exact for kernels within `bandlimit`, since their squares lie within twice that. On a
    patch it is close, but within a kernel's width of the edges.
    """

    def __init__(self, values: Array, grid: Grid, bandlimit: int, *, threads: int) -> None:
        self._threads, self._grid = threads, grid
        size = grid.bandlimit if isinstance(grid, FlatGrid) else 2 * bandlimit - 1
        pixels = np.ascontiguousarray(values[None], np.result_type(values, np.float32))
        self._sums = transforms.adjoint(pixels, grid, size, threads=threads)

    def under(self, kernel: Array, grid: Grid) -> Array:
        """The sum around each pixel of `grid`."""
        gain = _squared(kernel)[: alm.bandlimit_of(self._sums)]
        # A coarse image has no place for the finer modes.
        fine = self._grid.coarsened(len(gain)) if isinstance(grid, FlatGrid) else grid
        sums = transforms.synthesis(alm.scaled(self._sums, gain), fine, threads=self._threads)[0]
        return np.maximum(sums if fine == grid else sums[fine.holders(grid)], 0)

    def energies(self) -> Array:
        """The squared coefficients of the values, summed at each degree."""
        return alm.spectrum(self._sums)[0] * alm.multiplicity(alm.bandlimit_of(self._sums))


def energy(kernel: Array) -> float:
    """The integral of k²."""
    return float(kernel**2 @ alm.multiplicity(len(kernel))) / (4 * np.pi)


def _squared(kernel: Array) -> Array:
    """The coefficients of k², by Gauss-Legendre quadrature."""
    size = 2 * len(kernel) - 1
    norm = np.sqrt(alm.multiplicity(size) / (4 * np.pi))
    zonal = np.zeros(1, np.uintp)
    where = {"lmax": size - 1, "theta": ducc0.misc.GL_thetas(size), "mval": zonal, "mstart": zonal}
    padded = np.pad(kernel, (0, len(kernel) - 1)) * norm
    profile = ducc0.sht.alm2leg(alm=padded[None].astype(complex), **where)
    weighted = profile**2 * ducc0.misc.GL_weights(size, 1)[:, None]
    return ducc0.sht.leg2alm(leg=weighted, **where)[0].real / norm
