"""The shortcuts for large maps, taken on small ones and set beside the long way."""

import numpy as np
import pytest

import spherefilt
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion, pixelwise, seen, tiles, transforms
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.methods.adaptive import plan
from spherefilt.methods.adaptive.network import probing
from spherefilt.methods.observation import Observation
from spherefilt.methods.wiener.masked import PixelFilter
from spherefilt.methods.wiener.system import Precision

GRID = HealpixGrid(64)
DEGREES = np.arange(GRID.bandlimit)
THETA, PHI = GRID.angles()
MASK = (abs(np.cos(THETA) + 0.1 * np.sin(3 * PHI)) > 0.2).astype("f4")


def gaussian(rng, power):
    field = Harmonics(alm.scaled(alm.white(rng, 1, len(power)), np.sqrt(power)))
    pixels = conversion.to_map(field, GRID, threads=1).values[0]
    return pixels / pixels.std()


def cirrus(rng):
    return np.exp(0.7 * gaussian(rng, (DEGREES + 3.0) ** -2.7))


def flat(rng):
    """It has much power up to the band limit, and none beyond."""
    return gaussian(rng, 1 / (DEGREES + 3.0))


@pytest.fixture
def as_large(monkeypatch):
    def switch():
        monkeypatch.setattr(seen, "LARGE", 0)
        monkeypatch.setattr(transforms, "_LARGE_NSIDE", 64)
        monkeypatch.setattr(plan, "_COARSE_DEGREES", 100)
        monkeypatch.setattr(tiles, "_SIDE", 32)
        monkeypatch.setattr(probing, "LARGE", 0)

    return switch


@pytest.mark.parametrize(
    ("sky", "rms", "options"),
    [
        (cirrus, 0.3, {}),
        (cirrus, 1.0, {"keep_below": 3}),
        (flat, 0.4, {}),
        (flat, 0.4, {"mask": MASK}),
        (cirrus, 0.4 * 10 ** (0.4 * np.cos(THETA)), {}),
    ],
)
def test_shortcuts_keep_the_accuracy_and_an_honest_error(sky, rms, options, as_large, monkeypatch):
    rng = np.random.default_rng(1)
    truth = sky(rng)
    data = (truth + rms * rng.normal(size=GRID.size)).astype("f4")
    noise = {"noise_variance": rms**2} if np.ndim(rms) else {"noise_rms": rms}
    monkeypatch.setattr(plan, "LARGE", 0)  # one view, either way
    long = spherefilt.denoise(data, **noise, **options)
    as_large()
    short = spherefilt.denoise(data, **noise, **options)
    errors = [np.nanmean((each.values - truth) ** 2) for each in (long, short)]
    assert not np.allclose(long.values, short.values, equal_nan=True)
    assert errors[1] < 1.04 * errors[0]
    assert short.report["error_rms_after"] ** 2 == pytest.approx(errors[1], rel=0.25)
    assert short.report["bandlimit"] == GRID.bandlimit and short.values.dtype == data.dtype
    outside = [each.report["out_of_band_rms"] for each in (long, short)]
    assert sky is flat or outside[1] == pytest.approx(outside[0], rel=0.1)


@pytest.mark.parametrize("contrast", [0, 1])
def test_the_quick_solve_is_the_exact_one_on_the_seen_sky(contrast, as_large):
    rng, size = np.random.default_rng(2), 100
    signal = Isotropic((DEGREES[None, :size] + 3.0) ** -2.5)
    noise = PixelVariances(0.02 * 10 ** (contrast * np.cos(THETA))[None], GRID, size)
    truth = conversion.to_map(signal.draw(rng), GRID, threads=1).values
    obs = Observation(Map((truth + noise.draw(rng).values) * MASK, GRID), size, 1, MASK[None])

    def solved():
        precision = Precision.of(noise, obs.mask, quick=obs.is_large)
        wiener = PixelFilter(obs, precision, np.zeros(1), signal, 0)
        values = wiener.rough_estimate(obs.data, obs.alm, 1e-3, holes=True)
        return conversion.to_map(Harmonics(values), GRID, threads=1).values * MASK

    exact = solved()
    as_large()
    assert np.sum((solved() - exact) ** 2) < 0.02 * np.sum((exact - truth * MASK) ** 2)


def test_the_fit_is_kept_where_it_is_needed(as_large):
    as_large()
    rng = np.random.default_rng(3)
    white, smooth = rng.normal(size=GRID.size), cirrus(rng)
    patchy = white * (1 + 3 * (THETA < 0.7))

    def narrowed(values, network=True):
        obs = Observation(Map(values[None], GRID), GRID.bandlimit, 1)
        return plan.prepared(obs, network=network).narrowed

    assert narrowed(smooth + white) and narrowed(smooth + white, network=False)
    assert narrowed(smooth + patchy) and not narrowed(smooth + patchy, network=False)
    assert not narrowed(smooth + gaussian(rng, np.ones(GRID.bandlimit)))


def test_a_beam_or_a_stated_power_keeps_the_shortcuts(as_large):
    as_large()
    rng = np.random.default_rng(6)
    data = (cirrus(rng) + 0.5 * rng.normal(size=GRID.size)).astype("f4")
    plain, kept, removed, by_power = (
        spherefilt.denoise(data, no_network=True, **options).report["shortcuts"]
        for options in (
            {"noise_rms": 0.5},
            {"noise_rms": 0.5, "beam_fwhm": "1deg", "keep_beam": True},
            {"noise_rms": 0.5, "beam_fwhm": "1deg"},
            {"noise_power": 0.25 * 4 * np.pi / GRID.size},
        )
    )
    assert len(plain) == 2 and plain == kept == removed == by_power


def test_a_large_stack_gains_as_a_small_one_does(as_large):
    rng = np.random.default_rng(4)
    truth = cirrus(rng)
    stack = truth + 0.5 * rng.normal(size=(2, GRID.size))
    as_large()
    options = {"noise_rms": 0.5, "no_network": True}
    joint = spherefilt.denoise(list(stack), joint=True, **options).values[0]
    alone = spherefilt.denoise(stack[0], **options).values
    assert np.mean((joint - truth) ** 2) < 0.8 * np.mean((alone - truth) ** 2)


def test_pixelwise_work_is_that_on_the_whole_for_any_thread_count():
    values = np.random.default_rng(5).normal(size=(2, 300_001))
    scale = np.array([[2.0], [3.0]])
    sums = [pixelwise.summed(lambda v, s: (v * s).sum(1), values, scale, threads=n) for n in (1, 3)]
    assert np.array_equal(*sums) and sums[0] == pytest.approx((values * scale).sum(1))
    out = pixelwise.mapped(np.multiply, values, scale, out=np.empty_like(values), threads=3)
    assert np.array_equal(out, values * scale)
