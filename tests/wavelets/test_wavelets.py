import numpy as np
import pytest
from reference import full_orders, random_field, relative_error, wavelet_coefficients
from scipy.integrate import quad

from spherefilt.geometry.fields import Kind
from spherefilt.runtime.errors import InputError
from spherefilt.wavelets.kernels import Wavelets, directionality, low_pass
from spherefilt.wavelets.transform import Transform


@pytest.mark.parametrize("dilation", [1.05, 1.5, 2, 3, 7.3, 1e300])
@pytest.mark.parametrize("bandlimit", [1, 2, 27, 64, 65, 125])
def test_squares_sum_to_one(bandlimit, dilation):
    total = np.zeros(bandlimit)
    for scale in Wavelets(bandlimit, dilation, directions=4).scales:
        total[: scale.bandlimit] += sum(scale.gain(n) ** 2 for n in scale.orders)
    np.testing.assert_allclose(total, 1, atol=1e-14)


@pytest.mark.parametrize("dilation", [1.3, 2, 5])
def test_low_pass_matches_adaptive_quadrature(dilation):
    def integrand(u):
        x = 2 * dilation / (dilation - 1) * (u - 1 / dilation) - 1
        return np.exp(-2 / (1 - x * x)) / u

    t = np.linspace(1 / dilation, 1, 9)[:-1]
    expected = np.array([quad(integrand, start, 1, epsabs=1e-15)[0] for start in t])
    np.testing.assert_allclose(low_pass(t, dilation), expected / expected[0], atol=1e-12)


def test_impossible_scales_are_refused():
    with pytest.raises(InputError, match="--j-min 7 is past the last scale"):
        Wavelets(64, j_min=7)
    with pytest.raises(InputError, match="raise --dilation"):
        Wavelets(64, 1 + 1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_round_trip_is_exact(seed):
    rng = np.random.default_rng(seed)
    bandlimit, kind = int(rng.integers(3, 50)), list(Kind)[seed % 4]
    wavelets = Wavelets(bandlimit, rng.uniform(1.2, 3), seed % 2, int(rng.integers(1, 8)))
    transform = Transform(wavelets, ["gl", "mw"][seed // 4 % 2], seed % 3 == 0)
    field = random_field(bandlimit, kind, seed)
    back = transform.synthesise(transform.analyse(field, threads=1), kind, threads=1)
    assert relative_error(back.values, field.values) < 1e-12


@pytest.mark.parametrize("directions", [2, 3, 4, 5])
def test_coefficients_match_the_wigner_sum(directions):
    field = random_field(7)
    transform = Transform(Wavelets(7, directions=directions))
    scale, band = transform.scales[3], list(transform.analyse(field, threads=1))[3]
    expected = wavelet_coefficients(full_orders(field), scale, transform.grid(scale))
    assert relative_error(band[0], expected) < 1e-12


@pytest.mark.parametrize(("dilation", "j_min", "directions"), [(2, 0, 1), (2, 2, 4), (3, 1, 5)])
def test_kernels_agree_with_pys2let(dilation, j_min, directions):
    pys2let = pytest.importorskip("pys2let")
    bandlimit = 64
    phi, psi = pys2let.wavelet_tiling(dilation, bandlimit, directions, j_min, 0, 0)
    scaling, *scales = Wavelets(bandlimit, dilation, j_min, directions).scales
    ell = np.arange(scaling.bandlimit)
    np.testing.assert_allclose(
        phi[ell], np.sqrt((2 * ell + 1) / 4 / np.pi) * scaling.tile, atol=2e-4
    )
    for scale in scales:
        for n in scale.orders:
            ell = np.arange(n, scale.bandlimit)
            zeta = directionality(directions, n, scale.bandlimit) * (1 if directions % 2 else 1j)
            theirs = psi[ell**2 + ell + n, scale.j - j_min] / np.sqrt((2 * ell + 1) / 8) * np.pi
            np.testing.assert_allclose(theirs, (scale.tile * zeta)[ell], atol=2e-4)


@pytest.mark.parametrize("full_resolution", [False, True])
@pytest.mark.parametrize("directions", [1, 2, 3, 4, 5])
def test_coefficients_agree_with_pys2let(directions, full_resolution):
    pys2let = pytest.importorskip("pys2let")
    bandlimit, j_min = 32, 2
    field = random_field(bandlimit, Kind.COMPLEX)
    pixels = pys2let.alm2map_mw(full_orders(field), bandlimit, 0)
    wav, scal = pys2let.analysis_px2wav(pixels, 2, bandlimit, j_min, directions, 0, full_resolution)
    transform = Transform(Wavelets(bandlimit, 2, j_min, directions), "mw", full_resolution)
    scaling, *bands = [u + 1j * v for u, v in transform.analyse(field, threads=1)]
    # pys2let samples 2N - 1 orientations around the whole circle: interpolate ours to those.
    orders = np.arange(1 - directions, directions, 2)
    ours = np.exp(1j * np.outer(np.pi * np.arange(directions) / directions, orders))
    theirs = np.exp(
        2j * np.pi * np.outer(np.arange(2 * directions - 1), orders) / (2 * directions - 1)
    )
    bands = [(theirs @ np.linalg.solve(ours, band)).ravel() for band in bands]
    on_so3 = np.sqrt(2 * np.pi) if directions == 1 else 1
    assert relative_error(scaling, scal) < 1e-4
    assert relative_error(np.concatenate(bands), wav * on_so3) < 1e-4
