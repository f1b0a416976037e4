"""Files of several layers: each is read as it is alone, and written back to its own place."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Kind
from spherefilt.io import formats, layers, times
from spherefilt.io.dataset import Reading
from spherefilt.runtime.errors import InputError

PIXELS = 12 * 4**2
ALONE = Reading(stack=1)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def table(path, columns, **cards):
    made = [
        fits.Column(name, f"{values[0].size}{'E' if values.itemsize == 4 else 'D'}", array=values)
        for name, values in columns.items()
    ]
    hdu = fits.BinTableHDU.from_columns(made)
    hdu.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 4, **cards})
    hdu.writeto(path)
    return path


def cube(path, values, **cards):
    header = fits.Header({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -20.0, **cards})
    header.update(CDELT2=20.0, CRPIX1=9.5, CRPIX2=5.0, CRVAL1=0.0, CRVAL2=0.0)
    fits.writeto(path, values, header)
    return path


def netcdf(path, axes, values, calendar="standard"):
    library = pytest.importorskip("netCDF4")
    known = {
        "time": (30 * np.arange(4), "days since 2000-01-30"),
        "level": (np.arange(2), "m"),
        "lat": (np.arange(-80, 90, 20), "degrees_north"),
        "lon": (np.arange(10, 360, 20), "degrees_east"),
    }
    with library.Dataset(path, "w") as file:
        for name, (points, unit) in known.items():
            file.createDimension(name, len(points))
            file.createVariable(name, "f8", (name,)).units = unit
            file[name][:] = points
        file["time"].calendar = calendar
        file.createVariable("h", "f4", axes)[:] = values
        file.createVariable("h_std", "f4", ("lon", "lat"))[:] = 2 + noise(18, 9) ** 2
    return path


def saved(path, values):
    np.save(path, values)
    return path


def stored(path):
    if path.suffix == ".nc":
        with pytest.importorskip("netCDF4").Dataset(path) as file:
            return np.asarray(file["h"][:])
    if path.suffix == ".npy":
        return np.load(path)
    data = fits.getdata(path)
    return np.array([data[name] for name in data.names]) if data.dtype.names else data


STOKES = {"CTYPE3": "STOKES", "CTYPE4": "FREQ"}
FILES = {
    "bands": (
        5,
        lambda d: table(
            d / "a.fits",
            {f"CHANNEL{k}": v for k, v in enumerate(noise(5, PIXELS))},
            ORDERING="NESTED",
        ),
    ),
    "vectors": (5, lambda d: table(d / "a.fits", {"FLUX": noise(PIXELS, 5)}, ORDERING="NESTED")),
    "polarised vectors": (
        4,
        lambda d: table(
            d / "a.fits", dict(zip("IQU", noise(3, PIXELS, 4), strict=True)), POLCCONV="IAU"
        ),
    ),
    "cube": (3, lambda d: cube(d / "a.fits", noise(3, 9, 18).astype("f4"))),
    "polarised cube": (2, lambda d: cube(d / "a.fits", noise(2, 3, 9, 18), **STOKES)),
    "times": (4, lambda d: netcdf(d / "a.nc", ("time", "lat", "lon"), noise(4, 9, 18))),
    "shuffled axes": (
        8,
        lambda d: netcdf(d / "a.nc", ("lon", "time", "lat", "level"), noise(18, 4, 9, 2)),
    ),
    "array": (3, lambda d: saved(d / "a.npy", noise(3, PIXELS))),
    "polarised array": (4, lambda d: saved(d / "a.npy", np.asfortranarray(noise(4, 3, PIXELS)))),
    "complex array": (2, lambda d: saved(d / "a.npy", noise(2, 9, 18) * (1 + 2j))),
}


@pytest.mark.parametrize("name", FILES)
def test_layers_are_read_as_by_index_and_written_back(name, tmp_path):
    count, make = FILES[name]
    path = make(tmp_path)
    data = formats.read(path, ALONE)
    parts = layers.split(data)
    assert len(parts) == count
    for k, part in enumerate(parts):
        single = formats.read(path, Reading(index=k))
        assert part.field.kind is single.field.kind
        np.testing.assert_array_equal(part.field.values, single.field.values)
        np.testing.assert_array_equal(part.variance, single.variance)
    doubled = layers.joined(
        data.field, [replace(p.field, values=2 * p.field.values) for p in parts]
    )
    for role, made in [
        ("out", data.with_field(doubled)),
        ("alone", formats.derived(data, doubled)),
    ]:
        formats.write(made, output := path.with_stem(role))
        assert stored(output).dtype == stored(path).dtype
        np.testing.assert_array_equal(stored(output), 2 * stored(path))


@pytest.mark.parametrize(
    ("names", "field", "files", "expected"),
    [
        ("A B N_OBS WEIGHT A_VAR B_VAR", None, 1, ["A", "B"]),
        ("A B C", None, 1, ["A", "B", "C"]),
        ("A B C", ("C", "A"), 1, ["C", "A"]),
        ("A B C", None, 2, ["A"]),
        ("I_STOKES Q_STOKES U_STOKES HITS", None, 1, ["I_STOKES"]),
        ("I_90 I_150 Q_90 Q_150 U_90 U_150", None, 1, ["I_90", "I_150"]),
    ],
)
def test_which_columns_are_layers(names, field, files, expected, tmp_path):
    columns = dict(zip(names.split(), noise(6, PIXELS) ** 2, strict=False))
    data = formats.read(table(tmp_path / "a.fits", columns), Reading(field, stack=files))
    assert data.field.kind is (Kind.IQU if "Q_" in names else Kind.SCALAR)
    for part, name in zip(layers.split(data), expected, strict=True):
        np.testing.assert_array_equal(part.field.values[0], columns[name])
        if variance := columns.get(f"{name}_VAR", np.empty(0)).tolist():
            assert part.variance[0].tolist() == variance


def test_the_arrays_of_an_archive_are_layers(tmp_path):
    a, b = noise(2, PIXELS)
    np.savez(tmp_path / "a.npz", red=a, blue=b, red_var=a**2, blue_var=b**2, note=[1])
    data = formats.read(tmp_path / "a.npz", ALONE)
    np.testing.assert_array_equal(data.variance, [a**2, b**2])
    formats.write(
        data.with_field(replace(data.field, values=-data.field.values)), tmp_path / "b.npz"
    )
    with np.load(tmp_path / "b.npz") as written:
        np.testing.assert_array_equal([written["red"], written["blue"]], [-a, -b])
        assert written["note"] == [1]
    assert formats.read(tmp_path / "b.npz").field.kind is Kind.SCALAR
    assert layers.count(formats.read(tmp_path / "b.npz", ALONE).field) == 2


def test_a_file_of_many_maps_points_to_joint(tmp_path):
    for path in (
        cube(tmp_path / "a.fits", noise(4, 9, 18)),
        saved(tmp_path / "a.npy", noise(4, PIXELS)),
    ):
        with pytest.raises(InputError, match="--joint"):
            formats.read(path)


def test_times_come_from_headers_before_names(tmp_path):
    def found(path):
        return [part.layers[0].time for part in layers.split(formats.read(path, ALONE))]

    path = netcdf(tmp_path / "1999-01.nc", ("time", "lat", "lon"), noise(4, 9, 18), "360_day")
    assert found(path) == [f"2000-0{month}-30T00:00:00" for month in (1, 2, 3, 4)]
    for k, (cards, time) in enumerate(
        [
            ({"MJD-OBS": 51544.5}, "2000-01-01T12:00:00"),
            ({"DATE-OBS": "2010-03-01", "DATE-END": "2010-03-03"}, "2010-03-02T00:00:00"),
            ({"DATE-OBS": "soon"}, "1999-01-16T12:00:00"),
        ]
    ):
        assert found(table(tmp_path / f"{k}_1999-01.fits", {"T": noise(PIXELS)}, **cards)) == [time]


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("GSM-2_2006001-2006031_GRAC_UTCSR_BB01_0600.gz", "2006-01-16T12"),
        ("GSM-2_2006335-2006365_GRAC_COSTG_BF01_0100.gfc", "2006-12-16T12"),
        ("ITSG-Grace2018_n96_2006-02.gfc", "2006-02-15T00"),
        ("ITSG-Grace2018_Kalman_n40_2006-02-03.gfc", "2006-02-03T12"),
        ("SW_OPER_EGF_SHA_2__20140101T000000_20140131T235959_0101.gfc", "2014-01-16T11"),
        ("GSWARM_GF_SABC_COMBINED_2014-12_09.gfc", "2014-12-16T12"),
        ("sst_2006_12.nc", "2006-12-16T12"),
        ("sst.20060115.nc", "2006-01-15T12"),
        ("mean_2006_01_2006_02.nc", "2006-01-30T12"),
        ("era.2006011506.nc", "2006-01-15T06"),
        ("EGM2008.gfc", ""),
        ("band_2048_143.fits", ""),
    ],
)
def test_dates_in_names(name, time):
    assert times.from_name(name)[:13] == time
