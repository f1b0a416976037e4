"""The shortcuts for large maps, on the smallest that take them, against Wiener's formula."""

from functools import cache

import numpy as np
import pytest

import spherefilt
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion, pixelwise
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.methods.adaptive import plan
from spherefilt.methods.observation import Observation
from spherefilt.methods.wiener import quick
from spherefilt.methods.wiener.masked import PixelFilter
from spherefilt.methods.wiener.system import Precision

GRID = HealpixGrid(512)
DEGREES, AREA = np.arange(GRID.bandlimit), 4 * np.pi / GRID.size
MODES, HEIGHT = 2 * DEGREES + 1, GRID.per_pixel(np.cos(GRID.rings.theta)).astype("f4")
BEAM = np.exp(-((DEGREES / 900) ** 2))
LINEAR = {"no_network": True, "threads": 1}


def spectrum(slope):
    power = (DEGREES + 20.0) ** slope
    return power * 4 * np.pi / (power @ MODES)


@cache
def gaussian(slope, *, blurred=False):
    white = alm.white(np.random.default_rng(1), 1, GRID.bandlimit).astype("c8")
    field = Harmonics(alm.scaled(white, np.sqrt(spectrum(slope)) * BEAM**blurred))
    return conversion.to_map(field, GRID, threads=1).values[0]


def noise(seed=2):
    return np.random.default_rng(seed).standard_normal(GRID.size, "f4")


def least_error(power, rms, beam=1):
    level = rms**2 * AREA
    return MODES @ (power * level / (beam**2 * power + level)) / (4 * np.pi)


@pytest.mark.parametrize(
    ("slope", "options"),
    [(-1.8, {"keep_below": 3}), (-2.7, {"mask": 1.0 * (abs(HEIGHT) > 0.2)})],
    ids=["bright to its end", "masked"],
)
def test_a_gaussian_sky_gets_the_wiener_filter_and_an_honest_error(slope, options):
    truth = gaussian(slope)
    result = spherefilt.denoise(truth + 0.4 * noise(), noise_rms=0.4, **options, **LINEAR)
    error = np.nanmean((result.values - truth) ** 2)
    assert "finer detail in pixels" in result.report["shortcuts"][0]
    assert error < 1.04 * least_error(spectrum(slope), 0.4)
    assert result.report["error_rms_after"] ** 2 == pytest.approx(error, rel=0.1)
    assert result.report["bandlimit"] == GRID.bandlimit and result.values.dtype == "f4"


def test_a_beam_and_a_stated_power_keep_the_shortcuts_and_the_wiener_filter():
    data = gaussian(-2.7, blurred=True) + 0.3 * noise()
    result = spherefilt.denoise(data, beam=BEAM, noise_power=0.3**2 * AREA, **LINEAR)
    assert "finer detail in pixels" in result.report["shortcuts"][0]
    error = np.mean((result.values - gaussian(-2.7)) ** 2)
    assert error < 1.025 * least_error(spectrum(-2.7), 0.3, BEAM)


def test_told_nothing_the_network_gains_and_its_sampled_risk_is_honest():
    truth = np.exp(gaussian(-2.7))
    result = spherefilt.denoise(truth + 0.6 * noise(), threads=1)
    error = np.mean((result.values - truth) ** 2)
    power = alm.spectrum(conversion.quadrature(Map(truth[None], GRID), GRID.bandlimit, 1))[0]
    assert "the risk from a sample" in result.report["shortcuts"]
    found = result.report["noise"]
    assert abs(found["rms"][0] / 0.6 - 1) < 3 * found["rms_doubt"] < 0.1
    assert error < 0.85 * least_error(power, 0.6)
    low, high = result.report["error_rms_range"]
    assert low < error**0.5 < high < 1.3 * low


def test_the_fit_is_kept_where_it_is_needed():
    def narrowed(values, network=True):
        obs = Observation(Map((gaussian(-2.7) + values)[None], GRID), GRID.bandlimit, 1)
        return plan.prepared(obs, network=network).narrowed

    patchy = noise() * (1 + 3 * (HEIGHT > 0.75)).astype("f4")
    assert narrowed(patchy) and not narrowed(patchy, network=False)
    assert not narrowed(gaussian(0))  # white noise that ends at the band limit


@pytest.mark.parametrize("contrast", [0, 1])
def test_the_quick_solve_is_the_exact_one_on_the_seen_sky(contrast):
    rng, grid, size = np.random.default_rng(2), HealpixGrid(64), 100
    theta, phi = grid.angles()
    mask = (abs(np.cos(theta) + 0.1 * np.sin(3 * phi)) > 0.2).astype("f4")[None]
    signal = Isotropic((DEGREES[None, :size] + 3.0) ** -2.5)
    pixels = PixelVariances(0.02 * 10 ** (contrast * np.cos(theta))[None], grid, size)
    truth = conversion.to_map(signal.draw(rng), grid, threads=1).values
    obs = Observation(Map((truth + pixels.draw(rng).values) * mask, grid), size, 1, mask)
    precision = Precision.of(pixels, mask, quick=True)
    fast = quick.estimate(obs.data, obs.alm, precision, signal.power, 0, 1e-3, 1)
    wiener = PixelFilter(obs, Precision.of(pixels, mask), np.zeros(1), signal, 0)
    exact = wiener.rough_estimate(obs.data, obs.alm, 1e-3, holes=True)
    fast, exact = (obs.synthesised(each).values * mask for each in (fast, exact))
    assert np.sum((fast - exact) ** 2) < 0.02 * np.sum((exact - truth * mask) ** 2)


def test_pixelwise_work_is_that_on_the_whole_for_any_thread_count():
    values = np.random.default_rng(5).normal(size=(2, 300_001))
    scale = np.array([[2.0], [3.0]])
    sums = [pixelwise.summed(lambda v, s: (v * s).sum(1), values, scale, threads=n) for n in (1, 3)]
    assert np.array_equal(*sums) and sums[0] == pytest.approx((values * scale).sum(1))
    out = pixelwise.mapped(np.multiply, values, scale, out=np.empty_like(values), threads=3)
    assert np.array_equal(out, values * scale)
