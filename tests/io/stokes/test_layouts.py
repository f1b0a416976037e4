"""GRACE Level-2 files, SHTOOLS's other layouts, and faults in the first rows."""

import gzip
import math

import numpy as np
import pytest
import yaml

from spherefilt.geometry import alm
from spherefilt.geometry.fields import Harmonics
from spherefilt.io import formats
from spherefilt.io.spectra.reading import read_spectrum
from spherefilt.runtime.errors import InputError

SHM = "FIRST GSM-2 SHM\nEARTH 0.39E+15 0.63E+07\nSHM       2    2 1.00 fully normalized\n"
YAML = "header:\n  dimensions:\n    degree :  2\n    order  :  2\n# End of YAML header\n"
DATES = " 20050101.0000 20050201.0000 "
GSM = (
    f"GRCOF2    2    0 -.484169329722E-03 0.000000000000E+00 0.3000E-12 0.0000E+00{DATES}ynnn\n"
    f"GRCOF2    2    1 -.200000000000E-09 0.150000000000E-08 0.3000E-12 0.4000E-12{DATES}yynn\n"
    f"GRCOF2    2    2 0.243900000000E-05 -.140000000000E-05 0.3000E-12 0.4000E-12{DATES}yyyn\n"
)
ROWS = "0 0 1.5 0.0\n1 0 2.5 0.0\n1 1 3.5 4.25\n2 0 0.5 0.0\n2 1 1.25 2.0\n2 2 0.75 6.5\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "in").write_text(text)
        return formats.read(tmp_path / "in")

    return read


def changed(data, factor, bandlimit=None):
    values = alm.resized(data.field.values, bandlimit or data.field.bandlimit)
    return data.with_field(Harmonics(factor * values))


@pytest.mark.parametrize("header", [SHM, YAML])
def test_gsm_keeps_its_header_epochs_flags_and_columns(read, tmp_path, header):
    data = read(header + GSM)
    assert data.field.values[0, 2] == pytest.approx(-4.84169329722e-4 * math.sqrt(4 * math.pi))
    np.testing.assert_allclose(data.variance[0, -1], 2 * math.pi * 25e-26)
    formats.write(changed(data, -1), tmp_path / "out.gz", history="run")
    text = gzip.decompress((tmp_path / "out.gz").read_bytes()).decode()
    *above, last = text.splitlines()
    assert last == GSM.splitlines()[-1].replace("0.2439", "-.2439").replace("-.14", "0.14")
    assert set(header.splitlines()) < set(above) and "history: run" in text
    if header is YAML:
        assert yaml.safe_load(text.partition("GRCOF2")[0]) == yaml.safe_load(YAML)


@pytest.mark.parametrize("header", [SHM, YAML])
@pytest.mark.parametrize("bandlimit", [3, 4])
def test_gsm_of_another_field_keeps_epochs_and_flags(read, tmp_path, header, bandlimit):
    data = read(header + GSM)
    other = formats.derived(data, changed(data, 2, bandlimit).field)
    formats.write(other, tmp_path / "out")
    back, text = formats.read(tmp_path / "out"), (tmp_path / "out").read_text()
    np.testing.assert_allclose(back.field.values, other.field.values)
    assert back.variance is None and not any("declares" in note for note in back.notes)
    assert f"{DATES}yyyn\n" in text and text.count(DATES) == alm.count(bandlimit) - 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHM + GSM + "GRDOTA 2 0 1e-11 0 0 0 20000101 nnnn\n", "line 7 is a 'grdota'"),
        (SHM.replace("2    2", "3    3") + GSM, "declares degree 3"),
        (YAML.replace("2", "3") + GSM, "declares degree 3"),
        (SHM + GSM[:-50], "ℓ = 2, m = 2 lacks"),
        (SHM + GSM.replace("2    0", "Z    0"), "line 4"),
        (SHM + "GRC0F2" + GSM[6:], "line 4"),
        ("0,0,\n1,0,1\n1,1,2\n1,-1,3\n", "ℓ = 0, m = 0 lacks"),
        ("O" + ROWS[1:], "line 1 "),
        ("O O" + ROWS[3:], "line 1 "),
        ("0 x" + ROWS[3:], "line 1 "),
        ("n/a" + ROWS[1:], "line 1 "),
        (ROWS[1:].replace(" ", ","), "line 1 |m = 1.5"),
        ("# a\n" + ROWS + "\n1 1 3 4\n", "repeated, on line 4 and line 9"),
        ("1 0 1\n1 1 2\n1 -1 3\n2 -1 4\n", "m = -1 has no row of the opposite"),
        ("1 0 1 0\n1 1 2 1\n1 -1 -2 1\n", "imaginary"),
        ("0, 0, (1+0j), 0j\n1, 0, (1+0j), 0j\n1, 1, (1+2j), (1-2j)\n", "complex"),
        ("gridstep 90\nend_of_head\n0 90 1.5\n90 90 1.5\n", "ICGEM grid"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_coefficients_are_no_spectrum(tmp_path):
    (tmp_path / "in").write_text(ROWS + "2 2 1 1\n")
    with pytest.raises(InputError, match="holds coefficients"):
        read_spectrum(tmp_path / "in")


@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize("bandlimit", [4, 6])
def test_degree_order_value(tmp_path, errors, bandlimit):
    sh = pytest.importorskip("pyshtools")
    cilm = sh.SHCoeffs.from_random(np.ones(6), seed=1).coeffs
    sigma = np.abs(cilm) / 10 if errors else None
    sh.shio.write_dov(str(tmp_path / "dov"), cilm, sigma)
    sh.shio.shwrite(str(tmp_path / "plain"), cilm, sigma)
    data, plain = formats.read(tmp_path / "dov"), formats.read(tmp_path / "plain")
    np.testing.assert_array_equal(data.field.values, plain.field.values)
    np.testing.assert_array_equal(data.variance, plain.variance)
    result, expected = changed(data, 3, bandlimit), 3 * cilm[:, :bandlimit, :bandlimit]
    formats.write(result, tmp_path / "out", history="run")
    formats.write(formats.derived(data, result.field), tmp_path / "bare")
    np.testing.assert_allclose(sh.shio.read_dov(str(tmp_path / "out"), error=errors)[0], expected)
    np.testing.assert_allclose(sh.shio.read_dov(str(tmp_path / "bare"))[0], expected)
    assert formats.read(tmp_path / "bare").variance is None


def test_bshc_is_named(tmp_path):
    sh = pytest.importorskip("pyshtools")
    sh.SHCoeffs.from_random(np.ones(6), seed=1).to_file(str(tmp_path / "a"), format="bshc")
    with pytest.raises(InputError, match="bshc"):
        formats.read(tmp_path / "a")
