from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry import alm
from spherefilt.geometry.conversion import to_map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io.earth import read_earth
from spherefilt.runtime.errors import InputError


@pytest.mark.parametrize(
    ("latitude", "longitude", "low", "high"),
    [
        pytest.param(28.0, 86.9, 3000, 7000, id="Everest"),
        pytest.param(-20, -67, 3000, 5000, id="Altiplano"),
        pytest.param(30, -160, -6500, -4500, id="Pacific"),
        pytest.param(-89, 0, 2000, 3500, id="South Pole"),
        pytest.param(89, 0, -4800, -2000, id="North Pole"),
    ],
)
def test_places_have_their_heights(latitude, longitude, low, high):
    grid = HealpixGrid(256)
    heights = to_map(read_earth("earth").field, grid, threads=1).values[0]
    pixel = grid.nearest(np.radians([90 - latitude]), np.radians([longitude]))[0]
    assert low < heights[pixel] < high


def test_band_limit_mean_and_description():
    earth = read_earth("earth:64")
    assert (earth.field.bandlimit, earth.unit, earth.frame) == (64, "m", "geographic")
    assert earth.field.values.dtype == np.complex128
    assert earth.field.values[0, 0].real / np.sqrt(4 * np.pi) == pytest.approx(-2390, abs=10)
    assert read_earth("earth").field.bandlimit == 512


@pytest.mark.parametrize("name", ["earth:0", "earth:513", "earth:", "earth:-4", "earth:6.5"])
def test_bad_band_limit(name):
    with pytest.raises(InputError, match="from 1 to 512"):
        read_earth(name)


def test_agrees_with_srtm(shared_data):
    pyshtools = pytest.importorskip("pyshtools")
    srtm = pyshtools.SHCoeffs.from_file(str(shared_data / "srtmp300.msl"), lmax=63)
    degrees, orders = alm.degrees_and_orders(64)
    theirs = srtm.to_array(normalization="ortho", csphase=-1)[:, degrees, orders]
    theirs = (theirs[0] - 1j * theirs[1]) / np.where(orders > 0, np.sqrt(2), 1)
    ours = read_earth("earth:64").field.values[0]
    assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)


def test_example_map_is_the_earth_at_5_db():
    noisy = fits.getdata(Path(__file__).parents[2] / "data/earth_noisy.fits")["HEIGHT"]
    clean = to_map(read_earth("earth:128").field, HealpixGrid(64), threads=1).values[0]
    snr = 20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(noisy - clean))
    assert snr == pytest.approx(5, abs=0.1)
