"""xarray and pyshtools objects are read by their own conventions, and given back in kind."""

import subprocess
import sys

import numpy as np
import pytest

import spherefilt
from spherefilt import InputError

SAME = {"method": "smooth", "kappa": 1e-14}
QUICK = {"no_network": True}


@pytest.fixture
def xr():
    pytest.importorskip("netCDF4")
    return pytest.importorskip("xarray")


@pytest.fixture
def sh():
    return pytest.importorskip("pyshtools")


def region(xr, seed=0):
    """Of a shape that a bare array would have on the whole sphere."""
    lat, lon = 40 + 0.1 * np.arange(12), 10 + 0.1 * np.arange(24)
    values = 3 * np.sin(3 * lat[:, None]) * np.cos(2 * lon)
    values += np.random.default_rng(seed).normal(0, 0.5, values.shape)
    attributes = {"units": "K", "checked": True, "more": {"a": None}}
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="t", attrs=attributes)


def test_a_region_gives_what_its_file_gives(xr, tmp_path):
    array = region(xr)
    array.drop_attrs().to_netcdf(tmp_path / "in.nc")
    expected = spherefilt.denoise(tmp_path / "in.nc", noise_rms=0.5, **QUICK).patch
    got = spherefilt.denoise(array, noise_rms=0.5, **QUICK).to_xarray()
    xr.testing.assert_identical(got, array.copy(data=expected))


def test_order_name_and_other_coordinates_come_back(xr):
    array = region(xr).T.rename(None)[:, ::-1]
    array = array.assign_coords(time=np.datetime64("2020-01-01"), area=array * 0 + 7)
    xr.testing.assert_identical(spherefilt.read(array).to_xarray(), array)


def test_side_maps_are_placed_by_their_coordinates(xr):
    array = region(xr)
    mask, variance = array.lat + 0 * array.lon > 40.25, xr.full_like(array, 0.25).drop_attrs()
    result = spherefilt.denoise(array, mask=mask[::-1], noise_variance=variance.T, **QUICK)
    assert (result.to_xarray().notnull() == mask).all()


def test_a_bare_mask_lies_as_the_object_does(xr):
    axes = {"lat": np.arange(-82.5, 90, 15), "lon": np.arange(-180, 180, 15.0)}
    array = xr.DataArray(region(xr).values, axes, name="t")
    mask = ((array.lat > -50) & (array.lon < 90)).values
    for data, given in ((array, mask), (array.to_dataset(), xr.DataArray(mask))):
        got = spherefilt.denoise(data, mask=given, noise_rms=0.5, **QUICK).to_xarray()
        np.testing.assert_array_equal(xr.merge([got]).t.notnull(), mask)


def test_a_bare_mask_beside_a_grid(sh):
    grid = sh.SHCoeffs.from_random(np.ones(6), seed=1).expand()
    mask = np.indices(grid.data.shape)[0] > 2
    got = spherefilt.denoise(grid, mask=mask, noise_rms=0.5, **QUICK).to_pyshtools()
    np.testing.assert_array_equal(np.isfinite(got.data), mask)


def test_one_layer_and_its_uncertainty(xr):
    array = xr.concat([region(xr, k) for k in range(3)], "time").assign_coords(time=[5, 6, 7])
    options = {"uncertainty": True, **QUICK}
    result = spherefilt.denoise(array, index=1, noise_rms=array[0].std() * 0 + 0.5, **options)
    assert (result.to_xarray() == array).all(["lat", "lon"]).values.tolist() == [True, False, True]
    spread = result.uncertainty.to_xarray()
    assert spread.time.values.tolist() == [6] and 0 < spread.mean() < 0.5 and spread.units == "K"


def test_splits_and_stacks(xr):
    arrays = [region(xr, k) for k in range(3)]
    assert spherefilt.denoise(arrays, splits=True, **QUICK).to_xarray().dims == ("lat", "lon")
    several = spherefilt.denoise(arrays, joint=True, **QUICK).to_xarray()
    cube = xr.concat(arrays, "level").transpose("lat", "level", "lon")
    one = spherefilt.denoise(cube, joint=True, **QUICK).to_xarray()
    assert one.dims == cube.dims
    np.testing.assert_allclose(one.isel(level=2), several[2], atol=1e-6)


def test_a_dataset_keeps_its_other_variables(xr):
    both = xr.Dataset({"a": region(xr), "b": region(xr, 1)}, attrs={"title": "two"})
    got = spherefilt.denoise(both, field="b", noise_rms=0.5, **QUICK).to_xarray()
    xr.testing.assert_identical(got.drop_vars("b"), both.drop_vars("b"))
    assert 0.1 < (got.b - both.b).std() < 0.6


def test_a_wind_is_eastward_then_northward(xr, tmp_path):
    lat, lon = np.arange(-82.5, 90, 15), np.arange(0, 360, 15.0)
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 12, 24))
    u = xr.DataArray(np.cos(np.radians(lat))[:, None] + noise[0], {"lat": lat, "lon": lon})
    wind = xr.Dataset({"u": u, "v": 3 * u - 3 * noise[0] + noise[1]})
    result = spherefilt.denoise(wind, field="u,v", noise_rms=0.1, uncertainty=True, method="wiener")
    got, spread = result.to_xarray(), result.uncertainty
    xr.testing.assert_allclose(got, wind, atol=0.5)
    np.testing.assert_allclose(result.values, [got.u[::-1], got.v[::-1]])
    assert spread.values.min() > 0 and spread.to_xarray().v.min() > 0
    for name in ("out.npy", "out.npz", "out.txt"):
        with pytest.raises(InputError, match=r"cannot hold.*\.nc"):
            spherefilt.write(result, tmp_path / name)


def test_a_packed_range_is_not_applied_to_unpacked_values(xr, tmp_path):
    array = (region(xr) + 280).drop_attrs().assign_attrs(valid_range=np.int16([-200, 200]))
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -999}
    array.to_netcdf(tmp_path / "in.nc", encoding={"t": packing})
    opened = xr.load_dataarray(tmp_path / "in.nc")
    valid = np.isfinite(spherefilt.denoise(opened, **QUICK).patch)
    assert (valid == (abs(opened - 280) < 2.005)).all()
    assert spherefilt.read(opened + 1).to_xarray().notnull().all()


def test_without_coordinates_it_is_an_array(xr):
    array = xr.DataArray(np.arange(48.0), dims="cell", name="sky")
    xr.testing.assert_identical(spherefilt.read(array, ordering="nested").to_xarray(), array)


def test_only_what_came_in_is_given_back(xr):
    with pytest.raises(InputError, match=r"no pyshtools object.*to_xarray"):
        spherefilt.read(region(xr)).to_pyshtools()
    with pytest.raises(InputError, match="no xarray object"):
        spherefilt.read(np.ones(48)).to_xarray()


def test_neither_library_is_imported_for_an_array():
    code = "import sys, numpy, spherefilt; spherefilt.read(numpy.ones(48))"
    code += "; assert not {'xarray', 'pyshtools'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("csphase", [1, -1])
@pytest.mark.parametrize("normalization", ["4pi", "schmidt", "ortho", "unnorm"])
def test_coefficients_are_the_field_that_pyshtools_expands(sh, normalization, csphase, kind):
    how = {"normalization": normalization, "csphase": csphase, "kind": kind}
    item = sh.SHCoeffs.from_random(np.ones(6), seed=1, **how)
    waves = spherefilt.wavelet_transform(item), spherefilt.wavelet_transform(item.expand("GLQ"))
    np.testing.assert_allclose(waves[0].scales[2], waves[1].scales[2], atol=1e-9)
    got = spherefilt.denoise(item, **SAME).to_pyshtools()
    assert (got.normalization, got.csphase, got.kind) == (normalization, csphase, kind)
    np.testing.assert_allclose(got.coeffs, item.coeffs, atol=1e-9)


@pytest.mark.parametrize("grid", ["DH", "DH2", "GLQ"])
@pytest.mark.parametrize("extend", [False, True])
def test_grids(sh, grid, extend):
    item = sh.SHCoeffs.from_random(np.ones(6), seed=1)
    smooth = {"method": "smooth", "kappa": 0.05}
    got = spherefilt.denoise(item.expand(grid, extend=extend), **smooth).to_pyshtools()
    expected = spherefilt.denoise(item, **smooth).to_pyshtools().expand(grid, extend=extend)
    assert (got.grid, got.extend) == (expected.grid, extend)
    np.testing.assert_allclose(got.data, expected.data, atol=1e-9)


@pytest.mark.parametrize("name", ["SHGravCoeffs", "SHMagCoeffs"])
def test_errors_are_the_noise_as_in_a_file(sh, name, tmp_path):
    plain = sh.SHCoeffs.from_random(1 / np.arange(1.0, 13) ** 2, seed=1)
    errors = 0.05 * plain.mask
    constants = {"r0": 6e6} | ({"gm": 4e14} if name == "SHGravCoeffs" else {})
    item = getattr(sh, name).from_array(plain.coeffs, errors=errors, **constants)
    sh.SHCoeffs.from_array(item.coeffs, errors=errors).to_file(str(tmp_path / "in.txt"))
    options = {"lmax": 9, **QUICK}
    expected = spherefilt.denoise(tmp_path / "in.txt", normalization=item.normalization, **options)
    result = spherefilt.denoise(item, uncertainty=True, **options)
    np.testing.assert_allclose(result.values, expected.values, atol=1e-9)
    got = result.to_pyshtools()
    assert (type(got), got.r0, got.lmax, got.errors.shape) == (type(item), 6e6, 9, (2, 10, 10))
    assert item.lmax == 11
    spread = result.uncertainty.to_pyshtools()
    assert type(spread) is type(item) and spread.errors is None


def test_the_uncertainty_of_coefficients_far_above_their_errors(sh):
    item = sh.SHCoeffs.from_random(np.full(12, 1e4), normalization="schmidt", csphase=-1, seed=1)
    item.errors = 0.1 * item.mask
    spread = spherefilt.denoise(item, method="wiener", uncertainty=True).uncertainty
    np.testing.assert_allclose(spread.to_pyshtools().coeffs, item.errors, rtol=0.35)
