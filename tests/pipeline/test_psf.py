"""An image of the PSF: how it is read, checked and turned, and what refuses it."""

import json
from functools import cache
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from psfs import LOPSIDED, ROUND, TURNED, oval, saved
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

import spherefilt

STAR = np.zeros((36, 44))
STAR[15, 25] = 100
NOISE = np.random.default_rng(0).normal(0, 0.01, STAR.shape)


def sharpened(psf, shown_by=LOPSIDED):
    image = saved("in.fits", fftconvolve(STAR, shown_by, "same") + NOISE)
    return spherefilt.denoise(image, beam=psf, noise_rms=0.01, threads=1).values


@cache
def by_array():
    return sharpened(LOPSIDED)


def bare(image, **cards):
    fits.writeto("psf.fits", image, fits.Header(cards))
    return "psf.fits"


def as_npy(image):
    np.save("psf.npy", image)
    return "psf.npy"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(run):
    pass


@pytest.mark.parametrize(
    "stored",
    [
        bare,
        as_npy,
        lambda psf: 7 * psf,
        lambda psf: bare(psf, PIXSCALE=60.0),
        lambda psf: as_npy(np.pad(psf, ((0, 0), (40, 40)))),
        lambda psf: saved("psf.fits", psf),
        lambda psf: saved("psf.fits", psf[:, ::-1], CDELT1=1 / 60),
        lambda psf: saved("psf.fits", psf[::-1], CDELT2=-1 / 60),
        lambda psf: saved("psf.fits", psf.T, PC1_1=0.0, PC1_2=1.0, PC2_1=1.0, PC2_2=0.0),
    ],
)
def test_every_form_of_a_psf_gives_the_same(stored):
    np.testing.assert_allclose(sharpened(stored(LOPSIDED)), by_array(), atol=1e-3)


@pytest.mark.parametrize(
    ("psf", "shown_by"),
    [
        (LOPSIDED, LOPSIDED),
        (oval(3, side=20), ROUND),
        (oval(3, side=20, middle=10), ROUND),
        (oval(3, side=20, middle=9), ROUND),
        (oval(1.5, side=3), oval(1.5, side=3)),
    ],
)
def test_a_source_keeps_its_place_and_flux(psf, shown_by):
    found = sharpened(psf, shown_by)
    core = found[14:17, 24:27]
    assert [np.average(x, weights=core) for x in np.indices((3, 3))] == pytest.approx(
        [1, 1], abs=0.02
    )
    fluxes = [gaussian_filter(each, 4)[15, 25] for each in (found, STAR)]
    assert fluxes[0] == pytest.approx(fluxes[1], rel=0.02)
    assert found.max() > 2 * 100 * shown_by.max()


def truncated():
    path = Path(bare(ROUND))
    path.write_bytes(path.read_bytes()[:4000])
    return path


@pytest.mark.parametrize(
    ("psf", "cause"),
    [
        (lambda: saved("psf.fits", ROUND, CDELT1=-1 / 120, CDELT2=1 / 120), "pixels of 30″"),
        (lambda: saved("psf.fits", ROUND, CROTA2=30.0), "turned"),
        (lambda: bare(ROUND, PIXSCALE=30.0), "30″ by its PIXSCALE"),
        (lambda: bare(ROUND, CDELT1=-1 / 120, CDELT2=1 / 120), "30″ by its CDELT2"),
        (lambda: np.roll(ROUND, 1, 0), "away from its middle"),
        (lambda: np.fft.ifftshift(oval(3, side=21))[:, :15], "away from its middle"),
        (lambda: ROUND - ROUND.mean(), "sum"),
        (lambda: np.where(ROUND > 1e-9, ROUND, np.nan), "missing"),
        (lambda: ROUND + 0j, "real numbers"),
        (lambda: as_npy([ROUND] * 5), "5 images"),
        (lambda: bare(np.array([ROUND] * 3)), "3 images"),
        (truncated, "truncated"),
    ],
)
def test_a_bad_psf_is_refused(psf, cause):
    with pytest.raises(spherefilt.InputError, match=cause):
        sharpened(psf())


@pytest.mark.parametrize(("psf", "cause"), [(truncated, "truncated"), (lambda: "no.fits", "exist")])
def test_an_image_with_no_coordinates_names_the_fault_of_its_psf(psf, cause):
    with pytest.raises(spherefilt.InputError, match=cause):
        spherefilt.denoise(NOISE, beam=psf())


def test_a_table_is_no_image():
    gains = hp.gauss_beam(np.radians(3 / 60), 16000, pol=True)
    np.savetxt("beam.txt", gains[:, 0])
    expected = sharpened(ROUND, ROUND)
    for table in "beam.txt", as_npy(gains):
        np.testing.assert_allclose(sharpened(table, ROUND), expected, atol=1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("denoise in.fits --method wiener", "not round"),
        ("denoise in.fits --noise poisson --beam lobes.fits", "negative lobes"),
        ("denoise sphere.npy", "psf.fits is an image"),
        ("simulate sphere.npy --noise-rms 1", "psf.fits is an image"),
        ("compare sphere.npy --snr 0", "psf.fits is an image"),
        ("design-filter --signal-template sphere.npy --noise-power 1", "psf.fits is an image"),
        ("simulate in.fits --noise-rms 1", "needs the whole sphere"),
    ],
)
def test_what_cannot_use_a_psf_says_so(line, cause, run):
    saved("in.fits", 1.0 * np.random.default_rng(0).poisson(5, STAR.shape))
    saved("psf.fits", TURNED)
    saved("lobes.fits", 2 * ROUND - oval(5))
    np.save("sphere.npy", NOISE.ravel()[:768])
    beam = "" if "--beam" in line else "--beam psf.fits"
    assert cause in " ".join(run(f"{line} {beam} -o out.fits", status=2).output.split())


def test_the_command_writes_all_its_outputs(run):
    data = fftconvolve(STAR, TURNED, "same") + NOISE
    saved("in.fits", data)
    extras = "--residual r.fits --uncertainty u.fits --report r.json"
    run(f"denoise in.fits --beam {bare(TURNED)} --noise-rms 0.01 --lmax 4000 -o out.fits {extras}")
    report = json.loads(Path("r.json").read_text())
    assert report["deconvolved"]
    assert "band limit" in report["no_error_reason"]
    assert 1.5 < report["resolution_arcmin"] < 2.5
    np.testing.assert_allclose(fits.getdata("out.fits") + fits.getdata("r.fits"), data, atol=1e-9)
