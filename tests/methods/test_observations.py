"""Masks, uneven noise, beams and polarisation, with every method."""

from pathlib import Path

import numpy as np
import pytest
from reference import csv_rows, random_field, relative_error

import spherefilt
from spherefilt.geometry import alm, conversion, footprints, transforms
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid, named_grid
from spherefilt.geometry.regrid import resampled
from spherefilt.io import formats
from spherefilt.io.dataset import Dataset

GRID = HealpixGrid(16)
THETA, PHI = GRID.angles()
NORTH = np.cos(THETA) > 0
METHODS = {
    "adaptive": {"noise_rms": 300},
    "wiener": {"noise_rms": 300},
    "optimal": {"noise_rms": 300},
    "threshold": {"noise_rms": 300},
    "smooth": {"fwhm": "20deg"},
}


def pixels(field, grid=GRID):
    return conversion.to_map(field, grid, threads=1).values.squeeze()


def earth(bandlimit=32, grid=GRID):
    return pixels(formats.read(f"earth:{bandlimit}").field, grid)


def noise(rms, seed=0, size=GRID.size):
    return rms * np.random.default_rng(seed).standard_normal(size)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_does_not_sag_at_an_edge(method):
    data = np.where(NORTH, 1.0, np.nan)
    result = spherefilt.denoise(data, method=method, **METHODS[method]).values
    assert result[NORTH] == pytest.approx(1, abs=1e-6)
    assert np.isnan(result[~NORTH]).all()


@pytest.mark.parametrize("method", METHODS)
def test_what_lies_under_the_mask_has_no_effect(method):
    data, options = earth() + noise(300), {"method": method, **METHODS[method], "inpaint": True}
    masked = spherefilt.denoise(np.where(NORTH, data, 1e20), mask=NORTH * 1.0, **options).values
    missing = spherefilt.denoise(np.where(NORTH, data, np.nan), **options).values
    assert relative_error(masked, missing) < 1e-9
    assert np.abs(masked).max() < 1.5 * np.abs(data).max()


@pytest.mark.parametrize("method", ["adaptive", "wiener", "optimal", "threshold"])
def test_an_edge_is_hardly_worse_than_with_no_mask(method):
    truth, edge = earth(), NORTH & (np.cos(THETA) < 0.15)
    data, options = truth + noise(1000), {"method": method, "noise_rms": 1000}
    whole, masked = (
        spherefilt.denoise(data, mask=m, **options).values for m in (None, NORTH * 1.0)
    )
    assert (masked - truth)[edge].std() < 1.25 * (whole - truth)[edge].std()


def test_smoothing_is_the_weighted_mean_under_the_kernel():
    data, variance = earth(), 10 ** np.cos(PHI)
    mask = np.clip(2 * np.cos(THETA) + 0.5, 0, 1)
    found = spherefilt.denoise(
        data, method="smooth", kappa=0.01, mask=mask, noise_variance=variance
    )
    ell = np.arange(48)
    points = np.stack([np.sin(THETA) * np.cos(PHI), np.sin(THETA) * np.sin(PHI), np.cos(THETA)])
    some = np.flatnonzero(mask > 0.5)[::40]
    kernel = np.polynomial.legendre.legval(
        points[:, some].T @ points, (2 * ell + 1) * np.exp(-0.01 * ell * (ell + 1))
    )
    weights = kernel * mask / variance
    assert relative_error(found.values[some], weights @ data / weights.sum(axis=1)) < 2e-3


def test_the_threshold_follows_the_local_noise():
    rms = np.where(NORTH, 10.0, 0.1)
    data = noise(rms)
    data[-200] = 5
    result = spherefilt.denoise(data, method="threshold", noise_variance=rms**2, nsigma=4).values
    assert result[-200] > 2.5
    assert result[NORTH].std() < 1


def test_adaptive_beats_wiener_with_the_true_spectrum_on_the_seen_sky(run):
    grid = HealpixGrid(32)
    theta, phi = grid.angles()
    np.save("mask.npy", 1.0 * (np.abs(np.cos(theta) - 0.3 * np.sin(theta) * np.sin(phi)) > 0.2))
    np.save("variance.npy", 100 ** (np.sin(theta) * np.cos(phi)) ** 2)
    methods = "'adaptive:knows=noise level,wiener'"
    observed = "--snr 10 --mask mask.npy --noise-variance variance.npy"
    run(f"compare earth -L 64 {observed} --realisations 2 --methods {methods} -o out")
    adaptive, wiener = csv_rows("out/summary.csv")
    assert float(adaptive["snr_in_db"]) == pytest.approx(10, abs=0.5)
    assert float(adaptive["snr_out_db"]) > float(wiener["snr_out_db"]) > 15


@pytest.mark.parametrize("snr", [10, 20, 40])
def test_detail_beyond_the_band_limit_survives_a_mask_and_uneven_noise(snr):
    truth = earth(512)
    rms = truth.std() * 10 ** (-snr / 20) * 10 ** (np.cos(PHI) / 2)
    data = truth + noise(rms)
    result = spherefilt.denoise(data, mask=1.0 * NORTH, noise_variance=rms**2).values
    assert (result - truth)[NORTH].std() < 1.01 * (data - truth)[NORTH].std()


def test_uneven_noise_is_found_without_a_variance_map():
    grid = HealpixGrid(32)
    truth, rms = earth(64, grid), 500 * 10 ** (np.cos(grid.angles()[0]) ** 2)
    data = truth + noise(rms, size=grid.size)
    blind, told = (spherefilt.denoise(data, noise_variance=v).values for v in (None, rms**2))
    assert (blind - truth).std() < 1.1 * (told - truth).std()


def test_the_level_of_a_hit_count_is_estimated_on_a_masked_map():
    grid = HealpixGrid(32)
    theta, phi = grid.angles()
    hits = np.rint(10 ** (1 + np.sin(theta) * np.cos(phi))) * (np.abs(np.cos(theta)) > 0.2)
    rms = 5000 / np.sqrt(np.maximum(hits, 1))
    result = spherefilt.denoise(earth(64, grid) + noise(rms, size=grid.size), noise_hits=hits)
    assert result.report["noise"]["rms"] == [
        pytest.approx(np.sqrt(np.mean(rms[hits > 0] ** 2)), rel=0.06)
    ]
    assert np.array_equal(np.isnan(result.values), hits == 0)


@pytest.mark.parametrize("method", ["adaptive", "wiener", "optimal", "optimal-block"])
def test_a_beam_is_removed_unless_it_is_to_be_kept(method):
    truth, ell = spherefilt.read("earth:48").values, np.arange(48)
    beam = np.exp(-ell * (ell + 1) * np.radians(8) ** 2 / (16 * np.log(2)))
    data = alm.scaled(truth, beam) + 2 * random_field(48).values[0]
    options = {"method": method, "noise_power": 4}
    sharp = spherefilt.denoise(data, beam_fwhm="8deg", **options).values
    kept = spherefilt.denoise(
        data, beam=np.sqrt(beam), pixel_window=np.sqrt(beam), keep_beam=True, **options
    )
    power = alm.spectrum(truth)
    told = alm.scaled(data, beam * power / (beam**2 * power + 4))
    assert relative_error(sharp, truth) < 1.03 * relative_error(told, truth)
    # With no signal model to put behind it, a beam that is kept plays no part.
    unbeamed = spherefilt.denoise(data, **options).values
    expected = unbeamed if method == "adaptive" else alm.scaled(sharp, beam)
    assert relative_error(kept.values, expected) < 1e-8


@pytest.mark.parametrize("method", ["adaptive", "wiener"])
def test_noise_is_not_blown_up_where_the_beam_leaves_nothing(method):
    truth, ell = spherefilt.read("earth:96").values, np.arange(96)
    data = alm.scaled(truth, np.exp(-ell * (ell + 1) * 0.005)) + 20 * random_field(96).values[0]
    result = spherefilt.denoise(data, method=method, beam=np.exp(-ell * (ell + 1) * 0.005))
    assert relative_error(result.values, truth) < relative_error(data, truth)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [Kind.IQU, Kind.QU])
def test_pure_e_gives_no_b(tmp_path, kind, method):
    field, grid = random_field(24, kind, slope=1), named_grid("cc", 24)
    field.values[-1] = 0
    formats.write(Dataset(conversion.to_map(field, grid, threads=1)), tmp_path / "e.fits")
    options = {"fwhm": "9deg"} if method == "smooth" else {"noise_power": 1e-3}
    result = spherefilt.denoise(tmp_path / "e.fits", method=method, **options).values
    found = conversion.to_harmonics(Map(result.reshape(kind.components, -1), grid, kind), threads=1)
    assert np.abs(found.values[-1]).max() < 1e-10
    assert 1e-3 < relative_error(found.values[-2], field.values[-2]) < 0.7


def test_polarised_smoothing_agrees_with_healpy():
    healpy = pytest.importorskip("healpy")
    maps = pixels(random_field(24, Kind.IQU))
    found = spherefilt.denoise(maps, method="smooth", fwhm="12deg", lmax=31).values
    assert (
        relative_error(found, healpy.smoothing(maps, fwhm=np.radians(12), lmax=31, iter=10)) < 1e-6
    )


@pytest.mark.parametrize("method", ["adaptive", "wiener", "threshold", "smooth"])
def test_masked_polarisation_is_improved(method):
    truth = 30 * pixels(random_field(24, Kind.IQU, slope=2))
    data = truth + noise(2, size=truth.shape)
    options = {"fwhm": "12deg"} if method == "smooth" else {"noise_rms": 2}
    result = spherefilt.denoise(data, method=method, mask=1.0 * NORTH, **options).values
    assert ((result - truth)[:, NORTH].std(axis=1) < 1.2).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_lowest_degrees_can_be_kept(method):
    data = random_field(16, slope=1).values[0] + 0.1**0.5 * random_field(16, seed=1).values[0]
    options = {"fwhm": "40deg"} if method == "smooth" else {"noise_power": 0.1}
    result = spherefilt.denoise(data, method=method, keep_below=3, **options).values
    assert alm.resized(result, 3) == pytest.approx(alm.resized(data, 3), rel=1e-12)
    assert relative_error(alm.resized(result, 5), alm.resized(data, 5)) > 0.01


def test_simulate_applies_the_beam_and_the_mask(run):
    np.save("mask.npy", 1.0 * NORTH)
    said = run("simulate earth:32 --mask mask.npy --beam-fwhm 10deg --noise-rms 50 -o noisy.fits")
    assert float(said.stdout.split()[2]) == pytest.approx(50, rel=0.05)
    expected = spherefilt.denoise(earth(), method="smooth", fwhm="10deg", bandlimit=32).values
    found = spherefilt.read("noisy.fits").values
    assert (found - expected)[NORTH].std() == pytest.approx(50, rel=0.05)
    assert np.isnan(found[~NORTH]).all()


@pytest.mark.parametrize(
    ("option", "values", "message"),
    [
        ("--mask", 255.0 * NORTH, "from 0 (unseen) to 1"),
        ("--mask", np.zeros(GRID.size), "no pixel"),
        ("--noise-variance", np.cos(THETA), "negative variances"),
        ("--noise-variance", np.ones(768), "nside 8"),
        ("--beam", np.ones(10), "ends at ℓ = 9"),
    ],
)
def test_unfit_side_files_are_refused_by_name(run, option, values, message):
    np.save("map.npy", earth())
    np.save("side.npy", values)
    assert message in run(f"denoise map.npy {option} side.npy -o out.npy", 2).stderr
    assert not Path("out.npy").exists()


def test_a_mask_on_another_grid_lets_nothing_masked_through():
    fine = np.ones((1, 12 * 64**2))
    fine[0, 20_000] = 0
    coarse = resampled(fine, HealpixGrid(64), GRID)
    assert np.count_nonzero(coarse == 0) == 1
    back = resampled(coarse, GRID, HealpixGrid(64))
    assert back[0, 20_000] == 0 and np.count_nonzero(back == 0) == 16


def test_footprints_are_sums_under_the_squared_kernel():
    grid, kernel, values = named_grid("gl", 6), np.linspace(1, 0.1, 6), 1 + noise(0.2)
    point = np.zeros((1, grid.size))
    point[0, 17] = 1
    delta = transforms.adjoint(point, grid, 6, threads=1)
    expected = pixels(Harmonics(alm.scaled(delta, kernel))) ** 2 @ values
    found = footprints.Footprints(values, GRID, 6, threads=1).under(kernel, grid)
    assert found[17] == pytest.approx(expected)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def check_gain_and_claim(noisy, truth, gain, *, measurable=True, **options):
    clean = spherefilt.denoise(noisy, **options)
    error = rms(clean.values - truth)
    assert error < rms(noisy - truth) * 10 ** (-gain / 20)
    if measurable:
        assert clean.report["error_rms_after"] == pytest.approx(error, rel=0.3)
    else:
        assert "too small to be measured" in clean.report["no_error_reason"]


@pytest.fixture
def sky():
    """The Earth on nside 16, each pixel's z, and two draws of unit noise."""
    return earth(48), np.cos(THETA), *noise(1, size=(2, GRID.size))


@pytest.mark.parametrize("seed", range(4))
def test_a_small_patch_is_not_overfitted(sky, seed):
    truth, z, *_ = sky
    noise = np.random.default_rng(seed).normal(0, 800, z.size)
    patch = np.where(z > 0.85, truth + noise, np.nan)  # of 220 pixels
    check_gain_and_claim(patch, truth, 1.5, measurable=False, noise_rms=800)


@pytest.mark.parametrize("gap", [0, 0.2])
def test_an_uneven_half_difference_is_as_good_as_its_variance_map(sky, gap):
    truth, z, noise, other = sky
    level = np.where(np.abs(z) >= gap, 400 * 10**z, np.nan)
    noisy = truth + level * noise
    best = spherefilt.denoise(noisy, noise_variance=level**2).values
    gain = 20 * np.log10(rms(noisy - truth) / rms(best - truth))
    check_gain_and_claim(noisy, truth, gain - 0.4, noise_samples=[level * other])


@pytest.mark.parametrize("slope", [-2, 1])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_coloured_noise_is_removed_under_a_mask_as_without_one(sky, slope):
    truth, z, *_ = sky
    power = (1.0 + np.arange(48)) ** slope
    power *= 4 * np.pi * 800**2 / (power @ alm.multiplicity(48))
    noise = Harmonics(alm.scaled(alm.white(np.random.default_rng(0), 1, 48), np.sqrt(power)))
    noisy = truth + pixels(noise)
    masked = np.where(np.abs(z) > 0.1, noisy, np.nan)
    whole, cut = (spherefilt.denoise(d, noise_spectrum=power).values for d in (noisy, masked))
    assert rms(cut - truth) < 1.05 * rms((whole - truth)[np.isfinite(masked)])


def test_a_beam_does_not_cost_the_detail_beyond_the_band_limit(sky):
    _, _, noise, _ = sky
    truth = earth(256)
    check_gain_and_claim(truth + 20 * noise, truth, -0.1, noise_rms=20, beam_fwhm="1arcmin")


def test_q_and_u_alone_take_one_noise_level(sky):
    with pytest.raises(spherefilt.InputError, match="give one"):
        spherefilt.denoise(np.stack(sky[2:]), noise_rms=[10, 1])


def test_no_output_takes_the_place_of_an_input(run, sky):
    np.save("map.npy", sky[0])
    np.save("mask.npy", 1.0 * (sky[1] > -0.9))
    line = "denoise map.npy --method smooth --fwhm 20deg --mask mask.npy --overwrite"
    for outputs in ("-o mask.npy", "-o out.npy --residual map.npy", "-o a.npy --report mask.npy"):
        assert "is an input" in run(f"{line} {outputs}", 2).stderr
    assert "is an input" in run(f"{line} -o map.npy", 2).stderr
