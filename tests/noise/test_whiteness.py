"""One map whose noise is not white gets a warning and no error; white noise gets neither."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skies import cmb_like, directions, dust

import spherefilt
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.neighbours import neighbours
from spherefilt.noise.inference import whiteness

GRID = HealpixGrid(32)


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def fault(values, grid=GRID, seen=True, variance=None):
    values = values.reshape(1, -1)
    seen = np.broadcast_to(seen, values.shape)
    return whiteness.fault(Map(values * seen, grid, Kind.SCALAR), seen, variance)


def striped(rng):
    counts = GRID.rings.nphi.astype(int)
    return np.repeat(rng.normal(size=len(counts)), counts) + rng.normal(size=GRID.size)


def upgraded(rng):
    coarse = HealpixGrid(16)
    return rng.normal(size=coarse.size)[coarse.nearest(*GRID.angles())] + rng.normal(size=GRID.size)


def interpolated(rng):
    white = rng.normal(size=GRID.size)
    return white + 0.07 * white[neighbours(GRID, np.arange(GRID.size))[:, ::2]].sum(axis=1)


@pytest.mark.parametrize(
    ("make", "stated"),
    [(striped, False), (striped, True), (upgraded, False), (upgraded, True), (interpolated, True)],
)
def test_correlated_noise_is_named_and_gets_no_error(rng, caplog, make, stated):
    noise = make(rng)
    options = {"noise_rms": noise.std()} if stated else {}
    result = spherefilt.denoise(dust(rng) + noise, threads=1, **options)
    assert result.report["error_rms_after"] is None
    assert all(words in caplog.text for words in ("not white", "--splits", "--noise-samples"))


@pytest.mark.parametrize("level", [0, 0.01, 0.1, 0.3, 3])
def test_white_noise_passes_over_any_sky(rng, level):
    x, _, z = directions()
    discs = np.zeros(GRID.size)
    for centre in rng.normal(size=(60, 3)):
        discs[centre @ directions() > 0.93 * np.linalg.norm(centre)] = rng.normal()
    for sky in (dust(rng), cmb_like(rng), discs, 1.0 * (rng.random(GRID.size) < 0.01)):
        rms = level * np.exp(x)
        data = sky / sky.std() + rms * rng.normal(size=GRID.size)
        assert fault(data) is None
        assert fault(data, seen=z > -0.3) is None
        whole = Map(data[None], GRID, Kind.SCALAR)
        assert not whiteness.lacks_finest(whole, np.ones((1, GRID.size), bool), rms**2)


def test_a_cutout_shows_its_stripes_and_its_blocks_wherever_they_start(rng):
    grid = FlatGrid(96, 96, 0.1, 0.1)
    image = 5 * gaussian_filter(rng.normal(size=grid.shape), 3) + rng.normal(size=grid.shape)
    blocks = np.kron(rng.normal(size=(49, 48)), np.ones((2, 2)))[1:-1]
    assert fault(image, grid) is None
    assert "striped" in fault(image + rng.normal(size=96), grid)
    assert "blocks" in fault(image + 2 * blocks, grid)


def test_a_sky_in_blocks_passes_under_its_stated_white_noise(rng):
    assert fault(upgraded(rng), variance=np.ones((1, 1))) is None


def test_a_sky_as_faint_as_interpolated_noise_does_not_hide_it(rng, caplog):
    sky, noise = cmb_like(rng), interpolated(rng)
    result = spherefilt.denoise(sky / sky.std() + noise, noise_rms=noise.std(), threads=1)
    assert "vary less than their stated noise" in caplog.text
    assert result.report["error_rms_after"] is None
