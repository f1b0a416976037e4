"""Stacks whose layers differ in beam or unit, or hold counts."""

import json
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

import spherefilt
from spherefilt.runtime.errors import InputError

NSIDE, SIDE, RMS = 32, 48, 0.2
DEGREES = np.arange(3 * NSIDE)
WIDTHS = 8, 5, 2.4
QUICK = {"joint": True, "no_network": True, "threads": 1}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def error(a, b):
    return 10 * np.log10(np.nanmean((a - b) ** 2))


def gaussian_bands(own):
    """The skies, the data, and what the Wiener filter makes of them if it is told everything."""
    rng, size = np.random.default_rng(0), hp.Alm.getsize(DEGREES[-1])
    power = (DEGREES + 3.0) ** -2.5 * np.exp(-((DEGREES / 55) ** 2))
    power *= 4 * np.pi / (power @ (2 * DEGREES + 1))
    white = (rng.normal(size=(4, size)) + 1j * rng.normal(size=(4, size))) / 2**0.5
    white[:, : len(DEGREES)] = rng.normal(size=(4, len(DEGREES)))
    skies = [hp.almxfl(white[3] + own * each, power**0.5) for each in white[:3]]
    beams = np.array([hp.gauss_beam(np.radians(each), DEGREES[-1]) for each in WIDTHS])
    data = np.array([hp.alm2map(hp.almxfl(*x), NSIDE) for x in zip(skies, beams, strict=True)])
    data += RMS * rng.normal(size=data.shape)
    cross = power[:, None, None] * (1 + own**2 * np.eye(3)) * beams.T[:, None]
    noise = RMS**2 * hp.nside2pixarea(NSIDE) * np.eye(3)
    gains = cross @ np.linalg.inv(cross * beams.T[..., None] + noise)
    seen = [hp.map2alm(each) for each in data]
    best = [sum(hp.almxfl(seen[j], gains[:, i, j]) for j in range(3)) for i in range(3)]
    truth, best = (np.array([hp.alm2map(x, NSIDE) for x in each]) for each in (skies, best))
    return truth, data, best


def picture(rng):
    sky = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1.5)
    return sky / sky.std()


def image(name, values, **cards):
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 60, "CDELT2": 1 / 60}
    axes |= {"CRPIX1": SIDE / 2, "CRPIX2": SIDE / 2, "CRVAL1": 30.0, "CRVAL2": 10.0}
    fits.writeto(name, values, fits.Header(axes | cards))
    return name


def cutouts(widths=(7, 2)):
    """One sky behind beams of so many pixels, of an arcminute each."""
    truth = picture(rng := np.random.default_rng(1))
    blurred = np.array([ndimage.gaussian_filter(truth, np.divide(x, 2.3548)) for x in widths])
    return truth, blurred, blurred + 0.1 * rng.normal(size=blurred.shape)


@pytest.mark.parametrize("own", [0, 0.4])
def test_gaussian_bands_get_the_wiener_filter_of_the_stack(own):
    truth, data, best = gaussian_bands(own)
    units = np.array([1, 1e3, 1e-2])
    clean = spherefilt.denoise(
        list(data * units[:, None]),
        noise_rms=list(RMS * units),
        beam_fwhm=[f"{each}deg" for each in WIDTHS],
        **QUICK,
    )
    found = clean.values / units[:, None]
    losses = [error(a, t) - error(b, t) for a, b, t in zip(found, best, truth, strict=True)]
    assert np.mean(losses) < 0.1
    assert max(losses) < 0.15
    assert clean.report["layers"][0]["resolution_arcmin"] < 60 * WIDTHS[0] * 0.6


def test_a_sharp_band_sharpens_a_blurred_one_with_holes_unless_the_beams_are_kept():
    truth, blurred, data = cutouts()
    data[0, 5:12, 5:12] = data[1, 30:36, 20:26] = np.nan
    names = [image(f"{k}.fits", each) for k, each in enumerate(data)]
    options = {"noise_rms": 0.1, "no_network": True}
    alone = spherefilt.denoise(names[0], beam_fwhm="7arcmin", **options).values
    options |= QUICK | {"beam_fwhm": "7arcmin,2arcmin"}
    sharp, kept = (spherefilt.denoise(names, keep_beam=x, **options) for x in (False, True))
    assert error(sharp.values[0], truth) < error(alone, truth) - 5
    assert error(kept.values[0], blurred[0]) < error(data[0], blurred[0]) - 12
    assert np.array_equal(np.isnan(sharp.values), np.isnan(data))
    assert (sharp.report["deconvolved"], kept.report["deconvolved"]) == (True, False)


def test_a_pattern_gives_each_layer_a_psf_that_need_not_be_round():
    widths = (8, 2), (2, 8)
    truth, _, data = cutouts(widths)
    point = np.pad([[1.0]], 14)
    for k, width in enumerate(widths):
        np.save(f"psf{k}.npy", ndimage.gaussian_filter(point, np.divide(width, 2.3548)))
        np.save(f"band{k}.npy", data[k])
    options = {"noise_rms": 0.1, "grid": "flat", "no_network": True}
    alone = spherefilt.denoise("band0.npy", beam="psf0.npy", **options).values
    clean = spherefilt.denoise("band?.npy", beam="psf?.npy", **options | QUICK).values
    assert error(clean[0], truth) < error(alone, truth) - 1


def test_each_output_has_its_own_beam_and_unit_and_the_report_mixes_none(run):
    truth, _, data = cutouts()
    image("a.fits", data[0], BUNIT="Jy/beam", BMAJ=7 / 60, BMIN=7 / 60)
    image("b.fits", 1e3 * data[1], BUNIT="uK", BMAJ=3 / 60, BMIN=3 / 60)
    Path("c.yaml").write_text("joint: true\nbeam_fwhm: [7arcmin, 2arcmin]\nnoise_rms: [0.1, 100]")
    by_products = "--report r.json --residual left --uncertainty spread"
    said = run(f"denoise a.fits b.fits --config c.yaml -o out --no-network {by_products}").output
    a, b = (fits.getheader(f"out/{name}.fits") for name in "ab")
    assert (a["BUNIT"], "BMAJ" in a, b["BUNIT"]) == ("Jy/pixel", False, "uK")
    assert 60 * b["BMAJ"] == pytest.approx(5**0.5)
    assert error(fits.getdata("out/a.fits") * 1.1331 * 7**2, truth) < -15
    assert [fits.getval(f"{x}/a.fits", "BUNIT") for x in ("left", "spread")] == [
        "Jy/beam",
        "Jy/pixel",
    ]
    report = json.loads(Path("r.json").read_text())
    assert {report[key] for key in ("unit", "input_rms", "noise", "snr_after_db")} == {None}
    assert [(x["unit"], round(x["error_rms_before"], 3)) for x in report["layers"]] == [
        ("Jy/beam", 0.1),
        ("uK", 100),
    ]
    assert "rms 0.1 Jy/beam" in said
    assert "rms 100 uK" in said


def test_one_noise_level_for_several_units_is_warned_of(run):
    for unit, values in zip(("mK", "uK"), cutouts()[2], strict=True):
        image(f"{unit}.fits", values, BUNIT=unit)
    said = run("denoise mK.fits uK.fits --joint --noise-rms 0.1 --no-network -o out").output
    assert "is taken in the unit of each" in " ".join(said.split())


def test_a_cube_has_one_header_for_all_its_layers(run):
    truth, _, data = cutouts((4, 4))
    image("cube.fits", data, BUNIT="Jy/beam", BMAJ=4 / 60, BMIN=4 / 60)
    run("denoise cube.fits --joint --noise-rms 0.1 --beam-fwhm 4arcmin -o out.fits")
    values, header = fits.getdata("out.fits", header=True)
    assert (header["BUNIT"], "BMAJ" in header) == ("Jy/pixel", False)
    assert "--beam-fwhm 4arcmin" in "".join(header["HISTORY"]).replace("fwhm4", "fwhm 4")
    assert error(values * 1.1331 * 4**2, truth) < error(data, truth) - 3
    with pytest.raises(InputError, match="one BMAJ"):
        spherefilt.denoise("cube.fits", beam_fwhm="4arcmin,3arcmin", **QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beam_fwhm": "1deg,2deg", "joint": True}, "gives 2 for 3 layers"),
        ({"beam": [np.ones(24)] * 4, "joint": True}, "gives 4 for 3 layers"),
        ({"beam_fwhm": "1deg,2", "joint": True}, "not an angle"),
        ({"beam_fwhm": ["1deg", "2deg"]}, "only 'denoise --joint'"),
        ({"beam": "beam*.txt"}, "only 'denoise --joint'"),
    ],
)
def test_beams_that_do_not_fit_the_layers_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        spherefilt.denoise(list(np.random.default_rng(0).normal(size=(3, 768))), **options)


def test_counts_gain_from_other_bands_and_keep_their_totals_behind_beams_too():
    rng = np.random.default_rng(2)
    truth = np.exp(0.8 * picture(rng)) * np.array([1, 30])[:, None, None]
    data = 1.0 * rng.poisson(ndimage.gaussian_filter(truth, (0, 0.85, 0.85)))
    data[0, :6, :6] = np.nan
    names = [image(f"{k}.fits", each) for k, each in enumerate(data)]
    options = {"noise": "poisson", "beam_fwhm": "2arcmin", "no_network": True}
    clean = spherefilt.denoise(names, **options | QUICK).values
    alone = spherefilt.denoise(names[0], **options).values
    assert error(clean[0], truth[0]) < error(alone, truth[0]) - 3
    assert np.nanmin(clean) >= 0
    assert np.nansum(clean, axis=(1, 2)) == pytest.approx(np.nansum(data, axis=(1, 2)), rel=1e-3)
