"""Files as a release wrote them, in a folder for each format version. They are never remade."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from reference import csv_rows, relative_error

import spherefilt
from spherefilt.geometry import alm

NOISE_POWER = 1e6  # of the stored filters, whose template is earth:4

pytestmark = pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("stored/[0-9]*")))


@pytest.fixture
def earth():
    return spherefilt.read("earth:4").values.astype(complex)


@pytest.mark.parametrize("form", ["isotropic", "diagonal", "block"])
def test_a_filter_has_its_gain_on_its_own_template(folder, earth, form):
    power = {
        "isotropic": alm.spread(alm.spectrum(earth)),
        "diagonal": np.abs(earth) ** 2,
        "block": alm.spread(alm.spectrum(earth) * alm.multiplicity(4)),
    }[form]
    filtered = spherefilt.denoise("earth:4", filter=folder / f"{form}.fits").values
    assert relative_error(filtered, earth * power / (power + NOISE_POWER)) < 1e-6


def test_wavelets_and_an_archive_hold_the_earth(folder, earth):
    back = spherefilt.inverse_wavelet_transform(spherefilt.read(folder / "wavelets.fits"))
    again = spherefilt.read(folder / "map.npz")
    assert relative_error(back.values, earth) < 1e-6
    assert again.unit == "m"
    found, expected = (spherefilt.wavelet_transform(each).scales[1] for each in (again, "earth:4"))
    assert relative_error(found, expected) < 1e-6


def test_a_run_repeats_itself(folder, run):
    run(f"sweep '{folder / 'run.yaml'}' -o again")
    rows = zip(csv_rows("again/results.csv"), csv_rows(folder / "results.csv"), strict=True)
    for now, then in rows:
        assert set(then) <= set(now) and now["method"] == then["method"]
        assert float(now["snr_out_db"]) == pytest.approx(float(then["snr_out_db"]), abs=1e-4)


def test_a_gravity_filter_gives_its_own_month_as_it_was_published(folder):
    month = spherefilt.read(folder / "month_2005-03.gfc")
    published = fits.getdata(folder / "gravity.fits", "CLEAN")[2] @ [1, 1j]
    result = spherefilt.denoise(month, filter=folder / "gravity.fits")
    assert relative_error(result.values, published) < 0.01 < relative_error(month.values, published)
