"""Removing a beam, beside Wiener filters that are told the truth."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from psfs import LOPSIDED, ROUND, TURNED, Scene, decibels, oval, saved
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

import spherefilt
from spherefilt.geometry import alm
from spherefilt.methods.adaptive import check, plan
from spherefilt.noise.inference import checking
from spherefilt.runtime import threads

ROW, COLUMN = np.indices((96, 96))
SEEN = np.hypot(ROW - 50, COLUMN - 40) > 12
NSIDE = 32
DEGREES, Z = np.arange(3 * NSIDE), hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
POWER, AREA = (DEGREES + 3.0) ** -2.5, hp.nside2pixarea(NSIDE)
BEAM = hp.gauss_beam(3 * hp.nside2resol(NSIDE), DEGREES[-1])


@pytest.fixture(autouse=True)
def _two_views(monkeypatch):
    """All eight take four times as long, and gain a few tenths of a dB."""
    monkeypatch.setattr(plan, "views", lambda *_: 2)
    monkeypatch.setattr(threads, "available", lambda: 1)  # small maps gain nothing from more


def on_sphere(beam=BEAM, nside=NSIDE):
    """A generator, a Gaussian sky's coefficients, its pixels, and those behind the beam."""
    rng, size = np.random.default_rng(0), hp.Alm.getsize(len(beam) - 1)
    white = rng.normal(size=(size, 2)) @ [1, 1j] / 2**0.5
    white[: len(beam)] = 2**0.5 * white[: len(beam)].real
    sky = hp.almxfl(white, (np.arange(len(beam)) + 3.0) ** -1.25)
    return rng, sky, hp.alm2map(sky, nside), hp.alm2map(hp.almxfl(sky, beam), nside)


@pytest.mark.parametrize(
    ("psf", "rms", "mask"),
    [
        (ROUND, 0.005, None),
        (TURNED, 0.05, SEEN),
        (LOPSIDED, 0.05 * 2 ** (COLUMN / 48 - 1), None),
    ],
)
def test_a_gaussian_cutout_gets_the_wiener_filter(psf, rms, mask):
    scene, seen = Scene(psf), True if mask is None else mask
    data = scene.observed(rms)
    noise = {"noise_variance": rms**2} if np.ndim(rms) else {"noise_rms": rms}
    found = spherefilt.denoise(np.where(seen, data, np.nan), beam=psf, **noise).values
    exact = scene.wiener(data, seen / rms**2)
    assert decibels(scene.truth, found, seen) > decibels(scene.truth, exact, seen) - 0.1


def test_what_a_mask_leaks_is_not_taken_for_sky():
    scene = Scene(ROUND)
    data = np.where(SEEN, scene.observed(0.003), np.nan)
    found = spherefilt.denoise(data, beam=ROUND, noise_rms=0.003, no_network=True).values
    exact = scene.wiener(np.nan_to_num(data), SEEN / 0.003**2)
    assert decibels(scene.truth, found, SEEN) > decibels(scene.truth, exact, SEEN) - 0.4


@pytest.mark.parametrize(
    ("rms", "mask", "margin"),
    [(0.03, None, 0.1), (0.03 * 3**Z, Z < 0.8, 0.1), (0.001, Z < 0.9, 0.4)],
)
def test_a_gaussian_sphere_gets_the_wiener_filter(rms, mask, margin):
    """In the last case, the mask leaks more to fine scales than the beam passes."""
    rng, _, truth, shown = on_sphere()
    seen = True if mask is None else mask
    data = np.where(seen, shown + rms * rng.normal(size=Z.size), np.nan)
    told = {"beam": BEAM} | ({"noise_variance": rms**2} if np.ndim(rms) else {"noise_rms": rms})
    found = spherefilt.denoise(data, no_network=mask is not None, **told).values
    solver = {"method": "wiener", "tolerance": 1e-3, "signal_spectrum": POWER}
    exact = spherefilt.denoise(data, **solver, **told).values
    assert decibels(truth, found, seen) > decibels(truth, exact, seen) - margin


def test_coefficients_under_correlated_noise_get_the_wiener_filter():
    rng, sky, truth, _ = on_sphere()
    noise = 1e-6 * (0.3 + 30 / (DEGREES + 3))
    white = rng.normal(size=(len(sky), 2)) @ [1, 1j] / 2**0.5
    white[: len(BEAM)] = 2**0.5 * white[: len(BEAM)].real
    data = hp.almxfl(sky, BEAM) + hp.almxfl(white, noise**0.5)
    found = spherefilt.denoise(data, beam=BEAM, noise_spectrum=noise).values
    exact = hp.almxfl(data, BEAM * POWER / (BEAM**2 * POWER + noise))
    ours, best = (decibels(truth, hp.alm2map(each, NSIDE)) for each in (found, exact))
    assert ours > best - 0.1


@pytest.mark.parametrize("told", [{"noise_rms": 1}, {}])
@pytest.mark.parametrize(("shape", "beam"), [((64, 64), TURNED), ((12 * 16**2,), BEAM[::2])])
def test_pure_noise_gives_no_sources(shape, beam, told):
    noise = np.random.default_rng(0).normal(size=shape)
    assert abs(spherefilt.denoise(noise, beam=beam, **told).values).max() < 0.5


@pytest.mark.parametrize("flux", [1e2, 1e4])
def test_bright_stars_leave_less_error_than_under_the_wiener_filter(flux):
    scene = Scene(TURNED, side=64)
    scene.sky *= 0.1
    scene.sky[[20, 45, 40], [40, 65, 12]] += flux * np.array([1, 0.3, 0.03])
    scene.power = 0.01 * scene.power + flux**2 / 64**2
    data = scene.observed(0.05)
    result = spherefilt.denoise(data, beam=TURNED, noise_rms=0.05)
    exact = scene.wiener(data, 0.05**-2)
    assert result.report["stages"][-2:] == ["beam", "sharpening"]
    assert decibels(scene.truth, result.values) > decibels(scene.truth, exact)
    assert np.std((result.values - scene.truth)[48:, 24:48]) < np.std(
        (exact - scene.truth)[48:, 24:48]
    )


@pytest.mark.parametrize(
    "way", ["blind", "single", "splits", "samples", "stokes", "kept", "filled"]
)
def test_other_ways_to_observe_lose_little(way, tmp_path):
    scene = Scene(TURNED, side=64)
    data, given = scene.observed(0.05), {"noise_rms": 0.05}
    other, holed = scene.rng.normal(0, 0.05, data.shape), data.copy()
    holed[30:32, 20:22] = np.nan
    source, options = {
        "blind": (data, {}),
        "single": (data.astype("f4"), given),
        "splits": ([data + other, data - other], {"splits": True}),
        "samples": (data, {"noise_samples": list(scene.rng.normal(0, 0.05, (6, 64, 64)))}),
        "stokes": (np.array([data, scene.observed(0.05), -data]), given),
        "kept": (saved(tmp_path / "in.fits", data), given | {"keep_below": 1000}),
        "filled": (holed, given | {"inpaint": True}),
    }[way]
    found = spherefilt.denoise(source, beam=TURNED, no_network=True, **options).values
    best = decibels(scene.truth, scene.wiener(data, 0.05**-2))
    for each in [found[0], -found[2]] if way == "stokes" else [found]:
        assert decibels(scene.truth, each) > best - 0.3
    assert found.dtype.itemsize == (4 if way == "single" else 8)


@pytest.mark.parametrize(("rms", "mask"), [(0.1, None), (0.01, None), (0.1, SEEN)])
def test_the_resolution_is_that_of_the_wiener_filter(rms, mask, tmp_path):
    scene = Scene(ROUND)
    data = np.where(True if mask is None else mask, scene.observed(rms), np.nan)
    told = {"beam_fwhm": "3arcmin", "noise_rms": rms, "no_network": True}
    report = spherefilt.denoise(saved(tmp_path / "in.fits", data), **told).report
    half = scene.frequency[abs(scene.beam) ** 2 * scene.power > rms**2].max()
    assert report["resolution_arcmin"] == pytest.approx(2 * np.log(2) / (np.pi * half), rel=0.06)


@pytest.mark.parametrize(
    ("psf", "erases"), [(oval(1.2), False), (oval(1.6, 1, 0.6), False), (TURNED, True)]
)
def test_the_error_is_true_or_absent_and_the_uncertainty_is_of_use(psf, erases, caplog):
    scene = Scene(psf)
    told = {"noise_rms": 0.05, "uncertainty": True, "no_network": True}
    result = spherefilt.denoise(scene.observed(0.05), beam=psf, **told)
    error = np.sqrt(np.mean((result.values - scene.truth) ** 2))
    assert np.sqrt(np.mean(result.uncertainty.values**2)) == pytest.approx(error, rel=0.15)
    assert ("a guess" in caplog.text) == erases
    if erases:
        assert result.report["error_rms_after"] is None
        assert "erased" in result.report["no_error_reason"]
    else:
        assert result.report["error_rms_after"] == pytest.approx(error, rel=0.15)


def test_a_map_that_is_left_as_it_is_keeps_its_beam(monkeypatch, run):
    monkeypatch.setattr(check, "error_of", lambda _: check.Verdict(1.0, is_harmed=True))
    data = Scene(ROUND, side=32).observed(0.05)
    saved("in.fits", data, BMAJ=0.05, BMIN=0.05, BPA=0.0, BUNIT="Jy/beam")
    result = run("denoise in.fits --beam-fwhm 3arcmin --noise-rms 0.05 -o out.fits")
    values, header = fits.getdata("out.fits", header=True)
    assert "removed from the output" not in result.output
    assert (header["BMAJ"], header["BUNIT"]) == (pytest.approx(0.05), "Jy/beam")
    np.testing.assert_array_equal(values, data)


def check_counts(counts, truth, **options):
    found = spherefilt.denoise(counts, noise="poisson", no_network=True, **options).values
    seen = np.isfinite(counts)
    assert found[seen].min() >= 0
    assert found[seen].sum() == pytest.approx(counts[seen].sum(), rel=1e-6)
    assert decibels(truth, found, seen) > decibels(truth, counts, seen) + 1


@pytest.mark.parametrize("level", [0.3, 100])
def test_counts_behind_a_psf(level):
    scene = Scene(LOPSIDED, side=48)
    stars = np.zeros(scene.sky.shape)
    stars[tuple(scene.rng.integers(16, 64, (2, 8)))] = np.geomspace(5, 300, 8)
    rate, inner = (
        level * (np.exp(0.7 * scene.sky) + gaussian_filter(stars, 0.6)),
        np.s_[16:64, 16:64],
    )
    shown, exposure = fftconvolve(rate, LOPSIDED, "same")[inner], 0.5 + ROW[:48, :48] / 48
    counts = np.where(SEEN[:48, :48], scene.rng.poisson(shown * exposure), np.nan)
    check_counts(counts, rate[inner] * exposure, beam=LOPSIDED, exposure=exposure)


@pytest.mark.parametrize("level", [0.5, 1e3])
def test_counts_behind_a_beam_on_the_sphere(level):
    rng, _, truth, shown = on_sphere(BEAM[::2], 16)
    z = hp.pix2vec(16, np.arange(truth.size))[2]
    exposure, seen = level * (1 + z / 2), z < 0.9
    counts = np.where(seen, rng.poisson((1.5 + shown) * exposure), np.nan)
    check_counts(counts, (1.5 + truth) * exposure, beam=BEAM[::2], exposure=exposure)


@pytest.mark.parametrize("mask", [None, Z < 0.8])
def test_noise_that_the_map_hardly_proves_is_not_blown_up(mask):
    rng, _, truth, shown = on_sphere()
    seen = True if mask is None else mask
    noise = hp.smoothing(0.05 * rng.normal(size=Z.size), 1.2 * hp.nside2resol(NSIDE))
    data = np.where(seen, shown + noise, np.nan)
    result = spherefilt.denoise(data, beam=BEAM)
    assert result.report["deconvolved"]
    assert decibels(truth, result.values, seen) > decibels(truth, data, seen)


def test_behind_a_narrow_beam_amplified_noise_is_not_kept_as_sky():
    beam = hp.gauss_beam(1.5 * hp.nside2resol(NSIDE), DEGREES[-1])
    rng, _, clouds, _ = on_sphere()
    truth = hp.alm2map(hp.map2alm(np.exp(clouds / clouds.std())), NSIDE)
    rms = 0.2 * truth.std()
    data = hp.smoothing(truth, beam_window=beam) + rms * rng.normal(size=Z.size)
    plain, learnt = (
        spherefilt.denoise(data, beam=beam, noise_rms=rms, no_network=off) for off in (True, False)
    )
    assert "sharpening" in learnt.report["stages"]
    assert decibels(truth, learnt.values) > decibels(truth, plain.values) - 0.2


def test_a_sky_that_goes_on_past_the_grid_gets_no_error():
    beam = hp.gauss_beam(1.5 * hp.nside2resol(NSIDE), 2 * DEGREES[-1])
    rng, _, _, shown = on_sphere(beam)
    data = shown + 0.003 * rng.normal(size=Z.size)
    report = spherefilt.denoise(data, beam=beam, noise_rms=0.003, no_network=True).report
    assert report["error_rms_after"] is None and "erased" in report["no_error_reason"]


def test_a_polarised_error_is_that_of_one_component():
    rng, sky, _, _ = on_sphere()
    truth = hp.alm2map([0 * sky, sky, sky.conj() / 3], NSIDE)[1:]
    data = truth + 0.3 * rng.normal(size=truth.shape)
    result = spherefilt.denoise(data, noise_rms=0.3, no_network=True)
    assert result.report["error_rms_before"] == pytest.approx(0.3, rel=0.01)
    assert result.report["error_rms_after"] == pytest.approx(np.std(result.values - truth), rel=0.1)


def test_noise_whose_estimate_is_in_doubt_is_not_blown_up(monkeypatch):
    """It is found at half its power, as may happen to uneven noise on a small map."""
    plain = checking.estimated
    monkeypatch.setattr(
        checking, "estimated", lambda *given: checking._doubted(plain(*given).scaled(0.5))
    )
    rng, _, truth, shown = on_sphere()
    data = shown + 0.3 * rng.normal(size=Z.size)
    result = spherefilt.denoise(data, beam=BEAM, no_network=True)
    assert result.report["deconvolved"]
    assert decibels(truth, result.values) > decibels(truth, data) + 1


def test_an_error_that_the_beam_partly_hides_is_a_range():
    rng = np.random.default_rng(3)
    truth = alm.scaled(alm.white(rng, 1, 96), (np.arange(96) + 1.0) ** -1)
    beam = np.exp(-((np.arange(96) / 25) ** 2))
    data = alm.scaled(truth, beam) + 0.003 * alm.white(rng, 1, 96)
    result = spherefilt.denoise(data[0], grid="alm", beam=beam, noise_power=0.003**2)
    true = np.sqrt(alm.spectrum(result.values - truth)[0] @ alm.multiplicity(96) / (4 * np.pi))
    assert result.report["error_rms_after"] is None
    low, high = result.report["error_rms_range"]
    assert true / 4 < low < true < high < 2 * true


def test_the_rim_of_a_mask_does_not_ring():
    rng, _, truth, shown = on_sphere()
    seen, rim = Z > 0.5, (Z > 0.5) & (Z < 0.56)
    data = np.where(seen, shown + 0.003 * rng.normal(size=Z.size), np.nan)
    told = {"beam": BEAM, "noise_rms": 0.003}
    found = spherefilt.denoise(data, **told).values
    exact = spherefilt.denoise(data, method="wiener", signal_spectrum=POWER, **told).values
    assert decibels(truth, found, rim) > decibels(truth, exact, rim) - 0.4
