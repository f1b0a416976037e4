"""Eastward and northward components are one field."""

import netCDF4
import numpy as np
import pytest

from spherefilt.geometry.fields import Kind, Map
from spherefilt.io.dataset import Reading
from spherefilt.io.formats import derived, read, write

LAT, LON = np.linspace(90, -90, 13), np.arange(24) * 15.0
AXES = {"lat": ("lat", LAT), "lon": ("lon", LON)}
NORTH, EAST = np.meshgrid(np.radians(LAT), np.radians(LON), indexing="ij")
U, V = -5 * np.sin(EAST), -5 * np.sin(NORTH) * np.cos(EAST)  # a steady wind over the poles
ONES = np.ones_like(U)


def stored(path):
    with netCDF4.Dataset(path) as root:
        return np.array([root["u"][:], root["v"][:]])


@pytest.mark.parametrize(
    "names",
    ["u v", "U10M V10M", "uas vas", "ugos vgos", "uwnd vwnd", "water_u water_v", "x_wind y_wind"],
)
def test_pairs_by_name(saved, names):
    u, v = names.split()
    path = saved(**AXES, **{u: ("lat lon", U), v: ("lat lon", V)}, t=("lat lon", ONES))
    for field in (None, (u, v), (v, u)):
        data = read(path, Reading(field=field))
        assert data.field.kind is Kind.VECTOR
        np.testing.assert_array_equal(data.field.values, [-V.ravel(), U.ravel()])
    assert read(path, Reading(field=(v,))).field.kind is Kind.SCALAR


@pytest.mark.parametrize(
    ("standard", "names"),
    [
        ({"a": "northward_wind", "b": "eastward_wind"}, ("a", "b")),
        ({"u": "relative_humidity", "v": "northward_wind"}, ("u",)),
        ({"u": "unknown", "v": "unknown"}, ("v", "u")),
        ({"u1": "eastward_wind", "v2": "northward_wind", "v1": "northward_wind"}, ("v1", "u1")),
    ],
)
def test_standard_names_decide(saved, standard, names):
    variables = {name: ("lat lon", U, {"standard_name": word}) for name, word in standard.items()}
    assert read(saved(**AXES, **variables)).names == names


def test_signs_and_errors_of_a_stack(saved, tmp_path):
    u, v = np.array([U, 2 * U]), np.array([V, 2 * V])
    errors = {"u_err": ("lat lon", 2 * ONES), "v_err": ("lat lon", 3 * ONES)}
    path = saved(**AXES, **errors, u=("time lat lon", u), v=("time lat lon", v))
    data = read(path, Reading(stack=1))
    assert data.variance[:, 0].tolist() == [9, 4, 9, 4]
    np.testing.assert_array_equal(data.field.values[2], -2 * V.ravel())
    assert read(path, Reading(field=("u_err", "v_err"))).field.values[:, 0].tolist() == [3, 2]
    for name, result in {"out.nc": data, "residual.nc": derived(data, data.field)}.items():
        write(result, tmp_path / name)
        np.testing.assert_array_equal(stored(tmp_path / name), [u, v])
    spread = Map(np.ones_like(data.field.values), data.field.grid, Kind.VECTOR)
    write(derived(data, spread, signed=False), tmp_path / "spread.nc")
    assert (stored(tmp_path / "spread.nc") == 1).all()


def test_a_wind_over_the_pole_is_kept(saved, run):
    u, v = np.random.default_rng(0).normal([U, V], 1)
    saved(**AXES, u=("lat lon", u), v=("lat lon", v))
    run("denoise in.nc --noise-rms 1 --no-network -o out.nc")
    assert (stored("out.nc") - [U, V])[:, [0, -1]].std() < 0.4
