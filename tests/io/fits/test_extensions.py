"""An image's errors, weights and flags, its coordinates or their absence, and its beam."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.io.dataset import Caution, Dataset, Reading
from spherefilt.io.formats import read, write
from spherefilt.options.schema import Options
from spherefilt.pipeline.conditions import Conditions
from spherefilt.pipeline.inputs import Target
from spherefilt.runtime.errors import InputError

Y, X = np.mgrid[:24, :32]
SKY = np.sin(X / 6) + np.cos(Y / 5)
SIGMA = np.where(X < 16, 0.1, 2)
NOISE = np.random.default_rng(0).normal(size=X.shape)
NOISY = SKY + 0.5 * NOISE
BAD = X == 10
TAN = {"CTYPE1": "RA---TAN", "CRVAL1": 150.0, "CRPIX1": 16.5, "CDELT1": -1 / 3600}
TAN |= {"CTYPE2": "DEC--TAN", "CRVAL2": 2.0, "CRPIX2": 12.5, "CDELT2": 1 / 3600}
BEAM = {"BUNIT": "Jy/beam", "BMAJ": 4 / 3600, "BMIN": 4 / 3600, "BPA": 10.0}
QUICK = "--no-network -o out.fits"


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image(name, values, ver=None, **cards):
    return fits.ImageHDU(values, fits.Header(cards), name=name, ver=ver)


def save(*extensions, values=None, path="in.fits", **cards):
    fits.HDUList([fits.PrimaryHDU(values, fits.Header(cards)), *extensions]).writeto(path)


def loaded(*field):
    return read("in.fits", Reading(field or None, flat=True))


def conditions(**options):
    data = loaded(*options.get("field", ()))
    options = {name: value if name == "field" else Path(value) for name, value in options.items()}
    return Conditions.of(Options().updated(**options), Target.of(data, 27), 1)


def verified(path):
    if shutil.which("fitsverify"):
        done = subprocess.run(["fitsverify", "-e", "-q", path], capture_output=True, text=True)
        assert not done.returncode, done.stdout


ERRORS = [
    [image("ERR", 1000 * SIGMA, BUNIT="mK")],
    [image("ERR", SIGMA**2, BUNIT="K2")],
    [image("STAT", SIGMA**2)],
    [image("RMS", SIGMA)],
    [image("INVVAR", SIGMA**-2)],
    [image("WHT", SIGMA**-2, BUNIT="K-2")],
    [image("UNCERT", SIGMA, UTYPE="StdDevUncertainty")],
    [image("UNCERT", SIGMA**2, UTYPE="VarianceUncertainty", BUNIT="K")],
    [image("UNCERT", SIGMA**-2, UTYPE="InverseVariance")],
    [image("ERR", SIGMA), image("VAR_POISSON", SIGMA**2 / 2)],
]


@pytest.mark.parametrize(
    "sides", [*ERRORS, [image("VAR_POISSON", SIGMA**2 / 4), image("VAR_RNOISE", SIGMA**2 * 0.75)]]
)
def test_own_errors_are_read(sides):
    save(*sides, image("SCI", NOISY, BUNIT="K", **TAN))
    data = loaded()
    np.testing.assert_allclose(data.variance[0], SIGMA.ravel() ** 2)
    assert sides[0].name in data.notes[0]


@pytest.mark.parametrize("sides", [*ERRORS, [image("NOISE", SIGMA, BUNIT="K")]])
def test_any_kind_of_error_serves_as_a_variance(sides):
    save(image("SCI", NOISY, BUNIT="K", **TAN), *sides)
    noise = conditions(noise_variance=f"in.fits:{sides[0].name}").noise
    np.testing.assert_allclose(noise.covariance.variance[0], SIGMA.ravel() ** 2)


@pytest.mark.parametrize("option", ["noise_variance", "noise_hits"])
def test_a_weight_gives_the_pattern_but_not_the_level(option):
    save(image("SCI", NOISY, **TAN), image("WHT", 7 * SIGMA**-2))
    np.testing.assert_allclose(loaded().hits, 7 * SIGMA.ravel() ** -2)
    pattern = conditions(**{option: "in.fits:WHT"}).noise_pattern
    np.testing.assert_allclose(pattern.covariance.variance[0], SIGMA.ravel() ** 2 / 7)


def test_errors_given_as_hits_are_inverted_or_asked_about():
    save(image("SCI", NOISY, BUNIT="K", **TAN), image("ERR", SIGMA), image("X", SIGMA, BUNIT="K"))
    pattern = conditions(noise_hits="in.fits:ERR").noise_pattern
    np.testing.assert_allclose(pattern.covariance.variance[0], SIGMA.ravel() ** 2)
    with pytest.raises(InputError, match="say which"):
        conditions(noise_hits="in.fits:X")


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("DQ", 16 * BAD.astype("i2")),
        ("FLAGS", 1.0 * BAD),
        ("WHT", 30.0 * ~BAD),
        ("MASK", 1.0 * ~BAD),
    ],
)
def test_flags_and_weights_serve_as_a_mask(name, values):
    save(image("SCI", NOISY, **TAN), image(name, values))
    assert np.array_equal(conditions(mask=f"in.fits:{name}").mask[0], ~BAD.ravel())


def test_columns_and_file_names_tell_as_extensions_do():
    hp = pytest.importorskip("healpy")
    sigma = np.linspace(1, 2, 192)
    names = ["SIGNAL", "IVAR", "II", "NOISE"]
    maps = [sigma, sigma**-2, sigma**2, sigma]
    hp.write_map("in.fits", maps, column_names=names, column_units=["K", "", "K", "K"])
    hp.write_map("in_rms.fits", sigma)
    for source in "in.fits:IVAR", "in.fits:II", "in.fits:NOISE", "in_rms.fits":
        noise = conditions(noise_variance=source).noise
        np.testing.assert_allclose(noise.covariance.variance[0], sigma**2)


def test_a_vector_field_is_refused():
    grid = FlatGrid.plain(4, 6)
    with pytest.raises(InputError, match="cannot hold this vector field"):
        write(Dataset(Map(np.ones((2, grid.size)), grid, Kind.VECTOR)), "out.fits")


def test_flags_are_no_noise():
    save(image("SCI", NOISY, **TAN), image("DQ", 1.0 * BAD))
    with pytest.raises(InputError, match="--mask"):
        conditions(noise_variance="in.fits:DQ")


@pytest.mark.parametrize(
    ("side", "cards"),
    [
        (image("MASK", BAD.astype("u1")), {}),
        (image("DQ", 512 * BAD.astype("i2")), {}),
        (image("DQ", (4 + BAD).astype("u4")), {"TELESCOP": "JWST"}),
        (image("MASK", (32 + BAD).astype("i4"), MP_BAD=0, MP_CR=3), {}),
    ],
)
def test_flagged_pixels_are_unseen(side, cards):
    save(side, values=NOISY, **TAN, **cards)
    assert np.array_equal(np.isnan(loaded().field.values[0]), BAD.ravel())


def test_a_mask_of_unclear_sense_is_asked_about():
    save(image("MASK", (~BAD).astype("u1")), values=NOISY, **TAN)
    data = loaded()
    assert np.isfinite(data.field.values).all()
    assert "--mask in.fits:MASK" in data.notes[0]


def test_each_chip_has_its_own_errors_and_none_is_passed_over():
    chips = [(image("SCI", NOISY + n, n, **TAN), image("ERR", n * SIGMA, n)) for n in (1, 2)]
    save(*chips[0], *chips[1])
    for field in (), ("SCI",):
        assert any(isinstance(n, Caution) and "SCI,2" in n for n in loaded(*field).notes)
    np.testing.assert_allclose(loaded("SCI", "2").variance[0], 4 * SIGMA.ravel() ** 2)
    noise = conditions(field=("SCI", "2"), noise_variance="in.fits:ERR").noise
    np.testing.assert_allclose(noise.covariance.variance[0], 4 * SIGMA.ravel() ** 2)


def test_copied_errors_are_said_to_describe_the_input(run):
    save(image("SCI", SKY + SIGMA * NOISE, **TAN), image("ERR", SIGMA))
    assert "describe the input" in run(f"denoise in.fits {QUICK} --report r.json").output
    with Path("r.json").open() as file:
        assert json.load(file)["noise"]["rms"][0] == pytest.approx(1.416, abs=0.01)
    assert "describing the input: ERR" in " ".join(fits.getheader("out.fits", 1)["HISTORY"])
    verified("out.fits")


@pytest.mark.parametrize(
    "cards",
    [
        {},
        TAN | {"CTYPE1": "Solar-X", "CTYPE2": "Solar-Y"},
        TAN | {"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"},
        {"PLTRAH": 5, "XPIXELSZ": 15.0},
    ],
)
def test_an_image_needs_no_coordinates(run, cards):
    save(values=NOISY, **cards)
    assert "as it is stored" in run(f"denoise in.fits {QUICK}").output
    assert np.std(fits.getdata("out.fits") - SKY) < 0.2
    assert "in angles" in run("denoise in.fits --method smooth --fwhm 1deg -o x.fits", 2).output


def test_plain_images_go_with_others_of_their_shape(run):
    save(values=NOISY)
    save(values=SKY + 0.5 * NOISE[::-1], path="b.fits")
    save(values=1.0 * ~BAD, path="mask.fits", **TAN)
    save(values=np.ones((8, 8)), path="small.fits")
    assert "no coordinates" in run("info in.fits").output
    run("plot in.fits -o in.png")
    run(f"denoise in.fits b.fits --splits --mask mask.fits {QUICK}")
    assert np.array_equal(np.isnan(fits.getdata("out.fits")), BAD)
    run("denoise in.fits b.fits --joint --no-network -o both")
    assert "same shape" in run("denoise in.fits --mask small.fits -o x.fits", 2).output


def test_the_standard_supplies_defaults_and_inheritance(run):
    cards = {k: v for k, v in TAN.items() if "CDELT" not in k}
    save(image("SCI", NOISY, INHERIT=True), **cards, PC1_1=-1 / 3600, PC2_2=1 / 3600, **BEAM)
    assert np.degrees(loaded().field.grid.width) * 3600 == pytest.approx(32)
    run("denoise in.fits --method smooth --fwhm 3arcsec -o out.fits --residual rest.fits")
    assert fits.getheader("rest.fits", 1)["CRVAL1"] == 150
    assert fits.getheader("out.fits", 1)["BMAJ"] * 3600 == pytest.approx(5)
    verified("rest.fits")
    verified("out.fits")


@pytest.mark.parametrize("cards", [{"RADESYS": "FK4"}, {"EQUINOX": 1950.0}, {"EPOCH": 1950.0}])
def test_a_frame_includes_its_equinox(cards):
    save(values=NOISY, RADESYS="FK5", EQUINOX=2000.0, **TAN)
    save(values=1.0 * ~BAD, path="old.fits", **TAN, **cards)
    save(values=1.0 * ~BAD, path="icrs.fits", RADESYS="ICRS", **TAN)
    assert conditions(mask="icrs.fits").mask.any()
    with pytest.raises(InputError, match="FK4 1950"):
        conditions(mask="old.fits")


SOURCE = np.exp(-4 * np.log(2) * ((X - 16) ** 2 + (Y - 12) ** 2) / 4**2)  # of 1 Jy


def test_smoothing_widens_the_beam_and_keeps_the_flux(run):
    save(values=SOURCE + 1e-4 * NOISE, **TAN, **BEAM)
    run("denoise in.fits --method smooth --fwhm 3arcsec -o out.fits --residual rest.fits")
    assert fits.getdata("rest.fits").sum() == pytest.approx(0, abs=0.01)
    values, header = fits.getdata("out.fits", header=True)
    assert [header["BMAJ"], header["BMIN"], header["BPA"]] == pytest.approx([5 / 3600] * 2 + [10])
    assert values.max() == pytest.approx(1, abs=0.01)
    verified("out.fits")


def test_a_removed_beam_leaves_the_header(run):
    save(values=SOURCE + 1e-3 * NOISE, **TAN, **BEAM)
    run(f"denoise in.fits --beam-fwhm 4arcsec --noise-rms 1e-3 {QUICK} --uncertainty u.fits")
    assert fits.getheader("u.fits")["BUNIT"] == "Jy/pixel"
    values, header = fits.getdata("out.fits", header=True)
    assert (header["BUNIT"], "BMAJ" in header, "BPA" in header) == ("Jy/pixel", False, False)
    assert values.sum() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("step", "bitpix"), [(0.25, -32), (2e-4, 16)])
def test_a_result_is_packed_only_if_rounding_is_negligible(run, step, bitpix):
    hdu = fits.PrimaryHDU(NOISY.copy(), fits.Header(TAN))
    hdu.scale("int16", bscale=step, bzero=0)
    hdu.writeto("in.fits")
    run("denoise in.fits --method smooth --fwhm 5arcsec -o out.fits")
    assert fits.getheader("out.fits")["BITPIX"] == bitpix
    verified("out.fits")
