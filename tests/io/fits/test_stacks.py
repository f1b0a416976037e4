"""HEALPix tables of several maps, and those that number their pixels in other ways."""

import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Map
from spherefilt.io import mapped
from spherefilt.io.dataset import Reading
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError

hp = pytest.importorskip("healpy")

RAMP = np.arange(48.0)
DISC = "DISK(200,-50,30)"


def table(columns, **cards):
    hdu = fits.BinTableHDU(
        np.rec.fromarrays(
            list(columns.values()), [(n, v.dtype, v.shape[1:]) for n, v in columns.items()]
        )
    )
    hdu.header.update(cards)
    return hdu


def sky(columns, **cards):
    return table(columns, **{"PIXTYPE": "HEALPIX", "ORDERING": "RING"} | cards)


@pytest.fixture
def saved(tmp_path):
    def saved(*hdus):
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "in.fits", overwrite=True)
        return tmp_path / "in.fits"

    return saved


def disc(nside, nest):
    centre = hp.ang2vec(200, -50, lonlat=True)
    return np.sort(hp.query_disc(nside, centre, np.radians(30), nest=nest))


def holding(data, values):
    return data.with_field(Map(values, data.field.grid))


@pytest.mark.parametrize("order", [np.arange(48), np.arange(48)[::-1]])
@pytest.mark.parametrize(("name", "dtype"), [("HPXINDEX", "i4"), ("healpix_id", "f8")])
def test_an_index_and_coordinates_are_not_the_data(saved, name, dtype, order):
    places = dict.fromkeys(["RA2000", "DEC2000", "GLON", "GLAT", "theta", "phi"], RAMP + 0.5)
    data = read(saved(sky({**places, name: order.astype(dtype), "NHI": -RAMP[order]}, NSIDE=2)))
    assert data.names == ("NHI",)
    np.testing.assert_array_equal(data.field.values[0], -RAMP)


@pytest.mark.parametrize("chunk", [7, 1 << 18])
@pytest.mark.parametrize("cards", [{"NSIDE": 2}, {}])
def test_a_vector_column(saved, tmp_path, monkeypatch, cards, chunk):
    monkeypatch.setattr(mapped, "CHUNK", chunk)
    cube = np.outer(RAMP, np.arange(1, 6))
    path = saved(sky({"FLUX": cube, "FLUX_VAR": cube + 1}, ORDERING="NESTED", **cards))
    with pytest.raises(InputError, match=r"5 along FLUX.*--index"):
        read(path)
    data = read(path, Reading(index=2))
    np.testing.assert_array_equal(data.field.values[0], hp.reorder(3 * RAMP, n2r=True))
    np.testing.assert_array_equal(data.variance, data.field.values + 1)
    write(holding(data, -data.field.values), tmp_path / "out.fits")
    assert (fits.getdata(tmp_path / "out.fits")["FLUX"] == cube * [1, 1, -1, 1, 1]).all()
    write(derived(data, data.field), tmp_path / "alone.fits")
    np.testing.assert_array_equal(hp.read_map(tmp_path / "alone.fits", nest=True), 3 * RAMP)


def test_a_partial_vector_column_grows_when_filled(saved, tmp_path):
    columns = {"PIXEL": np.array([9, 4]), "FLUX": np.array([[1.0, 2], [3, 4]])}
    data = read(saved(sky(columns, NSIDE=2, INDXSCHM="EXPLICIT")), Reading(index=1))
    assert data.field.values[0, [9, 4]].tolist() == [2, 4]
    write(holding(data, RAMP[None]), tmp_path / "out.fits")
    flux = fits.getdata(tmp_path / "out.fits")["FLUX"]
    assert (flux[:, 1] == RAMP).all()
    assert flux[[9, 4, 0], 0].tolist() == [1, 3, hp.UNSEEN]


def test_a_column_for_each_band(saved):
    counts = sky({"CHANNEL1": RAMP, "CHANNEL2": 2 * RAMP}, EXTNAME="COUNTS")
    assert read(saved(counts), Reading(index=1)).names == ("CHANNEL2",)
    path = saved(counts, sky({"CHANNEL1": -RAMP, "CHANNEL2": -2 * RAMP}, EXTNAME="MODEL"))
    assert read(path, Reading(field=("model",), index=1)).field.values[0, 1] == -2


@pytest.mark.parametrize("nest", [False, True])
def test_local_indices_count_within_the_region(saved, tmp_path, nest):
    pixels = disc(8, nest)
    columns = {"PIX": np.arange(pixels.size), "CHANNEL0": pixels + 0.5}
    cards = {"NSIDE": 8, "INDXSCHM": "LOCAL", "ORDERING": "NESTED" if nest else "RING"}
    data = read(saved(sky(columns, HPX_REG=DISC, **cards)))
    ring = hp.nest2ring(8, pixels) if nest else pixels
    np.testing.assert_array_equal(data.field.values[0, ring], pixels + 0.5)
    write(data, tmp_path / "out.fits")
    np.testing.assert_array_equal(read(tmp_path / "out.fits").field.values, data.field.values)
    write(holding(data, np.arange(768.0)[None]), tmp_path / "filled.fits")
    np.testing.assert_array_equal(hp.read_map(tmp_path / "filled.fits"), np.arange(768))
    for region in ("DISK_INC(200,-50,30,4)", "BOX(1,2)", "DISK(a,b,c)"):
        with pytest.raises(InputError, match="EXPLICIT"):
            read(saved(sky(columns, HPX_REG=region, **cards)))


def test_a_region_that_is_a_coarse_pixel(saved):
    cards = {"ORDERING": "NESTED", "INDXSCHM": "LOCAL", "HPX_REG": "HPX_PIXEL(NESTED,0,5)"}
    data = read(saved(sky({"PIX": np.arange(4), "CHANNEL0": RAMP[:4]}, NSIDE=2, **cards)))
    assert data.field.values[0, hp.nest2ring(2, np.arange(20, 24))].tolist() == [0, 1, 2, 3]


def test_pixels_that_a_sparse_table_omits_are_zero(saved):
    columns = {"PIX": np.array([7]), "VALUE": np.array([2])}
    data = read(saved(sky(columns, NSIDE=2, INDXSCHM="SPARSE")))
    np.testing.assert_array_equal(data.field.values[0], 2 * (RAMP == 7))


def test_sparse_bands_have_their_own_nside(saved, tmp_path):
    coarse, fine = disc(4, False), disc(8, False)
    columns = {"PIX": np.r_[coarse[:2], fine[3]], "CHANNEL": np.array([0, 0, 1], "i2")}
    cards = {"INDXSCHM": "SPARSE", "HPX_REG": DISC, "BANDSHDU": "BANDS"}
    bands = {"CHANNEL": np.arange(2), "NSIDE": np.array([4, 8]), "NPIX": np.array([2, 1])}
    path = saved(sky(columns | {"VALUE": RAMP[1:4]}, **cards), table(bands, EXTNAME="BANDS"))
    with pytest.raises(InputError, match="--index from 0 to 1"):
        read(path)
    data, expected = read(path, Reading(index=1)), np.full(768, np.nan)
    expected[fine] = 3 * (fine == fine[3])
    np.testing.assert_array_equal(data.field.values[0], expected)
    write(holding(data, data.field.values + 1), tmp_path / "out.fits")
    rows = fits.getdata(tmp_path / "out.fits")
    assert rows["PIX"].tolist() == [*coarse[:2], *fine]
    assert rows["VALUE"].tolist() == [1, 2, *(expected[fine] + 1)]
    assert rows["CHANNEL"].tolist() == [0, 0] + [1] * fine.size
    assert fits.getdata(tmp_path / "out.fits", "BANDS")["NPIX"].tolist() == [2, fine.size]
    write(derived(data, data.field), tmp_path / "alone.fits")
    assert (hp.read_map(tmp_path / "alone.fits") == np.nan_to_num(expected, nan=hp.UNSEEN)).all()


@pytest.mark.parametrize("band", range(4))
def test_the_real_sparse_cube_equals_the_explicit_one(shared_data, band):
    sparse, explicit = (
        read(shared_data / f"hpx_ccube_{name}.fits", Reading(index=band)).field.values
        for name in ("sparse0", "explicit")
    )
    np.testing.assert_array_equal(sparse, explicit)


def test_a_null_integer_in_an_ascii_table_is_missing(saved):
    column = fits.Column("T", "I6", null="-99", array=np.where(RAMP == 7, -99, RAMP).astype(int))
    hdu = fits.TableHDU.from_columns([column], fits.Header({"ORDERING": "RING"}))
    values = read(saved(hdu)).field.values[0]
    np.testing.assert_array_equal(values, np.where(RAMP == 7, np.nan, RAMP))


@pytest.mark.parametrize("hdu", [fits.ImageHDU(RAMP), table({"A": RAMP})])
def test_healsparse_is_named(saved, hdu):
    hdu.header.update(PIXTYPE="HEALSPARSE", NSIDE=2)
    with pytest.raises(InputError, match=r"HealSparse.*format='healpix'"):
        read(saved(hdu))


def test_the_zeros_of_a_sparse_table_are_no_gap(saved, run):
    columns = {"PIX": np.arange(400), "VALUE": np.random.default_rng(0).normal(size=400)}
    saved(sky(columns, NSIDE=8, INDXSCHM="SPARSE"))
    assert "unseen" not in run("denoise in.fits -o out.fits").output
