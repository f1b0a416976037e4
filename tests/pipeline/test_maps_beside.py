"""A map that goes with the data inherits those reading options that suit it."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io.dataset import Dataset
from spherefilt.io.formats import write
from spherefilt.options.schema import Options
from spherefilt.pipeline.inputs import load_beside
from spherefilt.runtime.errors import InputError

RAMP = np.arange(48.0)


def test_only_an_array_inherits_the_ordering(tmp_path):
    for name in ("map.npy", "map.fits"):
        write(Dataset(Map(RAMP[None], HealpixGrid(2))), tmp_path / name)
    options = Options(ordering="nested")
    np.testing.assert_array_equal(load_beside(tmp_path / "map.fits", options).field.values[0], RAMP)
    ring = load_beside(tmp_path / "map.npy", options).field.values[0]
    assert ring[:4].tolist() == [3, 7, 11, 15]  # the last child of each northern face


def test_an_unfit_option_is_dropped_and_the_others_stay(tmp_path):
    np.savez(tmp_path / "maps.npz", a=RAMP, b=-RAMP)
    options = Options(grid="gl", normalization="schmidt")
    assert load_beside(tmp_path / "maps.npz", options, ("b",)).names == ("b",)
    assert load_beside(tmp_path / "maps.npz", options, ("c",)).names == ("a",)
    with pytest.raises(InputError, match="no field 'c'"):
        load_beside(tmp_path / "maps.npz:c", options)


def test_a_fault_in_the_named_field_is_not_hidden_by_reading_another(tmp_path):
    np.savez(tmp_path / "maps.npz", a=RAMP, b=RAMP.astype(str))
    with pytest.raises(InputError, match="not numbers"):
        load_beside(tmp_path / "maps.npz", Options(), ("b",))


def test_rings_as_long_as_a_healpix_map_are_still_rings():
    grid = load_beside(np.ones((24, 48)), Options(grid="healpix")).field.grid
    assert grid.shape == (24, 48)


def healpix(path, columns, unit="", **cards):
    listed = [fits.Column(n, "D", unit, array=np.resize(v, 192)) for n, v in columns.items()]
    fits.BinTableHDU.from_columns(listed, fits.Header({"ORDERING": "RING"} | cards)).writeto(path)


def sky(path, names="IQU", unit="", **cards):
    values = np.random.default_rng(0).normal(0, 30, size=(len(names), 192))
    healpix(path, dict(zip(names, values, strict=True)), unit, **cards)


def noise_rms(run, options):
    run(f"denoise sky.fits {options} -o out.fits --report report.json")
    return json.loads(Path("report.json").read_text())["noise"]["rms"]


@pytest.mark.parametrize("word", ["CEL", "EQU", "celestial", "ICRS", "J2000", "Ecliptic"])
def test_a_mask_in_another_frame_is_refused(run, word):
    sky("sky.fits", "I", COORDSYS="GAL")
    healpix("mask.fits", {"MASK": 1}, COORDSYS=word)
    assert "galactic" in run("denoise sky.fits --mask mask.fits -o out.fits", 2).output


@pytest.mark.parametrize("cards", [{}, {"POLCCONV": "IAU"}])
def test_a_mask_has_no_polarisation_convention(run, cards):
    sky("sky.fits", POLCCONV="COSMO")
    healpix("mask.fits", dict.fromkeys("IQU", 1), **cards)
    assert "POLCCONV" not in run("denoise sky.fits --mask mask.fits -o out.fits").output


@pytest.mark.parametrize("form", ["{}", "{}_COV", "cov_{}"])
@pytest.mark.parametrize(("names", "rms"), [("IQU", [10, 2, 3]), ("QU", [2, 3]), ("U", [3])])
def test_a_stokes_covariance_goes_by_name(run, form, names, rms):
    sky("sky.fits", names)
    entries = {"II": 100, "IQ": 0.5, "IU": 0.2, "QQ": 4, "QU": 1, "UU": 9}
    healpix("cov.fits", {form.format(n): v for n, v in entries.items()}, POLCCONV="IAU")
    assert noise_rms(run, "--noise-variance cov.fits") == pytest.approx(rms)


@pytest.mark.parametrize(
    ("name", "unit", "rms"), [("VAR", "mK^2", 2e-3), ("VAR", "mK", 2e-3), ("SIGMA", "mK", 4e-3)]
)
def test_a_variance_map_is_taken_as_its_name_and_unit_say(run, name, unit, rms):
    sky("sky.fits", "I", "K")
    healpix("errors.fits", {name: 4}, unit)
    assert noise_rms(run, "--noise-variance errors.fits") == pytest.approx([rms])


def test_a_variance_on_another_temperature_scale_is_warned_of(run):
    sky("sky.fits", "I", "K_RJ")
    healpix("var.fits", {"VAR": 1}, "K_CMB^2")
    output = run("denoise sky.fits --noise-variance var.fits -o out.fits").output
    assert "Warning: var.fits is in K_CMB^2, which cannot be converted" in output
    with fits.open("sky.fits") as own, fits.open("var.fits") as other:
        fits.BinTableHDU.from_columns(own[1].columns + other[1].columns, own[1].header).writeto("b")
    assert "Warning: b: VAR is in K_CMB^2" in run("denoise b -o both.fits").output


def test_a_variance_cube_is_read_at_the_band_of_the_data(run):
    sky("sky.fits", ["CHANNEL0", "CHANNEL1"])
    healpix("var.fits", {"CHANNEL0": 1, "CHANNEL1": 4})
    assert noise_rms(run, "--index 1 --noise-variance var.fits") == pytest.approx([2])
