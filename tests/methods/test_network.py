"""The quick ways of running the network, against plain ones."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, maximum_filter

from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.tiles import labels
from spherefilt.methods.adaptive.network import tiled, unet, winograd
from spherefilt.runtime import progress


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def sky(rng):
    grid = HealpixGrid(48)
    data, seen = rng.normal(size=grid.size).astype(np.float32), rng.random(grid.size) < 0.9
    return data, 0.1 * data, np.broadcast_to(np.float32(1), grid.size), seen, grid, 3


@pytest.mark.parametrize("shape", [(1, 1), (6, 12), (7, 5), (13, 2), (149, 83)])
def test_minimal_filtering_is_a_correlation(rng, shape):
    image = rng.normal(size=(*shape, 32)).astype(np.float32)
    kernel, bias = rng.normal(size=(3, 3, 32, 5)) / 17, rng.normal(size=5).astype(np.float32)
    padded = np.pad(image, [(1, 1), (1, 1), (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (0, 1))
    expected = np.einsum("yxcij,ijcd->yxd", windows, kernel) + bias
    found = winograd.correlate(image, winograd.prepared(kernel), bias)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_an_ordinary_image_only_loses_its_background_despite_a_large_offset(rng):
    level = rng.uniform(1, 2, (104, 80))
    estimate = 1e9 + 3 * gaussian_filter(rng.normal(size=level.shape), 2)
    image, inner = estimate + level * rng.normal(size=level.shape), np.s_[16:85, 16:64]
    detail = (image - gaussian_filter(image, unet.BACKGROUND)) / level
    noise = unet.noise_in(detail.astype(np.float32)[..., None], unet.trained)[..., 0] * level
    found = tiled._in_tile(image, estimate, level, inner, 0)
    np.testing.assert_allclose(found, noise[inner], atol=1e-3)


@pytest.mark.parametrize("reach", [1, 2, 4])
def test_the_greatest_value_nearby_is_a_maximum_filter(rng, reach):
    image = rng.normal(size=(23, 7))
    expected = maximum_filter(image, 2 * reach + 1)
    assert np.array_equal(tiled._nearby(np.maximum, image, reach), expected)


def test_threads_change_no_bit(sky):
    assert np.array_equal(tiled.noise_in(*sky, 1), tiled.noise_in(*sky, 3))


def test_chosen_tiles_are_as_in_the_whole_map_and_the_rest_are_zero(sky):
    chosen = np.arange(12) % 5 == 1
    expected = tiled.noise_in(*sky, 1) * chosen[labels(sky[4])]
    assert expected.any() and np.array_equal(tiled.noise_in(*sky, 1, chosen), expected)
    assert not tiled.noise_in(*sky, 2, np.zeros(12, bool)).any()


@pytest.mark.parametrize("threads", [1, 2])
def test_progress_moves_with_the_tiles(threads):
    ones, done = np.ones(208 * 700), []
    with progress.shown_on(lambda _, total: nullcontext(lambda count: done.append(count / total))):
        tiled.noise_in(ones, ones, ones, ones > 0, FlatGrid(208, 700, 1, 1), 0, threads)
    assert done == pytest.approx([1 / 3, 2 / 3, 1])
