"""Q and U under the network, and E and B on a cutout."""

import numpy as np
import pytest
import skies
from astropy.io import fits
from skies import decibels, rms

import spherefilt
from spherefilt.geometry import alm, conversion, tiles
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid

GRID = HealpixGrid(24)
THETA, PHI = GRID.angles()


@pytest.mark.parametrize("face", [0, 5, 11])
def test_a_tiles_axes_are_smooth_across_a_pole(face):
    """A field that points along x is smooth, but for its components on the axes south and east."""
    tile = tiles.cutout(GRID, tiles.tiles(GRID)[face], 6)
    along_x = (np.cos(THETA) * np.cos(PHI) - 1j * np.sin(PHI))[tile.pixels]
    turned = np.where(tile.real, along_x * np.exp(1j * tiles.frame_of(GRID, tile)), np.nan)
    assert max(np.nanmax(np.abs(np.diff(turned, axis=axis))) for axis in (0, 1)) < 0.08


@pytest.fixture(scope="module")
def e_modes():
    """Pure E from a potential with sharp features, and it denoised with and without the network."""
    rng, degrees = np.random.default_rng(0), np.arange(GRID.bandlimit)
    centres = rng.normal(size=(40, 3))
    discs = centres @ skies.directions(24) > 0.9 * np.linalg.norm(centres, axis=1)[:, None]
    e = conversion.to_harmonics(Map(rng.normal(size=(1, 40)) @ discs, GRID), threads=1).values
    e = alm.scaled(e, np.exp(-((degrees / 50) ** 2)) * (degrees > 1))
    truth = conversion.to_map(Harmonics(np.vstack([e, 0 * e]), Kind.QU), GRID, threads=1).values
    data = rng.normal(truth, 0.3)
    return truth, [spherefilt.denoise(data, noise_rms=0.3, no_network=x) for x in (False, True)]


def test_the_network_turns_no_e_into_b(e_modes):
    truth, (on, off) = e_modes
    assert "network" in on.report["stages"] and rms(on.values - truth) <= rms(off.values - truth)
    e, b = conversion.to_harmonics(Map(on.values, GRID, Kind.QU), 48, threads=1).values
    assert alm.dot(b, b) < 1e-3 * alm.dot(e, e)


def test_the_network_gains_on_q_and_u_and_leaves_no_seam_at_the_poles():
    polar, errors = np.abs(np.cos(THETA)) > 0.95, np.zeros((2, GRID.size))
    for rng in map(np.random.default_rng, range(2)):
        centres = rng.normal(size=(25, 3))
        discs = centres @ skies.directions(24) > 0.85 * np.linalg.norm(centres, axis=1)[:, None]
        direction = (np.cos(THETA) * np.cos(PHI) - 1j * np.sin(PHI)) ** 2
        field = (3 + rng.normal(size=25) @ discs * ~(np.abs(np.cos(THETA)) > 0.85)) * direction
        truth = np.array([field.real, field.imag])
        data = rng.normal(truth, 0.3)
        for row, off in zip(errors, (False, True), strict=True):
            result = spherefilt.denoise(data, noise_rms=0.3, no_network=off)
            row += np.sum((result.values - truth) ** 2, axis=0)
    assert 10 * np.log10(errors[1].sum() / errors[0].sum()) > 0.5
    assert errors[0, polar].mean() < min(errors[0].mean(), errors[1, polar].mean())


@pytest.mark.parametrize(
    ("sense", "angle", "hole"), [(1, 0, False), (-1, 0.6, False), (1, 0, True)]
)
def test_shear_on_a_cutout_nears_the_wiener_filter_that_knows_it_is_pure_e(
    tmp_path, sense, angle, hole
):
    rng, side = np.random.default_rng(1), 128
    down, across = np.meshgrid(*[np.fft.fftfreq(2 * side)] * 2, indexing="ij")
    turn = np.exp(2j * (sense * np.arctan2(down, across) + angle))
    power = 3 / (1 + (np.hypot(down, across) / 0.08) ** 4) * (np.hypot(down, across) > 0)
    whole = np.fft.ifft2(turn * np.sqrt(power) * np.fft.fft2(rng.normal(size=power.shape)))
    noisy = whole + 0.7 * rng.normal(size=(*power.shape, 2)) @ [1, 1j]
    e = np.fft.ifft2(turn.conj() * np.fft.fft2(noisy)).real
    best = np.fft.ifft2(turn * power / (power + 0.49) * np.fft.fft2(e))
    truth, data, best = (np.array([z.real, z.imag])[:, :side, :side] for z in (whole, noisy, best))
    data[:, 50:62, 50:62] = np.nan if hole else data[:, 50:62, 50:62]
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.02, "CDELT2": 0.02}
    cards |= {"CTYPE3": "STOKES", "CRVAL3": 2, "CDELT3": 1, "CRPIX3": 1}
    fits.writeto(tmp_path / "in.fits", data, fits.Header(cards))
    result = spherefilt.denoise(tmp_path / "in.fits", noise_rms=0.7, no_network=True)
    spherefilt.write(result, tmp_path / "out.fits")
    seen = np.isfinite(data)
    error = rms((fits.getdata(tmp_path / "out.fits") - truth)[seen])
    assert "E and B" in result.report["stages"]
    assert decibels(error / rms((best - truth)[seen])) < 0.35


def test_gamma_columns_are_a_pair(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 768))
    names = "KAPPA", "GAMMA1", "GAMMA2"
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "D", array=row) for name, row in zip(names, values, strict=True)][1:]
    )
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=8)
    table.writeto(tmp_path / "shear.fits")
    options = {"method": "smooth", "fwhm": "20deg"}
    pair = spherefilt.denoise(values[1:], **options).values
    assert spherefilt.denoise(tmp_path / "shear.fits", **options).values == pytest.approx(pair)
