"""A damaged file is read rightly or refused by name, whatever its format."""

import gzip
import io

import netCDF4
import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid, RectGrid
from spherefilt.io.dataset import Dataset
from spherefilt.io.formats import read, write
from spherefilt.runtime.errors import InputError

SKY = Map(np.random.default_rng(0).normal(size=(3, 48)), HealpixGrid(2), Kind.IQU)
RINGS = Map(np.random.default_rng(0).normal(size=(1, 32)), RectGrid("F1", 4, 8))
FIELDS = {
    "healpix.fits": SKY,
    "healpix.fits.gz": SKY,
    "alm.fits": Harmonics(np.ones((3, 10), complex), Kind.IQU),
    "s2let.fits": Map(np.ones((1, 28)), RectGrid("MW", 4, 7)),
    "car.fits": RINGS,
    "map.npy": SKY,
    "map.npz": SKY,
}
TRIALS = 40


def saved(folder, name):
    write(Dataset(FIELDS[name]), folder / name)
    return folder / name, (folder / name).read_bytes()


def outcome(path, content):
    """The dataset, or None after a refusal that names the file and goes on to a remedy."""
    path.write_bytes(content)
    try:
        return read(path)
    except InputError as error:
        assert path.name in str(error)
        assert any(sign in str(error) for sign in (";", "is empty", "none of the formats"))
        return None


@pytest.mark.parametrize("name", FIELDS)
def test_truncation_never_changes_values(tmp_path, name):
    path, content = saved(tmp_path, name)
    lengths = [
        0,
        3,
        2880,
        2884,
        8644,
        *np.random.default_rng(1).integers(len(content), size=TRIALS),
    ]
    refused = 0
    for length in lengths:
        if (data := outcome(path, content[:length])) is None:
            refused += 1
        elif len(data.field.values) == len(FIELDS[name].values):  # only padding was lost
            np.testing.assert_array_equal(data.field.values, FIELDS[name].values)
        else:
            assert any("if the file is truncated" in note for note in data.notes), length
    assert refused > TRIALS / 3


@pytest.mark.parametrize("name", FIELDS)
def test_garbled_bytes_are_refused_or_leave_a_usable_field(tmp_path, name):
    path, content = saved(tmp_path, name)
    rng = np.random.default_rng(2)
    original = np.frombuffer(content, np.uint8)
    used = np.flatnonzero((original != 0) & (original != ord(" ")))
    for _ in range(TRIALS):
        garbled = original.copy()
        places = rng.choice(used[:128] if name.endswith("npy") else used, 2)
        garbled[places] = rng.choice(list(b"019-.' =AE\0\xff"), 2)
        if (data := outcome(path, garbled.tobytes())) is not None:
            write(data, out := tmp_path / f"out-{name}", overwrite=True)
            np.testing.assert_array_equal(read(out).field.values, data.field.values)


@pytest.mark.parametrize("name", ["healpix.fits", "alm.fits", "s2let.fits"])
@pytest.mark.parametrize("key", ["NAXIS", "NAXIS1", "NAXIS2", "PCOUNT", "GCOUNT", "TFIELDS"])
@pytest.mark.parametrize("value", [10**12, -(10**6)])
def test_impossible_fits_sizes(tmp_path, name, key, value):
    path, content = saved(tmp_path, name)
    start = content.index(f"{key:8}=".encode(), 2880)
    card = fits.Card(key, value).image.encode()
    assert outcome(path, content[:start] + card + content[start + 80 :]) is None


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_array_header_that_claims_terabytes(tmp_path, pack):
    file = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(file, header)
    (tmp_path / "big.npy").write_bytes(pack(file.getvalue() + bytes(96)))
    with pytest.raises(InputError, match=r"big\.npy is truncated.*holds 96; get a fresh copy"):
        read(tmp_path / "big.npy")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "empty"), (b"<!DOCTYPE html>", "web page"), (b"version https://git-lfs", "lfs pull")],
)
def test_failed_downloads_are_named(tmp_path, content, message):
    (tmp_path / "map.fits").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "map.fits")


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_truncated_netcdf_is_refused(tmp_path, model):
    with netCDF4.Dataset(path := tmp_path / "map.nc", "w", format=model) as root:
        for name, angles in {"lat": [67.5, 22.5, -22.5, -67.5], "lon": range(0, 360, 45)}.items():
            root.createDimension(name, len(angles))
            root.createVariable(name, "f8", name)[:] = list(angles)
        root.createVariable("sky", "f8", ("lat", "lon"))[:] = RINGS.values.reshape(4, 8)
    content = path.read_bytes()
    np.testing.assert_array_equal(read(path).field.values, RINGS.values)
    for length in np.linspace(4, len(content) - 1, TRIALS, dtype=int):
        assert outcome(tmp_path / f"{length}.nc", content[:length]) is None


@pytest.mark.parametrize(
    ("key", "value"),
    [("CDELT1", 0), ("CDELT2", "wide"), ("CRPIX2", "x"), ("CRVAL2", 30), ("NAXIS1", 10**12)],
)
def test_damaged_plate_carree_keywords(tmp_path, key, value):
    path, content = saved(tmp_path, "car.fits")
    start = content.index(f"{key:8}=".encode())
    card = fits.Card(key, value).image.encode()
    assert outcome(path, content[:start] + card + content[start + 80 :]) is None
