import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import RectGrid
from spherefilt.geometry.transforms import analysis
from spherefilt.io.dataset import Dataset
from spherefilt.io.formats import read, write
from spherefilt.runtime.errors import InputError


def save(path, values, bandlimit):
    column = fits.Column("SIGNAL", "E", "m", array=values.ravel())
    fits.BinTableHDU.from_columns([column], fits.Header({"L": bandlimit})).writeto(path)
    return path


@pytest.mark.parametrize(
    ("theta", "nphi"), [(np.pi * (2 * np.arange(4) + 1) / 7, 7), (np.pi * np.arange(5) / 4, 8)]
)
def test_both_samplings_are_read_and_written(tmp_path, theta, nphi):
    theta, phi = np.meshgrid(theta, 2 * np.pi * np.arange(nphi) / nphi, indexing="ij")
    values = (np.cos(theta) + np.sin(theta) * np.sin(phi)).astype("f4")
    data = read(save(tmp_path / "in.fits", values, 4))
    expected = np.zeros(10, complex)
    expected[[1, 4]] = np.sqrt(4 * np.pi / 3), 1j * np.sqrt(2 * np.pi / 3)
    found = analysis(data.field.values, data.field.grid, 4, threads=1)
    np.testing.assert_allclose(found[0], expected, atol=1e-5)
    for name, written in [("kept.fits", data), ("new.fits.gz", Dataset(data.field, unit="m"))]:
        write(written, tmp_path / name, history="copied")
        if written.layout is None and data.field.grid.geometry == "CC":
            back = read(tmp_path / name)  # a new file on this grid is one that pixell opens
            assert (back.format, back.unit) == ("plate carrée FITS", "m")
            np.testing.assert_array_equal(back.field.values, data.field.values, strict=True)
            continue
        table, header = fits.getdata(tmp_path / name, header=True)
        np.testing.assert_array_equal(table["SIGNAL"], values.ravel().astype(">f4"), strict=True)
        assert (header["L"], header["TUNIT1"], header["HISTORY"][0]) == (4, "m", "copied")


@pytest.mark.parametrize(
    ("bandlimit", "message"), [(5, "holds 28"), (0, "set L"), (4.5, "set L"), (10**9, "largest")]
)
def test_wrong_band_limit_is_refused(tmp_path, bandlimit, message):
    with pytest.raises(InputError, match=rf"in\.fits.*{message}"):
        read(save(tmp_path / "in.fits", np.ones(28), bandlimit))


def test_other_grid_of_the_same_size_is_not_written_as_mw(tmp_path):
    with pytest.raises(InputError, match=r"cannot hold.*Gauss-Legendre.*\.npz"):
        write(Dataset(Map(np.ones((1, 28)), RectGrid("GL", 4, 7))), tmp_path / "out.fits")
