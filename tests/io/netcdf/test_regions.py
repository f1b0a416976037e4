"""Regions in any order, and images that have no place on the sphere."""

import netCDF4
import numpy as np
import pytest

from spherefilt.geometry import projections
from spherefilt.geometry.flat import FlatGrid
from spherefilt.io.cutouts import PLAIN_NOTE
from spherefilt.io.dataset import OnlyFlat, Reading
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError

FLAT = Reading(flat=True)
ROWS, COLUMNS = np.arange(12.0), np.arange(16.0)
VALUES = np.random.default_rng(0).normal(size=(12, 16))
MESH = np.add.outer(ROWS, COLUMNS / 3)


def stored(path, name="t"):
    with netCDF4.Dataset(path) as root:
        return root[name][:].filled(np.nan)


def region(saved, lat, lon, values=VALUES):
    return saved(lat=("lat", lat), lon=("lon", lon), t=("lat lon", values))


@pytest.mark.parametrize("step", [0.25, 12])
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("cut", [0, 180])
def test_a_region_cut_in_two_is_one(saved, tmp_path, step, way, cut):
    lon = cut + step * (COLUMNS - 5)
    whole = read(region(saved, ROWS / 4, lon[::way], VALUES[:, ::way]), FLAT)
    order = np.argsort(lon := (lon + cut) % 360 - cut)[::way]
    data = read(region(saved, ROWS / 4, lon[order], VALUES[:, order]), FLAT)
    assert data.field.grid == whole.field.grid
    np.testing.assert_array_equal(data.field.values, whole.field.values)
    write(data, tmp_path / "out.nc")
    np.testing.assert_array_equal(stored(tmp_path / "out.nc"), VALUES[:, order])


@pytest.mark.parametrize("step", [0.1, 0.25, 1 / 12, 0.05])
@pytest.mark.parametrize("start", [-700, -699.5, -3])
def test_a_patch_is_the_same_however_it_is_written(saved, step, start):
    lat, lon = step * (ROWS + 100), step * (COLUMNS + start)
    grid = read(region(saved, lat, lon), FLAT).field.grid
    assert read(region(saved, lat.astype("f4"), (lon % 360).astype("f4")), FLAT).field.grid == grid
    turned = read(region(saved, lat[::-1], lon[::-1], VALUES[::-1, ::-1]), FLAT).field
    assert projections.share_pixels(grid, turned.grid)
    assert (projections.moved(turned.values, turned.grid, grid) == VALUES.ravel()).all()
    for shift, shared in (3, True), (3.5, False):
        other = read(region(saved, lat + step, lon + shift * step), FLAT).field.grid
        assert projections.share_pixels(grid, other) == shared


@pytest.mark.parametrize(
    "axes",
    [
        {},
        {"y": ("y", ROWS), "x": ("x", COLUMNS)},
        {"y": ("y", ROWS, {"units": "km"}), "x": ("x", COLUMNS, {"units": "km"})},
        {"lat": ("y x", MESH), "lon": ("y x", -MESH)},
        {"lat": ("y", ROWS**1.5), "lon": ("x", COLUMNS)},
        {
            "lat": ("y", ROWS),
            "lon": ("x", COLUMNS),
            "crs": ("", np.array(0), {"grid_mapping_name": "rotated_latitude_longitude"}),
        },
    ],
)
def test_other_images_are_read_as_stored(saved, tmp_path, axes):
    path = saved(**axes, t=("time y x", VALUES[None], {"grid_mapping": "crs"}))
    data = read(path, FLAT)
    assert (data.field.grid, data.notes) == (FlatGrid.plain(12, 16), (PLAIN_NOTE,))
    assert (data.field.values == VALUES.ravel()).all()
    write(derived(data, data.field), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as root:
        assert set(root.variables) == {*axes, "t"}
        assert (root["t"][0] == VALUES).all()
    with pytest.raises(OnlyFlat):
        read(path)


def test_an_uneven_whole_sphere_is_not_taken_as_flat(saved):
    with pytest.raises(InputError, match="unevenly spaced latitudes"):
        read(region(saved, ROWS**2 - 60, 22.5 * COLUMNS), FLAT)


def test_only_angles_are_refused_without_coordinates(saved, run):
    saved(t=("y x", VALUES))
    run("denoise in.nc --no-network -o out.nc")
    assert stored("out.nc").std() < 0.5
    assert "angles" in run("denoise in.nc --method smooth --fwhm 1deg -o no.nc", 2).output


def test_layers_in_either_order_come_back_as_they_were(saved, run):
    slope = 10 * MESH
    region(saved, ROWS / 10, COLUMNS / 10, slope + VALUES).rename("a.nc")
    region(saved, ROWS[::-1] / 10, COLUMNS / 10, slope[::-1] + VALUES).rename("b.nc")
    run("denoise a.nc b.nc --joint --noise-rms 1 --no-network -o out")
    assert (stored("out/b.nc") - slope[::-1]).std() < 1
