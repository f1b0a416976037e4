"""A damaged file is read rightly or refused by name, whatever its format."""

import faulthandler
import gzip
import io
import os
import re
import zipfile

import netCDF4
import numpy as np
import pytest
from astropy.io import fits

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid, RectGrid
from spherefilt.io.dataset import Dataset
from spherefilt.io.formats import FORMATS, read, write
from spherefilt.io.native.filter_file import read_filter, write_filter
from spherefilt.io.native.wavelet_file import Decomposition, read_wavelets, write_wavelets
from spherefilt.io.numpy.covariances import read_covariance
from spherefilt.io.spectra.reading import read_beam, read_spectrum
from spherefilt.io.text.config import read_config
from spherefilt.methods.filters import diagonal_filter
from spherefilt.runtime.errors import InputError
from spherefilt.wavelets.kernels import Wavelets
from spherefilt.wavelets.transform import Transform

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
SEEDS = int(os.environ.get("SPHEREFILT_TEST_SEEDS", "15"))  # for each sample

ALM = Harmonics(np.ones((1, 21), complex))
ROWS = [f"{n} {m} 1.5e-3 {m}.0e-4 1e-6 1e-6" for n in range(4) for m in range(n + 1)]
TEXTS = {
    "icgem.gfc": "product_type gravity_field\nearth_gravity_constant 3.986e14\nradius 6378137\n"
    "max_degree 3\nnorm fully_normalized\nerrors formal\nend_of_head\n"
    + "".join(f"gfc {row}\n" for row in ROWS),
    "shadr.tab": "1738.0, 4902.8, 0.0, 3, 3, 1, 0.0, 0.0\n"
    + "".join(row.replace(" ", ", ") + "\n" for row in ROWS[1:]),
    "gsm.txt": "header:\n  dimensions:\n    degree: 3\n    order: 3\n# End of YAML header\n"
    + "".join(f"GRCOF2 {row} 20020404.0000 20020501.0000 yynn\n" for row in ROWS),
    "shtools.txt": "# Schmidt\n" + "\n".join(ROWS),
    "spectrum.txt": "# L TT EE BB TE\n" + "".join(f"{n} 4.0 2.0 1.0 0.5\n" for n in range(2, 9)),
    "beam.csv": "ell,beam\n" + "".join(f"{n},{0.9**n}\n" for n in range(9)),
    "config.yaml": "method: wiener\nmaps: [a, 'b']\nsweep:\n  snr: &a [1e-3, 2]\n  b: *a\n",
}


def netcdf(path):
    model = "NETCDF3_CLASSIC" if "classic" in path.name else "NETCDF4"
    with netCDF4.Dataset(path, "w", format=model) as root:
        axes = {"lat": [67.5, 22.5, -22.5, -67.5], "lon": range(0, 360, 45)}
        if "cells" in path.name:
            axes = {"cell": range(48)}
            mapping = {"indexing_scheme": "nested", "refinement_level": 1}
            root.createVariable("crs", "i4").setncatts({"grid_mapping_name": "healpix", **mapping})
        for name, values in axes.items():
            root.createDimension(name, len(values))
            root.createVariable(name, "f4", name)[:] = list(values)
        for name in ("t", "t_std"):
            variable = root.createVariable(name, "i2", tuple(axes), zlib=True, fill_value=-9)
            variable.setncatts({"units": "K", "scale_factor": 0.5, "valid_range": [0.0, 9.0]})
            variable[:] = 2
        root["t"].ancillary_variables = "t_std"


def spectrum_table(path):
    column = fits.Column("TEMPERATURE", "E15.7", unit="uK^2", array=np.ones(9))
    fits.TableHDU.from_columns([column]).writeto(path)


def tiles(path):
    write(Dataset(RINGS), path)
    fits.CompImageHDU(*fits.getdata(path, header=True, memmap=False)).writeto(path, overwrite=True)


def filter_file(path):
    white = Isotropic.white(0.5, Kind.SCALAR, 6)
    write_filter(diagonal_filter(white, white), path, history="", overwrite=False)


def wavelet_file(path):
    transform = Transform(Wavelets(6))
    data = Decomposition(
        transform, Kind.SCALAR, lambda: transform.analyse(ALM, threads=1), None, "K", "galactic"
    )
    write_wavelets(data, path, history="", overwrite=False)


def read_and_write(path):
    write(read(path), path.with_name(f"out-{path.name}"), history="cleaned", overwrite=True)


MAKERS = {
    **dict.fromkeys(FIELDS, lambda path: write(Dataset(FIELDS[path.name]), path)),
    **dict.fromkeys(TEXTS, lambda path: path.write_text(TEXTS[path.name])),
    **dict.fromkeys(["classic.nc", "classic-cells.nc", "hdf5.nc"], netcdf),
    "tiles.fits": tiles,
    "spectrum.fits": spectrum_table,
    "covariance.npz": lambda path: np.savez(path, *(np.eye(2 * n + 1) for n in range(3))),
    "filter.fits": filter_file,
    "wavelets.fits": wavelet_file,
}
USES = {
    "spectrum": read_spectrum,
    "beam": read_beam,
    "config": read_config,
    "covariance": lambda path: list(read_covariance(path)),
    "filter": read_filter,
    "wavelets": lambda path: list(read_wavelets(path).bands()),
}


def damage(path, content, seed):
    """Save the content cut short, with one byte changed, or without one keyword."""
    rng = np.random.default_rng(seed)
    path.unlink()  # arrays that map the last file keep it as it was
    if seed % 3 == 0:
        path.write_bytes(content[: rng.integers(len(content))])
    elif seed % 3 == 1 or path.suffix == ".gz":
        changed = np.frombuffer(content, np.uint8).copy()
        used = np.flatnonzero((changed != 0) & (changed != ord(" ")))
        byte = rng.choice([rng.integers(256), rng.choice(list(b"019-.' =\n"))])
        changed[rng.choice(used) if rng.random() < 0.8 else rng.integers(changed.size)] = byte
        path.write_bytes(changed.tobytes())
    elif path.suffix == ".nc":
        path.write_bytes(content)
        with netCDF4.Dataset(path, "r+") as root:
            keys = [(v, key) for v in root.variables.values() for key in v.ncattrs()]
            variable, key = keys[rng.integers(len(keys))]
            variable.delncattr(key)
    elif path.suffix == ".npz":
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(path, "w") as new:
            for name in rng.permutation(old.namelist())[1:]:
                new.writestr(name, old.read(name))
    else:
        card = rb"[A-Z][\w -]{7}= .{70}|END {77}"
        pattern = {".fits": card, ".npy": rb"'\w+': [^,]*,"}.get(path.suffix, rb"[^\s,]+|\n.*")
        start, end = rng.choice([found.span() for found in re.finditer(pattern, content)])
        path.write_bytes(content[:start] + b" " * (end - start) + content[end:])


@pytest.fixture
def hang_ends_the_run():
    faulthandler.dump_traceback_later(600 + SEEDS, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.mark.usefixtures("hang_ends_the_run")
@pytest.mark.parametrize("name", MAKERS)
def test_any_damage_gives_a_reading_or_a_refusal(tmp_path, name):
    MAKERS[name](path := tmp_path / name)
    use, content = USES.get(path.stem, read_and_write), path.read_bytes()
    use(path)
    for seed in range(SEEDS):
        damage(path, content, seed)
        print(f"seed {seed}")
        refusal = name
        try:
            use(path)
        except InputError as error:
            refusal = str(error)
        assert name in refusal


@pytest.mark.usefixtures("hang_ends_the_run")
def test_a_broken_hdf5_heap_is_refused(tmp_path):
    netcdf(path := tmp_path / "hdf5.nc")
    content = bytearray(path.read_bytes())
    content[content.index(b"GCOL") + 25] = 4  # the first object now ends among zeros
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"hdf5\.nc.*heap"):
        read(path)


def test_a_name_that_cannot_be_copied_is_refused(tmp_path):
    netcdf(path := tmp_path / "classic.nc")
    path.write_bytes(path.read_bytes().replace(b"scale_factor", b"scale/factor"))
    with pytest.raises(InputError, match=r"classic\.nc has a name"):
        read_and_write(path)


def test_every_format_has_a_sample_to_damage(tmp_path):
    titles = []
    for name, make in MAKERS.items():
        if (path := tmp_path / name).stem not in USES:
            make(path)
            titles.append(read(path).format)
    for row in FORMATS:
        assert any(title.startswith(row.module.TITLE) for title in titles), row.module.TITLE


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
