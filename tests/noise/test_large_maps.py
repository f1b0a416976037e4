"""The noise of maps that are fitted only up to 2·nside, and measured on coarser grids."""

import numpy as np
import pytest

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.regrid import resampled
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.inference import bands, estimation, windows

GRID = HealpixGrid(512)
SIZE = 2 * GRID.nside + 1


@pytest.fixture(scope="module")
def noise():
    return np.random.default_rng(0).standard_normal((1, GRID.size), np.float32)


def test_white_noise_has_unit_power_in_every_band_under_a_mask(noise):
    coarse = np.random.default_rng(1).random((1, 12 * 4**2)) > 0.3
    mask = resampled(coarse.astype(np.float32), HealpixGrid(4), GRID)
    data = SeenField(Map(noise * mask, GRID), SIZE, 1, mask)
    found = bands.measure(data, data.alm, slice(0, 1), GRID.brief_areas, all_pixels=True, lowest=0)
    assert data.whole.values.dtype == np.float32
    assert len(found.power) == windows.BANDS
    mean, error = found.over(found.share > 0)
    assert np.all(np.abs(mean - 1) < np.maximum(0.06, 3 * error))  # the coarsest has few modes


def test_uneven_noise_is_followed(noise):
    rms = 1 + 0.2 * GRID.per_pixel(np.cos(GRID.rings.theta)).astype(np.float32)
    found = estimation.estimated_noise(SeenField(Map(noise * rms, GRID), SIZE, 1), None, 0)
    errors = np.sqrt(found.variance_map.values) / rms - 1
    assert abs(errors.mean()) < 0.02
    assert errors.std() < 0.05


def test_all_degrees_are_fitted_only_if_the_noise_ends_among_them(noise):
    white = alm.white(np.random.default_rng(2), 1, GRID.bandlimit).astype(np.complex64)
    limited = transforms.synthesis(white, GRID, threads=1)
    for values, size in ((noise, SIZE), (limited, GRID.bandlimit)):
        assert estimation.to_its_end(SeenField(Map(values, GRID), SIZE, 1)).bandlimit == size


def test_data_without_their_spikes_are_kept_with_their_coefficients(noise):
    values = noise.copy()
    values[0, [0, 2**16 - 1, 2**17, -1]] = 100
    calm = estimation.without_spikes(SeenField(Map(values, GRID), SIZE, 1), 10, None)
    assert np.count_nonzero(calm.data.values != values) == 4
    assert calm.data.values.max() < 7
    assert estimation.without_spikes(calm, 10, None) is calm
