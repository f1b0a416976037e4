import ducc0
import numpy as np
import pytest
from reference import (
    all_orders,
    full_orders,
    harmonics_matrix,
    random_field,
    relative_error,
    spin_harmonics_matrix,
)

from spherefilt.geometry import alm, conversion, degrees, transforms
from spherefilt.geometry.blur import blurred
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import EvenGrid, HealpixGrid, RectGrid, fast_grid, named_grid
from spherefilt.runtime.chunks import in_chunks
from spherefilt.runtime.errors import InputError

EXACT = [
    *(named_grid(name, 21) for name in ("gl", "mw", "cc", "fejer1", "dh")),
    RectGrid("MWflip", 21, 44, 0.3),
    RectGrid("F2", 41, 41, -2.0),
]
FITTED = [
    HealpixGrid(10),
    EvenGrid(30, 50, 0.02, 0.106, 1.0),
    EvenGrid(30, 50, 0.02, 0.106, 1.0, 0.1245),
]


@pytest.mark.parametrize("grid", EXACT + FITTED, ids=str)
def test_synthesis_matches_the_sum_of_harmonics(grid):
    field = random_field(6, Kind.COMPLEX)
    real, imaginary = conversion.to_map(field, grid, threads=1).values
    expected = harmonics_matrix(grid, 6) @ full_orders(field)
    assert relative_error(real + 1j * imaginary, expected) < 1e-11
    assert grid.areas.sum() == pytest.approx(4 * np.pi)
    assert grid.areas.min() > 0


def test_polarisation_follows_the_cosmo_convention():
    field, grid = random_field(6, Kind.QU), HealpixGrid(2)
    q, u = conversion.to_map(field, grid, threads=1).values
    e, b = map(all_orders, field.values)
    assert relative_error(q + 1j * u, -spin_harmonics_matrix(grid, 6, 2) @ (e + 1j * b)) < 1e-12


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("grid", EXACT + FITTED, ids=str)
def test_analysis_inverts_synthesis(grid, kind):
    field = random_field(21, kind)
    back = conversion.to_harmonics(conversion.to_map(field, grid, threads=2), 21, threads=2)
    assert relative_error(back.values, field.values) < (1e-12 if grid in EXACT else 1e-9)


@pytest.mark.parametrize("spin", [0, 2])
def test_large_healpix_analysis_has_its_stated_accuracy(spin):
    grid, field = HealpixGrid(512), random_field(600, Kind.QU if spin else Kind.SCALAR)
    pixels = conversion.to_map(field, grid, threads=2).values
    found = transforms.analysis(pixels, grid, 600, spin=spin, threads=2)
    assert relative_error(found, field.values) < 5e-6


@pytest.mark.parametrize("grid", [EXACT[0], *FITTED], ids=str)
def test_nearest_finds_each_pixel_from_its_centre(grid):
    np.testing.assert_array_equal(grid.nearest(*grid.angles()), np.arange(grid.size))


def test_parseval():
    field = random_field(20, Kind.IQU)
    pixels = conversion.to_map(field, named_grid("gl", 20), threads=1)
    assert conversion.energy(pixels) == pytest.approx(conversion.energy(field), rel=1e-12)
    power = alm.spectrum(field.values) * alm.multiplicity(20)
    assert power.sum() == pytest.approx(conversion.energy(field), rel=1e-12)


@pytest.mark.parametrize("kind", Kind)
def test_degree_vectors_round_trip(kind):
    field = random_field(9, kind)
    back = np.zeros_like(field.values)
    for degree in range(9):
        degrees.scatter(degrees.gather(field.values, kind, degree), kind, back)
    np.testing.assert_allclose(back, field.values, atol=1e-14)


def test_missing_pixels_never_enter_a_transform():
    values = np.ones((1, 48))
    values[0, 5] = np.nan
    with pytest.raises(InputError, match="missing pixels"):
        conversion.to_harmonics(Map(values, HealpixGrid(2)), threads=1)


def test_high_band_limits_scale_and_interpolate_as_the_plain_way_does():
    rng, grid, size = np.random.default_rng(0), HealpixGrid(512), 1030
    long, gain = alm.white(rng, 1, 2000), rng.random(2000)
    assert np.array_equal(alm.scaled(long, gain), long * gain[alm.degrees_and_orders(2000)[0]])
    values = alm.white(rng, 1, size)
    how = ducc0.healpix.Healpix_Base(512, "RING").sht_info() | {"lmax": size - 1, "spin": 0}
    pixels = ducc0.sht.synthesis(alm=values, **how)
    np.testing.assert_allclose(transforms.synthesis(values, grid, threads=1), pixels, atol=1e-6)
    sums = ducc0.sht.adjoint_synthesis(map=pixels, **how)
    found = transforms.adjoint(pixels, grid, size, threads=1)
    np.testing.assert_allclose(found, sums, atol=1e-9 * np.abs(sums).max())


@pytest.mark.parametrize("threads", [1, 3])
def test_chunks_cover_every_index_once_and_in_order(threads):
    indices = np.arange(1001)
    assert np.array_equal(
        np.concatenate(in_chunks(indices.__getitem__, 1001, 7, threads=threads)), indices
    )


def test_blurring_is_close_to_the_harmonic_gaussian():
    grid, width, degrees = fast_grid(96), 0.05, np.arange(32)
    field = random_field(32)
    smoothed = Harmonics(alm.scaled(field.values, np.exp(-degrees * (degrees + 1) * width**2 / 2)))
    pixels, expected = (conversion.to_map(f, grid, threads=1).values for f in (field, smoothed))
    away_from_poles = np.abs(np.cos(grid.angles()[0])) < 0.9
    found = blurred(pixels, grid, width, threads=1)
    assert relative_error(found[:, away_from_poles], expected[:, away_from_poles]) < 0.05
