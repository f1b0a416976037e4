"""The weight that analysis gives to each ring, from which the effect of pixel noise follows."""

from typing import Any

import ducc0
import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import POLAR_GAPS, Grid, RectGrid
from spherefilt.runtime import progress

_PROBES = 56  # the shapes that resampling adds grow as log L, and are 34 at L = 4096
_ROUNDING = 1e-11  # relative to the profiles: a smaller shape is rounding error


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


def analysis_variances(
    grid: Grid, totals: Array, bandlimit: int, *, spin: int, threads: int
) -> Array:
    """Σ_r totals_r·|profile_r|² for every coefficient, in time ∝ L³.

    `totals` (maps, rings) are the variances of independent pixels, summed along each ring r.

    A quadrature's profile is y = weight·λ_ℓm(θ), and one ring's share in all the coefficients takes
    L² operations. With resampling it is x, where x − y lies in a space of few dimensions. If U is
    an orthonormal basis of that space under the weights `totals`,
    |x|² = |y|² + |Uᵀx|² − |Uᵀy|², and each column of U takes two transforms.
    """
    size = min(bandlimit, grid.bandlimit) if isinstance(grid, RectGrid) else bandlimit
    variances = np.zeros((len(totals), alm.count(size)))
    if size <= spin:
        return alm.resized(variances, bandlimit)
    weights, departures = _nearest_quadrature(grid, size)
    theta, parities = grid.rings.theta, np.arange(size) % 2

    def power(leg: Array, theta: Array) -> Array:
        values = ducc0.sht.leg2alm(leg=leg, theta=theta, lmax=size - 1, spin=spin, nthreads=threads)
        return np.square(values.real) + np.square(values.imag)

    # A ring and its mirror image share λ².
    folded = np.minimum(theta, np.pi - theta)
    _, first, twin = np.unique(folded.round(12), return_index=True, return_inverse=True)
    for own, total in zip(np.eye(len(totals), dtype=complex)[..., None, None], totals, strict=True):
        shares = np.sqrt(np.bincount(twin, total * weights**2))
        for pair in progress.steps("Noise from each ring", (len(first) + 1) // 2):
            rings = slice(2 * pair, 2 * pair + 2)  # as the real and the imaginary part
            leg = shares[rings] * np.array([1, 1j])[: len(shares[rings])]
            variances += power(own * leg[:, None] * np.ones(size), folded[first[rings]])
        root = np.sqrt(total)[:, None]
        basis = root * np.linalg.qr(root * departures).Q
        for column in progress.steps("Noise from resampling", basis.shape[-1]):
            leg = np.ascontiguousarray(own * basis[parities, :, column].T)
            variances -= power(leg * weights[:, None], theta)
            pixels = transforms.from_ring_sums(leg, grid, threads=threads)
            values = transforms.analysis(pixels, grid, size, spin=spin, threads=threads)
            variances += np.abs(values) ** 2
    return alm.resized(np.maximum(variances, 0), bandlimit)


def _nearest_quadrature(grid: Grid, bandlimit: int) -> tuple[Array, Array]:
    """A weight for each ring, and a basis (m even or odd, rings, ·) of the profiles less its own.

    Resampling cuts off the Fourier series of sin θ·λ(θ), whose tail comes only from its kinks at
    the poles. So random fields of orders 0 and 1, which span all the others, find its few shapes.
    """
    theta = grid.rings.theta
    none = np.zeros((2, len(theta), 0))
    if is_quadrature(grid):
        return grid.ring_areas, none
    assert isinstance(grid, RectGrid)
    orders = np.arange(min(2, bandlimit), dtype=np.uintp)
    how: dict[str, Any] = {"lmax": bandlimit - 1, "spin": 0}
    shape = {"geometry": grid.geometry, "ntheta": grid.ntheta, "nphi": 3, "mmax": orders[-1]}
    rng = np.random.default_rng(0)
    probes = rng.standard_normal((_PROBES, 1, 2 * bandlimit - 1)).astype(complex)
    maps = np.vstack([ducc0.sht.adjoint_analysis_2d(alm=each, **how, **shape) for each in probes])
    exact = np.fft.rfft(maps).real.T[: len(orders)] / grid.nphi
    how |= {"theta": theta, "mval": orders, "mstart": orders * np.uintp(bandlimit - 1)}
    plain = np.vstack([ducc0.sht.alm2leg(alm=each, **how) for each in probes]).real.T
    rounding = _ROUNDING * np.linalg.norm(exact)
    if grid.geometry in ("CC", "DH"):  # these are not resampled if they have rings enough
        weights = ducc0.sht.get_gridweights(grid.geometry, grid.ntheta) / grid.nphi
        if np.linalg.norm(exact - weights[:, None] * plain) < rounding:
            return weights, none
    weights = np.sin(theta) * 2 * np.pi**2 / (grid.ntheta - 1 + sum(POLAR_GAPS[grid.geometry]))
    weights /= grid.nphi
    basis, sizes, _ = np.linalg.svd(exact - weights[:, None] * plain, full_matrices=False)
    return weights, basis[..., : np.sum(sizes.max(axis=0) > rounding)]
