import numpy as np
import pytest
from astropy.io import fits

from spherefilt.geometry.fields import Kind
from spherefilt.geometry.grids import RectGrid
from spherefilt.io.formats import read, write
from spherefilt.runtime.errors import InputError

hp = pytest.importorskip("healpy")
# S2LET pads its headers with nulls.
pytestmark = pytest.mark.filterwarnings("ignore:Header block", "ignore:Unexpected extra padding")

WMAP = [
    "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits",
    "wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits",
    "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits",
]
SYNCHROTRON = "wmap_mcmc_base_k_synch_stk_q_9yr_v5.fits"
EARTH = "earth_tomo_mw_128.fits"


@pytest.mark.parametrize("name", WMAP)
def test_wmap(shared_data, name):
    expected = hp.read_map(shared_data / name, field=None)
    expected[hp.mask_bad(expected)] = np.nan
    field = read(shared_data / name).field
    assert (field.kind, field.values.dtype) == (Kind.IQU, np.float32)
    np.testing.assert_array_equal(field.values, expected)


def test_three_nested_columns_that_are_not_stokes(shared_data):
    best, _, variance = hp.read_map(shared_data / SYNCHROTRON, field=None)
    data = read(shared_data / SYNCHROTRON)
    np.testing.assert_array_equal(data.field.values, [best])
    np.testing.assert_array_equal(data.variance, [variance])


def test_fortran_coefficients(shared_data):
    data = read(shared_data / "alm.fits")
    assert (data.field.kind, data.unit, data.field.values.dtype) == (Kind.IQU, "uK", np.complex64)
    expected = hp.read_alm(shared_data / "alm.fits", (1, 2, 3))
    np.testing.assert_array_equal(data.field.values, expected)


def test_s2let_earth(shared_data):
    field = read(shared_data / EARTH).field
    assert field.grid == RectGrid("MW", 128, 255)
    np.testing.assert_array_equal(field.values[0], fits.getdata(shared_data / EARTH).field(0))


@pytest.mark.parametrize("name", [*WMAP, SYNCHROTRON, EARTH, "alm.fits"])
def test_copy_differs_only_in_history(shared_data, tmp_path, name):
    write(read(shared_data / name), tmp_path / name, history="copied")
    with fits.open(shared_data / name) as old, fits.open(tmp_path / name) as new:
        for hdu in new[1:]:
            assert tuple(hdu.header.cards[-1])[:2] == ("HISTORY", "copied")
            del hdu.header[-1]
        difference = fits.FITSDiff(old, new)
        assert difference.identical, difference.report()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("CMB_testmap_1024_5cols_10rows.fits", "NSIDE = 1024.*holds 10 "),
        ("bayestar.multiorder.fits", "multi-order"),
        ("planck2018_lcdm_cl_v3.fits", "power spectrum.*--signal-spectrum"),
    ],
)
def test_refusals(shared_data, name, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(shared_data / name)
