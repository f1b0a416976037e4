import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import RectGrid
from spherefilt.io.dataset import Dataset, Reading
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError

CARDS = {"CTYPE1": "RA---CAR", "CRPIX1": 5, "CRVAL1": 0, "CDELT1": -45}
CARDS |= {"CTYPE2": "DEC--CAR", "CRPIX2": 2.5, "CRVAL2": 0, "CDELT2": 45}


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def image(values, kind=fits.PrimaryHDU, **cards):
    hdu = kind(values)
    hdu.header.update(CARDS | cards)
    return hdu


@pytest.fixture
def saved(tmp_path):
    def saved(*hdus):
        fits.HDUList(list(hdus)).writeto(tmp_path / "in.fits", overwrite=True)
        return tmp_path / "in.fits"

    return saved


def changed(data, change):
    return data.with_field(Map(change(data.field.values), data.field.grid, data.field.kind))


@pytest.mark.parametrize("north", [45, -45])
@pytest.mark.parametrize("east", [45, -45])
@pytest.mark.parametrize("transposed", [False, True])
def test_pixels_lie_where_the_header_says(saved, tmp_path, north, east, transposed):
    lat, lon = np.radians(north * (np.arange(4) - 1.5)), np.radians(east * (np.arange(8) - 4))
    values, cards = np.add.outer(np.sin(lat), np.sin(lon)), {"CDELT1": east, "CDELT2": north}
    if transposed:
        cards = {f"{name[:-1]}{3 - int(name[-1])}": x for name, x in (CARDS | cards).items()}
        values = values.T
    data = read(saved(image(values, **cards)))
    theta, phi = data.field.grid.angles()
    assert (data.field.grid, data.frame) == (RectGrid("F1", 4, 8), "equatorial")
    np.testing.assert_allclose(data.field.values[0], np.cos(theta) + np.sin(phi), atol=1e-14)
    write(data, tmp_path / "out.fits")
    assert (fits.getdata(tmp_path / "out.fits") == values).all()


@pytest.mark.parametrize(
    ("cards", "sign"),
    [
        ({}, 1),
        ({"POLCCONV": "IAU"}, 1),
        ({"CTYPE3": "STOKES"}, -1),
        ({"CTYPE3": "STOKES", "POLCCONV": "IAU"}, -1),
        ({"CTYPE3": "STOKES", "POLCCONV": "COSMO"}, 1),
    ],
)
def test_polarisation_sign_is_pixells(saved, tmp_path, cards, sign):
    data = read(saved(image(np.ones((3, 4, 8)), **cards)))
    assert (data.field.kind, data.field.values[:, 0].tolist()) == (Kind.IQU, [1, 1, sign])
    write(data, tmp_path / "out.fits")
    write(
        derived(data, Map(np.ones((3, 32)), data.field.grid, Kind.IQU), signed=False),
        tmp_path / "s",
    )
    assert (fits.getdata(tmp_path / "out.fits") == 1).all()
    assert (fits.getdata(tmp_path / "s") == 1).all()


def test_other_planes_and_extensions_are_kept(saved, tmp_path):
    cube = noise(2, 3, 4, 8).astype("f4")
    hdu = image(cube, fits.ImageHDU, CTYPE3="STOKES", CTYPE4="FREQ", BUNIT="uK")
    path = saved(fits.PrimaryHDU(), hdu, fits.ImageHDU(np.arange(3), name="OTHER"))
    with pytest.raises(InputError, match=r"2 along FREQ.*--index"):
        read(path)
    data = read(path, Reading(field=("U",), index=1))
    write(changed(data, lambda x: 2 * x), tmp_path / "out.fits", history="doubled")
    write(derived(data, data.field), tmp_path / "alone.fits")
    with fits.open(tmp_path / "out.fits") as hdus:
        cube[1, 2] *= 2
        assert (hdus[1].data == cube).all()
        assert (hdus[1].header["BITPIX"], hdus[1].header["HISTORY"][0]) == (-32, "doubled")
        assert hdus["OTHER"].data.tolist() == [0, 1, 2]
    single = read(tmp_path / "alone.fits")
    assert (single.names, single.unit) == (("U",), "uK")
    assert (single.field.values == data.field.values).all()


@pytest.mark.parametrize(("factor", "bitpix"), [(1, 16), (1000, -32)])
def test_packed_integers_are_never_clipped(saved, tmp_path, factor, bitpix):
    stored = np.arange(32, dtype="i2").reshape(4, 8)
    data = read(saved(image(stored, BSCALE=0.5, BZERO=10, BLANK=3)))
    write(changed(data, lambda x: factor * x), tmp_path / "out.fits")
    assert fits.getheader(tmp_path / "out.fits")["BITPIX"] == bitpix
    expected = factor * np.where(stored == 3, np.nan, stored / 2 + 10)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits"), expected)


def test_a_tile_compressed_patch(saved, tmp_path):
    stored = np.arange(6, dtype="i4").reshape(2, 3)
    data = read(saved(fits.PrimaryHDU(), image(stored, fits.CompImageHDU)))
    assert (data.field.grid, np.isnan(data.field.values).sum()) == (RectGrid("F1", 4, 8), 26)
    write(data, tmp_path / "out.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits", 1), stored)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"CRVAL2": 20}, "no grid of the sphere"),
        ({"CROTA2": 10}, "no grid of the sphere"),
        ({"CDELT1": "wide"}, "CDELT1 is not a number"),
        ({"CDELT1": 1e-5, "CDELT2": 1e-5}, "band limit"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "-TAN"),
        ({"CTYPE1": "GLON-MOL", "CTYPE2": "GLAT-MOL"}, "-MOL"),
    ],
)
def test_refusals(saved, cards, cause):
    with pytest.raises(InputError, match=rf"in\.fits.*{cause}"):
        read(saved(image(noise(4, 8), **cards)))


def test_garbled_headers_are_read_or_refused_by_name(saved):
    path, rng = saved(image(noise(3, 4, 8), CTYPE3="STOKES")), np.random.default_rng(1)
    content, refusals = path.read_bytes(), []
    for _ in range(80):
        garbled = bytearray(content)
        garbled[80 * rng.integers(17) + rng.integers(30)] = rng.choice(list(b"019-E' X"))
        path.write_bytes(garbled)
        try:
            read(path)
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all("in.fits" in message for message in refusals)


def test_against_pixell(shared_data, tmp_path):
    enmap = pytest.importorskip("pixell.enmap")
    path = shared_data / "MM_unlensed_071123.fits"
    data = read(path)
    assert (data.field.grid, data.field.kind) == (RectGrid("CC", 181, 360), Kind.IQU)
    write(Dataset(data.field), tmp_path / "new.fits")
    for file in (path, tmp_path / "new.fits"):
        theirs = enmap.read_map(str(file))
        dec, ra = np.asarray(theirs.posmap())
        pixels = data.field.grid.nearest(np.pi / 2 - dec, ra)
        assert (data.field.values[:, pixels] == np.asarray(theirs)).all()


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    "cards",
    [
        {"PC001001": -1.0},
        {"PC002002": -1.0},
        {"PC01_01": -1.0},
        {"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA", "CDELT2": 90 / np.pi},
        {"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA", "CDELT2": 180 / np.pi, "PV2_1": 0.5},
    ],
)
def test_pixels_lie_where_astropy_puts_them(saved, tmp_path, cards):
    hdu = image(noise(4, 8), CRPIX1=4.5, **cards)
    data = read(saved(hdu))
    lon, lat = np.radians(WCS(hdu.header).wcs_pix2world(*np.indices((4, 8))[::-1], 0))
    pixels = data.field.grid.nearest(np.pi / 2 - lat, lon)
    assert (data.field.values[0, pixels] == hdu.data).all()
    np.testing.assert_allclose(data.field.grid.angles()[0][pixels], np.pi / 2 - lat, atol=1e-8)
    for name in ("new.fits", "new.nc", "new.npz"):
        write(Dataset(data.field), tmp_path / name)
        again = read(tmp_path / name).field
        assert again.grid == data.field.grid
        assert (again.values == data.field.values).all()


@pytest.mark.parametrize(
    ("cards", "east"),
    [({"CUNIT2": "Sine Latitude"}, -1), ({}, -1), ({"TELESCOP": "SDO/HMI"}, 1)],
)
def test_a_synoptic_map_is_denoised_on_its_own_rings(saved, run, cards, east):
    z, lon = (np.arange(32)[:, None] - 15.5) / 16, east * np.radians(5.625 * (np.arange(64) - 31.5))
    truth = z + np.sqrt(1 - z**2) * np.sin(lon)
    axes = {"CTYPE1": "CRLN-CEA", "CRPIX1": 32.5, "CDELT1": -5.625}
    axes |= {"CTYPE2": "CRLT-CEA", "CRPIX2": 16.5, "CDELT2": 1 / 16}
    field = read(saved(image(truth, **axes, **cards))).field
    theta, phi = field.grid.angles()
    np.testing.assert_allclose(
        field.values[0], np.cos(theta) + np.sin(theta) * np.sin(phi), atol=1e-8
    )
    np.testing.assert_allclose(field.grid.areas, 4 * np.pi / truth.size, rtol=1e-7)
    saved(image(truth + 0.2 * noise(32, 64), **axes, **cards))
    run("denoise in.fits -o out.fits")
    assert np.std(fits.getdata("out.fits") - truth) < 0.05


@pytest.mark.parametrize("cards", [{"BANDSHDU": "B"}, {"CUNIT3": "MeV"}, {"CDELT3": 0.5}, {}])
def test_three_energy_bins_are_not_stokes(saved, cards):
    energies = fits.BinTableHDU.from_columns([fits.Column("E", "D", array=[1, 2, 3])])
    energies.name = "OTHER" if cards else "ENERGIES"
    with pytest.raises(InputError, match="--index from 0 to 2"):
        read(saved(image(noise(3, 4, 8), **cards), energies))


def test_padding_beyond_the_sphere_stays_empty(saved, tmp_path):
    inner = noise(4, 8)
    expected, padded = read(saved(image(inner))).field, np.pad(inner, 2, constant_values=np.nan)
    data = read(saved(image(padded, CRPIX1=7, CRPIX2=4.5)))
    assert data.field.grid == expected.grid
    assert (data.field.values == expected.values).all()
    write(data, tmp_path / "out.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits"), padded)
    with pytest.raises(InputError, match="beyond the poles"):
        read(saved(image(noise(8, 8), CRPIX2=4.5)))


def test_a_table_of_energies_is_no_spectrum(saved, run):
    column = fits.Column("Energy", "D", array=[1, 2, 3])
    saved(image(noise(3, 4, 8)), fits.BinTableHDU.from_columns([column], name="ENERGIES"))
    assert "3 maps" in run("info in.fits", 2).output
