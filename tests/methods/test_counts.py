"""Poisson counts, against their known expectation and against smoothing."""

import json
from pathlib import Path

import numpy as np
import pytest
import skies
from astropy.io import fits
from scipy.ndimage import gaussian_filter
from scipy.stats import poisson

from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import HealpixGrid, RectGrid
from spherefilt.methods.adaptive import thinning
from spherefilt.noise.counts import Stabiliser, dispersion
from spherefilt.noise.inference.gaps import find_gaps

GRID = HealpixGrid(32)


def sky(grid=GRID):
    """A plane, and waves on a background. Its mean is 1."""
    theta, phi = grid.angles()
    waves = np.exp(0.7 * np.sin(5 * theta) * np.cos(4 * phi) * np.sin(theta))
    rate = waves * (1 + 8 * np.exp(-((np.cos(theta) / 0.08) ** 2)))
    return (rate / rate.mean()).reshape(grid.shape)


def clouds():
    return skies.dust(np.random.default_rng(1), contrast=0.8)


def drawn(expected, seed=0):
    return np.random.default_rng(seed).poisson(expected).astype(float)


def denoised(run, counts, options=""):
    np.save("counts.npy", counts)
    said = run(f"denoise counts.npy -o clean.npy --report r.json --overwrite {options}").output
    return np.load("clean.npy"), json.loads(Path("r.json").read_text()), " ".join(said.split())


@pytest.mark.parametrize("rate", [0.003, 0.2, 3, 80, 5000])
def test_the_stabiliser_is_unbiased_and_has_unit_variance(rate):
    counts = np.arange(8000.0)
    chances, stabiliser = poisson.pmf(counts, rate), Stabiliser(np.array([rate]))
    mean = chances @ stabiliser(counts)
    assert mean == pytest.approx(2 * rate**0.5, rel=1e-3)
    assert 0.999 < chances @ (stabiliser(counts) - mean) ** 2 < 1.1
    other = Stabiliser(np.array([rate * 3 + 1]))
    assert other.inverse(chances @ other(counts)) == pytest.approx(rate, rel=2e-3)


def test_thinning_measures_the_error_of_a_filter():
    truth = np.full((400, 400), 0.5) + 0.4 * np.sin(np.arange(400) / 2)
    counts = thinning.pair(drawn(truth).ravel())
    clean = gaussian_filter(counts.reshape(2, 400, 400), (0, 2, 2)).reshape(2, -1)
    error, caveat = thinning.error(counts, clean, np.ones(truth.size))
    assert not caveat
    assert error == pytest.approx(np.sum((clean[0] - truth.ravel()) ** 2), rel=0.2)


@pytest.mark.parametrize("mean", [0.01, 1, 1e4])
def test_counts_are_recognised_and_come_out_physical(run, mean):
    truth = mean * (clouds() if mean < 100 else sky())
    counts = drawn(truth)
    clean, report, said = denoised(run, counts)
    assert "taken as counts" in said and report["noise"]["source"] == "counts"
    assert clean.min() >= 0
    assert clean.sum() == pytest.approx(counts.sum(), rel=1e-6)
    error = np.mean((clean - truth) ** 2)
    assert error < 0.3 * np.mean((counts - truth) ** 2)
    if mean >= 1:
        assert 0.7 < report["error_rms_after"] ** 2 / error < 1.42


def test_other_whole_numbers_are_no_counts():
    rng, smooth = np.random.default_rng(0), sky()
    noise = rng.normal(size=GRID.size)
    for values in (280 + 10 * smooth + 3 * noise, 1000 * smooth, smooth > 1):
        assert dispersion(np.rint(values), GRID)[0]
    assert dispersion(np.rint(200 + 10 * smooth + 30 * noise), GRID) == (False, True)


def test_the_option_settles_it_either_way(run):
    grid = HealpixGrid(8)
    assert (
        denoised(run, drawn(30 * sky(grid)), "--noise gaussian")[1]["noise"]["source"] != "counts"
    )
    _, report, said = denoised(run, np.rint(30 + sky(grid)), "--noise poisson")
    assert "scatters less than counts can" in said
    assert report["noise"]["source"] == "counts" and report["error_rms_after"] is None


def test_sources_keep_their_flux_and_have_no_rings(run):
    truth, sources = np.full(GRID.size, 0.5), np.arange(500, GRID.size, 1000)
    truth[sources] += np.geomspace(30, 1e5, len(sources))
    counts = drawn(truth)
    clean = denoised(run, counts, "--noise poisson")[0]
    np.testing.assert_allclose(clean[sources], counts[sources], rtol=0.03)
    np.testing.assert_allclose(np.delete(clean, sources), 0.5, rtol=0.35)


def test_an_exposure_on_another_grid_is_divided_out(run):
    def exposure(grid):
        theta, phi = grid.angles()
        return np.where(theta < 0.5, 0, 1 + 3 * (np.sin(12 * phi) > 0)).reshape(grid.shape)

    grid = RectGrid("F1", 48, 96, np.pi / 96)
    truth = 2 * sky(grid) * exposure(grid)
    counts = drawn(truth)
    fine = RectGrid("F1", 96, 192, np.pi / 192)
    np.save("exposure.npy", 1e11 * exposure(fine))
    clean = denoised(run, counts, "--grid fejer1 --exposure exposure.npy")[0]
    without = denoised(run, counts, "--grid fejer1 --noise poisson")[0]
    assert not clean[truth == 0].any()
    assert np.mean((clean - truth) ** 2) < 0.8 * np.nanmean((without - truth) ** 2)


def test_a_mask_hides_its_pixels_and_the_uncertainty_covers(run):
    truth, seen = 5 * clouds(), GRID.angles()[1] > 1.5
    np.save("mask.npy", 1.0 * seen)
    counts = np.where(seen, drawn(truth), -7.5)
    clean = denoised(run, counts, "--mask mask.npy --uncertainty spread.npy")[0]
    assert np.isnan(clean[~seen]).all()
    assert clean[seen].sum() == pytest.approx(counts[seen].sum())
    assert 0.6 < np.mean((np.abs(clean - truth) < np.load("spread.npy"))[seen]) < 0.85


def test_a_faint_background_is_no_gap():
    bright = np.arange(GRID.size) < GRID.size // 3
    assert find_gaps(Map(drawn(np.where(bright, 20, 0.1))[None], GRID), None) is None
    gaps = find_gaps(Map(drawn(np.where(bright, 20, 0))[None], GRID), None)
    np.testing.assert_array_equal(gaps[0], ~bright)


@pytest.mark.parametrize(
    ("shift", "options", "words"),
    [
        (0.5, "--noise poisson", "has fractions"),
        (-1, "--exposure counts.npy", "negative"),
        (0, "--noise poisson --noise-rms 1", "--noise-rms takes the noise as Gaussian"),
        (0, "--noise poisson --method wiener", "no effect"),
        (0, "--noise gaussian --exposure counts.npy", "no effect"),
    ],
)
def test_what_does_not_go_with_counts_is_refused(run, shift, options, words):
    np.save("counts.npy", drawn(sky()) + shift)
    assert words in " ".join(run(f"denoise counts.npy -o out.npy {options}", 2).output.split())


def test_half_of_fermis_photons_predict_the_rest_better_than_smoothing(shared_data, run):
    counts, header = fits.getdata(shared_data / "fermi_counts.fits.gz", header=True)
    half = np.random.default_rng(0).binomial(counts.astype(int), 0.5)
    fits.writeto("half.fits", half, header)
    exposure = shared_data / "fermi_exposure.fits.gz"
    run(f"denoise half.fits --exposure {exposure} -o out.fits")
    smoothed = [gaussian_filter(1.0 * half, width) for width in np.geomspace(0.5, 6, 12)]
    ours, *others = (
        np.mean((each - (counts - half)) ** 2) for each in (fits.getdata("out.fits"), *smoothed)
    )
    assert ours < min(others)
