"""The joint filter for monthly gravity fields, on a small version of the benchmark's loop."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import sph_harm_y

from benchmarks import gravity as bench
from spherefilt.geometry import alm
from spherefilt.geometry.grids import fast_grid
from spherefilt.methods.joint import gravity, water
from spherefilt.methods.joint.gravity import solving, stripes, tables
from spherefilt.methods.joint.gravity.parts import Part
from spherefilt.methods.joint.gravity.timeline import Timeline

SIZE = 25
DEGREES, ORDERS = alm.degrees_and_orders(SIZE)


@pytest.fixture(scope="module")
def loop():
    return bench.closed_loop(30, SIZE)


@pytest.fixture(scope="module")
def short():
    return bench.closed_loop(12, SIZE, seed=1)


@pytest.fixture(scope="module")
def long():
    return bench.closed_loop(48, SIZE, seed=2)


def anomalies(fields):
    return fields - fields.mean(axis=0)


def decibels(a, b):
    return abs(20 * np.log10(a / b))


def test_water_follows_the_published_love_numbers():
    """One mm of geoid at degree 2 is 13 mm of water."""
    per_cm_of_geoid = water.centimetres(301) / 6.378e8
    for degree, love in [(0, 0), (2, -0.303), (20, -0.051), (60, -0.023), (300, -0.005)]:
        expected = 5517 / 3000 * (2 * degree + 1) / (1 + love)
        assert per_cm_of_geoid[degree] == pytest.approx(expected, rel=1e-3)


def test_a_part_is_filtered_as_a_dense_solve_filters_it():
    size, rng = 7, np.random.default_rng(0)
    grid, (degrees, orders) = fast_grid(size), alm.degrees_and_orders(size)
    spectrum, strength = (np.arange(size) + 1.0) ** -2, rng.lognormal(2, 1, grid.size)
    used = tables.tabled(degrees[None] > 1)[..., 0]
    scatter = stripes.scatter_of(tables.tabled(alm.white(rng, 20, size)).cumsum(axis=1))
    modes = stripes.Modes.of(scatter, 20, spectrum, used)
    data, level = alm.white(rng, 1, size) * (degrees > 1), rng.uniform(1, 3, (size, size, 1))
    part = Part(spectrum, strength, grid, 1)
    found = solving.months(part, modes.of_layers(data), level, modes, 99).found

    # Real, orthonormal harmonics: first the cosines and then the sines.
    norm = np.where(orders, np.sqrt(2), 1)
    basis = norm * sph_harm_y(degrees, orders, *(each[:, None] for each in grid.angles()))
    basis = np.hstack([basis.real, -basis.imag])
    root = basis.T * grid.areas * np.sqrt(strength) @ basis
    signal = root * np.tile(spectrum[degrees], 2) @ root
    blocks = modes.back * level.mT @ modes.back.mT
    one = blocks[orders[:, None], degrees[:, None], degrees] * (orders[:, None] == orders)
    seen = np.r_[degrees > 1, (degrees > 1) & (orders > 0)]
    signal, noise = (each[seen][:, seen] for each in (signal, np.kron(np.eye(2), one)))

    def real(values):
        return np.r_[norm * values[0].real, norm * values[0].imag][seen]

    expected = signal @ np.linalg.solve(signal + noise, real(data))
    error = real(tables.packed(tables.times(modes.back, found))) - expected
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["loop", "short"])
def test_it_beats_the_fixed_filters_and_knows_its_error(name, request):
    years, truth, noise, _ = stack = request.getfixturevalue(name)
    clean, learnt = bench.filtered(truth + noise, years)
    rivals = [
        bench.best_smoothing(x, truth) for x in (truth + noise, bench.destriped(truth + noise))
    ]
    error = bench.rms(clean - truth)
    assert error < 0.75 * min(bench.rms(each - truth) for each in rivals)
    assert decibels(bench.stated_error(learnt), error) < 1.5
    assert bench.event_kept(clean, stack) > 0.75
    stated = learnt.spectra()[0] @ alm.multiplicity(SIZE)
    actual = [alm.dot(each, each) for each in alm.scaled(noise, 1 / water.centimetres(SIZE))]
    assert np.median(decibels(np.sqrt(stated), np.sqrt(actual))) < 1.5


def test_the_mean_and_the_lowest_and_constant_coefficients_pass_through(short):
    rng = np.random.default_rng(0)
    data = short.truth + short.noise + alm.white(rng, 12, SIZE) * (DEGREES < 2)
    data[:, (ORDERS > 20) | (DEGREES == 9)] = 0
    data += 1e4 * alm.white(rng, 1, SIZE) * (ORDERS <= 20)
    clean, _ = bench.filtered(data, short.years)
    kept = (DEGREES < 2) | (ORDERS > 20) | (DEGREES == 9)
    np.testing.assert_allclose(clean[:, kept], data[:, kept], rtol=1e-14)
    np.testing.assert_allclose(clean.mean(axis=0), data.mean(axis=0), atol=1e-9)
    error = (anomalies(clean) - short.truth) * ~kept
    assert bench.rms(error) < 0.3 * bench.rms(short.noise * ~kept)


def test_the_order_of_the_months_does_not_matter(short):
    data, order = short.truth + short.noise, np.random.default_rng(0).permutation(12)
    clean, _ = bench.filtered(data, short.years)
    shuffled, _ = bench.filtered(data[order], short.years[order])
    assert bench.rms(shuffled - clean[order]) < 1e-3 * bench.rms(clean)


def test_very_bad_months_do_not_spoil_the_others(short):
    good = np.arange(12) % 7 > 0
    noise = short.noise * np.where(good, 1, 100)[:, None]
    usual, clean = (bench.filtered(short.truth + n, short.years)[0] for n in (short.noise, noise))
    before, after = (bench.rms(anomalies((each - short.truth)[good])) for each in (usual, clean))
    assert after < 1.2 * before
    assert bench.rms((anomalies(clean) - short.truth)[~good]) < 1.2 * bench.rms(short.truth)


def test_a_stack_that_shows_no_noise_is_left_alone(short):
    data = short.truth + short.noise
    filtered, _ = bench.filtered(data, short.years)
    quiet = [short.truth, filtered, bench.smoothed(data, 1200), alm.resized(data, 9), 0 * data]
    for fields in quiet:
        assert bench.filtered(fields, short.years)[1] is None


@pytest.mark.parametrize(
    ("years", "count"),
    [
        (np.arange(18) / 12, 0),
        (np.arange(24) / 12, 3),
        (np.r_[0:12, 150:162] / 12, 3),  # a long gap
        (np.arange(20.0), 1),  # every January
    ],
)
def test_only_the_terms_that_the_epochs_determine_are_fitted(years, count):
    assert len(Timeline.of(2003 + years).cycles) == count


def test_fields_with_joined_noise_are_filtered_as_a_dense_solve_filters_them():
    size, rng = 7, np.random.default_rng(0)
    grid, spectrum = fast_grid(size), (np.arange(size) + 1.0) ** -2
    used = tables.tabled(alm.degrees_and_orders(size)[0][None] > 1)[..., 0]
    modes = stripes.Modes.of(np.tile(np.eye(size), (size, 1, 1)), 20, spectrum, used)
    parts = [Part(spectrum, rng.lognormal(2, 1, grid.size), grid, 1) for _ in range(2)]
    noise = np.broadcast_to([[1, 0.9], [0.9, 1]], (size, size, 2, 2))
    data = modes.of_layers(alm.white(rng, 2, size))
    columns = [slice(0, 1), slice(1, 2)]
    (_, found), _ = solving.terms(
        list(zip(parts, columns, strict=True)), data, noise, modes, 99, None
    )

    held = np.repeat(modes.power > 0, 2, axis=2)
    held[0, :, 1] = False  # order 0 has no imaginary part
    units = np.zeros((*held.shape, held.sum()))
    units[held] = np.eye(held.sum())
    layers = modes.to_layers(units[:, :, 0] + 1j * units[:, :, 1])

    def real(table):
        return np.stack([table.real, table.imag], axis=2)[held]

    signal = block_diag(*(real(modes.of_layers(each.covariance(layers))) for each in parts))
    total = signal + np.kron(noise[0, 0], np.eye(held.sum()))
    expected = signal @ np.linalg.solve(total, real(data).T.ravel())
    assert np.linalg.norm(real(found).T.ravel() - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize(("place", "month"), [((-40, 80), 17), ((35, -160), 30)])
def test_a_step_is_found_and_comes_with_no_drift_before_it(long, place, month):
    pattern, after = 2 * bench.quake(SIZE, *place), np.arange(len(long.years)) >= month
    clean, learnt = bench.filtered(long.truth + long.noise + np.outer(after, pattern), long.years)
    (step,) = learnt.steps()
    assert long.years[month - 1] < step.year < long.years[month]
    assert abs(step.latitude - place[0]) < 8 and abs(step.longitude - place[1]) < 8
    jump, drift = bench.step_kept(clean - long.truth, pattern, month)
    assert jump > 0.8 and abs(drift) < 0.1


def test_seasons_weather_and_an_event_are_no_steps(long, loop):
    for years, truth, noise, _ in long, loop:
        assert bench.filtered(truth + noise, years)[1].steps() == []


def test_simulated_errors_are_as_large_as_the_true_ones(long):
    clean, learnt = bench.filtered(long.truth + long.noise, long.years)
    rng = np.random.default_rng(0)
    drawn = [alm.scaled(learnt.draw_error(rng), water.centimetres(SIZE)) for _ in range(4)]
    trend = np.linalg.pinv((long.years - long.years.mean())[:, None])
    for measure, least in (
        (np.eye(len(clean)), 0.7),
        (trend, 0.5),
    ):  # a trend's errs on the safe side
        smooth = [bench.smoothed(measure @ each, 1000) for each in (clean - long.truth, *drawn)]
        assert least < bench.rms(smooth[0]) / bench.rms(np.vstack(smooth[1:])) < 1.2


def test_the_fewest_months_are_enough():
    years, truth, noise, _ = bench.closed_loop(gravity.FEWEST, SIZE)
    clean, _ = bench.filtered(truth + noise, years)
    assert bench.rms(clean - truth) < bench.rms(bench.best_smoothing(truth + noise, truth) - truth)
