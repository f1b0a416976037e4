"""Denoising when nobody knows the answer."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from reference import ROOT, csv_rows, decibels, random_field, relative_error

import spherefilt
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.geometry.grids import HealpixGrid, named_grid
from spherefilt.methods.adaptive import linear
from spherefilt.methods.adaptive.stages import wavelets
from spherefilt.methods.observation import Observation
from spherefilt.methods.table import Method
from spherefilt.noise.correlated import CorrelatedNoise


def earth(bandlimit=64):
    return spherefilt.read(f"earth:{bandlimit}").values


def observed(signal, snr, seed=0):
    bandlimit = alm.bandlimit_of(signal)
    power = alm.dot(signal, signal) / bandlimit**2 * 10 ** (-snr / 10)
    return signal + np.sqrt(power) * random_field(bandlimit, seed=1000 + seed).values[0], power


def earth_pixels(grid, bandlimit, snr):
    signal = conversion.to_map(Harmonics(earth(bandlimit)[None]), grid, threads=1).values[0]
    rms = np.sqrt(np.average(signal**2, weights=grid.areas)) * 10 ** (-snr / 20)
    noisy = signal + np.random.default_rng(3).normal(0, rms, grid.size)
    return signal.reshape(grid.shape), noisy.reshape(grid.shape), rms


def gain(signal, noisy, result):
    return 20 * np.log10(np.linalg.norm(noisy - signal) / np.linalg.norm(result.values - signal))


@pytest.mark.parametrize(("snr", "least"), [(0, -0.6), (10, 0), (20, 0)])
def test_it_rivals_the_filter_that_is_told_the_truth(snr, least):
    signal, margins = earth(), []
    for seed in range(4):
        data, power = observed(signal, snr, seed)
        known = decibels(signal, spherefilt.denoise(data, noise_power=power).values)
        margins.append(known - decibels(signal, data / (1 + power / np.abs(signal) ** 2)))
    assert np.mean(margins) > least


@pytest.mark.parametrize("snr", [0, 10, 20])
def test_not_knowing_the_noise_costs_little_as_long_as_it_shows(snr):
    """At 20 dB this spectrum falls like the CMB's to its end, so the data are left as they are."""
    signal, losses = earth(), []
    for seed in range(4):
        data, power = observed(signal, snr, seed)
        best = data if snr == 20 else spherefilt.denoise(data, noise_power=power).values
        losses.append(decibels(signal, best) - decibels(signal, spherefilt.denoise(data).values))
    assert np.mean(losses) < 0.2


def test_at_a_larger_band_limit_it_wins_and_knows_its_error():
    signal = earth(256)
    data, power = observed(signal, 10)
    result = spherefilt.denoise(data)
    found = decibels(signal, result.values)
    assert found > decibels(signal, data / (1 + power / np.abs(signal) ** 2)) + 0.2
    assert result.report["snr_after_db"] == pytest.approx(found, abs=1)
    assert result.report["noise"]["power"] == [pytest.approx(power, rel=0.05)]


def test_on_gaussian_fields_it_is_the_wiener_filter():
    spectrum, losses = (1.0 + np.arange(64)) ** -2, []
    for seed in range(6):
        signal = random_field(64, seed=seed, slope=1).values[0]
        data, power = observed(signal, 5, seed)
        wiener = decibels(signal, alm.scaled(data, spectrum / (spectrum + power)))
        losses.append(wiener - decibels(signal, spherefilt.denoise(data, noise_power=power).values))
    assert np.mean(losses) < 0.1


def test_point_sources_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    signal = np.zeros(12 * 32**2)
    signal[rng.choice(signal.size, 30)] = 60
    noisy = signal + rng.standard_normal(signal.size)
    result = spherefilt.denoise(noisy)
    assert result.report["noise"]["rms"] == [pytest.approx(1, rel=0.15)]
    assert gain(signal, noisy, result) > 2


def test_coloured_noise_is_learnt_from_a_half_difference():
    signal, colour = earth(), 60 + 3.0 * np.arange(64)
    noise, sample = (alm.scaled(random_field(64, seed=i).values[0], colour) for i in (1, 2))
    told = spherefilt.denoise(signal + noise, noise_spectrum=colour**2)
    learnt = spherefilt.denoise(signal + noise, noise_samples=sample)
    assert decibels(signal, learnt.values) > decibels(signal, told.values) - 0.2
    assert decibels(signal, told.values) > decibels(signal, signal + noise) + 5


@pytest.mark.parametrize("grid", [HealpixGrid(32), named_grid("fejer1", 64)], ids=str)
@pytest.mark.parametrize("bandlimit", [64, 512])
def test_pixels_come_back_no_worse(grid, bandlimit):
    signal, noisy, rms = earth_pixels(grid, bandlimit, 40)
    assert gain(signal, noisy, spherefilt.denoise(noisy, noise_rms=rms)) > -0.1
    signal, noisy, _ = earth_pixels(grid, bandlimit, 20)
    assert gain(signal, noisy, spherefilt.denoise(noisy)) > -0.1
    signal, noisy, rms = earth_pixels(grid, bandlimit, 0)
    result = spherefilt.denoise(noisy)
    assert result.report["noise"]["rms"] == [pytest.approx(rms, rel=0.05)]
    assert gain(signal, noisy, result) > 9


def test_it_follows_units_and_offsets_and_ignores_the_thread_count():
    _, noisy, _ = earth_pixels(HealpixGrid(16), 48, 5)
    plain = spherefilt.denoise(noisy, threads=1).values
    assert relative_error(spherefilt.denoise(noisy, threads=2).values, plain) < 1e-9
    for factor in (1e-12, 1e12):
        assert relative_error(spherefilt.denoise(noisy * factor).values / factor, plain) < 1e-9
    assert relative_error(spherefilt.denoise(noisy + 3e6).values - 3e6, plain) < 1e-8


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [{}, {"noise_rms": 1}, {"noise_rms": 0}], ids=str)
@pytest.mark.parametrize("shape", [(12,), (48,), (12 * 8**2,), (2, 4), (16, 32)], ids=str)
@pytest.mark.parametrize("method", ["adaptive", "optimal", "threshold"])
def test_constant_zero_and_tiny_maps(method, shape, noise):
    options = {"method": method, "grid": "fejer1" if len(shape) == 2 else None, **noise}
    for value in (0.0, 7.5):
        result = spherefilt.denoise(np.full(shape, value), **options)
        assert result.values == pytest.approx(value, abs=1e-8)
    noisy = np.random.default_rng(0).standard_normal(shape)
    assert spherefilt.denoise(noisy, **options).values.std() <= 1.05 * noisy.std()


def test_a_map_with_no_floor_is_left_almost_alone(run):
    result = run("denoise earth:64 -o out.fits")
    assert "--noise-rms" in result.stderr and result.stdout.startswith("Unchanged")
    assert decibels(earth(), spherefilt.read("out.fits").values) > 45


def test_what_lies_outside_the_band_limit_is_reported():
    noise = np.random.default_rng(0).standard_normal(12 * 32**2)
    result = spherefilt.denoise(noise, method="smooth", kappa=0)
    assert result.values.std() == pytest.approx(0.86, abs=0.02)
    assert result.report["out_of_band_rms"] == pytest.approx((noise - result.values).std())


@pytest.mark.parametrize("method", ["optimal", "optimal-block", "threshold"])
def test_the_other_methods_estimate_their_models(method):
    signal = earth()
    result = spherefilt.denoise(observed(signal, 0)[0], method=method)
    assert decibels(signal, result.values) > (8.3 if method == "threshold" else 9.6)


def test_the_readme_example_and_its_by_products(run, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda f, *a, **k: figures.append(f) or save(f, *a, **k))
    source = ROOT / "data/earth_noisy.fits"
    result = run(f"denoise {source} -o c.fits --residual r.fits --report r.json --plot p.png")
    assert "estimated from the map" in result.stdout and "Outside the band limit" in result.stdout
    noisy, clean, residual = (spherefilt.read(name).values for name in (source, "c.fits", "r.fits"))
    assert clean + residual == pytest.approx(noisy, abs=0.01)
    report = json.loads(Path("r.json").read_text())
    assert report["noise"]["rms"] == [pytest.approx(1940, rel=0.02)]
    truth = earth_pixels(HealpixGrid(64), 128, 0)[0]
    assert 20 * np.log10(report["error_rms_after"] / (clean - truth).std()) == pytest.approx(
        0, abs=1
    )
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    maps = {axes.get_title(): axes.images[0].get_array() for axes in figures[0].axes if axes.images}
    assert np.ma.allclose(maps["Denoised"] + maps["Residual"], maps["Input"], atol=0.01)
    assert maps["Denoised"].std() == pytest.approx(clean.std(), rel=0.05)


def test_a_blind_method_is_given_the_noisy_data_alone(run, monkeypatch):
    seen, original = [], Method.run

    def spy(method, obs, **settings):
        seen.append((obs.signal, obs.noise is None, frozenset(settings)))
        return original(method, obs, **settings)

    monkeypatch.setattr(Method, "run", spy)
    run("compare earth -L 12 --snr 0 --realisations 1 --methods adaptive -o out")
    assert [row["knows"] for row in csv_rows("out/results.csv")] == ["noise level", "nothing"]
    assert set(seen) == {(None, False, frozenset()), (None, True, frozenset())}


def test_a_divergence_is_the_response_of_the_correction_itself():
    """The shortcut through the adjoint, against moving the data and synthesising again."""
    data, power = observed(earth(24), 5)
    noise = CorrelatedNoise(Isotropic.white(power, Kind.SCALAR, 24))
    (start,) = linear.isotropic(Observation(Harmonics(data[None]), 24, 1, None, noise)).components
    probe, response = start.probes[:1], start.responses[:1]

    def corrections(estimate):
        moved = replace(start, estimate=estimate, probes=probe, responses=response)
        return list(wavelets.makers(moved, 1)[0]())

    for before, after in zip(
        corrections(start.estimate), corrections(start.estimate + 1e-6 * response[0]), strict=True
    ):
        direct = alm.dot(probe[0], after.values - before.values) / 1e-6
        assert before.divergence == pytest.approx(direct, rel=0.02)
