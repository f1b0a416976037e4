import os
import sys

import netCDF4
import numpy as np
import pytest

from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import RectGrid
from spherefilt.geometry.transforms import analysis
from spherefilt.io.dataset import Reading
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError

LAT, LON = np.array([-67.5, -22.5, 22.5, 67.5]), np.arange(8) * 45.0
AXES = {"lat": ("lat", LAT), "lon": ("lon", LON)}
MODELS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def changed(data, change):
    return data.with_field(Map(change(data.field.values), data.field.grid))


def coefficients(data):
    field = data.field
    return analysis(field.values, field.grid, 2, threads=1)[0]


@pytest.mark.parametrize("lat", [LAT, LAT[::-1]])
def test_either_latitude_order(saved, lat):
    values = np.outer(np.sin(np.radians(lat)), np.ones(8))
    data = read(saved(LAT=("LAT", lat), Longitude=("Longitude", LON), z=("LAT Longitude", values)))
    assert coefficients(data)[1].real / np.sqrt(4 * np.pi) == pytest.approx(0.57735, abs=1e-5)


def test_both_ends_of_the_circle_transposed_with_bare_axes(saved, tmp_path):
    lat, lon = np.linspace(-90, 90, 5), np.linspace(-180, 180, 9)
    values = np.outer(np.cos(np.radians(lon)), np.cos(np.radians(lat)))
    data = read(saved(x=("x", lon), y=("y", lat), z=("x y", values)))
    assert data.field.grid == RectGrid("CC", 5, 8)
    assert -coefficients(data)[2].real / np.sqrt(2 * np.pi) == pytest.approx(0.57735, abs=1e-5)
    write(changed(data, lambda x: 2 * x), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as root:
        assert (root["z"][:] == 2 * values).all()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("shift", "dtype"), [(1, "i2"), (100, "f4"), (1e5, "f4")])
def test_packed_slices_are_kept_and_never_clipped(saved, tmp_path, model, shift, dtype):
    stored = np.arange(192, dtype="i2").reshape(2, 3, 4, 8)
    stored[:, :, 0, :3] = -99, -98, 301
    packing = {"scale_factor": 0.5, "add_offset": 10.0, "valid_range": np.array([-100, 300], "i2")}
    packing |= {"_FillValue": -99, "missing_value": np.int16(-98), "units": "K"}
    others = {"time": ("time", np.array([5.0, 6])), "lat_bnds": ("lat two", noise(4, 2))}
    path = saved(model, **AXES, **others, air=("time level lat lon", stored, packing))
    with pytest.raises(InputError, match=r"6 maps.*--index from 0 to 5.*fastest along level"):
        read(path)
    data = read(path, Reading(index=4))
    assert (np.isnan(data.field.values).sum(), data.unit) == (3, "K")
    write(changed(data, lambda x: x + shift), tmp_path / "out.nc", history="shifted")
    write(derived(data, Map(data.field.values / 64, data.field.grid)), tmp_path / "alone.nc")
    with netCDF4.Dataset(path) as old, netCDF4.Dataset(tmp_path / "out.nc") as new:
        expected = old["air"][:].filled(np.nan)
        with netCDF4.Dataset(tmp_path / "alone.nc") as single:
            assert (single["time"][:].tolist(), single["air"].shape) == ([6], (1, 1, 4, 8))
            np.testing.assert_array_equal(single["air"][0, 0].filled(np.nan), expected[1, 1] / 64)
        expected[1, 1] += shift
        np.testing.assert_array_equal(new["air"][:].filled(np.nan), expected)
        assert (new.data_model, new["air"].dtype, new.history) == (model, dtype, "made\nshifted")
        assert (new["lat_bnds"][:] == old["lat_bnds"][:]).all()


def test_a_valid_range_in_unpacked_units(saved):
    packing = {"scale_factor": 0.01, "add_offset": 477.0, "valid_range": np.array([150.0, 350.0])}
    data = read(saved(**AXES, air=("lat lon", np.full((4, 8), -20000, "i2"), packing)))
    np.testing.assert_allclose(data.field.values, 277)


def test_weather_is_not_polarisation(saved):
    path = saved(**AXES, **{name: ("time lat lon", noise(1, 4, 8)) for name in "TQU"})
    assert (read(path).names, read(path).field.kind) == (("T",), Kind.SCALAR)
    assert read(path, Reading(field=("u",))).names == ("U",)


@pytest.mark.parametrize(
    ("name", "unit", "variance"),
    [
        ("sst_std", "K", 9),
        ("analysis_error", "K", 9),
        ("sst_var", "K2", 3),
        ("sst_err", "%", None),
        ("sst_std", "kelvin", 9),
        ("sst_std", "degrees_C", 9),
        ("sst_std", "mK", 9e-6),
        ("sst_var", "mK2", 3e-6),
        ("sst_var", "m2", None),
    ],
)
def test_errors(saved, name, unit, variance):
    sst = ("lat lon", noise(4, 8), {"units": "K", "ancillary_variables": "analysis_error"})
    data = read(
        saved(**AXES, **{name: ("lat lon", np.full((4, 8), 3.0), {"units": unit})}, sst=sst)
    )
    assert data.names == ("sst",)
    assert (None if data.variance is None else data.variance.max()) == pytest.approx(variance)
    assert any(name in note and ("not used" in note) != bool(variance) for note in data.notes[1:])


def test_meshes_of_a_regular_grid(saved):
    lon, lat = np.meshgrid(LON, LAT)
    data = read(saved(nav_lat=("j i", lat), nav_lon=("j i", lon), z=("j i", lat)))
    assert (data.field.values[0, ::8] == LAT[::-1]).all()


def test_scattered_points_are_no_image(saved):
    with pytest.raises(InputError, match=r"in\.nc.*unstructured"):
        read(saved(lat=("x", LON / 9), lon=("x", LON), z=("y x", noise(4, 8))))


@pytest.mark.parametrize("model", MODELS)
def test_truncation_is_refused(saved, model):
    path = saved(model, **AXES, z=("time lat lon", noise(2, 4, 8)))
    content = path.read_bytes()
    for length in (9, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=r"in\.nc is.* truncated"):
            read(path, Reading(index=0))


def test_garbled_headers_are_read_or_refused_by_name(saved):
    path = saved(MODELS[0], **AXES, z=("time lat lon", noise(1, 4, 8), {"scale_factor": 2.0}))
    content, rng, refusals = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(150):
        garbled = bytearray(content)
        garbled[rng.integers(4, 330)] = rng.integers(256)
        path.write_bytes(garbled)
        try:
            read(path)
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all("in.nc" in message for message in refusals)


def test_without_the_library(saved, monkeypatch):
    path = saved(**AXES, z=("lat lon", noise(4, 8)))
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match=r'in\.nc.*pip install "\.\[netcdf\]"'):
        read(path)


def test_real_pressure_field(shared_data):
    field = read(shared_data / "941110_P.cdf").field
    assert field.grid == RectGrid("CC", 73, 72)
    with netCDF4.Dataset(shared_data / "941110_P.cdf") as root:
        theirs = np.roll(root["Psl"][::-1, :-1].filled(np.nan), 36, axis=1)
    np.testing.assert_array_equal(field.values[0], theirs.ravel())


@pytest.mark.parametrize(
    ("attributes", "sign"),
    [
        ({"units": "degrees_west"}, -1),
        ({"units": "degreeW"}, -1),
        ({"units": "degrees", "long_name": "West longitude"}, -1),
        ({"positive": "west"}, -1),
        ({"units": "degrees", "long_name": "longitude, west is negative"}, 1),
    ],
)
@pytest.mark.parametrize(("unit", "north"), [("degrees", 1), ("degrees_south", -1)])
def test_coordinates_count_the_way_that_they_say(saved, tmp_path, attributes, sign, unit, north):
    values = np.add.outer(LAT, np.sin(np.radians(LON)))
    axes = {"lat": ("lat", LAT, {"units": unit}), "lon": ("lon", LON, attributes)}
    data = read(saved(**axes, z=("lat lon", values)))
    theta, phi = data.field.grid.angles()
    expected = north * (90 - np.degrees(theta)) + sign * np.sin(phi)
    np.testing.assert_allclose(data.field.values[0], expected, atol=1e-12)
    write(data, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as root:
        assert (root["z"][:] == values).all()


def test_errors_that_are_a_multiple_and_have_other_axes(saved):
    stated = {"standard_name": "air_temperature standard_error", "standard_error_multiplier": 3}
    sigma = 1 + noise(4, 8) ** 2
    t = ("time lat lon", noise(2, 4, 8), {"ancillary_variables": "spread"})
    data = read(saved(**AXES, spread=("lon lat", 3 * sigma.T, stated), t=t), Reading(index=1))
    np.testing.assert_allclose(data.variance[0], sigma[::-1].ravel() ** 2)


@pytest.mark.parametrize(
    ("field", "variance"),
    [("a/t", 4), ("b/t", 9), ("b/c/t", None), ("b/u", 25), ("a/v", 9), ("b/c/v", 9)],
)
def test_errors_come_from_the_own_group_or_its_ancestors(saved, field, variance):
    values = {"a/t_std": 2, "b/t_std": 3, "u_std": 5, "a/u_std": 7}
    with netCDF4.Dataset(path := saved(**AXES), "r+") as root:
        for name in ("a/t", "b/t", "b/c/t", "b/u", "a/v", "b/c/v", *values):
            root.createVariable(name, "f8", ("lat", "lon"))[:] = values.get(name, 1)
        root["a/v"].ancillary_variables = "../b/t_std"
        root["b/c/v"].ancillary_variables = "t_std"
    data = read(path, Reading(field=(field,)))
    assert (None if data.variance is None else data.variance.max()) == variance


def test_each_group_has_its_own_coordinates(saved):
    with netCDF4.Dataset(path := saved(lon=AXES["lon"]), "r+") as root:
        root.createDimension("row", 4)
        for group, latitudes in {"a": LAT, "b": LAT[::-1]}.items():
            root.createVariable(f"{group}/lat", "f8", "row")[:] = latitudes
            root.createVariable(f"{group}/t", "f8", ("row", "lon"))[:] = latitudes.repeat(
                8
            ).reshape(4, 8)
    for field in ("a/t", "b/t"):
        assert (read(path, Reading(field=(field,))).field.values[0, ::8] == LAT[::-1]).all()


@pytest.mark.parametrize("rounding", ["least_significant_digit", "significant_digits"])
def test_outputs_are_not_rounded(saved, tmp_path, rounding):
    with netCDF4.Dataset(path := saved(**AXES), "r+") as root:
        for name in ("t", "other"):
            variable = root.createVariable(name, "f4", ("lat", "lon"), **{rounding: 1})
            variable.missing_value = np.float32(-999.9)
            variable[:] = np.ma.masked_greater(noise(4, 8), 1)
        expected = root["t"][:].filled(np.nan) + np.float32(0.0123)
    write(changed(read(path), lambda x: x + np.float32(0.0123)), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as root:
        np.testing.assert_array_equal(root["t"][:].filled(np.nan), expected)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[-1]])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_attributes_keep_their_bytes(saved, tmp_path, model, dtype, encoding):
    unit, line = "°C".encode(encoding), "Météo".encode(encoding)
    path = saved(model, **AXES, t=("lat lon", np.ones((4, 8), dtype), {"units": unit, "note": ""}))
    with netCDF4.Dataset(path, "r+") as root:
        root.setncatts({"history": line, "title": line})
        if model == "NETCDF4":
            root.setncattr_string("authors", [line, b"b"])
    data = read(path)
    assert data.unit == "°C"
    write(data, tmp_path / "out.nc", history="cleaned")
    with netCDF4.Dataset(tmp_path / "out.nc") as root:
        assert (root["t"].getncattr("units", encoding), root["t"].note) == ("°C", "")
        assert root.getncattr("history", encoding) == "Météo\ncleaned"
        assert root.getncattr("title", encoding) == "Météo"
        assert model != "NETCDF4" or root.getncattr("authors", encoding) == ["Météo", "b"]


@pytest.mark.parametrize("name", ["a\\b", os.fsdecode(b"caf\xe9")])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_any_path(saved, tmp_path, name, dtype):
    (folder := tmp_path / name).mkdir()
    path = saved(**AXES, t=("lat lon", np.ones((4, 8), dtype))).rename(folder / f"{name}.nc")
    write(read(path), out := folder / f"{name}2.nc", history=name)
    assert (read(out).field.values == 1).all()
    assert set(folder.iterdir()) == {path, out}


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"t": ("time station", noise(4, 8))}, "no variable with two horizontal axes"),
        ({"t": ("lev cell", noise(4, 8), {"CDI_grid_type": "unstructured"})}, "unstructured"),
        ({"t": ("nsp nc2", noise(6, 2), {"CDI_grid_type": "spectral"})}, "spectral.*cdo sp2gp"),
        ({"coeffs": ("degree order", noise(4, 4))}, "coefficients as pyshtools.*to_file"),
    ],
)
def test_other_contents_are_named(saved, variables, cause):
    with pytest.raises(InputError, match=rf"in\.nc.*{cause}"):
        read(saved(**variables))
