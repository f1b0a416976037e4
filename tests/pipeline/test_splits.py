"""Splits of one sky, against the truth that they were made from."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter
from skies import decibels, directions, dust, gaussian, rms

import spherefilt
from spherefilt.geometry import alm
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.noise.combining import combined
from spherefilt.runtime.errors import InputError

PIXELS = 12 * 32**2


@pytest.fixture
def rng():
    return np.random.default_rng(13)


def smooth_noise(rng):
    return gaussian(rng, 32, lambda degree: np.exp(-((degree / 55) ** 2)) + 0.02)


def ring_stripes(rng):
    """An offset for each ring, and a little white noise."""
    counts = HealpixGrid(32).rings.nphi.astype(int)
    return np.repeat(rng.normal(size=len(counts)), counts) + 0.3 * rng.normal(size=PIXELS)


def denoise(maps, **options):
    return spherefilt.denoise(list(maps), splits=True, threads=1, **options)


def assert_honest(result, error):
    assert abs(decibels(result.report["error_rms_after"] / error)) < 1.5


def save(name, unit="K", **columns):
    table = fits.BinTableHDU.from_columns(
        [fits.Column(key, "D", unit if key == "T" else None, array=v) for key, v in columns.items()]
    )
    nside = round((len(columns["T"]) / 12) ** 0.5)
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=nside)
    table.writeto(name, overwrite=True)


def test_differences_are_independent_draws_of_the_means_noise(rng):
    variances = np.array([1.0, 4, 9])[:, None, None]
    values = rng.normal(size=(3, 1, 10**5)) * np.sqrt(variances)
    mean, variance, draws = combined(7 + values, np.broadcast_to(1 / variances, values.shape), 1)
    np.testing.assert_allclose(variance, 36 / 49)
    np.testing.assert_allclose(np.cov([mean[0], *draws[:, 0]]), 36 / 49 * np.eye(3), atol=0.01)


def test_white_splits_do_as_well_as_the_true_level(rng):
    sky = dust(rng)
    halves = sky + 0.7 * rng.normal(size=(2, PIXELS))
    told = spherefilt.denoise(halves.mean(axis=0), noise_rms=0.7 / 2**0.5, threads=1)
    result = denoise(halves)
    assert decibels(rms(result.values - sky) / rms(told.values - sky)) < 0.15
    assert_honest(result, rms(result.values - sky))


@pytest.mark.parametrize("count", [2, 3])
def test_correlated_noise_under_a_mask_with_holes_in_one_split(rng, count):
    sky, (x, _, z) = dust(rng), directions()
    maps, seen = sky + 0.8 * np.array([smooth_noise(rng) for _ in range(count)]), abs(z) > 0.2
    before = rms((maps.mean(axis=0) - sky)[seen])
    maps[0, x > 0.8] = np.nan
    maps[1, ~seen] = 1e3
    result = denoise(maps, mask=1.0 * seen, uncertainty=True)
    assert np.array_equal(np.isfinite(result.values), seen)
    error = rms((result.values - sky)[seen])
    assert error < 0.8 * before
    assert_honest(result, error)
    assert abs(decibels(rms(result.uncertainty.values[seen]) / error)) < 1.5


def test_stripes_are_removed_better_than_their_spectrum_allows(rng):
    sky = dust(rng)
    halves = sky + 0.6 * np.array([ring_stripes(rng) for _ in range(2)])
    power = 0.18 * 4 * np.pi * (1 / (127 * (np.arange(96) + 0.5)) / 2 + 0.09 / PIXELS)
    even = spherefilt.denoise(halves.mean(axis=0), noise_spectrum=power, threads=1)
    assert rms(denoise(halves).values - sky) < 0.85 * rms(even.values - sky)


def test_a_striped_cutout_beats_the_best_smoothing(rng, run):
    sky = gaussian_filter(rng.normal(size=(96, 96)), 2.5)
    sky /= sky.std()
    halves = sky + 0.7 * rng.normal(size=(2, 96, 1)) + 0.3 * rng.normal(size=(2, 96, 96))
    halves[0, :5] = np.nan
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.02, "CDELT2": 0.02}
    for name, half in zip("ab", halves, strict=True):
        fits.writeto(f"{name}.fits", half, fits.Header({**axes, "CRPIX1": 48, "CRPIX2": 48}))
    run("denoise a.fits b.fits --splits -o clean.fits")
    smoothed = (gaussian_filter(np.nanmean(halves, axis=0), width) for width in (1, 1.5, 2, 3))
    assert rms(fits.getdata("clean.fits") - sky) < min(rms(s - sky) for s in smoothed)


def test_a_rectangular_grid(rng):
    theta, phi = np.ogrid[0.5:48, 0:96]
    sky = np.sin(theta * np.pi / 48) ** 4 * np.cos(4 * phi * np.pi / 48) * 2
    noise = gaussian_filter(rng.normal(size=(2, 48, 96)), (0, 0.8, 0.8), mode="wrap")
    assert rms(denoise(sky + noise).values - sky) < 0.4 * rms(noise.mean(axis=0))


def test_polarisation_with_a_level_of_its_own(rng):
    sky = np.array([dust(rng), *(0.1 * dust(rng) * (1 - directions()[2] ** 2) for _ in "QU")])
    noise = np.array([[level * smooth_noise(rng) for level in (0.7, 0.1, 0.1)] for _ in "ab"])
    result = denoise(sky + noise)
    for clean, true, before in zip(result.values, sky, noise.mean(axis=0), strict=True):
        assert rms(clean - true) < 0.8 * rms(before)
    np.testing.assert_allclose(result.report["noise"]["rms"], [0.495, 0.0707, 0.0707], rtol=0.07)


def test_coefficients(rng):
    sky = alm.scaled(alm.white(rng, 1, 64), 30 / (np.arange(64) + 1.0) ** 1.3)[0]
    halves = sky + alm.scaled(alm.white(rng, 2, 64), np.linspace(0.2, 1, 64))
    result = denoise(halves)
    error = alm.dot(result.values - sky, result.values - sky)
    assert error < 0.3 * alm.dot(halves.mean(axis=0) - sky, halves.mean(axis=0) - sky)
    assert_honest(result, (error / (4 * np.pi)) ** 0.5)


@pytest.mark.parametrize("how", ["columns", "pattern"])
def test_each_split_is_weighed_by_its_own_hits(rng, run, how):
    sky, north = dust(rng), directions()[2] > 0
    hits = np.where([north, ~north], 30.0, 1.0)
    for name, count in zip("ab", hits, strict=True):
        half = sky + rng.normal(size=PIXELS) * 2 / np.sqrt(count)
        save(f"{name}.fits", T=half, **({"HITS": count} if how == "columns" else {}))
        save(f"hits_{name}.fits", T=count)
    extra = "--noise-hits 'hits_*.fits'" * (how == "pattern")
    run(f"denoise a.fits b.fits --splits -o clean.fits --report r.json {extra}")
    noise = json.loads(Path("r.json").read_text())["noise"]
    assert noise["source"] == "--splits"
    assert noise["rms"][0] == pytest.approx(2 / 31**0.5, rel=0.03)
    assert fits.getdata("clean.fits").names == ["T"]
    if extra:
        assert "order" in run(f"denoise b.fits a.fits --splits -o x.fits {extra}", 2).output


def test_unequal_depth_is_found_and_a_glitch_is_left_out(rng):
    sky = dust(rng)
    halves = sky + [[0.3], [1.2]] * rng.normal(size=(2, PIXELS))
    halves[0, 5000] += 500
    result = denoise(halves)
    assert result.report["noise"]["rms"][0] == pytest.approx(0.291, rel=0.1)
    assert abs(result.values - sky)[5000] < 2


def test_a_pattern_a_list_and_every_by_product(rng, run):
    sky = dust(rng, 16)
    for name in "ab":
        save(f"half_{name}.fits", T=sky + 0.5 * rng.normal(size=sky.size))
    Path("maps.txt").write_text("half_a.fits\nhalf_b.fits\n")
    run("denoise 'half_*.fits' --splits -o 1.fits --residual r.fits --plot p.png")
    run("denoise --list maps.txt --splits -o 2.fits --uncertainty u.fits")
    a, b, one, two, residual = (
        fits.getdata(f"{name}.fits")["T"] for name in ("half_a", "half_b", 1, 2, "r")
    )
    np.testing.assert_array_equal(one, two)
    np.testing.assert_allclose(one + residual, (a + b) / 2, atol=1e-12)
    for maps in ("half_a.fits half_b.fits", "'half_*.fits'", "--list maps.txt"):
        assert "input" in run(f"denoise {maps} --splits -o half_b.fits --overwrite", 2).output


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "two or more"),
        ("a.fits", "identical"),
        ("coarse.fits", "different grids"),
        ("millikelvin.fits", "one unit"),
        ("scaled.fits", "calibration"),
        ("other.fits", "not splits of one sky"),
        ("b.fits --noise-rms 1", "no effect"),
        ("b.fits --jobs 2", "no effect"),
        ("b.fits --noise poisson", "no effect"),
        ("b.fits --exposure b.fits", "no effect"),
    ],
)
def test_refusals(rng, run, arguments, words):
    sky, other = (gaussian(rng, 16, lambda degree: (degree + 1.0) ** -2) for _ in "ab")
    a, b = sky + 0.2 * rng.normal(size=(2, sky.size))
    for name, values in {
        "a": a,
        "b": b,
        "coarse": b[:768],
        "scaled": 9 * b,
        "other": other,
    }.items():
        save(f"{name}.fits", T=values)
    save("millikelvin.fits", "mK", T=1e3 * b)
    result = run(f"denoise a.fits {arguments} --splits -o clean.fits", 2)
    assert words in " ".join(result.output.split())


def test_different_kinds_are_refused(rng):
    with pytest.raises(InputError, match="one real field"):
        denoise([rng.normal(size=768), rng.normal(size=(3, 768))])


def test_one_map_points_to_splits_only_without_a_white_floor(rng, caplog):
    sky = dust(rng)
    with caplog.at_level(logging.WARNING):
        spherefilt.denoise(sky + 0.5 * rng.normal(size=PIXELS), threads=1)
        assert "--splits" not in caplog.text
        spherefilt.denoise(sky + 0.5 * smooth_noise(rng), threads=1)
        assert "--splits or --noise-samples" in caplog.text


def test_halves_of_counts_are_named_and_keep_their_photons(rng, caplog):
    rate = np.full(PIXELS, 0.05)
    rate[rng.choice(PIXELS, 100)] = 3
    halves = 1.0 * rng.poisson(rate, (2, PIXELS))
    result = denoise(halves)
    assert "denoise the sum" in caplog.text
    assert result.values.sum() == pytest.approx(halves.mean(axis=0).sum(), rel=0.005)
    caplog.clear()
    denoise(np.rint(100 + dust(rng) + 2 * rng.normal(size=(2, PIXELS))))
    assert "counts" not in caplog.text
