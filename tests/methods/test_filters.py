"""The optimal filters against least squares, Monte Carlo and the wavelet route."""

from functools import cache

import numpy as np
import pytest
import reference

from spherefilt.covariance.base import dense
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.samples import Samples, Template
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm, conversion, degrees
from spherefilt.geometry.fields import Kind
from spherefilt.geometry.grids import HealpixGrid, named_grid
from spherefilt.io.earth import read_earth
from spherefilt.methods.filters import block_filter, diagonal_filter
from spherefilt.wavelets import scale as one_scale
from spherefilt.wavelets.kernels import Wavelets
from spherefilt.wavelets.transform import Transform

L = 6
BEAM = np.exp(-0.05 * np.arange(L) ** 2)[None]


def template(kind, seed, bandlimit=L):
    return Template(reference.random_field(bandlimit, kind, seed).values, kind)


def uneven(kind, grid, bandlimit, tilt=np.pi / 4):
    """Pixel variance 10^(2u²), where u is the coordinate along a tilted axis."""
    theta, phi = grid.angles()
    u = np.cos(tilt) * np.cos(theta) + np.sin(tilt) * np.sin(theta) * np.cos(phi)
    return PixelVariances(np.tile(10 ** (2 * u**2), (kind.components, 1)), grid, bandlimit, kind)


def models(case, kind):
    white, first, second = Isotropic.white(0.5, kind, L), template(kind, 0), template(kind, 1)
    varied = Diagonal(template(kind, 2).diagonal(), kind)
    return {
        "isotropic": (Isotropic.white(2.0, kind, L), white),
        "diagonal": (varied, white),
        "low-rank signal": (first, varied),
        "low-rank noise": (varied, second),
        "singular": (first, second),
        "no noise": (first, white.scaled(0)),
        "dense": (varied, uneven(kind, named_grid("gl", L), L).scaled(0.2)),
    }[case]


CASES = ["isotropic", "diagonal", "low-rank signal", "low-rank noise", "singular", "no noise"]
CASES += ["dense"]


def matrix_of(gain):
    return np.column_stack([gain @ unit for unit in np.eye(len(gain.diagonal))])


def root(block):
    values, vectors = np.linalg.eigh(dense(block))
    return vectors * np.sqrt(values * (values > 1e-13 * values.max()))


def true_error(gain, signal, noise):
    """The expected error of a block filter on real fields, whatever it was designed for."""
    total = 0
    for ell in range(gain.bandlimit):
        matrix = matrix_of(gain.at(ell)[0])
        lost = np.eye(2 * ell + 1) - matrix
        s, z = dense(signal.blocks(ell)[0]), dense(noise.blocks(ell)[0])
        total += np.trace(lost @ s @ lost.conj().T + matrix @ z @ matrix.conj().T).real
    return total


@pytest.mark.parametrize("beam", [None, BEAM], ids=["sharp", "beam"])
@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.COMPLEX, Kind.IQU])
@pytest.mark.parametrize("case", CASES)
def test_filters_solve_the_least_squares_problem(case, kind, beam):
    """With s = A·x and z = B·y for white x and y, the error is ‖F·[b·A, B] − [A, 0]‖²."""
    signal, noise = models(case, kind)
    block, diagonal = block_filter(signal, noise, beam), diagonal_filter(signal, noise, beam)
    errors = np.zeros(2)
    for ell in range(L):
        gains = degrees.gather_weights(diagonal.gains(), kind, ell)
        for channel, gain in enumerate(block.at(ell)):
            a, b = root(signal.blocks(ell)[channel]), root(noise.blocks(ell)[channel])
            seen = np.hstack([a * (1 if beam is None else beam[0, ell]), b])
            wanted = np.hstack([a, 0 * b])
            best = np.linalg.lstsq(seen.T, wanted.T, rcond=1e-9)[0].T
            rows = zip(seen[..., None], wanted, strict=True)
            each = np.concatenate([np.linalg.lstsq(x, y)[0] for x, y in rows])
            assert np.allclose(matrix_of(gain), best, atol=1e-8)
            assert np.allclose(gain.own_gains(), np.diagonal(best).real, atol=1e-8)
            assert np.allclose(gains[channel], each)
            errors += [np.linalg.norm(f @ seen - wanted) ** 2 for f in (best, np.diag(each))]
    errors *= kind.components / degrees.channels(kind)
    assert [block.expected_error(), diagonal.expected_error()] == pytest.approx(errors, abs=1e-8)


def test_only_blocks_of_high_rank_are_held_whole():
    forms = [block_filter(*models(case, Kind.SCALAR)).at(5)[0].left is None for case in CASES]
    assert forms == [False, False, False, False, True, True, True]


@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.COMPLEX, Kind.QU])
@pytest.mark.parametrize("design", [block_filter, diagonal_filter])
def test_expected_error_matches_monte_carlo(design, kind):
    signal, noise = models("dense", kind)
    gain, rng, errors = design(signal, noise, BEAM), np.random.default_rng(0), []
    if design is block_filter:
        gain.at = cache(gain.at)
    for _ in range(300):
        s, z = signal.draw(rng), conversion.to_harmonics(noise.draw(rng), threads=1)
        error = gain.apply(alm.scaled(s.values, BEAM) + z.values) - s.values
        errors.append(alm.dot(error, error))
    assert abs(np.mean(errors) - gain.expected_error()) < 4 * np.std(errors) / np.sqrt(300)


@pytest.mark.parametrize("directions", [1, 2, 3])
@pytest.mark.parametrize("kind", [Kind.SCALAR, Kind.COMPLEX])
@pytest.mark.parametrize("design", [block_filter, diagonal_filter])
def test_wavelet_route_equals_harmonic_route(design, kind, directions):
    gain = design(template(kind, 0, 10), uneven(kind, named_grid("gl", 10), 10).scaled(0.2))
    field = reference.random_field(10, kind, seed=5)
    transform = Transform(Wavelets(10, directions=directions), "mw" if directions == 2 else "gl")
    bands = (
        one_scale.convolve(band, scale, transform.grid(scale), gain.apply, threads=1)
        for scale, band in zip(transform.scales, transform.analyse(field, threads=1), strict=True)
    )
    found = transform.synthesise(bands, kind, threads=1)
    assert reference.relative_error(found.values, gain.apply(field.values)) < 1e-12


@cache
def quadrature(grid, bandlimit):
    return reference.harmonics_matrix(grid, bandlimit).conj().T * grid.areas


@pytest.mark.parametrize(("tilt", "gains"), [(0, [0.48, 0.48]), (np.pi / 4, [0.03, 0.48])])
def test_expected_snr_under_anisotropic_noise(tilt, gains):
    """The reference figures have two decimals: 8.62 dB, and what anisotropic filters add."""
    signal = Isotropic(alm.spectrum(read_earth("earth:32").field.values))
    noise = uneven(Kind.SCALAR, HealpixGrid(16), 32, tilt)
    noise = noise.scaled(signal.energy() / noise.energy())
    filters = [diagonal_filter(signal, noise, isotropic=True), diagonal_filter(signal, noise)]
    errors = np.array([gain.expected_error() for gain in (*filters, block_filter(signal, noise))])
    expected = np.zeros(3)
    for ell, s in enumerate(signal.power[0]):
        weights = quadrature(noise.grid, 32)[ell**2 : (ell + 1) ** 2]
        block = (weights * noise.variance) @ weights.conj().T
        own = np.diagonal(block).real
        z = np.stack([np.full_like(own, own.mean()), own, np.linalg.eigvalsh(block)])
        expected += np.sum(s * z / (s + z), axis=1)
    assert errors == pytest.approx(expected, rel=1e-9)
    found = 10 * np.log10(signal.energy() / errors)
    assert [found[0], *(found[1:] - found[0])] == pytest.approx([8.62, *gains], abs=0.01)


def errors_from_samples(role, anisotropic, count, seed=0, bandlimit=16):
    """The true errors of the isotropic and block filters from samples, and of the best filter."""
    known = Isotropic.white(1.0, Kind.SCALAR, bandlimit)
    truth = Isotropic(8 / (1.0 + np.arange(bandlimit))[None])
    if anisotropic:
        truth = uneven(Kind.SCALAR, named_grid("gl", bandlimit), bandlimit)
        truth = truth.scaled(known.energy() / truth.energy())
    rng = np.random.default_rng(seed)
    fields = (conversion.to_harmonics(truth.draw(rng), threads=1) for _ in range(count))
    estimate = Samples.of(fields, Kind.SCALAR)
    order = 1 if role == "signal" else -1
    return [
        true_error(block_filter(*(model, known)[::order]), *(truth, known)[::order])
        for model in (Isotropic(estimate.spectrum()), estimate, truth)
    ]


@pytest.mark.parametrize("count", [1, 2, 5, 20])
@pytest.mark.parametrize("anisotropic", [False, True])
@pytest.mark.parametrize("role", ["signal", "noise"])
def test_few_samples_do_no_worse_than_their_spectrum(role, anisotropic, count):
    """Where the truth is isotropic any estimated structure costs something: at most 0.01 dB."""
    runs = [errors_from_samples(role, anisotropic, count, seed) for seed in range(3)]
    isotropic, block, _ = np.mean(runs, axis=0)
    assert 10 * np.log10(block / isotropic) < 0.01


@pytest.mark.parametrize("role", ["signal", "noise"])
def test_many_samples_approach_the_true_block_filter(role):
    isotropic, block, best = errors_from_samples(role, True, 1000)
    assert 0 <= block - best < 0.1 * (isotropic - best)
