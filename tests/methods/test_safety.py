"""The default does no harm, and its error is right or absent, on the maps that people have."""

import numpy as np
import pytest
import skies
from skies import decibels, rms

import spherefilt
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io import formats

PIXELS = 12 * 32**2


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_honest(result, error):
    assert abs(decibels(result.report["error_rms_after"] / rms(error))) < 1.5


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_flat_spectrum_is_not_taken_for_noise(rng, caplog, noise):
    data = skies.cmb_like(rng) + noise * rng.normal(size=PIXELS)
    result = spherefilt.denoise(data)
    np.testing.assert_allclose(result.values, data, atol=1e-9)
    assert "--noise-rms" in caplog.text
    assert result.report["error_rms_after"] is None
    assert "unknown" in result.report["no_error_reason"]


def test_the_temperature_of_wmap_is_left_alone(shared_data):
    source = shared_data / "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"
    mask = shared_data / "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    change = spherefilt.denoise(source, mask=mask).values - spherefilt.read(source).values
    assert np.sqrt(np.nanmean(change[0] ** 2)) < 3e-3  # mK


@pytest.mark.parametrize(
    "name", ["MM_unlensed_071123.fits", "earth_tomo_mw_128.fits", "alm.fits", "gtm090aa_sha.txt"]
)
def test_real_maps_with_no_noise_are_left_alone(shared_data, name):
    data = spherefilt.read(shared_data / name).values
    change = spherefilt.denoise(shared_data / name).values - data
    assert np.linalg.norm(change) < 1e-6 * np.linalg.norm(data)


def test_a_variance_that_follows_the_sky(rng):
    truth = skies.dust(rng) * (1 + 30 * np.exp(-((skies.directions()[2] / 0.06) ** 2)))
    data = truth + np.sqrt(truth) * rng.normal(size=PIXELS)
    result = spherefilt.denoise(data, noise_variance=truth)
    assert decibels(rms(data - truth) / rms(result.values - truth)) > 2
    assert_honest(result, result.values - truth)


def test_noise_that_is_overstated_gives_way_to_the_level_that_fits(rng, caplog):
    truth = skies.dust(rng)
    data = truth + 0.5 * rng.normal(size=PIXELS)
    told, misled = (spherefilt.denoise(data, noise_rms=level) for level in (0.5, 0.9))
    assert "quieter than their stated noise" in caplog.text
    assert misled.report["noise"]["rms"] == pytest.approx([0.5], rel=0.05)
    assert decibels(rms(misled.values - truth) / rms(told.values - truth)) < 0.3


def test_noise_that_is_understated_gives_a_warning_and_no_error(rng, caplog):
    result = spherefilt.denoise(skies.dust(rng) + rng.normal(size=PIXELS), noise_rms=0.5)
    assert "white noise of at least" in caplog.text
    assert result.report["error_rms_after"] is None


def test_noise_that_is_far_from_gaussian_gets_a_linear_filter(rng, caplog):
    truth = 0.05 * skies.dust(rng)
    noise = rng.normal(size=PIXELS) * (rng.random(PIXELS) < 0.1)
    result = spherefilt.denoise(truth + noise, noise_rms=0.1**0.5)
    assert "far from Gaussian" in caplog.text
    assert rms(result.values - truth) < rms(noise) / 5


def test_no_degree_grows_where_the_errors_exceed_the_coefficients(caplog):
    data = formats.read("earth:100").field.values[0]
    result = spherefilt.denoise(data, grid="alm", noise_power=alm.spectrum(data)[40])
    assert "quieter than their stated noise" in caplog.text
    assert np.max(alm.spectrum(result.values) / alm.spectrum(data)) < 1.03**2


def test_hot_pixels_are_kept_and_spoil_nothing(rng):
    truth, hot = skies.dust(rng), rng.choice(PIXELS, 4, replace=False)
    data = truth + 0.5 * rng.normal(size=PIXELS)
    plain = spherefilt.denoise(data).values
    data[hot] += 1000
    result = spherefilt.denoise(data).values
    assert result[hot] == pytest.approx(data[hot], abs=3)
    assert rms(np.delete(result - truth, hot)) < 1.02 * rms(plain - truth)


def test_despike_removes_spikes_and_counts_them(rng):
    truth = skies.dust(rng)
    data = truth + 0.5 * rng.normal(size=PIXELS)
    plain = spherefilt.denoise(data, despike=True)
    data[rng.choice(PIXELS, 20, replace=False)] += rng.choice([-15, 15], 20)
    result = spherefilt.denoise(data, despike=True)
    assert (plain.report["spikes_removed"], result.report["spikes_removed"]) == (0, 20)
    assert rms(result.values - truth) < 1.02 * rms(plain.values - truth)


def test_despike_finds_a_spike_beside_one_twice_as_high(rng):
    truth = skies.dust(rng)
    data = truth + 0.5 * rng.normal(size=PIXELS)
    data[6000:6002] += 20, 40
    assert np.abs(spherefilt.denoise(data, despike=True).values - truth)[6000:6002].max() < 2


def test_a_region_of_zeros_is_unseen_and_stays_zero(rng):
    seen, truth = skies.directions()[0] > 0.3, skies.dust(rng)
    data = (truth + 0.7 * rng.normal(size=PIXELS)) * seen
    zeros, holes = (spherefilt.denoise(x).values for x in (data, np.where(seen, data, np.nan)))
    np.testing.assert_allclose(zeros, np.nan_to_num(holes), atol=1e-6)
    assert rms((zeros - truth)[seen]) < 0.35


def test_what_a_noise_sample_holds_under_the_mask_does_not_matter(rng):
    seen = 1.0 * (np.abs(skies.directions()[2]) > 0.3)
    data, sample = skies.dust(rng) + rng.normal(0, 0.3, PIXELS), rng.normal(0, 0.3, PIXELS)
    clean, spoilt = (
        spherefilt.denoise(data, mask=seen, noise_samples=[each]).values
        for each in (sample, sample + 1e3 * (1 - seen))
    )
    np.testing.assert_allclose(spoilt, clean, atol=1e-6)


def test_a_bright_plane_does_not_spoil_the_faint_sky(rng):
    height, faint_sky = skies.directions()[2], skies.dust(rng)
    plane = 300 * skies.dust(rng) * np.exp(-((height / 0.05) ** 2))
    noise, far = 2 * rng.normal(size=PIXELS), np.abs(height) > 0.35
    alone, beside = (
        spherefilt.denoise(faint_sky + bright + noise, noise_rms=2) for bright in (0, plane)
    )
    loss = rms((beside.values - faint_sky)[far]) / rms((alone.values - faint_sky)[far])
    assert decibels(loss) < 1
    assert_honest(beside, beside.values - faint_sky - plane)


def test_crowded_pixels_make_the_poles_more_accurate(rng):
    theta = np.radians(np.arange(2, 180, 4))[:, None]
    truth = 5 * np.cos(theta) + 3 * np.sin(theta) ** 2 * np.cos(np.radians(np.arange(0, 720, 8)))
    data = truth + rng.normal(size=truth.shape)
    error = spherefilt.denoise(data, grid="fejer1", noise_rms=1).values - truth
    assert rms(error * np.sqrt(np.sin(theta))) < 0.1 and rms(error[[0, -1]]) < 0.2


def test_an_error_that_too_few_modes_determine_is_not_printed(rng):
    truth = skies.gaussian(rng, 8, lambda degree: (degree + 1.0) ** -2.5)
    report = spherefilt.denoise(truth + 4 * rng.normal(size=truth.size), noise_rms=4).report
    assert report["error_rms_after"] is None
    assert "too small to be measured" in report["no_error_reason"]


def earth(_):
    return conversion.to_map(formats.read("earth:192").field, HealpixGrid(64), threads=1).values[0]


@pytest.mark.parametrize("snr", [0, 10, 20])
@pytest.mark.parametrize("sky", [earth, lambda rng: skies.dust(rng, 64, 1)], ids=["earth", "dust"])
def test_the_uncertainty_covers_the_truth_and_grows_with_roughness(rng, sky, snr):
    truth = sky(rng)
    level = truth.std() / 10 ** (snr / 20)
    data = truth + level * rng.normal(size=truth.size)
    result = spherefilt.denoise(data, noise_rms=level, uncertainty=True)
    error, stated = result.values - truth, result.uncertainty.values
    assert rms(stated) == pytest.approx(rms(error), rel=0.1)
    assert 0.63 < np.mean(np.abs(error) < stated) < 0.76  # heavy tails raise it above 0.68
    steps = np.convolve(np.abs(np.diff(truth, append=0)), np.ones(9), "same")
    rough, smooth = steps > np.quantile(steps, 0.8), steps < np.quantile(steps, 0.2)
    assert rms(stated[rough]) > 1.15 * rms(stated[smooth])
