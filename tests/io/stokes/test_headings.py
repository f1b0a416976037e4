"""Coefficient text is not guessed at: its headings are obeyed or refused."""

import subprocess
import sys

import numpy as np
import pytest

import spherefilt
from spherefilt import InputError
from spherefilt.io import formats

PAIRS = np.column_stack(np.tril_indices(5))
NUMBERS = np.round(np.random.default_rng(0).uniform(1, 9, (len(PAIRS), 4)), 1)
NUMBERS[PAIRS[:, 1] == 0, 1::2] = 0
TABLE = np.hstack([PAIRS, NUMBERS])
NINES = ("9" * 48 + "\n") * 2


def lines(table, key=""):
    return "".join(
        f"{key}{row[0]:3.0f}{row[1]:3.0f}" + "".join(f"{x:10.1f}" for x in row[2:]) + "\n"
        for row in table
    )


def read(tmp_path, text):
    (path := tmp_path / "model.txt").write_text(text)
    return formats.read(path)


@pytest.mark.parametrize(
    "heading",
    [
        "l m real imag",
        "# l, m, re, im",
        "ell m Re(alm) Im(alm)",
        "l\tm\talm_real\talm_imag",
        "# degree order real part imaginary part",
        "l m amplitude phase",
        "# Complex coefficients",
    ],
)
def test_complex_coefficients_are_not_c_and_s(tmp_path, heading):
    with pytest.raises(InputError, match="complex coefficients"):
        read(tmp_path, f"{heading}\n{lines(TABLE[:, :4])}")


@pytest.mark.parametrize("errors", [False, True])
def test_complex_coefficients_from_pyshtools(tmp_path, errors):
    item = pytest.importorskip("pyshtools").SHCoeffs.from_random(np.ones(5), kind="complex")
    item.errors = abs(item.coeffs) + 0j if errors else None
    item.to_file(str(tmp_path / "model.txt"))
    with pytest.raises(InputError, match="complex coefficients"):
        formats.read(tmp_path / "model.txt")


@pytest.mark.parametrize(
    "heading",
    [
        "m l C S",
        "m l a b",
        "l m S C",
        "l m value error",
        "l m C sigmaC S sigmaS",
        "l m C sigma C S sigma S",
        "l m a sigma_a b sigma_b",
        "l m C S sigmaS sigmaC",
    ],
)
def test_columns_in_another_order(tmp_path, heading):
    table = TABLE[:, : min(6, len(heading.split()))]
    with pytest.raises(InputError, match="has the columns"):
        read(tmp_path, f"{heading}\n{lines(table)}")


def test_icgem_columns_in_another_order(tmp_path):
    with pytest.raises(InputError, match="has the columns"):
        read(tmp_path, f"key L M C sigmaC S sigmaS\nend_of_head\n{lines(TABLE, 'gfc')}")


@pytest.mark.parametrize(
    "heading", ["n m g h gdot hdot", "n m g h g dot h dot", "l m C S dC/dt dS/dt"]
)
def test_rates_are_not_errors(tmp_path, heading):
    assert read(tmp_path, f"{heading}\n{lines(TABLE)}").variance is None


@pytest.mark.parametrize("end", [NINES, ""])
def test_world_magnetic_model(tmp_path, end):
    text = f"    2025.0            WMM-2025        11/13/2024\n{lines(TABLE[1:])}{end}"
    data = read(tmp_path, text)
    assert data.variance is None and data.unit == "nT"
    formats.write(data, tmp_path / "out.cof", history="denoise")
    assert (tmp_path / "out.cof").read_text() == text
    plain = read(tmp_path, f"n m g h\n{lines(TABLE[1:, :4])}")
    np.testing.assert_array_equal(data.field.values, plain.field.values)


@pytest.mark.parametrize("table", [TABLE, TABLE[:, :4], TABLE.T, TABLE[:3, :4]])
def test_a_numpy_table_is_refused_as_one(table):
    with pytest.raises(InputError, match=r"table of coefficients.*savetxt"):
        spherefilt.denoise(table)


@pytest.mark.parametrize(
    ("head", "key", "said"),
    [
        ("max_degree 4\nend_of_head\n", "gfc", "max_degree 2\n"),
        ("6371.2 4\n", "", "6371.2 2\n"),
        ("1738.0, 1.0, 0.0, 4, 4, 1, 0.0, 0.0\n", "", "    2,    2,    1,"),
        ("SHM     4    4 1.00 fully normalized\n", "GRCOF2", "SHM     2    2 "),
    ],
)
def test_lmax_writes_the_new_degree(tmp_path, head, key, said):
    (tmp_path / "in").write_text(head + lines(TABLE, key))
    clean = spherefilt.denoise(tmp_path / "in", method="smooth", kappa=0.01, lmax=2)
    spherefilt.write(clean, tmp_path / "out")
    assert said in (tmp_path / "out").read_text()
    assert spherefilt.read(tmp_path / "out").bandlimit == 3


def test_lmax_on_the_command_line(tmp_path):
    (tmp_path / "in.gfc").write_text("max_degree 4\nend_of_head\n" + lines(TABLE, "gfc"))
    words = ["denoise", "in.gfc", "--method=smooth", "--kappa=0.01", "--lmax=2", "-o", "out.gfc"]
    subprocess.run([sys.executable, "-m", "spherefilt", *words], cwd=tmp_path, check=True)
    assert "max_degree 2\n" in (tmp_path / "out.gfc").read_text()
