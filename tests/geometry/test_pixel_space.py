"""Work on whole HEALPix faces: numbering, cells, margins and the filling of holes."""

import numpy as np
import pytest

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.faces import unfolded
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.filling import filled
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import HealpixGrid, RectGrid
from spherefilt.geometry.neighbours import grown, neighbours
from spherefilt.geometry.regrid import resampled
from spherefilt.geometry.squares import square

LARGE = HealpixGrid(256)


@pytest.mark.parametrize("nside", [1, 2, 5, 8])
def test_squares_hold_the_pixels_of_the_faces(nside):
    steps = np.arange(-1, nside + 1)
    for face in range(12):
        want = unfolded(nside, face, steps, steps[:, None])
        got = square(nside, face, 1)
        np.testing.assert_array_equal(got[want >= 0], want[want >= 0])
        assert np.isin(got, want[want >= 0]).all()


@pytest.mark.parametrize(("own", "other"), [(4, 16), (3, 16), (15, 7)])
def test_holders_hold_the_centres(own, other):
    grid, pixels = HealpixGrid(own), HealpixGrid(other)
    np.testing.assert_array_equal(grid.holders(pixels), grid.nearest(*pixels.angles()))


@pytest.mark.parametrize(
    "grid", [HealpixGrid(2), HealpixGrid(5), RectGrid("F1", 9, 14), FlatGrid(9, 12, 0.1, 0.1)]
)
def test_a_region_grows_through_its_neighbours(grid):
    for pixel in range(grid.size):
        region = np.arange(grid.size) == pixel
        want = np.append(region, False)
        for steps in (1, 2):
            want[neighbours(grid, np.flatnonzero(want[:-1]))] = True
            got = grown(grid, region, steps)
            # Where only three faces meet, two steps can cut the corner.
            shortcuts = 2 * (steps - 1) * isinstance(grid, HealpixGrid)
            assert np.all(got <= want[:-1])
            assert want[:-1].sum() - got.sum() <= shortcuts


@pytest.fixture(scope="module")
def mask():
    coarse = np.random.default_rng(0).random((1, 12 * 16**2)) > 0.25
    return resampled(coarse.astype(np.float32), HealpixGrid(16), LARGE)


def test_filling_is_linear_and_continues_a_constant(mask):
    def fill(values):
        return filled(Map(values * mask, LARGE), mask, LARGE.bandlimit, 1).values

    values = np.random.default_rng(1).standard_normal((1, LARGE.size), np.float32)
    result = fill(values)
    assert mask.dtype == result.dtype == np.float32
    np.testing.assert_array_equal(result * mask, values * mask)
    np.testing.assert_allclose(fill(2 * values + 7), 2 * result + 7, atol=2e-5)


@pytest.mark.parametrize(("kind", "spin"), [(Kind.SCALAR, 0), (Kind.QU, 2)])
def test_a_smooth_field_is_filled_without_a_step(mask, kind, spin):
    coefficients = alm.white(np.random.default_rng(2), kind.components, 8)
    truth = transforms.synthesis(coefficients, LARGE, spin=spin, threads=1)
    error = filled(Map(truth * mask, LARGE, kind), mask, LARGE.bandlimit, 1).values - truth
    holes = mask[0] == 0
    rim = holes & grown(LARGE, ~holes, 1)
    assert error[:, holes].std() < 0.08 * truth.std()
    assert error[:, rim].std() < 2 * np.diff(truth).std()
