"""Bright stars and cosmic rays leave the sky around them as it would be without them.

Everything is in units of the sky's noise rms.
"""

import numpy as np
import pytest
import skies
from scipy.ndimage import distance_transform_edt
from skies import rms

import spherefilt

SHAPE = 128, 128
SEEDS = pytest.mark.parametrize("seed", [0, 1])


def denoise(data, **options):
    return spherefilt.denoise(data, noise_rms=1, **options).values


def noise(shape, seed=100):
    return np.random.default_rng(seed).normal(size=shape)


def moffat(squared_radius, peak):
    """With β = 3 and a FWHM of 4 pixels."""
    return peak / (1 + squared_radius / 3.92**2) ** 3


def star(row, column, peak):
    rows, columns = np.indices(SHAPE)
    return moffat((rows - row) ** 2 + (columns - column) ** 2, peak)


def faint_stars(rng):
    return sum(star(*rng.uniform(0, 128, 2), rng.uniform(1, 20)) for _ in range(6))


def trails(rng):
    image, steps = np.zeros(SHAPE), np.arange(24)
    image[20 + steps // 3, 15 + steps] = 1000
    image[60 + steps, 90 + steps // 4] = 100
    image[100:102, 20:44] = 60
    return image * rng.lognormal(0, 0.4, SHAPE)


@SEEDS
def test_a_saturated_star_has_no_rings(seed):
    faint, bright = faint_stars(np.random.default_rng(seed)), star(64.3, 63.8, 3e4)
    photons = noise(SHAPE, seed + 10) * np.sqrt(1 + bright / 20)
    data = np.minimum(faint + bright + photons, 1.5e4)
    clean = denoise(data)
    wings = (bright > 0.01) & (bright < 1)
    assert rms((clean - faint - bright)[wings]) < 0.2
    assert rms((clean - data)[bright > 300]) < 0.5


@SEEDS
def test_trails_leave_no_ripples_and_no_grain(seed):
    rng = np.random.default_rng(seed)
    faint, rays, white = faint_stars(rng), trails(rng), noise(SHAPE, seed + 10)
    error, usual = (denoise(sky + white) - sky for sky in (faint + rays, faint))
    distance = distance_transform_edt(rays == 0)
    assert rms(error[(distance > 0) & (distance < 6) & (faint < 0.1)]) < 0.15
    empty = (distance > 6) & (faint < 0.1)
    assert rms(error[empty]) < rms(usual[empty]) + 0.02


@SEEDS
@pytest.mark.parametrize("no_network", [False, True])
def test_a_trail_is_not_darkened(seed, no_network):
    rng = np.random.default_rng(seed)
    faint, rays = faint_stars(rng), trails(rng)
    data = faint + rays + noise(SHAPE, seed + 10)
    change = (denoise(data, no_network=no_network) - data)[rays > 0]
    assert abs(change.mean()) < 0.3 and rms(change) < 0.6


def test_a_bright_source_has_no_rings_on_the_sphere():
    pixel = np.sqrt(4 * np.pi / (12 * 32**2))
    bright = moffat((np.arccos(skies.directions()[0]) / pixel) ** 2, 3e4)
    data = bright + noise(bright.shape)
    error = denoise(data) - bright
    assert rms(error[(bright > 1) & (bright < 10)]) < 0.5
