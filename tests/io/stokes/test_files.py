"""What the three text formats share: conventions, dialects, writing back, and damage."""

import gzip
import math
import re

import numpy as np
import pytest

from spherefilt.geometry import alm
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.io import formats
from spherefilt.io.dataset import Dataset, Reading
from spherefilt.io.stokes import rows as coefficient_rows
from spherefilt.io.stokes import writing
from spherefilt.runtime.errors import InputError

SHADR = "3.3960E+03, 4.2828E+04, 2.0E-04, {top}, {top}, {flag}, 0.0E+00, 0.0E+00\n"
ICGEM = (
    "Modèle\nbegin_of_head\nproduct_type gravity_field\nearth_gravity_constant 3.9e14\n"
    "radius 6.3e6\nmax_degree {top}\nerrors formal\nend_of_head\n"
)
FORMS = {"SHTOOLS text": ("", ""), "PDS SHADR": (SHADR, ""), "ICGEM": (ICGEM, "gfc ")}
SMALL = "0 0 1.5 0.0\n1 0 2.5 0.0\n1 1 -3.5 4.25\n2 0 0.5 0.0\n2 1 1.25 -2.0\n2 2 0.75 6.5\n"


def table(top=5, first=0, seed=0):
    """Rows of ℓ, m, C, S, σC and σS."""
    degrees, orders = (index[alm.count(first) :] for index in np.tril_indices(top + 1))
    numbers = np.random.default_rng(seed).uniform([-1, -1, 0, 0], 1, (degrees.size, 4)) / 100
    numbers[orders == 0, 1::2] = 0
    return np.column_stack([degrees, orders, numbers])


def model(form, rows, number=" %19.12e", flag=1):
    header, key = FORMS[form]
    pattern = key + "%3d %3d" + number * (rows.shape[1] - 2) + "\n"
    lines = "".join(pattern % tuple(row) for row in rows)
    return header.format(top=int(rows[:, 0].max()), flag=flag) + lines


@pytest.fixture
def read(tmp_path):
    def read(content, normalization=None):
        path = tmp_path / "model"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return formats.read(path, Reading(normalization=normalization))

    return read


@pytest.fixture
def written(tmp_path):
    def written(data, history="", name="out"):
        formats.write(data, tmp_path / name, history=history, overwrite=True)
        return tmp_path / name

    return written


def scaled(data, factor):
    return data.with_field(Harmonics(data.field.values * factor))


def noted(data, words):
    return any(words in note for note in data.notes)


@pytest.mark.parametrize("form", FORMS)
def test_formula(read, form):
    rows = table()
    data = read(model(form, rows))
    assert (data.format, data.frame) == (form, "geographic")
    assert noted(data, "4π")
    for degree, order, c, s, sigma_c, sigma_s in rows:
        place = alm.index(int(degree), int(order), 6)
        factor = (-1) ** order * math.sqrt((2 if order else 4) * math.pi)
        assert data.field.values[0, place] == pytest.approx(factor * (c - 1j * s), rel=1e-11)
        assert data.variance[0, place] == pytest.approx(factor**2 * (sigma_c**2 + sigma_s**2))


@pytest.mark.parametrize("normalization", ["4pi", "schmidt", "ortho", "unnorm"])
def test_normalisations_give_the_field_that_pyshtools_gives(tmp_path, written, normalization):
    sh, hp = pytest.importorskip("pyshtools"), pytest.importorskip("healpy")
    model = sh.SHCoeffs.from_random(np.ones(13), seed=1).convert(normalization)
    model.to_file(tmp_path / "in.txt")
    data = formats.read(tmp_path / "in.txt", Reading(normalization=normalization))
    lon, lat = hp.pix2ang(2, np.arange(48), lonlat=True)
    expected = model.expand(lat=lat, lon=lon)
    np.testing.assert_allclose(hp.alm2map(data.field.values[0], 2), expected, atol=1e-11)
    back = sh.SHCoeffs.from_file(written(scaled(data, 3), "run"), normalization=normalization)
    np.testing.assert_allclose(back.coeffs, 3 * model.coeffs, rtol=1e-14)


def test_unnormalised_high_degrees(read):
    value = read("140 140 1e-280 0\n", "unnorm").field.values[0, -1].real
    logarithm = (math.lgamma(281) + math.log(2 * math.pi / 562)) / 2 - 280 * math.log(10)
    assert value == pytest.approx(math.exp(logarithm), rel=1e-11)
    with pytest.raises(InputError, match="above degree 140"):
        read("141 141 1e-280 0\n", "unnorm")


@pytest.mark.parametrize(
    "text",
    [
        SMALL.replace(" ", "\t"),
        SMALL.replace(" ", ", "),
        SMALL.replace(" ", ";").replace(".", ","),
        SMALL.replace(".", ","),
        SMALL.replace(" 0.0\n", "\n"),
        SMALL.replace("-", "−").replace(" ", "\u00a0"),
        SMALL.replace("\n", "\r\n\r\n"),
        SMALL.replace("\n", " # remark 1\n% 1 1 1 1\n"),
        re.sub(r"(\S+) ?", r'"\1",', SMALL).replace(",\n", "\n"),
        re.sub(r"(\.\d+)", r"\1D+00", SMALL),
        re.sub(r"(?m)^(\d) (\d)", r"\1.0e+00 \2.0e+00", SMALL),
        "".join(SMALL.splitlines(True)[::-1]),
        "Mars 2020\n\nDEGREE,Order,Clm,Slm\n" + SMALL.replace(" ", ","),
        "3.396e+06, 1.0e+00, 0.0, 2\n2\n" + SMALL,
        "6371 2 2020\n" + SMALL,
        f"```text\n{SMALL}```\n",
        SMALL.replace(" ", ",").replace("\n", ",checked\n"),
        ("Modèle\n" + SMALL).encode("latin-1"),
        SMALL.encode("utf-16"),
        SMALL.encode("utf-8-sig"),
        pytest.param(gzip.compress(SMALL.encode()), id="gzip"),
    ],
)
def test_dialects_are_read_and_written(read, written, text):
    expected = read(SMALL).field.values
    data = read(text)
    np.testing.assert_array_equal(data.field.values, expected)
    for result in (scaled(data, -1 / 3), formats.derived(data, Harmonics(-expected / 3))):
        back = formats.read(written(result, "run"))
        np.testing.assert_allclose(back.field.values, -expected / 3, rtol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL + "1 1 0 0\n", "ℓ = 1, m = 1 is repeated"),
        (SMALL + "2 3 0 0\n", "ℓ = 2, m = 3 is no coefficient"),
        ("0 1 2.0 0.0\n" + SMALL, "ℓ = 0, m = 1 is no coefficient"),
        (SMALL + "2 -1 0 0\n", "m = -1 is no coefficient"),
        (SMALL + "3 1 0.5\n", "ℓ = 3, m = 1 lacks"),
        (SMALL + "3 1 nan 1\n", "NaN"),
        (SMALL + "3 1 1e200 1\n", "above 1e"),
        (SMALL + "3 x 1 1\n", "line 7"),
        (SMALL.replace("1.5", "1.5x"), "line 1"),
        (SMALL + "32768 0 1 0\n", "largest supported"),
        ("1738 1 0 2\n" + SMALL, "line 1 may be a header"),
        (SMALL.replace("2 0 0.5 0.0", "2\t0\t\t0.0"), "ℓ = 2, m = 0 lacks"),
        (SMALL.replace("1.25", "1 25"), "ℓ = 2, m = 1 has more values"),
        (SHADR.format(top=5, flag=1), "none of the formats"),
        ("S,C,m,l\n0.0,1.5,0,0\n0.0,2.5,0,1\n", "order ℓ m C S"),
        ("l m S C\n" + SMALL, "order ℓ m C S"),
        ("m l C S\n0 0 1 0\n0 1 1 0\n1 1 1 1\n", "order ℓ m C S"),
        ("0 0 1 0 0 0\n1 0 1 0 -1 0\n1 1 1 1 1 1\n", "negative σ"),
        ("# unnormalized or Schmidt semi-normalized\n" + SMALL, "--normalization"),
        ("1 1 2 2 1\n2000.0 2005.0\n1 0 -3 -4\n1 1 2 3\n1 -1 5 6\n", "SHC"),
        (model("PDS SHADR", table(), flag=2), "flag 2"),
        (model("PDS SHADR", table()).rsplit("\n", 7)[0], "declares degree 5"),
        (model("ICGEM", table()).rsplit("\n", 7)[0], "declares degree 5"),
        (model("ICGEM", table()).replace("errors", "norm"), "unknown norm"),
        *[
            (model("ICGEM", table()) + f"{key.upper()} 2 0 1 0 0 0\n", f"line 30 is a '{key}'")
            for key in ("gfct", "trnd", "dot", "acos", "asin")
        ],
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("row", ["{} 1.5 0.2 0.1 0.3", "{} 0 0 0 0", "{} 1 2 3", "{} 0 0.5 0.1"])
def test_spectra_are_no_coefficients(read, row):
    with pytest.raises(InputError, match="--signal-spectrum"):
        read("".join(row.format(degree) + "\n" for degree in range(30)))


def test_memory_is_checked_before_the_field_is_made(read, monkeypatch):
    monkeypatch.setattr("spherefilt.runtime.limits.available_memory", lambda: 10**8)
    monkeypatch.delattr(coefficient_rows.Rows, "field")
    with pytest.raises(InputError, match="memory"):
        read(SMALL + "20000 0 1 0\n")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SMALL.split("\n", 3)[3], "Degrees below 2"),
        (SMALL.replace("1 0 2.5 0.0\n", ""), "1 coefficients"),
        (SMALL.replace("2 2 0.75 6.5\n", ""), "stops at order 1"),
        (SMALL[:-2], "no line end"),
        (SMALL.replace("2.5 0.0", "2.5 1.0"), "S is not zero"),
        ("n m g h\n" + SMALL, "Schmidt semi-normalised, as its header"),
        ("# history: --normalization schmidt\n" + SMALL, "4π"),
        ("0 0 1 0\n2 0 -4.8e-4 0\n2 1 0 0\n", "--keep-below 3"),
        (model("PDS SHADR", table(first=1)), "--keep-below 3"),
        (model("ICGEM", table()), "--keep-below 3"),
    ],
)
def test_assumptions_are_noted(read, text, words):
    assert noted(read(text), words)


def test_errors(read):
    rows = table()
    expected = read(model("ICGEM", rows))
    both = model("ICGEM", np.hstack([rows, rows[:, 4:] / 5]))
    both = read(both.replace("formal", "calibrated_and_formal"))
    np.testing.assert_array_equal(both.variance, expected.variance)
    assert read(model("ICGEM", rows).replace("formal", "no")).variance is None
    assert read("l m C S Cdot Sdot\n" + model("SHTOOLS text", rows)).variance is None
    rows[:, 4:] = 0
    assert all(read(model(form, rows)).variance is None for form in FORMS)


def test_flags_of_normalisation(read):
    rows, plain = table(first=1), model("SHTOOLS text", table(first=1))
    unnormalised = read(plain, "unnorm").field.values
    gravity = model("PDS SHADR", rows, flag=0)
    icgem = model("ICGEM", rows).replace("errors", "NORM Unnormalized\nerrors")
    for text in (gravity, gravity.replace("E+00\n", "E+00, checked\n"), icgem):
        np.testing.assert_array_equal(read(text).field.values, unnormalised)
        np.testing.assert_array_equal(read(text, "4pi").field.values, read(plain).field.values)
    shape = read(gravity.replace("4.2828E+04", "1.0E+00"))
    np.testing.assert_array_equal(shape.field.values, read(plain).field.values)
    assert not noted(shape, "--keep-below")


def test_labelled_shadr_keeps_its_record_lengths(read, written):
    label = 'PDS_VERSION_ID = PDS3\nOBSERVATION_TYPE = "GRAVITY FIELD"\nNOTE = "\n2 0 1 1\n"\nEND\n'
    rows = "".join(("%5d,%5d" + ",%23.16E" * 4 + "   \n") % tuple(row) for row in table(first=1))
    text = (label + SHADR.format(top=5, flag=1) + rows).replace("\n", "\r\n")
    data = read(text)
    for result in (scaled(data, -3), formats.derived(data, data.field)):
        path = written(result, "run")
        lines = path.read_bytes().decode().splitlines(True)
        assert list(map(len, lines)) == list(map(len, text.splitlines(True)))
        np.testing.assert_allclose(formats.read(path).field.values, result.field.values)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("1 1  0.25000000D+00 -0.50000000D-01 0.1 0.2", "1 1 -0.75000000D+00  0.15000000D+00"),
        ("1;1;2,50000;-1,00000;0,1;0,2", "1;1;-7,50000;3,00000"),
        ("1, 1, 2.5e+00, -1.0e+00, 0.1, 0.2", "1, 1, -7.500000e+00, 3.000000e+00"),
    ],
)
def test_style_is_kept(read, written, before, after):
    above = before.replace("1", "2", 1).replace(" 0.25", "-0.25") + "\n"
    text = written(scaled(read(above + before + "\n"), -3)).read_text()
    assert text.splitlines()[1] == after + re.search(r"[ ,;]+0.1[ ,;]+0.2$", before)[0]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_write_and_read_back(read, written, monkeypatch, form, seed):
    monkeypatch.setattr(writing, "_CHUNK", 300)
    rng = np.random.default_rng(seed)
    rows = rng.permutation(table(rng.integers(3, 12), seed % 3, seed))[:, : rng.choice([4, 6])]
    normalization = rng.choice(["4pi", "schmidt", "ortho", "unnorm"])
    text = model(form, rows, rng.choice([" %.16e", " %22.14E", "\t%.17f", " %.15g"]))
    data = read(text, normalization)
    assert written(data).read_text(encoding="utf-8") == text

    gain = rng.uniform(-1, 1, data.field.values.shape)
    results = [scaled(data, gain), formats.derived(data, scaled(data, gain).field)]
    results += [data.with_field(Harmonics(alm.resized(data.field.values, n))) for n in (3, 14)]
    for result in results:
        back = formats.read(written(result, "run", "out.gz"), Reading(normalization=normalization))
        assert back.format == form
        np.testing.assert_allclose(back.field.values, result.field.values, rtol=1e-9)
        if result.variance is None:
            assert back.variance is None
        else:
            expected = alm.resized(data.variance, result.field.bandlimit)
            np.testing.assert_allclose(back.variance, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "header",
    [
        "3.3960000000000000e+06, 4.28e+13, 5.0e+00, {top}\n",
        "Release 5\n6371.5, {top}\n",
        "# version 5\n5.0 1e5 1e-5 {top} {top} # 5 years\n",
        "2020.5 5\n{top}\n",
        "6371,5;{top};0,5\n",
        "6371.2 2025\n",
    ],
)
@pytest.mark.parametrize("top", [3, 5, 11])
def test_shtools_header_follows_the_band_limit(read, written, header, top):
    data = read(header.format(top=5) + model("SHTOOLS text", table(5)))
    values = alm.resized(data.field.values, top + 1)
    path = written(data.with_field(Harmonics(values)))
    assert path.read_text().startswith(header.format(top=top))
    np.testing.assert_allclose(formats.read(path).field.values, values, rtol=1e-12)


HISTORY = "a\n0 0 9 0\r\u2028é end_of_head earth_gravity_constant norm errors max_degree format"


def test_pyshtools_reads_the_output(read, written):
    sh = pytest.importorskip("pyshtools")
    rows = table()
    degrees, orders = rows[:, :2].T.astype(int)
    readers = {
        "SHTOOLS text": lambda path: sh.shio.shread(path, error=True, skip=1)[:2],
        "PDS SHADR": lambda path: sh.shio.shread(path, error=True, header=True)[:2],
        "ICGEM": lambda path: sh.shio.read_icgem_gfc(path, "formal", encoding="utf-8")[::3],
    }
    for form, reader in readers.items():
        text = model(form, rows).replace("earth_", "")
        text = "Title\n" * (form == "SHTOOLS text") + text
        path = written(scaled(read(text), 2), HISTORY)
        values, errors = reader(path)
        np.testing.assert_allclose(values[:, degrees, orders].T, 2 * rows[:, 2:4], rtol=1e-11)
        np.testing.assert_allclose(errors[:, degrees, orders].T, rows[:, 4:], rtol=1e-11)
        lines = path.read_text(encoding="utf-8").splitlines()
        assert len(lines) == text.count("\n") + (form != "PDS SHADR")


@pytest.mark.parametrize("name", ["new.txt", "new.gfc", "new.gfc.gz"])
@pytest.mark.parametrize("errors", [False, True])
def test_new_files(written, name, errors):
    rng = np.random.default_rng(0)
    values = alm.white(rng, 1, 7)
    variance = rng.random(values.shape) if errors else None
    path = written(Dataset(Harmonics(values), variance=variance), HISTORY, name)
    back = formats.read(path)
    np.testing.assert_allclose(back.field.values, values, rtol=1e-15)
    assert back.variance == (pytest.approx(variance) if errors else None)
    assert not noted(back, "--keep-below")
    sh = pytest.importorskip("pyshtools")
    cilm = (sh.shio.shread if name == "new.txt" else sh.shio.read_icgem_gfc)(path)[0]
    assert values[0, 7] == pytest.approx(-math.sqrt(2 * math.pi) * (cilm[:, 1, 1] @ [1, -1j]))
    with pytest.raises(InputError, match="cannot hold"):
        written(Dataset(Harmonics(alm.white(rng, 3, 7), Kind.IQU)), name=name)


@pytest.mark.parametrize("form", FORMS)
def test_truncation_is_refused_or_noted(read, form):
    text = model(form, table(2)[:, :4]).encode()
    whole = read(text)
    for size in range(0, len(text) - 1, 2):
        try:
            data = read(text[:size])
        except InputError:
            continue
        bandlimit = data.field.bandlimit
        same = np.array_equal(data.field.values, alm.resized(whole.field.values, bandlimit))
        assert same or noted(data, "cut short")
        assert bandlimit == 3 or form == "SHTOOLS text"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_garbled_files_are_refused_or_can_be_written_back(read, written, form):
    rng = np.random.default_rng(0)
    pieces = [*"\n\r\t ,;\"'#%-+.e019x\0\f−", "", "nan", "1e999", "gfc ", "END\n"]
    for _ in range(200):
        letters = list(model(form, table(2), " %.2e"))
        for place in rng.integers(len(letters), size=rng.integers(1, 4)):
            letters[place] = pieces[rng.integers(len(pieces))]
        try:
            data = read("".join(letters))
        except InputError:
            continue
        assert np.isfinite(data.field.values).all()
        back = formats.read(written(scaled(data, -2)))
        np.testing.assert_allclose(back.field.values, -2 * data.field.values, rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["srtmp300.msl", "ITSG-Grace2018_n96_2002-04.gfc", "gtm090aa_sha.txt"]
)
def test_real_files(shared_data, written, name):
    sh = pytest.importorskip("pyshtools")
    path = shared_data / name
    data = formats.read(path)
    degrees, orders = alm.degrees_and_orders(data.field.bandlimit)
    factor = (-1.0) ** orders * np.sqrt(np.where(orders, 2, 4) * np.pi)
    if name.endswith(".gfc"):
        cilm, _, _, errors = sh.shio.read_icgem_gfc(path, "formal", encoding="utf-8")
        variance = factor**2 * (errors**2).sum(axis=0)[degrees, orders]
        np.testing.assert_allclose(data.variance[0], variance, rtol=1e-14)
    else:
        cilm = sh.shio.shread(path, header="sha" in name)[0]
        assert data.variance is None
    expected = factor * (cilm[0] - 1j * cilm[1])[degrees, orders]
    np.testing.assert_allclose(data.field.values[0], expected, rtol=1e-15)
    assert written(data).read_bytes() == path.read_bytes()


def test_radius_of_mars(shared_data):
    hp = pytest.importorskip("healpy")
    data = formats.read(shared_data / "gtm090aa_sha.txt")
    radii = hp.alm2map(data.field.values[0], 128) / 1000
    assert data.unit == "m"
    assert (radii.min(), radii.max()) == pytest.approx((3373.5, 3417.0), abs=0.5)


def test_igrf_is_refused(shared_data):
    with pytest.raises(InputError, match=r"27 columns.*SHC"):
        formats.read(shared_data / "IGRF14.shc")
