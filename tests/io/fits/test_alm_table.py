import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.io.dataset import Dataset, Reading
from spherefilt.io.formats import derived, read, write
from spherefilt.runtime.errors import InputError

hp = pytest.importorskip("healpy")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.fits"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.fits"


def draw(components, lmax, mmax=None, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(components, hp.Alm.getsize(lmax, mmax), 2)) @ [1, 1j]
    values[:, : lmax + 1].imag = 0
    return values


def save(path, **columns):
    fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns))).writeto(path)


def test_lmax_comes_from_the_index(path, out):
    values = draw(1, 5, 2)[0]
    hp.write_alm(path, values, lmax=5, mmax=2, mmax_in=2)
    data = read(path)
    assert (values.size, data.field.bandlimit) == (15, 6)
    np.testing.assert_array_equal(data.field.values[0], hp.resize_alm(values, 5, 2, 5, 5))
    write(data, out)
    again, mmax = hp.read_alm(out, return_mmax=True)
    assert (again.tolist(), mmax) == (values.tolist(), 2)


@pytest.mark.parametrize("lmax", [3, 5, 8])
def test_rows_follow_a_field_that_the_old_ones_cannot_hold(path, out, lmax):
    hp.write_alm(path, draw(1, 5, 2)[0], lmax=5, mmax=2, mmax_in=2)
    values = draw(1, lmax)
    write(read(path).with_field(Harmonics(values)), out)
    np.testing.assert_array_equal(hp.read_alm(out), values[0])


@pytest.mark.parametrize("seed", range(6))
def test_round_trip_keeps_row_order_precision_and_other_columns(path, out, seed):
    rng = np.random.default_rng(seed)
    lmax = int(rng.integers(20))
    values = draw(1, lmax, seed=seed)[0].astype(["c8", "c16"][seed % 2])
    ell, m = hp.Alm.getlm(lmax)
    rows = rng.permutation(values.size)
    index = (ell**2 + ell + m + 1)[rows]
    save(path, index=index, real=values.real[rows], imag=values.imag[rows], flag=rows)
    fits.setval(path, "TUNIT2", value="uK", ext=1)
    data = read(path)
    np.testing.assert_array_equal(data.field.values[0], values, strict=True)
    write(data.with_field(Harmonics(2 * data.field.values)), out, history="doubled")
    np.testing.assert_array_equal(hp.read_alm(out), 2 * values)
    table, header = fits.getdata(out, header=True)
    assert table.dtype == fits.getdata(path).dtype
    assert (table["index"].tolist(), table["flag"].tolist()) == (index.tolist(), rows.tolist())
    assert (data.unit, header["TUNIT2"], header["HISTORY"][0]) == ("uK", "uK", "doubled")


def test_chosen_tables_are_replaced_and_the_rest_kept(path, out):
    values = draw(3, 4)
    hp.write_alm(path, list(values))
    np.testing.assert_array_equal(read(path).field.values, values)
    data = read(path, Reading(field=("B", "E")))
    zeros = Harmonics(0 * values[1:], Kind.QU)
    write(data.with_field(zeros), out)
    np.testing.assert_array_equal(hp.read_alm(out, (1, 2, 3)), values * [[1], [0], [0]])
    write(derived(data, data.field), out, overwrite=True)
    assert read(out).field.kind is Kind.QU
    np.testing.assert_array_equal(hp.read_alm(out, (1, 2)), values[1:])


def test_table_that_is_passed_over_is_mentioned(path):
    hp.write_alm(path, list(draw(2, 4)))
    fits.setval(path, "TTYPE1", value="OTHER", ext=2)
    assert "1 out of 2 extensions" in read(path).notes[0]


@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.COMPLEX, Kind.QU, Kind.IQU])
def test_new_file_keeps_its_kind(tmp_path, kind):
    values, out = draw(kind.components, 4), tmp_path / "out.fits.gz"
    write(Dataset(Harmonics(values, kind), unit="K", frame="galactic"), out)
    np.testing.assert_array_equal(hp.read_alm(out, kind.components), values[-1])
    data = read(out)
    assert (data.field.kind, data.unit, data.frame) == (kind, "K", "galactic")
    np.testing.assert_array_equal(data.field.values, values)


@pytest.mark.parametrize(
    ("index", "value", "message"),
    [
        (2, 1, "m < 0"),
        (1, 1, "repeats"),
        (0, 1, "holds 0"),
        (2**40, 1, "holds"),
        (3, np.nan, "NaN"),
    ],
)
def test_bad_rows_are_refused(path, index, value, message):
    save(path, INDEX=[1, index], REAL=[1.0, value], IMAG=[0.0, 0.0])
    with pytest.raises(InputError, match=rf"in\.fits.*{message}"):
        read(path)
