"""The methods on flat images, against planar calculations that share no code with them."""

import math

import numpy as np
import pytest
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter

from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import HealpixGrid, RectGrid
from spherefilt.geometry.neighbours import neighbours
from spherefilt.geometry.projections import LatLonBox
from spherefilt.geometry.regrid import resampled
from spherefilt.io.dataset import Dataset
from spherefilt.options.schema import SCHEMA
from spherefilt.options.validation import can_be_flat, parse
from spherefilt.pipeline.denoising import Denoiser
from spherefilt.runtime.errors import InputError

STEP = math.radians(0.1)
FWHM = math.sqrt(8 * math.log(2))


def image(values, kind=Kind.SCALAR):
    rows, columns = values.shape[-2:]
    box = LatLonBox((-rows * STEP / 2, rows * STEP / 2), (0, columns * STEP))
    grid = FlatGrid(rows, columns, rows * STEP, columns * STEP, box)
    return Dataset(Map(values.reshape(-1, grid.size), grid, kind))


def denoise(values, kind=Kind.SCALAR, **options):
    result = Denoiser(parse(options, SCHEMA), 1)(image(values, kind))
    assert result.clean.field.kind is kind
    return result.clean.field.values.reshape(values.shape), result


def wavenumbers(shape):
    """In radians for each pixel."""
    return np.hypot(*np.meshgrid(*(np.pi * np.arange(n) / n for n in shape), indexing="ij"))


def cirrus(seed, shape=(128, 128)):
    """A part of a larger field, so that its edges are like any other place."""
    white = np.random.default_rng(seed).normal(size=np.multiply(shape, 2))
    k = wavenumbers(white.shape)
    field = idctn(white * (k + 0.04) ** -1.35 * np.exp(-0.35 * k**2), norm="ortho")
    field = field[10 : 10 + shape[0], 10 : 10 + shape[1]]
    field = np.exp(0.6 * field / field.std())
    return field / field.std()


def noise(shape, seed=100):
    return np.random.default_rng(seed).normal(size=shape)


def rms(values):
    return math.sqrt(np.nanmean(values**2))


def best_smoothing(truth, data):
    return min(rms(gaussian_filter(data, width) - truth) for width in np.geomspace(0.5, 6, 14))


@pytest.mark.parametrize("shape", [(40, 40), (23, 70)])
@pytest.mark.parametrize("missing", [False, True])
def test_smooth_is_a_gaussian_filter_that_mirrors_the_edges(shape, missing):
    data, seen = noise(shape), np.ones(shape)
    seen[:4, 5:9] = not missing
    got, _ = denoise(np.where(seen, data, np.nan), method="smooth", fwhm=f"{0.25 * FWHM}deg")
    total, weight = (
        gaussian_filter(x, 2.5, mode="reflect", truncate=8) for x in (data * seen, seen)
    )
    np.testing.assert_allclose(got, np.where(seen, total / weight, np.nan), atol=1e-8)


def test_the_band_limit_and_the_kept_degrees_are_those_of_the_real_sphere():
    data, degree = noise((64, 64)), wavenumbers((64, 64)) / STEP
    got, result = denoise(data, method="smooth", fwhm="10deg", keep_below=500, lmax=900)
    passed = np.isclose(dctn(got), dctn(data))
    assert passed[degree < 470].all()
    assert not passed[degree > 530].any()
    assert 860 < result.report["bandlimit"] <= 901
    assert result.report["seen_share"] == pytest.approx((64 * STEP) ** 2 / (4 * np.pi))


@pytest.mark.parametrize("beam", [0, 1.2])
def test_wiener_solves_the_planar_system(beam):
    shape, n = (20, 20), 400
    rng, k = np.random.default_rng(0), wavenumbers((20, 20))
    spectrum = 1e-4 / (1 + (np.arange(3000) / 700) ** 2)
    power = np.interp(k / STEP, np.arange(3000), spectrum).ravel() / STEP**2
    modes = idctn(np.eye(n).reshape(n, *shape), axes=(1, 2), norm="ortho").reshape(n, n).T
    blurred = modes * np.exp(-((beam * k.ravel()) ** 2) / 2)
    variance, seen = rng.uniform(2, 8, n), rng.random(n) > 0.2
    data = blurred @ (np.sqrt(power) * rng.normal(size=n)) + np.sqrt(variance) * rng.normal(size=n)
    weighted = blurred.T * seen / variance
    covariance = np.linalg.inv(weighted @ blurred + np.diag(1 / power))
    options = {"beam_fwhm": f"{0.1 * beam * FWHM}deg"} if beam else {}
    got, result = denoise(
        np.where(seen, data, np.nan).reshape(shape),
        signal_spectrum=spectrum,
        noise_variance=image(variance.reshape(shape)),
        inpaint=True,
        uncertainty=True,
        **options,
    )
    assert result.report["method"] == "wiener"
    want = modes @ covariance @ weighted @ data
    assert rms(got.ravel() - want) < 0.05 * rms(want)
    spread = np.sqrt(np.diag(modes @ covariance @ modes.T))
    assert rms(result.uncertainty.values[0] / spread - 1) < 0.12


def test_a_spectrum_with_no_monopole_leaves_the_patch_its_mean():
    degrees = np.arange(3000)
    spectrum = (degrees > 1) / (degrees + 1.0) ** 2
    got, _ = denoise(2 + noise((32, 32)), signal_spectrum=spectrum, noise_rms=1)
    assert got.mean() == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("given", ["beam_fwhm", "beam"])
def test_a_beam_is_removed(given):
    truth = gaussian_filter(cirrus(1), 1)
    data = gaussian_filter(truth, 2, mode="reflect") + 1e-3 * noise(truth.shape)
    window = np.exp(-((np.arange(3000) * 2 * STEP) ** 2) / 2)
    beam = window if given == "beam" else f"{0.2 * FWHM}deg"
    got, _ = denoise(data, noise_rms=1e-3, **{given: beam})
    assert rms(got - truth) < 0.2 * rms(data - truth)


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_and_the_error_are_found_blind(seed):
    truth = cirrus(seed, (128, 200))
    data = truth + 0.5 * noise(truth.shape, seed + 10)
    got, result = denoise(data)
    assert rms(got - truth) < 0.95 * best_smoothing(truth, data)
    assert result.report["noise"]["rms"] == [pytest.approx(0.5, rel=0.03)]
    assert result.report["noise"]["power"] == [pytest.approx((0.5 * STEP) ** 2, rel=0.06)]
    assert result.report["error_rms_after"] == pytest.approx(rms(got - truth), rel=0.15)


@pytest.mark.parametrize("shape", [(128, 128), (50, 90), (2, 2), (3, 40)])
def test_an_image_with_no_noise_is_left_alone(shape):
    truth = cirrus(2)[: shape[0], : shape[1]]
    np.testing.assert_allclose(denoise(truth)[0], truth, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"noise_rms": 0.5},
        {"noise_power": (0.5 * STEP) ** 2},
        {"noise_spectrum": np.full(3000, (0.5 * STEP) ** 2)},
        {"noise_samples": [image(0.5 * noise((128, 128), 7))]},
        {"noise_hits": image(np.full((128, 128), 4.0)), "noise_rms": 1},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_way_to_state_white_noise_agrees(options, caplog):
    truth = cirrus(3)
    data = truth + 0.5 * noise(truth.shape)
    got, result = denoise(data, **options)
    assert result.report["noise"]["rms"] == [pytest.approx(0.5, rel=0.02)]
    assert rms(got - truth) < 0.95 * best_smoothing(truth, data)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


def test_holes_gaps_spikes_and_uneven_noise_together():
    truth = cirrus(4)
    level = np.broadcast_to(np.geomspace(0.1, 1.5, 128), truth.shape)
    data = truth + level * noise(truth.shape)
    smoothed = best_smoothing(truth, data)
    data[:20, :30], data[60:80, 100:], data[100, 0], data[127, 127] = np.nan, 0, 500, -500
    got, result = denoise(data, noise_variance=image(level**2), despike=True)
    assert result.report["spikes_removed"] == 2
    assert np.isnan(got[:20, :30]).all()
    assert not got[60:80, 100:].any()
    error = np.where(data == 0, np.nan, got - truth)
    assert rms(error) < smoothed


def test_the_uncertainty_follows_uneven_noise():
    level, scores = np.broadcast_to(np.geomspace(0.1, 1.5, 128), (128, 128)), []
    for seed in range(4):  # one image has few independent errors where it is noisiest
        truth = cirrus(seed)
        data = truth + level * noise(truth.shape, seed + 10)
        data[:20, :30] = np.nan
        got, result = denoise(data, noise_variance=image(level**2), uncertainty=True)
        scores.append((got - truth) / result.uncertainty.values.reshape(truth.shape))
    for part in np.split(np.array(scores), 4, axis=-1):
        assert rms(part) == pytest.approx(1, abs=0.2)


def test_edges_do_not_wrap_around():
    assert set(neighbours(image(np.zeros((4, 5))).field.grid, np.array([5]))[0]) == {
        -1,
        0,
        1,
        6,
        10,
        11,
    }
    truth = np.add.outer(np.linspace(0, 40, 96), np.linspace(0, 40, 96))
    error = denoise(truth + noise(truth.shape), noise_rms=1)[0] - truth
    assert max(map(rms, (error[0], error[-1], error[:, 0], error[:, -1]))) < 0.6


@pytest.mark.parametrize("kind", [Kind.QU, Kind.IQU])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise_rms": 0.3, "uncertainty": True},
        {"noise_power": (0.3 * STEP) ** 2, "method": "wiener"},
        {"noise_rms": 0.3, "signal_spectrum": np.ones((3, 1)) / (1 + np.arange(3000)) ** 2.5},
        {"noise_rms": 0.3, "mask": image(1 - np.eye(64)), "beam_fwhm": "1arcmin"},
        {"method": "smooth", "fwhm": "0.3deg"},
    ],
)
def test_polarisation_keeps_its_largest_scales(kind, options):
    ramp = np.linspace(3, 9, 64)
    truth = np.stack([cirrus(i, (64, 64)) + ramp for i in range(kind.components)])
    got, _ = denoise(truth + 0.3 * noise(truth.shape), kind, **options)
    assert rms(got - truth) < 0.27
    assert np.abs(np.nanmean(got - truth, axis=(1, 2))).max() < 0.03


@pytest.mark.parametrize(
    "options", [{"method": "optimal"}, {"method": "threshold"}, {"signal_template": np.ones(12)}]
)
def test_what_needs_the_whole_sphere_says_so(options):
    assert not can_be_flat(parse(options, SCHEMA))
    with pytest.raises(InputError, match="needs the whole sphere"):
        denoise(noise((8, 8)), **options)


@pytest.mark.parametrize("source", [HealpixGrid(16), HealpixGrid(128), RectGrid("F1", 300, 600)])
@pytest.mark.parametrize("top", [np.pi / 2, 0.4])
def test_a_mask_of_the_whole_sky_moves_to_a_patch(source, top):
    patch = FlatGrid(10, 10, 0.2, 0.2, LatLonBox((top, top - 0.2), (-0.1, 0.1)))
    mask = np.random.default_rng(0).choice([0, 0.5, 1], source.size, p=[0.03, 0.3, 0.67])
    healpix = isinstance(source, HealpixGrid)
    if healpix:
        theta, phi = pytest.importorskip("healpy").pix2ang(source.nside, np.arange(source.size))
    else:
        theta, phi = source.angles()
    holder, want = patch.nearest(theta, phi), mask[source.nearest(*patch.angles())]
    for pixel in set(holder) - {-1}:
        want[pixel] = mask[holder == pixel].mean() * mask[holder == pixel].all()
    np.testing.assert_allclose(resampled(mask[None], source, patch)[0], want)
