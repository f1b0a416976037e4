"""The channels of a cube tell of each other's correlated noise, and a layer's own sky is kept."""

import numpy as np
import pytest
from scipy.fft import idctn
from scipy.ndimage import gaussian_filter

import spherefilt

SHAPE = 10, 64, 64


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def red(rng, slope, count=1):
    k = np.hypot(*np.indices(SHAPE[1:]))
    fields = idctn(rng.normal(size=(count, *k.shape)) * (k + 1) ** (slope / 2), axes=(1, 2))
    return fields / fields.std()


def line(rng):
    velocity = np.arange(SHAPE[0])[:, None, None] - SHAPE[0] / 2
    return gaussian_filter(np.exp(red(rng, -3) - (velocity - red(rng, -4)) ** 2 / 18), (0, 1, 1))


def denoised(cube, **told):
    return spherefilt.denoise(cube, grid="flat", joint=True, no_network=True, threads=1, **told)


@pytest.mark.parametrize("widths", [(1, 1), (1.6, 0.7)])
def test_beam_shaped_noise_is_removed_nearly_as_if_told(rng, widths):
    truth = line(rng)
    noise, samples = (gaussian_filter(rng.normal(size=SHAPE), (0, *widths)) for _ in range(2))
    blind, told = denoised(truth + noise), denoised(truth + noise, noise_samples=list(samples))
    assert blind.report["noise"]["rms"][0] == pytest.approx(noise.std(), rel=0.05)
    assert np.mean((blind.values - truth) ** 2) < 1.12 * np.mean((told.values - truth) ** 2)


def test_each_channel_gets_its_own_level_and_an_empty_one_no_warning(rng, caplog):
    truth = line(rng) * (np.arange(SHAPE[0]) > 1)[:, None, None]
    noise = gaussian_filter(rng.normal(size=SHAPE), (0, 1, 1))
    noise *= np.linspace(0.7, 1.4, SHAPE[0])[:, None, None]
    found = [each["noise"]["rms"][0] for each in denoised(truth + noise).report["layers"]]
    assert found == pytest.approx(noise.std(axis=(1, 2)), rel=0.1)
    assert "nothing in common" not in caplog.text


@pytest.mark.parametrize("own", ["nothing", "weather", "sources"])
def test_a_layers_own_sky_is_not_taken_for_noise(rng, own):
    sources = gaussian_filter(10.0 * (rng.random(SHAPE) < 0.01), (0, 1, 1))
    extra = {"nothing": 0, "weather": 0.3 * red(rng, -2, SHAPE[0]), "sources": sources}[own]
    cube = line(rng) + extra
    assert np.std(denoised(cube).values - cube) < 0.01
