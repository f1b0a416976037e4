"""Each covariance model against itself, Monte Carlo and sums over pixels."""

import numpy as np
import pytest
import reference

from spherefilt.covariance import matrices
from spherefilt.covariance.base import dense
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.samples import Samples, Template
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm, conversion, degrees, transforms
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.geometry.grids import HealpixGrid, RectGrid, named_grid

L = 4
ONE_CHANNEL = [Kind.SCALAR, Kind.COMPLEX]
GRIDS = [HealpixGrid(2), RectGrid("GL", 7, 12, phi0=0.3), RectGrid("F1", 8, 13, phi0=1.0)]
GRIDS += [RectGrid("F2", 9, 10), RectGrid("CC", 13, 24)]
GRIDS += [named_grid(name, 5) for name in ("mw", "cc", "fejer1", "dh")]


def field(kind, seed):
    return reference.random_field(L, kind, seed)


def isotropic(kind):
    power = np.arange(1.0, kind.components + 1)[:, None] * kind.support(L) / (1 + np.arange(L))
    return Isotropic(power, kind, 0.8 * np.sqrt(power[0] * power[1]) if kind is Kind.IQU else None)


def samples(kind):
    shapes = np.stack([field(kind, seed).values for seed in range(3)])
    return Samples(np.tensordot(np.random.default_rng(0).normal(size=(30, 3)), shapes, 1), kind)


def full_matrix(kind):
    vectors = np.stack([reference.full_orders(field(kind, seed)) for seed in range(5)])
    return vectors.T @ vectors.conj()


def per_degree(matrix):
    return [matrix[ell**2 : (ell + 1) ** 2, ell**2 : (ell + 1) ** 2] for ell in range(L)]


def pixel_noise(kind, grid=GRIDS[1], bandlimit=L):
    variance = np.random.default_rng(1).uniform(0.1, 2, (kind.components, grid.size)) ** 4
    qu = None
    if 2 in kind.spins:
        qu = 0.9 * np.cos(grid.angles()[1]) * np.sqrt(variance[-1] * variance[-2])
    return PixelVariances(variance, grid, bandlimit, kind, qu)


MODELS = {
    "isotropic": isotropic,
    "diagonal": lambda kind: Diagonal(degrees.squared(field(kind, 0).values, kind), kind),
    "template": lambda kind: Template(field(kind, 0).values, kind),
    "samples": samples,
    "pixels": pixel_noise,
    "pixels-mw": lambda kind: pixel_noise(kind, named_grid("mw", L)),
    "pixels-healpix": lambda kind: pixel_noise(kind, HealpixGrid(4)),
    "blocks": lambda kind: matrices.from_matrices(per_degree(full_matrix(kind)), kind, L, "c"),
    "dense": lambda kind: matrices.from_matrices(full_matrix(kind), kind, L, "c"),
}
CASES = [
    (name, kind)
    for name in MODELS
    for kind in (ONE_CHANNEL if name in ("blocks", "dense") else [*ONE_CHANNEL, Kind.QU, Kind.IQU])
]


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_spectrum_diagonal_and_blocks_agree(name, kind):
    model = MODELS[name](kind)
    tripled = model.scaled(3)
    for ell in range(L):
        blocks = np.stack([dense(block) for block in model.blocks(ell)])
        variances = np.diagonal(blocks, axis1=1, axis2=2)
        spectrum = model.spectrum()[:, ell].reshape(len(blocks), -1).mean(axis=1)
        assert np.allclose(blocks, blocks.conj().mT)
        assert np.linalg.eigvalsh(blocks).min() > -1e-12
        assert np.allclose(variances, degrees.gather_weights(model.diagonal(), kind, ell))
        assert np.allclose(variances.mean(axis=1), spectrum)
        assert np.allclose([dense(block) for block in tripled.blocks(ell)], 3 * blocks)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_draws_have_the_blocks(name, kind):
    model, rng, count = MODELS[name](kind), np.random.default_rng(0), 400
    fields = [conversion.to_harmonics(model.draw(rng), L, threads=1) for _ in range(count)]
    values = np.stack([each.values for each in fields])
    for ell in range(L):
        vectors = degrees.gather(values, kind, ell)
        found = np.einsum("nci,ncj->cij", vectors, vectors.conj()) / count
        blocks = np.stack([dense(block) for block in model.blocks(ell)])
        deviation = np.sqrt(np.abs(np.diagonal(blocks, axis1=1, axis2=2)))
        standard_error = deviation[:, :, None] * deviation[:, None] * np.sqrt(2 / count)
        assert np.all(np.abs(found - blocks) <= 4 * standard_error + 1e-12)
    energies = [conversion.energy(each) for each in fields]
    assert abs(np.mean(energies) - model.energy()) < 4 * np.std(energies) / np.sqrt(count)


def test_draws_have_the_cross_spectrum():
    power = Kind.IQU.support(100) * np.array([[4.0], [1], [1]])
    model = Isotropic(power, Kind.IQU, -1.5 * power[1])
    t, e, b = model.draw(np.random.default_rng(0)).values
    assert alm.dot(t, e) / 100**2 == pytest.approx(-1.5, abs=0.1)
    assert alm.dot(t, b) / 100**2 == pytest.approx(0, abs=0.08)


@pytest.mark.parametrize("kind", ONE_CHANNEL)
def test_a_matrix_means_the_mean_of_a_times_its_conjugate(kind):
    example = field(kind, 0)
    vector = reference.full_orders(example)
    matrix, template = np.outer(vector, vector.conj()), Template(example.values, kind)
    for given in (matrix, per_degree(matrix)):
        model = matrices.from_matrices(given, kind, L, "c")
        assert np.allclose(dense(model.blocks(3)[0]), dense(template.blocks(3)[0]))
    model = matrices.from_matrices(np.abs(vector) ** 2, kind, L, "c")
    assert np.allclose(model.diagonal(), template.diagonal())
    drawn = matrices.from_matrices(matrix, kind, L, "c").draw(np.random.default_rng(0))
    factors = reference.full_orders(drawn) / vector
    assert np.allclose(factors, factors[0], atol=1e-5)


def analysis_matrices(grid, bandlimit, spin):
    """The weights [coefficient, l² + l + m, map, pixel]: f from f, or E and B from Q and U."""
    if isinstance(grid, RectGrid) and grid.geometry != "GL":
        maps = 2 if spin else 1
        units = np.eye(maps * grid.size).reshape(-1, maps, grid.size)
        values = [transforms.analysis(u, grid, bandlimit, spin=spin, threads=1) for u in units]
        weights = np.array([[reference.all_orders(row) for row in each] for each in values])
        return np.moveaxis(weights, 0, -1).reshape(maps, -1, maps, grid.size)
    if spin == 0:
        return (reference.harmonics_matrix(grid, bandlimit).conj().T * grid.areas)[None, :, None]
    plus, minus = (
        reference.spin_harmonics_matrix(grid, bandlimit, s).conj().T * grid.areas for s in (2, -2)
    )
    of_plus, of_minus = np.stack([plus, 1j * plus], 1), np.stack([minus, -1j * minus], 1)
    return np.stack([-(of_plus + of_minus) / 2, 0.5j * (of_plus - of_minus)])


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.QU])
def test_pixel_noise_is_the_sum_over_pixels(grid, kind):
    model = pixel_noise(kind, grid, 5)
    weights = analysis_matrices(grid, 5, kind.spins[0])
    in_pixel = np.eye(kind.components)[:, :, None] * model.variance
    if kind is Kind.QU:
        in_pixel[0, 1] = in_pixel[1, 0] = model.qu
    whole = np.einsum("ciap,abp,cjbp->cij", weights, in_pixel, weights.conj())
    for ell in range(5):
        expected = whole[:, ell**2 : (ell + 1) ** 2, ell**2 : (ell + 1) ** 2]
        variances = np.diagonal(expected, axis1=1, axis2=2)
        assert np.allclose(model.blocks(ell), expected, rtol=0, atol=1e-12)
        assert np.allclose(degrees.gather_weights(model.diagonal(), kind, ell), variances)
        assert np.allclose(model.spectrum()[:, ell], variances.mean(axis=1))


@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.QU])
@pytest.mark.parametrize("size", [17, 37])
@pytest.mark.parametrize("name", ["mw", "cc", "fejer1", "dh", "gl"])
def test_pixel_noise_on_many_rings_is_the_sum_over_rings(name, size, kind):
    """Each ring's weights come from analysing a map that is 1 in one of its pixels."""
    grid, rng = named_grid(name, 37), np.random.default_rng(0)
    by_ring = 10 ** rng.uniform(-2, 2, (kind.components, grid.ntheta))
    expected, spin = 0, kind.spins[0]
    for (component, ring), variance in np.ndenumerate(by_ring):
        unit = np.zeros((kind.components, grid.size))
        unit[component, ring * grid.nphi] = 1
        weights = transforms.analysis(unit, grid, size, spin=spin, threads=1)
        expected += variance * grid.nphi * np.abs(weights) ** 2
    model = PixelVariances(np.repeat(by_ring, grid.nphi, axis=1), grid, size, kind)
    np.testing.assert_allclose(model.diagonal(), expected, rtol=1e-8)


def test_large_pixel_noise_blocks_are_the_sum_over_pixels():
    grid, ell = HealpixGrid(32), 60
    model = pixel_noise(Kind.SCALAR, grid, 64)
    theta, phi = grid.rings.theta, grid.angles()[1]
    orders = np.arange(-ell, ell + 1)
    rings = reference.sph_harm_y(ell, orders[:, None], theta, 0)
    weights = np.repeat(rings, grid.rings.nphi.astype(int), axis=1) * grid.areas
    weights *= np.exp(-1j * np.outer(orders, phi))
    expected = (weights * model.variance) @ weights.conj().T
    assert reference.relative_error(model.blocks(ell)[0], expected) < 1e-11


@pytest.mark.parametrize("name", ["mw", "cc", "fejer1"])
def test_interpolated_spectrum_is_close_to_the_mean_of_the_diagonal(name):
    grid = named_grid(name, 96)
    model = PixelVariances(10 ** (2 * np.cos(grid.angles()[0])[None] ** 2), grid, 96)
    assert model.spectrum() == pytest.approx(alm.degree_mean(model.diagonal()), rel=0.01)


def test_even_noise_on_healpix_is_white():
    model = PixelVariances(np.array([[9.0]]), HealpixGrid(4), 8)
    assert model.is_isotropic
    assert np.allclose(model.diagonal(), 9 * 4 * np.pi / 192)


def test_unequal_real_and_imaginary_noise_is_shared_by_both_signs_of_m():
    model = PixelVariances(np.array([[1.0], [3.0]]), HealpixGrid(4), 8, Kind.COMPLEX)
    assert np.allclose(model.diagonal(), 2 * 4 * np.pi / 192)


def test_samples_are_gathered_from_fields():
    fields = [Harmonics(np.full((1, 6), value, complex)) for value in (1, 2)]
    assert Samples.of(fields, Kind.SCALAR).values[:, 0, 0].tolist() == [1, 2]
