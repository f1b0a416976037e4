"""Errors go by the same names in every format."""

import netCDF4
import numpy as np
import pytest
from astropy.io import fits

from spherefilt.io.formats import read

VALUES, ERRORS = np.random.default_rng(0).uniform(1, 2, size=(2, 48))


def npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def table(path, arrays, units=("", "")):
    columns = [
        fits.Column(name, "D", unit, array=values)
        for (name, values), unit in zip(arrays.items(), units, strict=True)
    ]
    fits.BinTableHDU.from_columns(columns, fits.Header({"ORDERING": "RING"})).writeto(path)


def netcdf(path, arrays):
    with netCDF4.Dataset(path, "w") as root:
        for name, angles in {"lat": [67.5, 22.5, -22.5, -67.5], "lon": range(0, 360, 30)}.items():
            root.createDimension(name, len(angles))
            root.createVariable(name, "f8", name)[:] = list(angles)
        for name, values in arrays.items():
            root.createVariable(name, "f8", ("lat", "lon"))[:] = values.reshape(4, 12)
        root["sky"].ancillary_variables = " ".join(arrays.keys() - {"sky"})


@pytest.mark.parametrize("save", [npz, table, netcdf])
@pytest.mark.parametrize("prefix", ["", "sky_"])
@pytest.mark.parametrize(
    ("word", "power"),
    [("sigma", 2), ("std", 2), ("SERROR", 2), ("unc", 2), ("variance", 1), ("error_var", 1)],
)
def test_error_names(tmp_path, save, prefix, word, power):
    save(tmp_path / "in", {"sky": VALUES, prefix + word: ERRORS})
    data = read(tmp_path / "in")
    np.testing.assert_allclose(data.field.values, [VALUES])
    np.testing.assert_allclose(data.variance, [ERRORS**power])


@pytest.mark.parametrize("save", [npz, table])
def test_errors_of_another_field_are_not_used(tmp_path, save):
    save(tmp_path / "in", {"sky": VALUES, "dust_std": ERRORS})
    assert read(tmp_path / "in").variance is None


def test_each_component_has_its_own_error(tmp_path):
    npz(tmp_path / "in", {"U_var": ERRORS, "Q_std": ERRORS, "Q": VALUES, "U": VALUES})
    np.testing.assert_allclose(read(tmp_path / "in").variance, [ERRORS**2, ERRORS])


def test_a_standard_error_is_converted_to_the_unit_of_the_map(tmp_path):
    table(tmp_path / "in", {"sky": VALUES, "error": ERRORS}, ("m", "cm"))
    np.testing.assert_allclose(read(tmp_path / "in").variance, [(ERRORS / 100) ** 2])


def test_a_relative_error_is_not_used(tmp_path):
    table(tmp_path / "in", {"sky": VALUES, "error": ERRORS}, ("K", "%"))
    data = read(tmp_path / "in")
    assert data.variance is None
    assert "error is in %, not K, and is not used." in data.notes
