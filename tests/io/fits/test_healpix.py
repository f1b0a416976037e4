import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.transforms import analysis
from spherefilt.io import mapped
from spherefilt.io.dataset import Dataset, Reading
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError, SpherefiltError

hp = pytest.importorskip("healpy")

IQU = ["I_STOKES", "Q_STOKES", "U_STOKES"]
RAMP = np.arange(48.0)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.fits"


@pytest.fixture
def table(tmp_path):
    """Write columns under a HEALPix header. A card that is None is left out."""

    def make(columns, units=None, **cards):
        hdu = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
        for name, unit in (units or {}).items():
            hdu.columns[name].unit = unit
        cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 2} | cards
        hdu.header.update({key: value for key, value in cards.items() if value is not None})
        hdu.writeto(tmp_path / "in.fits", overwrite=True)
        return tmp_path / "in.fits"

    return make


def holding(data, values):
    return data.with_field(Map(values, data.field.grid, data.field.kind))


@pytest.mark.parametrize("spelling", ["NEST", "NESTED", "nested"])
def test_nested_dipole(table, spelling):
    z = hp.pix2vec(4, np.arange(192), nest=True)[2]
    field = read(table({"T": z}, ORDERING=spelling, NSIDE=4)).field
    assert analysis(field.values, field.grid, 4, threads=1)[0, 1] == pytest.approx(2.0467, abs=1e-3)


def test_ordering_option_overrides_and_corrects_the_header(table, out):
    data = read(table({"T": RAMP}), Reading(ordering="nested"))
    np.testing.assert_array_equal(data.field.values[0], hp.reorder(RAMP, n2r=True))
    assert "though the header says RING" in data.notes[0]
    write(data, out)
    np.testing.assert_array_equal(hp.read_map(out), data.field.values[0])


def test_assumed_ordering_is_stated(table):
    assert "RING is assumed" in read(table({"T": RAMP}, ORDERING=None)).notes[0]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("marker", "bad"), [(np.nan, None), (hp.UNSEEN, None), (-999.9, -999.9)])
def test_missing_pixel_stays_missing(table, out, dtype, marker, bad):
    values = np.where(RAMP == 7, marker, RAMP).astype(dtype)
    data = read(table({"T": values}, BAD_DATA=bad))
    np.testing.assert_array_equal(data.field.values[0], np.where(RAMP == 7, np.nan, RAMP))
    write(data, out)
    np.testing.assert_array_equal(fits.getdata(out)["T"], values)


def test_hemisphere_is_missing_rather_than_zero(table):
    north = hp.pix2vec(16, np.arange(3072))[2] > 0
    values = read(table({"T": np.where(north, 1, hp.UNSEEN)}, NSIDE=16)).field.values[0]
    np.testing.assert_array_equal(values, np.where(north, 1, np.nan))


def test_scaled_integers_with_a_null(table, out):
    path = table({"T": RAMP.astype("i2")})
    with fits.open(path, "update") as hdus:
        hdus[1].header.update(TSCAL1=0.5, TZERO1=10, TNULL1=3)
    data = read(path)
    np.testing.assert_array_equal(data.field.values[0], np.where(RAMP == 3, np.nan, RAMP / 2 + 10))
    write(data, out)
    expected = np.where(RAMP == 3, hp.UNSEEN, RAMP / 2 + 10).astype("f4")
    np.testing.assert_array_equal(hp.read_map(out), expected)


@pytest.mark.parametrize("suffix", ["_COV", ""])
def test_iau_negates_u_and_its_covariance_inside_only(table, out, suffix):
    one = np.ones(48)
    errors = {name + suffix: one * n for n, name in enumerate(["II", "QQ", "UU", "QU"], 2)}
    path = table(dict.fromkeys(IQU, one) | errors, POLCCONV="IAU")
    data = read(path)
    assert data.field.values[:, 0].tolist() == [1, 1, -1]
    assert data.variance[:, 0].tolist() == [2, 3, 4]
    np.testing.assert_array_equal(data.qu_covariance, -5 * one)
    assert read(path, Reading(field=("U",))).field.values[0, 0] == -1
    write(data, out)
    assert list(fits.getdata(out)[0]) == [1, 1, 1, 2, 3, 4, 5]
    assert fits.getval(out, "POLCCONV", 1) == "IAU"
    sigma = Map(np.ones((3, 48)), data.field.grid, Kind.IQU)
    write(derived(data, sigma, signed=False), out, overwrite=True)
    assert list(fits.getdata(out)[0]) == [1, 1, 1]


def test_columns_go_by_name(table):
    path = table({"U_POLARISATION": RAMP + 2, "TEMPERATURE": RAMP, "Q_POLARISATION": RAMP + 1})
    assert read(path).field.values[:, 0].tolist() == [0, 1, 2]
    assert read(path, Reading(field=("u", "q"))).field.values[:, 0].tolist() == [1, 2]
    data = read(table({"N_OBS": RAMP + 1, "DUST": RAMP, "CO": RAMP}))
    assert (data.names, data.field.kind) == (("DUST",), Kind.SCALAR)


def test_hits_and_variance_follow_the_pixels_and_the_unit(table):
    columns = {"TEMPERATURE": RAMP, "N_OBS": RAMP.astype("i4"), "II_COV": RAMP}
    units = {"TEMPERATURE": "mK,thermodynamic", "II_COV": "Kcmb^2"}
    data = read(table(columns, units, ORDERING="NESTED"))
    np.testing.assert_array_equal(data.hits, hp.reorder(RAMP, n2r=True))
    np.testing.assert_allclose(data.variance[0], 1e6 * data.hits)


@pytest.mark.parametrize("seed", range(24))
def test_round_trip_changes_only_the_field(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(mapped, "CHUNK", int(rng.choice([700, 1 << 18])))
    nest, partial, polarised, packed = rng.integers(2, size=4).astype(bool).tolist()
    nside, dtype = int(rng.choice([4, 8, 16])), rng.choice(["f4", "f8"])
    names = [*IQU[: 1 + 2 * polarised], "HITS"]
    maps = rng.normal(size=(len(names), 12 * nside**2)).astype(dtype)
    maps[:, 1:][:, rng.random(maps.shape[1] - 1) < 0.3] = hp.UNSEEN
    path, out = (tmp_path / f"{name}.fits{'.gz' * packed}" for name in ("in", "out"))
    options = {"column_names": names, "column_units": "K_CMB", "extra_header": [("FREQ", 143)]}
    hp.write_map(path, maps, nest=nest, partial=partial, coord="G", dtype=maps.dtype, **options)

    data = read(path)
    ring = hp.read_map(path, field=None)[:-1]
    missing = hp.mask_bad(ring)
    np.testing.assert_array_equal(data.field.values, np.where(missing, np.nan, ring))
    assert (data.field.values.dtype, data.unit, data.frame) == (dtype, "K_CMB", "galactic")
    write(holding(data, 2 * data.field.values), out, history="doubled µ")

    maps[:-1][~hp.mask_bad(maps[:-1])] *= 2
    np.testing.assert_array_equal(hp.read_map(out, field=None, nest=None), maps)
    assert out.read_bytes().startswith(b"\x1f\x8b") == packed
    with fits.open(out) as hdus:
        hdus.verify("exception")
        header = dict(hdus[1].header)
    assert "doubled" in str(header.pop("HISTORY"))
    assert header == dict(fits.getheader(path, 1))


def test_other_extensions_and_odd_columns_are_kept(tmp_path, out):
    lists = np.array([np.arange(n % 3) for n in range(48)], object)
    columns = [
        fits.Column("LABEL", "3A", array=[f"p{n}" for n in range(48)]),
        fits.Column("T", "I", array=RAMP),
        fits.Column("LIST", "PJ()", array=lists),
    ]
    hdu = fits.BinTableHDU.from_columns(columns, fits.Header({"ORDERING": "RING"}))
    hdus = [fits.PrimaryHDU(np.eye(2)), hdu, fits.ImageHDU(RAMP, name="BEAM")]
    fits.HDUList(hdus).writeto(tmp_path / "in.fits", checksum=True)
    write(read(tmp_path / "in.fits"), out)
    with fits.open(out, checksum=True) as written:
        label, value, listed = written[1].data[47]
        assert (label, value, list(listed)) == ("p47", 47, [0, 1])
        np.testing.assert_array_equal(written[0].data, np.eye(2))
        np.testing.assert_array_equal(written["BEAM"].data, RAMP)


@pytest.mark.parametrize("ordering", ["RING", "NESTED"])
def test_partial_map_grows_when_its_gaps_are_filled(table, out, ordering):
    columns = {"WHERE": np.array([40, 3]), "T": np.array([1.0, 2]), "HITS": np.array([5, 6])}
    data = read(table(columns, INDXSCHM="EXPLICIT", ORDERING=ordering))
    places = hp.nest2ring(2, [40, 3]) if ordering == "NESTED" else [40, 3]
    assert data.field.values[0, places].tolist() == [1, 2]
    assert np.isnan(data.field.values).sum() == 46
    write(holding(data, RAMP[None]), out)
    values, hits = hp.read_map(out, field=None, dtype=float)
    np.testing.assert_array_equal(values, RAMP)
    assert (hits[places].tolist(), hits.sum()) == ([5, 6], 11)


def test_new_file_is_read_by_healpy(out):
    values = np.random.default_rng(0).normal(size=(3, 3072)).astype("f4")
    values[:, 5] = np.nan
    write(Dataset(Map(values, HealpixGrid(16), Kind.IQU), unit="µK", frame="ecliptic"), out)
    maps, header = hp.read_map(out, field=None, h=True)
    np.testing.assert_array_equal(maps, np.nan_to_num(values, nan=hp.UNSEEN))
    assert {("TUNIT3", "uK"), ("COORDSYS", "E"), ("POLCCONV", "COSMO")} <= set(header)


def test_input_can_be_replaced_by_its_output(table):
    values = np.arange(12.0 * 128**2)
    path = table({"T": values, "HITS": values + 1}, NSIDE=128)
    data = read(path)
    write(holding(data, -data.field.values), path, overwrite=True)
    np.testing.assert_array_equal(hp.read_map(path, field=None), [-values, values + 1])


def test_input_cut_short_after_reading_is_not_copied(table, out):
    values = np.arange(12.0 * 128**2)
    path = table({"T": values, "HITS": values}, NSIDE=128)
    data = read(path)
    path.write_bytes(b"")
    with pytest.raises(SpherefiltError, match="changed after it was read"):
        write(data, out)
    assert not out.exists()


@pytest.mark.parametrize(
    ("columns", "cards", "message"),
    [
        ({"T": RAMP}, {"NSIDE": 4}, "claims NSIDE = 4.*holds 48"),
        ({"T": RAMP}, {"NSIDE": 1}, "claims NSIDE = 1.*holds 48"),
        ({"T": RAMP}, {"NSIDE": 2**29}, "above the largest"),
        ({"T": RAMP}, {"NSIDE": -2}, "set NSIDE"),
        ({"T": RAMP}, {"ORDERING": "SPIRAL"}, "--ordering"),
        ({"T": RAMP}, {"ORDERING": "NUNIQ"}, "multi-order"),
        ({"T": np.ones(108)}, {"ORDERING": "NEST", "NSIDE": 3}, "power of two"),
        ({"Q": RAMP, "U": RAMP}, {"POLCCONV": "OTHER"}, "COSMO or IAU"),
        ({"PIXEL": [1, 48], "T": [1.0, 2]}, {"INDXSCHM": "EXPLICIT"}, "holds 48"),
        ({"PIXEL": [1, 1], "T": [1.0, 2]}, {"INDXSCHM": "EXPLICIT"}, "repeats"),
    ],
)
def test_inconsistent_files_are_refused(table, columns, cards, message):
    with pytest.raises(InputError, match=rf"in\.fits.*{message}"):
        read(table(columns, **cards))


@pytest.mark.parametrize("option", [{"grid": "mw"}, {"index": 0}, {"field": ("DUST",)}])
def test_options_that_do_not_fit_are_refused(table, option):
    with pytest.raises(InputError, match=f"--{next(iter(option))}"):
        read(table({"T": RAMP}), Reading(**option))


def test_mollweide_image_is_named(out):
    header = fits.Header({"CTYPE1": "GLON-MOL", "CTYPE2": "GLAT-MOL"})
    fits.writeto(out, np.ones((4, 8)), header)
    with pytest.raises(InputError, match=r"4×8 image.*-MOL.*reproject"):
        read(out)
