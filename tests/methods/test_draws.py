"""Draws from the posterior, against dense algebra and against the truth that they should cover."""

import json
from pathlib import Path

import numpy as np
import pytest
import skies
from astropy.io import fits
from reference import harmonics_matrix
from scipy import ndimage

import spherefilt
from spherefilt.geometry.grids import HealpixGrid

FEW = {"draws": True, "uncertainty_draws": 8}


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def drawn(result):
    return np.array([each.values for each in result.draws])


def spread(truth, draws):
    """The true error of the draws' mean over the one that they state."""
    stated = draws.var(axis=0, ddof=1) * (1 + 1 / len(draws))
    return skies.rms(draws.mean(axis=0) - truth) / np.sqrt(stated.mean())


def clouds(rng, side=96):
    sky = sum(w * ndimage.gaussian_filter(rng.normal(size=(side, side)), w) for w in (1, 2, 4, 8))
    return np.exp(0.7 * sky / sky.std())


def test_wiener_draws_have_the_mean_and_covariance_of_a_dense_solve(rng):
    size, grid, count = 6, HealpixGrid(2), 1000
    power, beam = 1 / (1 + np.arange(size)) ** 2, np.exp(-0.02 * np.arange(size) ** 2)
    degrees, y = np.repeat(np.arange(size), 2 * np.arange(size) + 1), harmonics_matrix(grid, size)
    seen, variance = np.cos(grid.angles()[0]) > -0.4, rng.uniform(0.02, 0.2, grid.size)
    shown = (y * beam[degrees])[seen]
    sky, shared, total = (
        (a * power[degrees] @ b.conj().T).real for a, b in ((y, y), (y, shown), (shown, shown))
    )
    gain = shared @ np.linalg.inv(total + np.diag(variance[seen]))
    data = rng.normal(0, 0.5, grid.size)
    mean, covariance = gain @ data[seen], sky - gain @ shared.T

    told = {"signal_spectrum": power, "beam": beam, "mask": 1.0 * seen, "noise_variance": variance}
    result = spherefilt.denoise(data, inpaint=True, draws=True, uncertainty_draws=count, **told)
    draws, rms = drawn(result), np.sqrt(covariance.diagonal())
    assert result.report["method"] == "wiener"
    assert np.abs((draws.mean(axis=0) - mean) / rms).max() < 4 / count**0.5
    misses = (np.cov(draws.T) - covariance) / np.outer(rms, rms)
    assert skies.rms(misses) < 1.25 / count**0.5 and np.abs(misses).max() < 5.5 / count**0.5


@pytest.mark.parametrize("told", [{"noise_rms": 0.4}, {}], ids=["told", "blind"])
def test_pixels_and_their_means_have_true_error_bars(rng, told):
    truth = clouds(rng)
    result = spherefilt.denoise(rng.normal(truth, 0.4), uncertainty=True, **FEW, **told)
    draws = drawn(result)
    means = (x.reshape(-1, 24, 4, 24, 4).mean(axis=(2, 4)) for x in (truth, draws))
    assert 0.8 < spread(truth, draws) < 1.25 and 0.8 < spread(*means) < 1.25
    assert skies.rms(result.uncertainty.values) == pytest.approx(
        skies.rms(result.values - truth), rel=0.15
    )


def test_draws_restore_the_power_that_the_clean_map_lacks(rng):
    truth = clouds(rng)
    result = spherefilt.denoise(rng.normal(truth, 2), noise_rms=2, **FEW)

    def fine(images):
        bands = [ndimage.gaussian_filter(images, w, axes=(-2, -1)) for w in (1, 2)]
        return np.mean((bands[0] - bands[1]) ** 2)

    assert fine(result.values) < 0.8 * fine(truth)
    assert fine(drawn(result)) == pytest.approx(fine(truth), rel=0.15)
    scales = result.report["scales"]
    assert scales[0]["kept"][0] > 0.9 and scales[-1]["kept"][0] < 0.3
    assert scales[0]["trusted"] == [True]


def test_holes_have_true_error_bars(rng):
    truth = skies.gaussian(rng, 16, lambda degree: (degree + 1.0) ** -2.2)
    hole = skies.gaussian(rng, 16, lambda degree: 1.0 * (degree < 14)) > 0.9
    told = {"noise_rms": 0.2, "mask": 1.0 * ~hole, "inpaint": True, "uncertainty": True}
    result = spherefilt.denoise(rng.normal(truth, 0.2), **told, **FEW)
    assert 0.75 < spread(truth[hole], drawn(result)[:, hole]) < 1.3
    error = skies.rms((result.values - truth)[hole])
    assert skies.rms(result.uncertainty.values[hole]) == pytest.approx(error, rel=0.25)


def test_drawn_counts_are_never_negative(rng):
    truth = 2 * skies.dust(rng, 16)
    draws = drawn(spherefilt.denoise(1.0 * rng.poisson(truth), noise="poisson", **FEW))
    assert draws.min() >= 0 and 0.75 < spread(truth, draws) < 1.3


def test_polarisation_under_correlated_noise(rng):
    truth = np.array([skies.dust(rng, 16) - 1.5, skies.dust(rng, 16) - 1.5])
    noise = np.array([skies.gaussian(rng, 16, lambda d: 1 / (d + 20)) for _ in range(18)])
    data, *samples = 0.4 * noise.reshape(9, 2, -1)
    result = spherefilt.denoise(truth + data, noise_samples=samples, **FEW)
    assert 0.75 < spread(truth, drawn(result)) < 1.3


def test_the_layers_of_a_stack_share_their_error(rng):
    truth = np.array([skies.dust(rng, 16)] * 4)
    result = spherefilt.denoise(rng.normal(truth, 0.8), joint=True, noise_rms=0.8, **FEW)
    draws = drawn(result)
    assert 0.75 < spread(truth, draws) < 1.3
    assert 0.7 < spread(truth.mean(axis=0), draws.mean(axis=1)) < 1.4


def test_coefficients_are_drawn_as_coefficients(rng):
    truth = spherefilt.read("earth:48").values
    noise = rng.normal(size=(*truth.shape, 2)) @ [1, 1j] * 100
    noise[:48] = noise[:48].real * 2**0.5
    result = spherefilt.denoise(truth + noise, noise_power=2e4, **FEW)
    assert 0.8 < spread(truth.astype(complex).view(float), drawn(result).view(float)) < 1.25


def test_faint_stars_keep_their_flux(rng):
    places = np.zeros((126, 126))
    places[10::21, 10::21] = 1
    stars = ndimage.gaussian_filter(places, 1.3)
    stars *= 10 * np.sqrt(36 / np.sum(stars**2))  # a matched filter sees each at 10σ
    clean = spherefilt.denoise(rng.normal(stars, 1), noise_rms=1).values
    near = ndimage.distance_transform_edt(places == 0) <= 4
    assert clean[near].sum() == pytest.approx(stars[near].sum(), rel=0.1)


def test_files_follow_the_seed_and_not_the_threads(run, rng):
    np.save("a.npy", rng.normal(skies.dust(rng, 16), 0.4))
    run("convert a.npy -o a.fits")
    line = "denoise a.fits --noise-rms 0.4 --uncertainty-draws 3 -o out.fits --overwrite"
    said = run(f"{line} --draws one --threads 1 --report r.json --plot p.png").output
    run(f"{line} --draws two --threads 2")
    run(f"{line} --draws other --seed 1")
    assert sorted(x.name for x in Path("one").iterdir()) == [f"out_00{k}.fits" for k in range(3)]
    one, two, other = (fits.getdata(f"{x}/out_002.fits").field(0) for x in ("one", "two", "other"))
    np.testing.assert_allclose(one, two, atol=1e-4)
    assert skies.rms(one - other) > 0.1
    assert "Power kept" in said and json.loads(Path("r.json").read_text())["scales"]
    in_python = spherefilt.denoise("a.fits", noise_rms=0.4, draws=True).draws
    assert len(in_python) == 16
    np.testing.assert_allclose(in_python[2].values, one.ravel(), atol=1e-4)
    fewer = line.replace("draws 3", "draws 2")
    assert "would pass for one" in " ".join(run(f"{fewer} --draws one", 2).output.split())


def test_each_map_of_a_batch_has_its_draws(run, rng):
    for name in "ab":
        np.save(name, rng.normal(skies.dust(rng, 8), 0.4))
    line = "denoise a.npy b.npy --noise-rms 0.4 --uncertainty-draws 2 --draws many -o out"
    run(line)
    before = {path.name: path.read_bytes() for path in Path("many").iterdir()}
    assert sorted(before) == ["a_000.npy", "a_001.npy", "b_000.npy", "b_001.npy"]
    Path("many/b_001.npy").unlink()
    run(f"{line} --resume")
    assert {path.name: path.read_bytes() for path in Path("many").iterdir()} == before


def test_a_map_that_proves_no_noise_has_no_draws(rng):
    with pytest.raises(spherefilt.InputError, match="--noise-rms"):
        spherefilt.denoise(skies.cmb_like(rng), draws=True)
