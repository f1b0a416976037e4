"""What a run finds when it is told nothing of the noise, or a level that is a little off."""

import numpy as np
import pytest
import skies
from astropy.io import fits
from scipy import fft

import spherefilt
from spherefilt.geometry import alm, transforms
from spherefilt.geometry.grids import named_grid
from spherefilt.io import formats

SIDE, ARCMIN = 160, 1 / 60
DOWN, ACROSS = np.meshgrid(*[fft.fftfreq(SIDE)] * 2, indexing="ij")


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def filtered(image, gain):
    return fft.ifft2(fft.fft2(image) * gain).real


def beam(major, minor, degrees=0):
    """With east to the left, so that the major axis turns from up toward lower columns."""
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    along, across = DOWN * cosine - ACROSS * sine, DOWN * sine + ACROSS * cosine
    return np.exp(-(np.pi**2) * ((major * along) ** 2 + (minor * across) ** 2) / np.log(16))


def sources(rng, count=60):
    image = np.zeros((SIDE, SIDE))
    image.flat[rng.choice(image.size, count)] = rng.lognormal(0, 1, count)
    return image


def noise_of(rng, gain, rms):
    noise = filtered(rng.normal(size=(SIDE, SIDE)), gain)
    return noise * rms / noise.std()


def saved(path, image, **cards):
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -ARCMIN, "CDELT2": ARCMIN}
    fits.writeto(path, image, fits.Header(axes | {"CRPIX1": 80, "CRPIX2": 80} | cards))
    return path


def error(result, truth, path):
    spherefilt.write(result, path, overwrite=True)
    return skies.rms(fits.getdata(path) - truth)


def test_faint_white_noise_on_a_patchy_sky_is_found_with_its_doubt(rng):
    truth = skies.dust(rng, 64, contrast=1)
    result = spherefilt.denoise(truth + 0.1 * rng.normal(size=truth.shape), no_network=True)
    noise, true = result.report["noise"], skies.rms(result.values - truth)
    assert (noise["source"], noise["colour"], noise["uneven"]) == ("estimated", "white", False)
    assert abs(noise["rms"][0] / 0.1 - 1) < 3 * noise["rms_doubt"] < 0.15
    low, high = result.report["error_rms_range"]
    assert low < true < high < 0.07


def test_an_even_sky_under_a_patchy_one_is_not_taken_for_noise(rng):
    data = skies.cmb_like(rng, 64) + 3 * skies.dust(rng, 64, contrast=1)
    result = spherefilt.denoise(data)
    assert result.report["unchanged_reason"] == "the map proves no noise"
    np.testing.assert_array_equal(result.values, data)


def radio_cards(major, minor, angle):
    return {"BMAJ": major * ARCMIN, "BMIN": minor * ARCMIN, "BPA": angle, "BUNIT": "Jy/beam"}


def test_smoothed_noise_is_found_between_sources(rng, tmp_path):
    truth = filtered(sources(rng), beam(3, 3))
    data = truth + noise_of(rng, np.hypot(beam(2.5, 2.5), 0.1), rms := 0.5 * truth.std())
    result = spherefilt.denoise(saved(tmp_path / "in.fits", data))
    noise = result.report["noise"]
    assert noise["colour"] == "correlated"
    assert abs(noise["rms"][0] / rms - 1) < 2 * noise["rms_doubt"] < 0.3
    assert result.report["error_rms_after"] is None
    low, high = result.report["error_rms_range"]
    assert low < error(result, truth, tmp_path / "out.fits") < high
    assert error(result, truth, tmp_path / "out.fits") < 0.75 * rms


def test_radio_noise_with_no_floor_is_found_by_the_headers_beam(rng, tmp_path):
    truth = filtered(sources(rng, 12), gain := beam(3.5, 3, 30))
    data = truth + noise_of(rng, gain, rms := truth.std())
    result = spherefilt.denoise(saved(tmp_path / "in.fits", data, **radio_cards(3.5, 3, 30)))
    assert result.report["noise"]["colour"] == "beam-shaped"
    assert result.report["noise"]["rms"][0] == pytest.approx(rms, rel=0.15)
    assert error(result, truth, tmp_path / "out.fits") < 0.5 * rms


def test_an_oval_beam_in_the_header_gives_a_stated_noise_its_direction(rng, tmp_path):
    truth = noise_of(rng, (np.hypot(DOWN, ACROSS) + 0.02) ** -2, 1)
    data, errors = truth + noise_of(rng, beam(10, 2, 10), 1), []
    for angle in 10, 100:
        path = saved(tmp_path / f"{angle}.fits", data, **radio_cards(10, 2, angle))
        result = spherefilt.denoise(path, noise_rms=1, no_network=True)
        assert result.report["noise"]["colour"] == "beam-shaped"
        errors.append(error(result, truth, tmp_path / "out.fits"))
    assert errors[0] < 0.95 * errors[1]


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_a_level_that_is_a_tenth_off_costs_little(rng, factor):
    truth = skies.dust(rng, 32)
    data = truth + 0.3 * rng.normal(size=truth.shape)
    right, wrong = (spherefilt.denoise(data, noise_rms=0.3 * each) for each in (1, factor))
    assert skies.decibels(skies.rms(wrong.values - truth) / skies.rms(right.values - truth)) < 0.2
    assert wrong.report["noise"]["source"] == "corrected"


def test_a_sky_that_rings_alias_to_white_is_no_noise(rng):
    """Toward the poles the pixels crowd together and resolve it, which they never do to noise."""
    values = alm.scaled(alm.white(rng, 1, 400), np.exp(-((np.arange(400) / 250) ** 2)))
    data = transforms.synthesis(values, grid := named_grid("cc", 64), threads=1).reshape(grid.shape)
    assert spherefilt.denoise(data, grid="cc").report["unchanged_reason"]


@pytest.mark.parametrize("rms", [0.003, 0.03, 0.1])
def test_a_map_that_is_left_as_it_is_has_a_bound_on_its_error(rng, rms):
    report = spherefilt.denoise(skies.cmb_like(rng) + rng.normal(0, rms, 12 * 32**2)).report
    assert report["unchanged_reason"]
    assert report["error_rms_after"] is None
    low, high = report["error_rms_range"]
    assert low < rms < high < 0.9


@pytest.mark.parametrize("decibels", [0, 5, 10, 15])
def test_the_blind_earth_has_no_cliff(rng, decibels):
    truth = formats.read("earth:64").field.values
    power = float(alm.spectrum(truth)[0] @ alm.multiplicity(64)) / 64**2 / 10 ** (decibels / 10)
    data = (truth + power**0.5 * alm.white(rng, 1, 64))[0]
    results = (
        spherefilt.denoise(data, grid="alm", **each) for each in ({}, {"noise_power": power})
    )
    blind, told = (skies.rms(np.abs(each.values - truth[0])) for each in results)
    assert skies.decibels(blind / told) < 0.3
