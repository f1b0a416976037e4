"""One noise gives one result, however it is stated, and the report says what was done."""

import numpy as np
import pytest
import skies
from astropy.io import fits
from scipy.ndimage import gaussian_filter
from skies import decibels, rms

import spherefilt
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.methods.adaptive import plan
from spherefilt.methods.adaptive.sure import Risk

NSIDE, SIDE, PIXEL = 24, 80, 1 / 60  # the last in degrees
GRID = HealpixGrid(NSIDE)


def discs(rng):
    """Band-limited, so that a band limit one lower takes next to nothing from them."""
    centres = rng.normal(size=(25, 3))
    inside = centres @ skies.directions(NSIDE) > 0.85 * np.linalg.norm(centres, axis=1)[:, None]
    field = conversion.to_harmonics(Map(rng.normal(size=(1, 25)) @ inside, GRID), threads=1)
    taper = np.exp(-((np.arange(GRID.bandlimit) / GRID.bandlimit) ** 2))
    return pixels(alm.scaled(field.values, taper))


def pixels(values):
    return conversion.to_map(Harmonics(values), GRID, threads=1).values[0]


@pytest.fixture(params=[("sphere", 0), ("sphere", 1), ("cutout", 2), ("cutout", 3)], ids=str)
def scene(request, tmp_path):
    """A generator, a sky, a function that makes an input of its pixels, and a pixel's area."""
    rng = np.random.default_rng(request.param[1])
    if request.param[0] == "sphere":
        return rng, discs(rng), lambda values: values, 4 * np.pi / GRID.size

    def saved(values):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.fits"
        cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -PIXEL, "CDELT2": PIXEL}
        fits.writeto(path, values, fits.Header(cards | {"CRPIX1": 40, "CRPIX2": 40}))
        return path

    steps = np.sign(gaussian_filter(rng.normal(size=(SIDE, SIDE)), 6))
    return rng, gaussian_filter(steps, 0.6), saved, np.radians(PIXEL) ** 2


def test_equivalent_statements_of_one_noise_give_one_result(scene):
    rng, truth, saved, area = scene
    level, weight = rng.uniform(0.2, 0.5), rng.uniform(0.1, 0.6)
    data, ones = saved(truth + level * rng.normal(size=truth.shape)), np.ones(truth.shape)
    plain = spherefilt.denoise(data, noise_rms=level)
    error = rms(plain.values - truth)
    assert plain.report["network_weight"] > 0.5
    exact = {
        "power": {"noise_power": level**2 * area},
        "spectrum": {"noise_spectrum": np.full(30_000, level**2 * area)},
        "variance": {"noise_variance": saved(level**2 * ones)},
        "hits": {"noise_hits": saved(4 * ones), "noise_rms": 2 * level},
        "weights": {"noise_rms": level * weight**0.5, "mask": saved(weight * ones)},
        "kept beam": {"noise_rms": level, "beam_fwhm": "3arcmin", "keep_beam": True},
    }
    for name, options in exact.items():
        assert rms(spherefilt.denoise(data, **options).values - plain.values) < 0.02 * error, name
    samples = [saved(level * rng.normal(size=truth.shape)) for _ in range(6)]
    close = {
        "samples": {"noise_samples": samples},
        "tiny beam": {"noise_rms": level, "beam_fwhm": "0.1arcsec"},
        "band limit": {"noise_rms": level, "bandlimit": plain.report["bandlimit"] - 2},
    }
    for name, options in close.items():
        assert decibels(rms(spherefilt.denoise(data, **options).values - truth) / error) < 0.3, name


def test_a_taper_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    truth, taper = discs(rng), np.clip(2 * skies.directions(NSIDE)[2] + 1, 0, 1)
    data = truth + 0.3 * rng.normal(size=GRID.size)
    soft, hard = (spherefilt.denoise(data, noise_rms=0.3, mask=m) for m in (taper, np.ceil(taper)))
    np.testing.assert_allclose(soft.values, hard.values, atol=1e-6)


@pytest.mark.parametrize("factor", [1e2, 1e4, 1e8])
@pytest.mark.parametrize("stated", ["variance", "hits"])
def test_loud_pixels_cost_the_others_no_more_than_a_mask(factor, stated):
    rng = np.random.default_rng(0)
    truth = skies.dust(rng, 16)
    loud = (np.arange(truth.size) % 200 == 7) | (skies.directions(16)[0] > 0.97)
    variance = np.where(loud, factor, 1.0)
    data = truth + np.sqrt(variance) * rng.normal(size=truth.size)
    noise = {"noise_variance": variance} if stated == "variance" else {"noise_hits": 1 / variance}
    masked = spherefilt.denoise(data, mask=1.0 * ~loud, inpaint=True, **noise).values
    errors = [each - truth for each in (spherefilt.denoise(data, **noise).values, masked)]
    assert rms(errors[0][~loud]) < 1.03 * rms(errors[1][~loud])
    assert rms(errors[0][loud]) < 1.2 * rms(errors[1][loud])


@pytest.mark.parametrize("held", ["coefficients", "coloured", "beam"])
def test_the_network_gains_beyond_white_pixels(held):
    rng, degrees = np.random.default_rng(0), np.arange(GRID.bandlimit)
    truth = discs(rng)
    sky = conversion.to_harmonics(Map(truth[None], GRID), threads=1).values
    power = 1e-4 * (
        0.1 + 2 * np.exp(-((degrees / 40) ** 2)) if held == "coloured" else 1 + 0 * degrees
    )
    noise, options = alm.scaled(alm.white(rng, 1, len(power)), power**0.5), {}
    if held == "beam":
        options = {"beam": np.exp(-((degrees / 60) ** 2))}
    data = alm.scaled(sky, options.get("beam", np.ones(len(power)))) + noise
    data, truth = (data[0], sky[0]) if held == "coefficients" else (pixels(data), truth)
    on, off = (
        spherefilt.denoise(data, noise_spectrum=power, no_network=each, **options)
        for each in (False, True)
    )
    assert {"network", "check"} <= set(on.report["stages"])
    assert decibels(np.linalg.norm(off.values - truth) / np.linalg.norm(on.values - truth)) > 0.3


@pytest.mark.parametrize(
    ("options", "stage", "reason"),
    [
        ({"noise_rms": 0.3}, "network", "4,096"),
        ({"noise_rms": 0.3, "no_network": True}, "network", "--no-network"),
        ({"noise_rms": 0.3, "bandlimit": 6}, "wavelets", "too low"),
        ({"noise_rms": 0}, "check", "no noise"),
    ],
)
def test_the_report_accounts_for_every_stage(options, stage, reason):
    rng = np.random.default_rng(0)
    report = spherefilt.denoise(rng.normal(skies.dust(rng, 8), 0.3), **options).report
    assert sorted([*report["stages"], *report["stages_skipped"]]) == sorted(plan.STAGES)
    assert reason in report["stages_skipped"][stage]


def test_the_weights_are_the_gaussian_posterior_mean():
    rng = np.random.default_rng(0)
    gram, scatter, prior = (each @ each.T for each in rng.normal(size=(3, 4, 6)))
    slope = rng.normal(size=4)
    expected = prior @ gram @ np.linalg.solve(gram @ prior @ gram + scatter, slope)
    assert Risk(gram, slope, scatter).posterior_mean(prior[None]) == pytest.approx(expected, 1e-4)
