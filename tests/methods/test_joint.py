"""Stacks of maps, against the Wiener filter that is told everything, and against one by one."""

from dataclasses import replace

import numpy as np
import pytest

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.methods.joint import factors, shared
from spherefilt.methods.observation import Observation
from spherefilt.methods.table import METHODS
from spherefilt.noise.independent import PixelNoise

GRID = HealpixGrid(16)
SIZE = GRID.bandlimit
FALLING = (np.arange(SIZE) + 3.0) ** -2.5 * np.exp(-((np.arange(SIZE) / 30) ** 2))


def jointly(stack):
    estimate = shared.estimator(stack, [f"layer {i}" for i in range(len(stack))], no_network=True)
    return [estimate(i) for i in range(len(stack))]


def coefficients(rng, count, power=FALLING):
    power = power * 4 * np.pi / (power @ alm.multiplicity(SIZE))
    return alm.scaled(alm.white(rng, count, SIZE), np.sqrt(power))


def pixels(rows):
    maps = (conversion.to_map(Harmonics(row[None]), GRID, threads=1) for row in rows)
    return np.vstack([each.values for each in maps])


def observations(data, seen=None):
    masks = [None] * len(data) if seen is None else seen[:, None].astype("f4")
    data = data if seen is None else data * seen
    return [
        Observation(Map(d[None], GRID), SIZE, 1, mask) for d, mask in zip(data, masks, strict=True)
    ]


def values(estimates, stack):
    pairs = zip(estimates, stack, strict=True)
    return np.vstack([estimate.like(each.data, threads=1).values for estimate, each in pairs])


def together(stack):
    return values(jointly(stack), stack)


def alone(stack):
    return values([METHODS["adaptive"].run(each, no_network=True) for each in stack], stack)


def test_the_regression_is_that_of_least_squares():
    rng = np.random.default_rng(1)
    layers = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 50_000))
    layers += np.arange(1, 7)[:, None] / 4 * rng.normal(size=layers.shape)
    weights, _ = factors.regression(layers @ layers.T, layers.shape[1])
    expected = np.linalg.lstsq(layers[:-1].T, layers[-1])[0]
    assert weights[-1] == pytest.approx([*expected, 0], abs=0.03)


@pytest.mark.parametrize(("count", "modes"), [(2, 300), (40, 300), (300, 100)])
def test_independent_layers_predict_nothing(count, modes):
    layers = (
        np.random.default_rng(2).normal(size=(count, modes)) * np.geomspace(1, 1e6, count)[:, None]
    )
    assert not factors.regression(layers @ layers.T, modes)[0].any()


def test_gaussian_layers_come_near_their_wiener_filter():
    rng, rms = np.random.default_rng(3), 0.7
    mixing = np.c_[np.linspace(0.3, 1.5, 5), np.linspace(1, -0.5, 5)]
    signal = mixing @ coefficients(rng, 2)
    truth = pixels(signal)
    data = truth + rms * rng.normal(size=truth.shape)
    power = FALLING * 4 * np.pi / (FALLING @ alm.multiplicity(SIZE))
    model = power[:, None, None] * (mixing @ mixing.T)
    gains = model @ np.linalg.inv(model + rms**2 * 4 * np.pi / GRID.size * np.eye(5))
    best = pixels(alm.mixed(np.vstack([each.alm for each in observations(data)]), gains))
    noise = PixelNoise.of(np.full((1, 1), rms**2), GRID)
    stack = [replace(each, noise=noise) for each in observations(data)]
    errors = [np.mean((x - truth) ** 2) for x in (best, together(stack), alone(stack))]
    assert errors[1] < 1.15 * errors[0] < 0.8 * errors[2]


def test_layers_that_share_nothing_come_out_as_they_do_alone():
    rng = np.random.default_rng(4)
    stack = observations(pixels(coefficients(rng, 3)) + rng.normal(size=(3, GRID.size)))
    assert np.array_equal(together(stack), alone(stack))


def test_an_event_stays_in_its_own_layer():
    rng = np.random.default_rng(5)
    truth = pixels(coefficients(rng, 1)).repeat(6, axis=0)
    cap = GRID.angles()[0] < 0.25
    truth[2, cap] += 4
    stack = observations(truth + 0.5 * rng.normal(size=truth.shape))
    clean = together(stack)
    missed = (clean - truth)[:, cap].mean(axis=1) / 4
    assert abs(missed[2]) < 0.2 and abs(np.delete(missed, 2)).max() < 0.08


def test_a_floor_that_one_layer_hides_shows_in_the_stack():
    rng = np.random.default_rng(6)
    truth = pixels(coefficients(rng, 1, 1 / (np.arange(SIZE) + 3.0))).repeat(6, axis=0)
    stack = observations(truth + 0.03 * rng.normal(size=truth.shape))
    estimates = jointly(stack)
    error = np.mean((values(estimates, stack) - truth) ** 2)
    assert error < 1.3 * 0.03**2 / 6
    assert np.mean([each.error for each in estimates]) / (4 * np.pi) == pytest.approx(
        error, rel=0.35
    )


def test_layers_with_different_holes_still_gain():
    rng = np.random.default_rng(7)
    truth, seen = (
        pixels(coefficients(rng, 1)).repeat(6, axis=0),
        pixels(coefficients(rng, 6)) > -0.7,
    )
    stack = observations(truth + 0.5 * rng.normal(size=truth.shape), seen)
    joint, single = (np.mean((f(stack) - truth)[seen] ** 2) for f in (together, alone))
    assert joint < 0.6 * single


def test_a_copy_is_not_taken_for_a_second_look(caplog):
    rng = np.random.default_rng(8)
    truth = pixels(coefficients(rng, 1))
    stack = observations((truth + rng.normal(size=truth.shape)).repeat(2, axis=0))
    stack = [each.updated(noise=PixelNoise.of(np.ones((1, 1)), GRID)) for each in stack]
    assert together(stack) == pytest.approx(alone(stack), abs=1e-6)
    assert "layer 0 shares its noise" in caplog.text


def test_polarised_coefficients_keep_their_low_degrees():
    rng = np.random.default_rng(9)
    support = Kind.IQU.support(SIZE)
    truth = alm.scaled(coefficients(rng, 3), support)
    noisy = [truth + alm.scaled(alm.white(rng, 3, SIZE), 0.05 * support) for _ in range(4)]
    stack = [Observation(Harmonics(each, Kind.IQU), SIZE, 1, keep_below=4) for each in noisy]
    joint, single = (f(stack).reshape(4, 3, -1) for f in (together, alone))
    assert alm.resized(joint, 4) == pytest.approx(alm.resized(np.array(noisy), 4))
    assert np.all(np.var(joint - truth, axis=(0, 2)) < 0.7 * np.var(single - truth, axis=(0, 2)))


def stated(data, rms, seen=None):
    noise = PixelNoise.of(np.full((1, 1), rms**2), GRID)
    return [replace(each, noise=noise) for each in observations(data, seen)]


def test_a_layer_that_shares_nothing_is_not_predicted_from_those_that_do():
    rng = np.random.default_rng(10)
    layers = np.c_[[0, 1, 1, 1]] * rng.normal(size=500) + rng.normal(size=(4, 500))
    weights, _ = factors.regression(layers @ layers.T, 500)
    assert weights[1, 2] > 0.2 and not weights[0].any() and not weights[:, 0].any()


@pytest.mark.parametrize(("scale", "source"), [(1, 1e5), (1e3, 1e5), (1e4, 0)])
def test_one_bright_layer_is_no_worse_than_alone(scale, source):
    rng = np.random.default_rng(11)
    truth = pixels(coefficients(rng, 1) + 0.2 * coefficients(rng, 4))
    truth[0] *= scale
    truth[0, 1000] += source
    stack = stated(truth + 0.5 * rng.normal(size=truth.shape), 0.5)
    joint, single = (np.var(f(stack) - truth, axis=1) for f in (together, alone))
    assert np.all(joint < 1.1 * single)


def test_a_layer_that_is_nearly_all_hole_does_not_spoil_the_others():
    rng = np.random.default_rng(12)
    truth = pixels(coefficients(rng, 1)).repeat(6, axis=0)
    seen = np.ones(truth.shape, bool)
    seen[0, 20:] = False
    stack = stated(truth + 0.5 * rng.normal(size=truth.shape), 0.5, seen)
    joint, single = (np.var((f(stack) - truth)[1:], axis=1) for f in (together, alone))
    assert np.all(joint < 0.6 * single)


def test_the_error_holds_where_the_holes_differ():
    rng = np.random.default_rng(13)
    truth, seen = pixels(coefficients(rng, 1)), pixels(coefficients(rng, 6)) > -0.3
    stack = stated(truth + 0.5 * rng.normal(size=seen.shape), 0.5, seen)
    estimates = jointly(stack)
    error = np.sum((values(estimates, stack) - truth) ** 2 * seen * GRID.areas)
    assert abs(10 * np.log10(sum(each.error for each in estimates) / error)) < 1.5


def test_noise_that_is_stated_a_little_high_does_no_more_harm_than_alone():
    rng = np.random.default_rng(14)
    truth = pixels(coefficients(rng, 1) + 0.2 * coefficients(rng, 5))
    stack = stated(truth + 0.5 * rng.normal(size=truth.shape), 0.56)
    joint, single = (np.var(f(stack) - truth, axis=1) for f in (together, alone))
    assert np.all(joint < 1.1 * single)
