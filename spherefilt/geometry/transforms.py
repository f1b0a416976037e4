"""To coefficients and back: spherical harmonics on ducc0, or on a patch the cosines of `flat`.

Coefficients are (components, L·(L + 1)/2) and pixels (components, grid.size); results keep the
precision of the input. A spin above 0 has two maps, and either two sets of coefficients (gradient
and curl) or the gradient alone.
"""

import math
from typing import Any

import ducc0
import numpy as np

from spherefilt.geometry import alm as harmonic
from spherefilt.geometry import flat
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.conjugate import ConjugateGradients
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import EvenGrid, Grid, HealpixGrid, RectGrid

# Above 2.5·nside HEALPix barely determines some coefficients, and a fit that goes on only fills
# them with noise. Below, a fit has converged within this many steps.
FIT_STEPS = 12

# From this nside up, correcting the lowest orders leaves a relative error of 2.5e-3/nside to
# ℓ = 2·nside, and twice that to 2.25·nside. Above, the rings of the polar caps begin to alias.
_LARGE_NSIDE = 512
_POLAR_ORDERS = 64, 16, 8  # in each step: the higher an order, the sooner it has converged
_INTERPOLATED = 1024  # above this band limit, surplus rings are best interpolated from fewer


def synthesis(
    alm: Array, grid: Grid, *, spin: int = 0, threads: int, out: Array | None = None
) -> Array:
    """Y·a: the field at each pixel. Exact for any band limit on any grid."""
    bandlimit = harmonic.bandlimit_of(alm)
    if out is None:
        out = np.empty((2 if spin else 1, grid.size), alm.real.dtype)
    if isinstance(grid, FlatGrid):
        return flat.synthesis(alm, grid, out, threads)
    if bandlimit <= spin:
        out[:] = 0
        return out
    how = _how(bandlimit, spin, len(alm) == 1, threads)
    if _scattered(grid):
        return ducc0.sht.synthesis_general(alm=alm, map=out, **how, **_points(grid, out))
    leg = _legendre_buffer(out, grid, bandlimit)
    ducc0.sht.alm2leg(alm=alm, leg=leg, **how, **_colatitudes(grid, bandlimit))
    return ducc0.sht.leg2map(leg=leg, map=out, nthreads=threads, **_longitudes(grid))


def adjoint(
    pixels: Array,
    grid: Grid,
    bandlimit: int,
    *,
    spin: int = 0,
    threads: int,
    integrate: bool = False,
    curl: bool = True,
) -> Array:
    """Yᵀ·p, or with `integrate` the quadrature Yᵀ·(area·p)."""
    if isinstance(grid, FlatGrid):
        sums = flat.adjoint(pixels, grid, bandlimit, threads)
        return sums * (4 * math.pi / grid.size) if integrate else sums
    if bandlimit <= spin:
        return _zeros(2 if curl else 1, bandlimit, pixels)
    how = _how(bandlimit, spin, not curl, threads)
    if _scattered(grid):
        pixels = pixels * grid.areas.astype(pixels.dtype) if integrate else pixels
        return ducc0.sht.adjoint_synthesis_general(map=pixels, **how, **_points(grid, pixels))
    leg = ducc0.sht.map2leg(
        map=pixels,
        leg=_legendre_buffer(pixels, grid, bandlimit),
        mmax=bandlimit - 1,
        ringfactor=grid.ring_areas if integrate else None,
        nthreads=threads,
        **_longitudes(grid),
    )
    alm = np.empty((len(pixels) if curl else 1, harmonic.count(bandlimit)), leg.dtype)
    return ducc0.sht.leg2alm(leg=leg, alm=alm, **how, **_colatitudes(grid, bandlimit))


def analysis(
    pixels: Array,
    grid: Grid,
    bandlimit: int,
    *,
    spin: int = 0,
    threads: int,
    curl: bool = True,
    steps: int = FIT_STEPS,
) -> Array:
    """The inverse of `synthesis`, for a band limit that the grid holds.

    It is exact on a `RectGrid`. Elsewhere it is a least-squares fit of at most `steps` steps, which
    stops at a relative accuracy of 1e-10 (5e-6 in single precision, and from nside 512 up).
    An equal-area grid is interpolated to even rings first.
    """
    if isinstance(grid, EvenGrid) and grid.equal_area:
        pixels, grid = _on_even_rings(pixels, grid, spin)
    orthogonal = isinstance(grid, FlatGrid) or (
        isinstance(grid, RectGrid) and grid.geometry == "GL"
    )
    if bandlimit <= spin or orthogonal:
        return adjoint(
            pixels, grid, bandlimit, spin=spin, threads=threads, integrate=True, curl=curl
        )
    if isinstance(grid, RectGrid):
        alm = ducc0.sht.analysis_2d(
            map=pixels.reshape(-1, *grid.shape),
            lmax=bandlimit - 1,
            spin=spin,
            geometry=grid.geometry,
            phi0=grid.phi0,
            nthreads=threads,
        )
    elif not is_iterative(grid, bandlimit):
        assert isinstance(grid, HealpixGrid)
        alm = adjoint(pixels, grid, bandlimit, spin=spin, threads=threads, integrate=True)
        _correct_polar_orders(alm, grid, spin, threads)
    else:
        alm = _least_squares(pixels, grid, bandlimit, spin, threads, steps)
    return alm if curl else alm[:1]


def is_iterative(grid: Grid, bandlimit: int) -> bool:
    """Whether `analysis` is a least-squares fit, which may stop before it has converged."""
    if isinstance(grid, HealpixGrid):
        return grid.nside < _LARGE_NSIDE or bandlimit > quick_bandlimit(grid)
    return isinstance(grid, EvenGrid)


def quick_bandlimit(grid: Grid) -> int:
    """The grid's band limit; on a large HEALPix grid, the highest whose analysis needs no fit."""
    large = isinstance(grid, HealpixGrid) and grid.nside >= _LARGE_NSIDE
    return 3 * grid.bandlimit // 4 + 1 if large else grid.bandlimit


def ring_sums(pixels: Array, grid: Grid, highest: int, *, threads: int) -> Array:
    """Σ f_p·exp(−ikφ_p) along each ring, for k = 0 … `highest`: (components, rings, k)."""
    if _scattered(grid):
        phi = grid.angles()[1][: grid.shape[1]]
        return pixels.reshape(-1, *grid.shape) @ np.exp(-1j * np.outer(phi, np.arange(highest + 1)))
    return ducc0.sht.map2leg(map=pixels, mmax=highest, nthreads=threads, **_longitudes(grid))


def from_ring_sums(sums: Array, grid: Grid, *, threads: int) -> Array:
    """The pixels that have these `ring_sums`, and none of a higher order."""
    leg = sums / grid.rings.nphi[:, None]
    return ducc0.sht.leg2map(leg=leg, nthreads=threads, **_longitudes(grid))


def _on_even_rings(pixels: Array, grid: EvenGrid, spin: int) -> tuple[Array, Grid]:
    """An equal-area map on rings even in θ, as close as its own are at the equator.

    Its rings thin out toward the poles, where a fit would swing wildly between them. A spline
    along each meridian does not. Past a pole, order m carries on with the sign (−1)^(m + spin).
    """
    from scipy.interpolate import CubicSpline

    count, theta = math.ceil(math.pi / grid.dtheta), grid.rings.theta
    even: Grid = RectGrid("F1", max(count, grid.ntheta), grid.nphi, grid.phi0)
    if grid.dphi:
        even = EvenGrid(count, grid.nphi, np.pi / count / 2, np.pi / count, grid.phi0, grid.dphi)
    orders = np.fft.rfft(pixels.reshape(-1, *grid.shape))
    signs = (-1.0) ** (np.arange(orders.shape[-1]) + spin)
    nodes = np.concatenate([theta, -theta[:3], 2 * np.pi - theta[-3:]])
    values = np.concatenate([orders, signs * orders[:, :3], signs * orders[:, -3:]], axis=1)
    nodes, once = np.unique(nodes.round(7), return_index=True)
    rings = np.fft.irfft(CubicSpline(nodes, values[:, once], axis=1)(even.rings.theta), grid.nphi)
    return rings.reshape(len(pixels), -1).astype(pixels.dtype), even


def _least_squares(
    pixels: Array, grid: Grid, bandlimit: int, spin: int, threads: int, steps: int
) -> Array:
    """Minimise Σ area·(p − Y·a)² by conjugate gradients on the normal equations."""

    def integral(values: Array) -> Array:
        return adjoint(values, grid, bandlimit, spin=spin, threads=threads, integrate=True)

    healpix = isinstance(grid, HealpixGrid)
    coarse = pixels.dtype == np.float32 or (healpix and grid.size >= 12 * _LARGE_NSIDE**2)
    gradient = integral(pixels)
    alm = np.zeros_like(gradient)
    solver = ConjugateGradients(
        lambda values: integral(synthesis(values, grid, spin=spin, threads=threads)), gradient
    )
    target = solver.norm * (1e-6 if coarse else 1e-11) ** 2
    for _ in range(steps if healpix else 10 * steps):
        if solver.norm <= target:
            break
        alm += solver.step()
    return alm


def _correct_polar_orders(alm: Array, grid: HealpixGrid, spin: int, threads: int) -> None:
    """Refine a HEALPix quadrature in place, by Jacobi steps on the lowest orders alone.

    The quadrature errs near the poles, which only low orders reach. For those orders an FFT there
    and back is a plain factor, except on the short rings that alias them.
    """
    _, nphi, phi0, _ = grid.rings
    size, change = harmonic.bandlimit_of(alm), alm
    for count in _POLAR_ORDERS:
        orders = np.arange(min(count, size))
        legendre = {"lmax": size - 1, "spin": spin, "nthreads": threads, **_colatitudes(grid, size)}
        legendre["mval"] = orders.astype(np.uintp)
        legendre["mstart"] = harmonic.index(0, orders, size).astype(np.uintp)
        short = nphi < 2 * len(orders)
        caps = {"nphi": nphi[short], "phi0": phi0[short]}
        caps["ringstart"] = np.cumsum(nphi[short]) - nphi[short]
        change = change[:, : harmonic.index(size - 1, orders[-1], size) + 1]
        leg = ducc0.sht.alm2leg(alm=change, **legendre)
        aliased = leg[:, short]
        if short.any():
            pixels = ducc0.sht.leg2map(leg=aliased, **caps)
            aliased = ducc0.sht.map2leg(map=pixels, mmax=orders[-1], **caps)
        leg *= nphi[:, None]
        leg[:, short] = aliased
        change = change - ducc0.sht.leg2alm(leg=leg, **legendre) * (4 * math.pi / grid.size)
        alm[:, : change.shape[1]] += change


def _scattered(grid: Grid) -> bool:
    """Whether the columns miss closing the circle, so that rings cannot use an FFT."""
    return isinstance(grid, EvenGrid) and grid.dphi is not None


def _how(bandlimit: int, spin: int, gradient_only: bool, threads: int) -> dict[str, Any]:
    mode = "GRAD_ONLY" if spin and gradient_only else "STANDARD"
    return {"lmax": bandlimit - 1, "spin": spin, "mode": mode, "nthreads": threads}


def _legendre_buffer(pixels: Array, grid: Grid, bandlimit: int) -> Array:
    """Room for each order on each ring.

    NumPy's memory comes in huge pages, unlike ducc0's own. The padding keeps rings a power of two
    apart from sharing cache lines.
    """
    shape = len(pixels), len(grid.rings.theta), bandlimit + (0 if bandlimit % 16 else 4)
    return np.empty(shape, np.result_type(pixels, np.complex64))[..., :bandlimit]


def _colatitudes(grid: Grid, bandlimit: int) -> dict[str, Any]:
    theta = grid.rings.theta
    surplus = bandlimit > _INTERPOLATED and len(theta) > 1.5 * bandlimit
    return {"theta": theta, "theta_interpol": surplus and isinstance(grid, HealpixGrid)}


def _longitudes(grid: Grid) -> dict[str, Any]:
    _, nphi, phi0, start = grid.rings
    return {"nphi": nphi, "phi0": phi0, "ringstart": start}


def _points(grid: Grid, pixels: Array) -> dict[str, Any]:
    theta, phi = grid.angles()
    epsilon = 1e-5 if pixels.dtype == np.float32 else 1e-12
    return {"loc": np.column_stack([theta, np.mod(phi, 2 * np.pi)]), "epsilon": epsilon}


def _zeros(components: int, bandlimit: int, like: Array) -> Array:
    return np.zeros((components, harmonic.count(bandlimit)), np.result_type(like, np.complex64))
