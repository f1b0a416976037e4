"""The network, and how far the map lets it be trusted."""

import numpy as np
import pytest
import skies
from scipy.ndimage import correlate
from skies import decibels, rms

import spherefilt
from spherefilt.geometry import alm, faces, transforms
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import HealpixGrid, named_grid
from spherefilt.geometry.tiles import cutout, labels, tiles
from spherefilt.methods.adaptive.network import tiled, unet

PIXELS = 12 * 32**2


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def discs(rng, nside=32, count=25):
    centres = rng.normal(size=(count, 3))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    inside = centres @ skies.directions(nside) > np.cos(rng.uniform(0.2, 0.7, (count, 1)))
    return rng.normal(size=count) @ inside


def test_a_layer_is_a_correlation(rng):
    kernel, bias = (unet._weights()[f"first_{part}"] for part in ("kernel", "bias"))
    image = rng.normal(size=(6, 9, 4)).astype(np.float32)
    expected = sum(correlate(image[..., c], kernel[..., c, 5], mode="constant") for c in range(4))
    np.testing.assert_allclose(unet.trained("first", image)[..., 5], expected + bias[5], atol=1e-5)


@pytest.mark.parametrize(
    "grid",
    [HealpixGrid(8), HealpixGrid(300), named_grid("mw", 140), FlatGrid(5, 700, 1, 1)],
    ids=str,
)
def test_tiles_hold_every_pixel_once(grid):
    made = [cutout(grid, tile, 20, 8) for tile in tiles(grid)]
    assert all(side % 8 == 0 for tile in made for side in tile.pixels.shape)
    assert all(tile.real[tile.inner].all() and tile.pixels.min() >= 0 for tile in made)
    inner = np.concatenate([tile.pixels[tile.inner].ravel() for tile in made])
    assert np.array_equal(np.sort(inner), np.arange(grid.size))
    found = labels(grid)
    assert all((found[tile.pixels[tile.inner]] == i).all() for i, tile in enumerate(made))


@pytest.mark.parametrize("view", range(tiled.VIEWS))
def test_every_view_finds_the_noise(rng, view):
    noise, ones = rng.normal(size=64**2), np.ones(64**2)
    found = tiled.noise_in(noise, 0 * ones, ones, ones > 0, FlatGrid(64, 64, 1, 1), view, 1)
    assert rms(found - noise) < 0.15


def test_it_gains_on_edges_and_one_option_turns_it_off(rng):
    truth = discs(rng)
    data = truth + 0.3 * rng.normal(size=PIXELS)
    on, off = (spherefilt.denoise(data, noise_rms=0.3, no_network=x) for x in (False, True))
    assert decibels(rms(off.values - truth) / rms(on.values - truth)) > 0.8
    assert on.report["network_weight"] > 0.7 and off.report["network_weight"] is None
    assert abs(decibels(on.report["error_rms_after"] / rms(on.values - truth))) < 1.5


@pytest.mark.parametrize("level", [0.3, 1])
def test_a_gaussian_field_gets_the_wiener_filter(rng, level):
    grid, spectrum = HealpixGrid(64), (np.arange(192) + 3.0) ** -2.3
    signal = alm.scaled(alm.white(rng, 1, 192), np.sqrt(spectrum))
    truth = transforms.synthesis(signal, grid, threads=1)
    level *= truth.std()
    data = truth + level * rng.normal(size=grid.size)
    sums = transforms.adjoint(data, grid, 192, threads=1, integrate=True)
    gain = spectrum / (spectrum + level**2 * 4 * np.pi / grid.size)
    wiener = transforms.synthesis(alm.scaled(sums, gain), grid, threads=1)
    result = spherefilt.denoise(data[0], noise_rms=level)
    assert decibels(rms(result.values - truth) / rms(wiener - truth)) < 0.1
    assert result.report["network_weight"] < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_gives_no_false_sources(seed):
    result = spherefilt.denoise(np.random.default_rng(seed).normal(size=PIXELS), noise_rms=1)
    assert np.abs(result.values).max() < 0.5 and rms(result.values) < 0.05


def test_a_very_bright_source_leaves_no_rings(rng):
    truth, distance = discs(rng), np.arccos(np.clip(skies.directions()[0], -1, 1))
    noise, source = 0.3 * rng.normal(size=PIXELS), 3000 * np.exp(-((distance / 0.04) ** 2))
    error = spherefilt.denoise(truth + source + noise, noise_rms=0.3).values - truth - source
    assert np.abs(error[distance < 0.6]).max() < 5 * 0.3


def test_the_faces_leave_no_seams():
    """Many discs make a field that is alike everywhere."""
    inner = np.stack([faces.unfolded(32, face, *np.mgrid[4:28, 4:28]) for face in range(12)])
    squares = np.zeros(PIXELS)
    for rng in map(np.random.default_rng, range(4)):
        truth = discs(rng, count=60)
        result = spherefilt.denoise(truth + 0.4 * rng.normal(size=PIXELS), noise_rms=0.4)
        assert result.report["network_weight"] > 0.5
        squares += (result.values - truth) ** 2
    assert abs(10 * np.log10(np.delete(squares, inner).mean() / squares[inner].mean())) < 0.3


def test_a_smooth_field_keeps_its_corrections_beside_the_network(rng):
    """Its structure is too wide for the network to see."""
    coarse = transforms.analysis(discs(rng, 16, 8)[None], HealpixGrid(16), 30, threads=1)
    truth = transforms.synthesis(coarse, HealpixGrid(32), threads=1)[0]
    data = np.where(skies.directions()[2] > -0.8, truth + 0.5 * rng.normal(size=PIXELS), np.nan)
    cut, whole = (spherefilt.denoise(data, noise_rms=0.5, no_network=x) for x in (False, True))
    assert np.nanstd(cut.values - truth) < 1.02 * np.nanstd(whole.values - truth)
