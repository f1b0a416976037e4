"""The level of white noise, from the data alone."""

import numpy as np
import pytest
import skies

from spherefilt.geometry import alm
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.inference.estimation import estimated_noise
from spherefilt.noise.inference.gaps import find_gaps
from spherefilt.noise.inference.pixel_tests import core_variance


@pytest.mark.parametrize("slope", [-1.1, -1.5, -1.9])
@pytest.mark.parametrize("bumps", [0, 0.3])
def test_a_large_spectrum_shows_a_floor_only_if_it_has_one(slope, bumps):
    """The bumps make a plateau that is not at the end."""
    degrees, rng = np.arange(512), np.random.default_rng(0)
    signal = (1 + degrees) ** slope * np.exp(bumps * np.cos(4 * np.log((1 + degrees) / 75)))
    level, white = 10 * signal[-1], alm.white(rng, 1, 512)
    clean, noisy = (
        estimated_noise(SeenField(Harmonics(alm.scaled(white, np.sqrt(power))), 512, 1), None, 0)
        for power in (signal, signal + level)
    )
    assert not clean.is_proved
    assert noisy.is_proved
    # A bump makes the signal level too, so that its tenth of the power may pass for noise.
    assert 0.9 < noisy.spectrum()[0, -1] / level < (1.12 if bumps else 1.1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cut", [-1, 0.5])
def test_the_level_of_pixel_noise_is_found_on_the_sphere_and_on_a_patch(seed, cut):
    rng, seen = np.random.default_rng(seed), skies.directions(64)[:1] > cut
    data = Map((skies.dust(rng, 64) + rng.normal(0, 0.7, seen.shape)) * seen, HealpixGrid(64))
    noise = estimated_noise(SeenField(data, 192, 1, None if seen.all() else 1.0 * seen), None, 0)
    assert np.sqrt(noise.covariance.variance.mean()) == pytest.approx(0.7, rel=0.07)


def test_the_gaussian_core_ignores_outliers():
    values = np.random.default_rng(0).normal(0, 2, 100_000)
    values[::200] = 1e6
    assert core_variance(values)[0] == pytest.approx(4, rel=0.04)


@pytest.mark.parametrize("mean", [0.01, 0.3, 3])
def test_the_zeros_among_counts_are_no_gaps(mean):
    rng = np.random.default_rng(0)
    counts = rng.poisson(mean * skies.dust(rng))[None].astype(float)
    assert find_gaps(Map(counts, HealpixGrid(32)), None) is None
