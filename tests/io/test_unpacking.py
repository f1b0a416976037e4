"""A gzipped file is unpacked no further than its headers claim."""

import errno
import gzip
import os
import shutil
import tempfile

import netCDF4
import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import RectGrid
from spherefilt.io import unpacking
from spherefilt.io.dataset import Dataset
from spherefilt.io.formats import read, write
from spherefilt.runtime.errors import InputError, SpherefiltError

FIELD = Map(np.random.default_rng(0).normal(size=(1, 65 * 128)), RectGrid("CC", 65, 128))
NAMES = ["map.fits", "map.npy", "map.nc", "classic.nc"]


@pytest.fixture(autouse=True)
def sizes(monkeypatch):
    """The size of each unpacked file, with steps that are small beside these maps."""
    monkeypatch.setattr(unpacking, "LOOKAHEAD", 1 << 13)
    monkeypatch.setattr(unpacking, "_STEP", 1 << 10)
    found = []

    def measured(*arguments):
        file = unpacking.unpacked(*arguments)
        found.append(os.fstat(file.fileno()).st_size)
        return file

    monkeypatch.setattr("spherefilt.io.opening.unpacked", measured)
    return found


def content_of(path):
    if path.name == "classic.nc":
        with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as root:
            axes = {"lat": np.linspace(90, -90, 65), "lon": np.arange(128) * 360 / 128}
            for name, angles in axes.items():
                root.createDimension(name, angles.size)
                root.createVariable(name, "f8", name)[:] = angles
            root.createVariable("t", "f8", tuple(axes))[:] = FIELD.values.reshape(65, 128)
    else:
        write(Dataset(FIELD), path)
    if path.suffix == ".fits":
        for _ in range(2):
            fits.append(path, np.ones(5000))
    return path.read_bytes()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("surplus", [0, 1 << 22])
def test_only_what_is_claimed_is_unpacked(tmp_path, sizes, name, surplus):
    content = content_of(path := tmp_path / name)
    path.write_bytes(gzip.compress(content + bytes(surplus), 1))
    np.testing.assert_array_equal(read(path).field.values, FIELD.values)
    assert len(content) <= max(sizes) < len(content) + 10_000


@pytest.mark.parametrize("start", [b"SIMPLE  =", b"\x93NUMPY\x01\x00", b"CDF\x01\xff\xff"])
def test_a_damaged_header_stops_the_unpacking(tmp_path, sizes, start):
    (path := tmp_path / "map").write_bytes(gzip.compress(start + b" " * (1 << 22), 1))
    with pytest.raises(InputError, match="damaged"):
        read(path)
    assert max(sizes) < 10_000


def test_a_claim_that_gzip_cannot_hold(tmp_path):
    with gzip.open(path := tmp_path / "map.npy.gz", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(1 << 20))
    with pytest.raises(InputError, match=r"truncated.*more than a gzip file"):
        read(path)


def test_the_checksum_is_reached_beyond_the_claim(tmp_path):
    packed = gzip.compress(content_of(path := tmp_path / "map.npy") + bytes(50_000))
    path.write_bytes(packed[:-8] + bytes(4) + packed[-4:])
    with pytest.raises(InputError, match="damaged gzip"):
        read(path)


@pytest.mark.parametrize("name", ["map.fits.gz", "map.npz.gz", "map.nc.gz"])
def test_a_full_temporary_folder_is_named(tmp_path, monkeypatch, name):
    def full():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    write(Dataset(FIELD), tmp_path / name)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(SpherefiltError, match=r"temporary folder.*No space.*TMPDIR") as caught:
        read(tmp_path / name)
    assert not isinstance(caught.value, InputError)


def test_room_is_checked_before_unpacking(tmp_path, monkeypatch):
    write(Dataset(FIELD), path := tmp_path / "map.npy.gz")
    usage = shutil.disk_usage(tmp_path)._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(SpherefiltError, match=r"temporary folder.*bytes are needed"):
        read(path)
