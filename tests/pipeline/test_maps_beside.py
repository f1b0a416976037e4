"""A map that goes with the data inherits those reading options that suit it."""

import numpy as np
import pytest

from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io.dataset import Dataset
from spherefilt.io.formats import write
from spherefilt.options.schema import Options
from spherefilt.pipeline.inputs import load_beside
from spherefilt.runtime.errors import InputError

RAMP = np.arange(48.0)


def test_only_an_array_inherits_the_ordering(tmp_path):
    for name in ("map.npy", "map.fits"):
        write(Dataset(Map(RAMP[None], HealpixGrid(2))), tmp_path / name)
    options = Options(ordering="nested")
    np.testing.assert_array_equal(load_beside(tmp_path / "map.fits", options).field.values[0], RAMP)
    ring = load_beside(tmp_path / "map.npy", options).field.values[0]
    assert ring[:4].tolist() == [3, 7, 11, 15]  # the last child of each northern face


def test_an_unfit_option_is_dropped_and_the_others_stay(tmp_path):
    np.savez(tmp_path / "maps.npz", a=RAMP, b=-RAMP)
    options = Options(grid="gl", normalization="schmidt")
    assert load_beside(tmp_path / "maps.npz", options, ("b",)).names == ("b",)
    assert load_beside(tmp_path / "maps.npz", options, ("c",)).names == ("a",)
    with pytest.raises(InputError, match="no field 'c'"):
        load_beside(tmp_path / "maps.npz:c", options)


def test_a_fault_in_the_named_field_is_not_hidden_by_reading_another(tmp_path):
    np.savez(tmp_path / "maps.npz", a=RAMP, b=RAMP.astype(str))
    with pytest.raises(InputError, match="not numbers"):
        load_beside(tmp_path / "maps.npz", Options(), ("b",))


def test_rings_as_long_as_a_healpix_map_are_still_rings():
    grid = load_beside(np.ones((24, 48)), Options(grid="healpix")).field.grid
    assert grid.shape == (24, 48)
