"""Noise that is told by its spectrum, on maps whose truth is known."""

import healpy as hp
import numpy as np
import pytest
from psfs import decibels

import spherefilt
from spherefilt.covariance.pixelwise import white_power
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid, named_grid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.correlated import CorrelatedNoise

L, GRID = 48, HealpixGrid(16)
DEGREES, Z = np.arange(L), np.cos(GRID.angles()[0])
DRIFT = (15 / (DEGREES + 1.0)) ** 1.5  # over a white floor of 1


def field(power, grid, seed):
    values = alm.white(np.random.default_rng(seed), 1, len(power))
    values = alm.scaled(values, np.sqrt(power)[None])
    return conversion.to_map(Harmonics(values), grid, threads=1).values[0]


def drifting(seed, excess=DRIFT):
    white = np.random.default_rng([seed, 1]).normal(size=GRID.size)
    return field(excess, GRID, seed) + white * np.sqrt(GRID.size / (4 * np.pi))


@pytest.mark.parametrize("name", ["gl", "fejer1"])
@pytest.mark.parametrize("in_pixels", [False, True])
def test_aliased_sky_is_not_taken_for_noise_beyond_the_band_limit(name, in_pixels):
    grid = named_grid(name, L)
    data = field(1e5 / (np.arange(2 * L) + 1.0) ** 2.5, grid, 0) + field(
        DRIFT + 1 - in_pixels, grid, 1
    )
    data += in_pixels * np.random.default_rng(2).normal(size=grid.size) / white_power(grid) ** 0.5
    stated = CorrelatedNoise(Isotropic(1 + DRIFT[None]))
    held = stated.as_held_by(SeenField(Map(data[None], grid), L, 1))
    share = held.variance_beyond(grid).item() * white_power(grid)
    assert share > 0.3 if in_pixels else share < 0.02


@pytest.mark.parametrize("excess", [DRIFT, 50 * np.exp(-8 * (DEGREES / L) ** 2)])
def test_hits_and_a_spectrum_come_close_to_the_exact_wiener_filter(excess):
    power, hits = 3e3 / (DEGREES + 1.0) ** 2, 10 ** (1 + Z)
    truth = field(10 * power, GRID, 0)
    data = truth + drifting(1, excess) * np.sqrt(100 / hits)
    result = spherefilt.denoise(data, noise_spectrum=100 * (1 + excess), noise_hits=hits, threads=1)

    xyz = np.array(hp.pix2vec(GRID.nside, np.arange(GRID.size)))
    angles, table = np.arccos((xyz.T @ xyz).clip(-1, 1)), np.linspace(0, np.pi, 20_000)

    def covariance(spectrum):
        series = spectrum * (2 * DEGREES + 1) / (4 * np.pi)
        return np.interp(angles, table, np.polynomial.legendre.legval(np.cos(table), series))

    signal, noise = covariance(10 * power), covariance(excess)
    noise += np.eye(GRID.size) * GRID.size / (4 * np.pi)
    noise *= 100 / np.sqrt(np.outer(hits, hits))
    exact = signal @ np.linalg.solve(signal + noise, data)
    assert decibels(truth, result.values) > decibels(truth, exact) - 0.15
    if printed := result.report["error_rms_after"]:
        assert printed == pytest.approx((result.values - truth).std(), rel=0.15)


def test_hits_and_a_power_are_hits_and_an_rms():
    hits, area = 10 ** (1 + Z), 4 * np.pi / GRID.size
    noise = np.random.default_rng(1).normal(size=GRID.size) * np.sqrt(10 / area / hits)
    data = field(1e3 / (DEGREES + 1.0) ** 2, GRID, 0) + noise
    by_power, by_rms = (
        spherefilt.denoise(data, noise_hits=hits, threads=1, **level).values
        for level in ({"noise_power": 10}, {"noise_rms": (10 / area) ** 0.5})
    )
    assert (by_power - by_rms).std() < 0.01 * noise.std()


def test_a_loud_probe_does_not_raise_the_error():
    """The sky is far above the noise, so the error is the noise, however loud its first sample."""
    truth = field(1e5 / (DEGREES + 1.0) ** 2, GRID, 0)
    samples = [field(1 + DRIFT, GRID, seed) * (1.3 if seed == 2 else 1) for seed in range(2, 10)]
    data = truth + field(1 + DRIFT, GRID, 1)
    result = spherefilt.denoise(data, noise_samples=samples, threads=1)
    assert result.report["error_rms_after"] == pytest.approx((result.values - truth).std(), rel=0.1)
