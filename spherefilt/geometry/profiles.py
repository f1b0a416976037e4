"""The weight that analysis gives to each ring, from which the effect of pixel noise follows."""

import ducc0
import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid, RectGrid


def is_quadrature(grid: Grid) -> bool:
    """Whether `analysis_profiles` are the harmonics times the pixels' areas."""
    return not isinstance(grid, RectGrid) or grid.geometry in ("GL", "F2")


def analysis_profiles(grid: Grid, degree: int, bandlimit: int, *, spin: int, threads: int) -> Array:
    """The weights for one degree in an analysis up to `bandlimit`: (maps, rings, m = 0 … ℓ).

    For spin 0, a_ℓm = Σ_p profile[ring of p, m]·exp(−imφ_p)·f_p. For spin 2 the two maps are Q and
    U and the coefficient is E. It is exact on a `RectGrid`, and the plain quadrature elsewhere.
    Equiangular rings are resampled to suit the band limit, so their weights depend on it.
    """
    theta = grid.rings.theta
    size = degree + 1 if is_quadrature(grid) else min(bandlimit, grid.bandlimit)
    if not spin <= degree < size:
        return np.zeros((2 if spin else 1, len(theta), degree + 1), np.complex128)
    unit = np.zeros((2 if spin else 1, alm.count(size)), np.complex128)
    unit[0, alm.index(degree, np.arange(degree + 1), size)] = 1
    common = {"alm": unit, "lmax": size - 1, "spin": spin, "nthreads": threads}
    if is_quadrature(grid):
        return ducc0.sht.alm2leg(theta=theta, **common) * grid.ring_areas[:, None]
    assert isinstance(grid, RectGrid)
    nphi = ducc0.fft.good_size(2 * degree + 1, True)
    pixels = ducc0.sht.adjoint_analysis_2d(
        geometry=grid.geometry, ntheta=grid.ntheta, nphi=nphi, mmax=degree, **common
    )
    return np.fft.rfft(pixels)[..., : degree + 1] / grid.nphi
