"""The measurements that the estimator of the noise starts from."""

import numpy as np
import pytest

from spherefilt.geometry.fields import Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.inference import bands, windows


def measured(values, grid, variance):
    data = SeenField(Map(values[None], grid), grid.bandlimit, 1)
    pattern = variance * grid.brief_areas
    return bands.measure(data, data.alm, slice(0, 1), pattern, all_pixels=True, lowest=0)


@pytest.mark.parametrize("grid", [HealpixGrid(64), FlatGrid.plain(200, 240)], ids=str)
def test_white_noise_has_unit_power_by_every_measure(grid):
    found = measured(np.random.default_rng(0).normal(0, 3, grid.size), grid, 9)
    whole = found.over(found.share > 0)
    assert np.all(np.abs(whole.mean - 1) < 4 * whole.error)
    np.testing.assert_allclose(found.broad[:2, [0, 4, 5, 6]], 1, atol=0.08)
    np.testing.assert_allclose(found.broad[:, -1], 0, atol=0.05)


def test_the_smooth_bands_see_the_noise_between_bright_sources():
    rng, grid = np.random.default_rng(0), FlatGrid.plain(200, 200)
    values = rng.normal(size=grid.size)
    values[rng.choice(grid.size, 10)] += 1000
    mean, *_, by_median, _, _ = measured(values, grid, 1).broad[0]
    assert mean > 200
    assert by_median < 1.3


def test_no_two_half_octaves_share_a_degree():
    gains = windows.half_octaves(90, 128, 0, beyond=False, holes=False)
    assert np.count_nonzero(gains, axis=0).max() == 1
