"""Grids are told from coordinates, and survive being written and read."""

import numpy as np
import pytest

from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import POLAR_GAPS, EvenGrid, RectGrid
from spherefilt.io.dataset import Dataset
from spherefilt.io.formats import derived, read, write
from spherefilt.io.lat_lon import axes_of, place
from spherefilt.runtime.errors import InputError

GRIDS = [
    *(RectGrid(name, 12, 23) for name in (*POLAR_GAPS, "GL")),
    RectGrid("F1", 9, 18, np.pi / 18),
    RectGrid("CC", 9, 16, 0.3),
    EvenGrid(10, 20, 0.1, 0.32),
    EvenGrid(10, 20, 0.1, 0.32, 0.2, 0.31),
]


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_any_orientation_and_start_give_the_same_pixels(grid):
    rng = np.random.default_rng(0)
    latitudes, longitudes = axes_of(grid)
    image = rng.normal(size=grid.shape)
    for _ in range(8):
        start = 0 if getattr(grid, "dphi", None) else rng.integers(grid.nphi)
        rows = np.arange(grid.ntheta)[:: rng.choice([1, -1])]
        columns = np.roll(np.arange(grid.nphi), start)[:: rng.choice([1, -1])]
        placement = place(latitudes[rows], longitudes[columns], "map")
        assert placement.grid == grid
        assert (placement.pixels(image[np.ix_(rows, columns)]) == image.ravel()).all()


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz", ".nc", ".nc.gz"])
@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_new_files_read_back(tmp_path, grid, suffix):
    rng, path = np.random.default_rng([GRIDS.index(grid), len(suffix)]), tmp_path / f"é a{suffix}"
    kind, frame = (
        rng.choice([Kind.SCALAR, Kind.COMPLEX, Kind.QU, Kind.IQU]),
        str(rng.choice(["", "galactic", "geographic"])),
    )
    values = rng.normal(size=(kind.components, grid.size)).astype(rng.choice(["f4", "f8"]))
    values[:, 5] = np.nan
    data = Dataset(Map(values, grid, kind), unit="mK", frame=frame)
    if "fits" in suffix and getattr(grid, "geometry", "") == "GL":
        with pytest.raises(InputError, match=r"cannot hold.*\.nc"):
            write(data, path)
        return
    write(data, path)
    back = read(path)
    assert (back.field.grid, back.field.kind, back.unit, back.frame) == (grid, kind, "mK", frame)
    np.testing.assert_array_equal(back.field.values, values, strict=True)


@pytest.mark.parametrize("transposed", [False, True])
def test_an_archive_with_coordinates_is_written_back_as_it_came(tmp_path, transposed):
    lat, lon = np.array([-45.0, -15, 15]), np.arange(-165.0, 180, 30)
    height = np.add.outer(lat, lon) if not transposed else np.add.outer(lon, lat)
    np.savez(tmp_path / "in.npz", lat=lat, lon=lon, height=height)
    data = read(tmp_path / "in.npz")
    assert data.field.grid == RectGrid("F1", 6, 12, np.pi / 12)
    assert data.field.values[0].reshape(6, 12)[2:5, 0].tolist() == [30, 0, -30]
    for name, written in [("out.npz", data), ("alone.npz", derived(data, data.field))]:
        write(written, tmp_path / name)
        with np.load(tmp_path / name) as archive:
            np.testing.assert_array_equal(archive["height"], height)
        np.testing.assert_array_equal(read(tmp_path / name).field.values, data.field.values)


def test_rounded_coordinates():
    gaussian = RectGrid("GL", 94, 192)
    latitudes, longitudes = axes_of(gaussian)
    for rounded in (latitudes + 4e-6, latitudes.astype("f4"), latitudes.round(2)):
        assert place(rounded, longitudes, "map").grid == gaussian
    assert place(latitudes[20:60].astype("f4"), longitudes, "map").grid == gaussian
    etopo = place(np.linspace(-90, 90, 2161), np.linspace(0, 359.92, 4320), "map")
    assert etopo.grid == RectGrid("CC", 2161, 4320)
    assert "rounding" in etopo.notes[0]


def test_a_patch_across_the_meridian_is_part_of_the_whole_grid():
    placement = place(np.array([15.0, 25, 35]), np.array([345.0, 355, 5, 15]), "map")
    assert placement.grid == RectGrid("F1", 18, 36, np.pi / 36)
    assert (placement.rows.tolist(), placement.columns.tolist()) == ([7, 6, 5], [34, 35, 0, 1])
    assert np.isfinite(placement.pixels(np.ones((3, 4)))).sum() == 12


def test_a_grid_that_lacks_only_the_north_pole_has_no_missing_pixels():
    grid = place(np.arange(-90.0, 90, 10), np.arange(0.0, 360, 10), "map").grid
    assert (type(grid), grid.shape) == (EvenGrid, (18, 36))


@pytest.mark.parametrize(
    ("latitudes", "longitudes", "cause"),
    [
        ([-60, -10, 0, 10, 60], [0, 90, 180, 270], "unevenly spaced latitudes"),
        ([-45, 45], [0, 0, 0], "unevenly spaced longitudes"),
        ([0, 60, 120], [0, 90, 180, 270], "beyond the poles"),
        ([0, np.nan], [0, 90], "missing"),
        ([0], [0, 90], "fewer than two"),
        ([0, 1e-4], [0, 1e-4], "band limit"),
    ],
)
def test_refusals(latitudes, longitudes, cause):
    with pytest.raises(InputError, match=f"map.*{cause}.*;"):
        place(np.array(latitudes), np.array(longitudes), "map")


@pytest.mark.parametrize("step", [4, 2, 0.5, 11.25])
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), slice(9), slice(-9, None)])
def test_half_size_polar_cells_are_on_the_poles(step, rows):
    count = round(180 / step) + 1
    latitudes = np.linspace(90, -90, count).clip(step / 4 - 90, 90 - step / 4).round(2)
    placement = place(latitudes[rows], np.arange(-180, 180, 5.0), "map")
    assert placement.grid == RectGrid("CC", count, 72)
    assert (placement.rows == np.arange(count)[rows]).all()
    assert "half-size" in placement.notes[0]
