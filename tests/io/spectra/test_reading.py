import contextlib
import random
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spherefilt
from spherefilt.io.formats import from_array
from spherefilt.io.spectra.reading import SpectrumKindUnknown, read_beam, read_spectrum
from spherefilt.runtime.errors import InputError

C = np.array([0, 0, 6.0, 12.0])
D = np.array([0, 0, 1, 1]) * 2 * np.pi  # the C_ℓ for which D_2 = 6 and D_3 = 12
CLS = np.array([[4.0], [3], [2], [-1]]) / np.arange(1, 41) ** 2
NAMES = ["TT", "EE", "BB", "TE"]


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file"

    return saved


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("l C_l", C),
        ("# ELL CL", C),
        ("ℓ C_ℓ", C),
        ("# ell ClTT", C),
        (r"# $\ell$ $D_\ell^{TT}$", D),
        ("# l D(l)", D),
        ("# l l(l+1)C_l/(2pi)", D),
        ("# D_l = l(l+1) C_l / 2pi\n# l TT", D),
        ("# [l(l+1)/2pi] C_l's\n# 1:l 2:TT", D),
        ("# D_l = l(l+1)C_l/2pi is plotted\n# l C_l", C),
        ("Angular power spectrum C_l", C),
    ],
)
def test_header_says_the_kind(saved, header, expected):
    spectrum = read_spectrum(saved(f"{header}\n2 6\n3 12\n"))
    assert (list(spectrum.columns), spectrum.first_degree) == (["TT"], 2)
    assert_allclose(spectrum.columns["TT"], expected)


@pytest.mark.parametrize(
    "header", ["", "ell TT", "degree power", "# C_l or D_l", "# l(l+1)C_l", "# C_l, not D_l"]
)
def test_kind_is_asked_for(saved, header):
    path = saved(f"{header}\n2 6\n3 12\n")
    with pytest.raises(InputError, match="--spectrum-kind"):
        read_spectrum(path)
    assert_allclose(read_spectrum(path, "cl").columns["TT"], C)
    assert_allclose(read_spectrum(path, "dl").columns["TT"], D)


def test_camb_file_from_zero_is_indexed_by_its_degrees(saved):
    spectrum = read_spectrum(saved("0 0 0 0 0\n1 0 0 0 0\n2 6 0 0 -6\n3 12 0 0 -12\n"), "dl")
    assert_allclose([spectrum.columns["TT"], spectrum.columns["TE"]], [D, -D])


def test_planck_order_is_read_by_name(saved):
    spectrum = read_spectrum(saved("# L TT TE EE BB PP\n2 24 -18 12 6 1\n3 48 -36 24 12 1\n"))
    assert_allclose([spectrum.columns[name] for name in NAMES], np.outer([4, 2, 1, -3], D))


@pytest.mark.parametrize(
    "text",
    [
        "Fit\n\nell;C_l TT [µK²];C_l EE [µK²]\n2;6,0;1\n3;12,0;1\n",
        ',ell,"C_l (µK²)"\n0,2,6\n1,3,12\n',
        "# C_l in µK²\n# EE l TT\n1 3 12\n1 2 6\n",
    ],
)
def test_spreadsheets_and_units(saved, text):
    spectrum = read_spectrum(saved(text))
    assert_allclose(spectrum.columns["TT"], C)
    assert spectrum.unit == "µK²"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 1\n3 -1\n", "TT is negative at ℓ = 3"),
        ("2 1\n3 nan\n", "TT is NaN at ℓ = 3"),
        ("2 1\n3 1\n5 1\n", "gap from ℓ = 3 to 5"),
        ("2 1\n3 1\n3 1\n", "repeat of ℓ = 3"),
        ("47.7 1 1 1\n76.4 1 1 1\n", "binned"),
        ("l TT TE EE\n2 1 1 1 1\n3 1 1 1 1\n", "4 names for 5 columns"),
        ("l signal noise\n2 1 1\n3 1 1\n", "no power spectrum by name"),
        ("# this is the EE power of my model\n2 1\n3 1\n", "which of its columns"),
        ("l TT tt\n2 1 1\n", "two columns for TT"),
        ("1e15 1\n", "band limit"),
    ],
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_spectrum(saved(text), "cl")


def test_numpy_and_savetxt(tmp_path):
    np.save(tmp_path / "rows.npy", CLS.astype(">f8"))
    np.save(tmp_path / "columns.npy", np.column_stack([np.arange(40), *CLS]))
    np.savez(tmp_path / "named.npz", te=CLS[3], bb=CLS[2], ee=CLS[1], tt=CLS[0])
    np.savetxt(tmp_path / "rows.txt", CLS, header="C_l")
    np.savetxt(tmp_path / "columns.txt", CLS.T, header="C_l")
    for path in tmp_path.iterdir():
        assert_allclose([read_spectrum(path).columns[name] for name in NAMES], CLS)
    np.save(tmp_path / "one.npy", CLS[0])
    assert_allclose(read_spectrum(tmp_path / "one.npy").columns["TT"], CLS[0])
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    with pytest.raises(InputError, match="real arrays"):
        read_spectrum(tmp_path / "pickle.npy")


def test_healpy_files(tmp_path):
    hp = pytest.importorskip("healpy")
    hp.write_cl(tmp_path / "cl.fits", CLS)
    assert_allclose([read_spectrum(tmp_path / "cl.fits").columns[name] for name in NAMES], CLS)
    beam = hp.gauss_beam(0.05, 64, pol=True)
    hp.write_cl(tmp_path / "beam.fits", beam.T)
    np.savetxt(tmp_path / "beam.txt", beam)
    np.save(tmp_path / "beam.npy", beam)
    for path in tmp_path.glob("beam.*"):
        assert_allclose(read_beam(path), beam.T[:2])
    hp.write_map(tmp_path / "map.fits", np.ones(48))
    with pytest.raises(InputError, match="holds a map"):
        read_spectrum(tmp_path / "map.fits")


def test_text_beams(saved):
    assert_allclose(read_beam(saved("2 1 0.01\n3 0.9 0.02\n")), [[1, 1, 1, 0.9]])
    assert_allclose(read_beam(saved("l,pol,T\n0,0,1\n1,0.8,0.9\n")), [[1, 0.9], [0, 0.8]])
    for text, message in [("0 900\n1 800\n", "peaks at 900"), ("9 1\n10 1\n", "starts at ℓ = 9")]:
        with pytest.raises(InputError, match=message):
            read_beam(saved(text))


def test_real_files(shared_data):
    planck = read_spectrum(shared_data / "planck2018_lcdm_cl_v3.fits")
    assert (list(planck.columns), planck.unit) == (NAMES, "uK^2")
    assert planck.columns["TT"][2] == pytest.approx(1065.0374)
    scalar = read_spectrum(shared_data / "test_scalCls.dat")
    assert scalar.columns["TE"][2] == pytest.approx(3.36652 * np.pi / 3)
    total = read_spectrum(shared_data / "totcls.dat", "dl")
    assert total.columns["BB"][2] == pytest.approx(0.027107 * np.pi / 3)
    for name in ("alm.fits", "srtmp300.msl", "MM_unlensed_071123.fits", "IGRF14.shc"):
        with pytest.raises(InputError):
            read_spectrum(shared_data / name, "cl")


def test_damaged_files_never_crash(saved, tmp_path):
    np.save(tmp_path / "a.npy", CLS[:, :8])
    text = "# L TT EE TE [uK^2]\n" + "".join(f"{n} 1.5E+02 2.5E-01 -3.0E+00\n" for n in range(2, 9))
    originals = [text.encode(), text.encode("utf-16"), (tmp_path / "a.npy").read_bytes()]
    rng = random.Random(0)
    for _ in range(900):
        content = bytearray(rng.choice(originals))
        for _ in range(rng.randrange(4)):
            content[rng.randrange(len(content))] = rng.choice(b"\0\xff\n ,;#-9eL([")
        path = saved(bytes(content[: rng.randrange(2 * len(content))]))
        with contextlib.suppress(InputError):
            assert all(np.isfinite(c).all() for c in read_spectrum(path).columns.values())
        with contextlib.suppress(InputError):
            assert np.isfinite(read_beam(path)).all()


def test_a_fence_and_a_column_of_words_are_passed_over(saved):
    spectrum = read_spectrum(
        saved("```\nell,Cl_EE,Cl_TT,state\n0,1,2.5,checked\n1,3,4,no data\n```")
    )
    assert {name: list(values) for name, values in spectrum.columns.items()} == {
        "EE": [1, 3],
        "TT": [2.5, 4],
    }


def test_real_files_against_peers(shared_data):
    healpy = pytest.importorskip("healpy")
    path = shared_data / "planck2018_lcdm_cl_v3.fits"
    ours = list(read_spectrum(path).columns.values())
    np.testing.assert_allclose(ours, healpy.read_cl(path)[:4], rtol=1e-7)
    for name, order in [("totcls.dat", NAMES), ("test_scalCls.dat", ["TT", "EE", "TE"])]:
        rows = np.loadtxt(shared_data / name)
        degrees, *columns = rows[rows[:, 0] >= 2].T
        spectrum = read_spectrum(shared_data / name, "dl")
        for key, values in zip(order, columns, strict=False):
            expected = 2 * np.pi * values / (degrees * (degrees + 1))
            np.testing.assert_allclose(spectrum.columns[key][2:], expected, rtol=1e-14)


def test_an_unstated_kind_has_its_own_error(tmp_path):
    (tmp_path / "a.txt").write_text("0 1.5\n1 2.5\n2 3.5\n")
    with pytest.raises(SpectrumKindUnknown, match="--spectrum-kind"):
        read_spectrum(tmp_path / "a.txt")
    assert_allclose(read_spectrum(tmp_path / "a.txt", "cl").columns["TT"], [1.5, 2.5, 3.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('beam\n""\n0.9\n0.8\n', "line 2 is empty"),
        ("beam\n\n0.9\n0.8\n", "line 2 is empty"),
        ("\n0.9\n0.8\n", "line 1 is empty"),
        ("1\n0.9\n\n0.7\n", "line 3 is empty"),
        *[
            (f"{cell}\n0.9\n0.8\n", "line 1 ")
            for cell in ("n/a", "NA", "-", "#N/A", "l.O", "about 1.0")
        ],
        ("O 1.0\n1 0.9\n2 0.8\n", "line 1 "),
        ("l,beam\n0,\n1,0.9\n2,0.8\n", "line 2 .* has 1 value where line 3"),
        ("l,beam\n0,\n1,\n2,\n", "2 names for 1 column"),
        ("0,\n1,\n2,\n3,\n4,\n", "degrees but no values"),
    ],
)
def test_a_missing_value_moves_no_other(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_beam(saved(text))


@pytest.mark.parametrize("text", ["\n1\n0.9\n0.8\n\n", "beam\n\n1\n\n0.9\n\n0.8\n"])
def test_blank_lines_that_hide_nothing(saved, text):
    assert_allclose(read_beam(saved(text)), [[1, 0.9, 0.8]])


@pytest.mark.parametrize(
    ("title", "scale"),
    [("dimensionless total {}", 2.7255e6**-2), ("total {} (units: [microK]^2)", 1)],
)
def test_class_spectra_suit_a_map_in_millikelvin(saved, title, scale):
    header = "# " + title.format("[l(l+1)/2pi] C_l's") + "\n# -> set 'headers' to 'no'\n# 1:l 2:TT"
    degrees, rng = np.arange(2, 12), np.random.default_rng(0)
    path = saved(header + "".join(f"\n{degree} {1e6 * scale}" for degree in degrees) + "\n")
    data = replace(from_array(rng.normal(size=192)), unit="mK")
    plain = np.r_[0, 0, 2 * np.pi / (degrees * (degrees + 1))]
    found, expected = (
        spherefilt.denoise(data, signal_spectrum=spectrum, noise_power=0.1).values
        for spectrum in (path, plain)
    )
    assert_allclose(found, expected, atol=1e-9)
