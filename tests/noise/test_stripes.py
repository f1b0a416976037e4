"""Stripes are found in one cutout and measured, and a sky's straight features are not."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion, gaussian_filter, laplace
from scipy.signal import resample

import spherefilt
from spherefilt.geometry.fields import Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.inference.stripes import with_stripes
from spherefilt.noise.model import Standing

GRID = FlatGrid.plain(160, 192)
Y, X = np.indices(GRID.shape)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def stripes(rng, degrees):
    across = X * np.cos(np.radians(degrees)) + Y * np.sin(np.radians(degrees))
    offsets = resample(rng.normal(size=512), 512 * 16)  # interpolated, so that none is aliased
    image = offsets[np.rint(16 * across).astype(int)]
    return image / image.std()


def sky(rng):
    return 20 * gaussian_filter(rng.normal(size=GRID.shape), 4) + 3 * (X + Y / 3 > 120)


def found(image, seen=True, standing=Standing("estimated")):  # noqa: B008
    """The noise, if the rest of it is said to have a variance of 1, and what was left to judge."""
    mask = np.broadcast_to(seen, GRID.shape).reshape(1, -1) * 1.0
    data = SeenField(Map(image.reshape(1, -1) * mask, GRID), GRID.bandlimit, 1, mask)
    given = []

    def estimate(left):
        given.append(left.data.values.reshape(GRID.shape))
        return PixelNoise.of(np.ones((1, 1)), GRID).with_standing(standing)

    return with_stripes(data, estimate), given[0]


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("angles", [[0], [90], [27], [0, 90]])
def test_stripes_are_measured_and_taken_out(rng, angles, holes):
    rest = sky(rng) + rng.normal(size=GRID.shape)
    seen = np.hypot(X - 60, Y - 70) >= 30 * holes
    noise, left = found(rest + sum(stripes(rng, each) for each in angles), seen)
    assert noise.standings[0].colour == "striped"
    variance = noise.pixel_variance(GRID).item()
    assert variance == pytest.approx(1 + len(angles), rel=min(3 * noise.doubt, 0.25))
    fine = [np.var(laplace(each)[binary_erosion(seen)]) for each in (left, rest)]
    assert fine[0] == pytest.approx(fine[1], rel=0.05)


@pytest.mark.parametrize("level", [0, 0.03, 1])
def test_straight_features_are_no_stripes(rng, level):
    filaments = sum(np.exp(-((X + Y / 4 - at) ** 2) / 2) for at in rng.uniform(0, 200, 12))
    drawn_out = gaussian_filter(rng.normal(size=GRID.shape), (20, 1))
    for image in (X > 70, X + Y > 150, X == 50, np.hypot(X, Y) < 90, filaments, drawn_out):
        noise, _ = found(image / image.std() + level * rng.normal(size=GRID.shape))
        assert isinstance(noise, PixelNoise)


def test_stripes_are_proved_where_no_floor_is(rng):
    image = sky(rng) + stripes(rng, 0) + rng.normal(size=GRID.shape)
    noise, _ = found(image, standing=Standing("no floor", np.inf))
    assert noise.is_proved and np.isinf(noise.doubt)


def test_told_nothing_it_does_nearly_as_well_as_with_samples(rng):
    truth = sky(rng)
    first, *samples = (stripes(rng, 90) + rng.normal(size=GRID.shape) for _ in range(5))
    errors = [
        np.mean((spherefilt.denoise(truth + first, threads=1, **told).values - truth) ** 2)
        for told in ({"grid": "flat"}, {"grid": "flat", "noise_samples": samples})
    ]
    assert errors[0] < 1.15 * errors[1]
