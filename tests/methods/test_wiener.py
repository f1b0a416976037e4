"""The exact Wiener filter, against dense algebra and simulations."""

from dataclasses import replace

import numpy as np
import pytest
from reference import harmonics_matrix, random_field, relative_error, spin_harmonics_matrix

import spherefilt
from spherefilt.covariance import matrices
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import EvenGrid, HealpixGrid, named_grid
from spherefilt.methods.observation import Observation
from spherefilt.methods.table import METHODS
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.independent import PixelNoise

L = 8
DEGREES = np.repeat(np.arange(L), 2 * np.arange(L) + 1)
GRIDS = [
    HealpixGrid(4),
    *(named_grid(name, L) for name in ("gl", "mw", "cc")),
    EvenGrid(10, 18, 0.1, 0.31),
]


def solved(obs, **options):
    estimate = METHODS["wiener"].run(obs, tolerance=1e-7, **options)
    return conversion.to_map(estimate.field, obs.data.grid, threads=1).values


def observation(grid, kind=Kind.SCALAR, seed=0):
    rng = np.random.default_rng(seed)
    theta, phi = grid.angles()
    mask = ((np.abs(np.cos(theta) - 0.3 * np.sin(phi)) > 0.25) * rng.choice([0.5, 1], grid.size))[
        None
    ]
    variance = 10 ** rng.uniform(-2, 0, (kind.components, grid.size))
    data = Map(rng.standard_normal(variance.shape) * (mask > 0), grid, kind)
    beam = np.exp(-0.01 * np.arange(L) ** 2) * np.ones((kind.components, 1))
    return Observation(
        data, L, 1, mask, PixelNoise(PixelVariances(variance, grid, L, kind)), None, beam
    )


def kriging(signal_to_data, data_covariance, obs, noise):
    """Cov(s, d)·Cov(d, d)⁻¹·d on the seen pixels, which shares nothing with the solver."""
    weights = np.broadcast_to(obs.mask, obs.data.values.shape).ravel()
    seen = weights > 0
    total = data_covariance[np.ix_(seen, seen)] + noise[np.ix_(seen, seen)] / weights[seen]
    found = signal_to_data[:, seen] @ np.linalg.solve(total, obs.data.values.ravel()[seen])
    return found.real.reshape(obs.data.values.shape)


def scalar_reference(obs, covariance, extra=0.0):
    y = harmonics_matrix(obs.data.grid, L)
    seen = y * obs.beam[0, DEGREES]
    noise = (
        np.diag(obs.noise.covariance.variance[0]) if isinstance(obs.noise, PixelNoise) else extra
    )
    return kriging(y @ covariance @ seen.conj().T, seen @ covariance @ seen.conj().T, obs, noise)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_temperature_matches_a_dense_solve(grid):
    power = np.append([0, 0], 30 / np.arange(2, L) ** 2)
    obs = replace(observation(grid), signal=Isotropic(power[None]))
    assert relative_error(solved(obs), scalar_reference(obs, np.diag(power[DEGREES]))) < 1e-6


def test_a_free_monopole_and_dipole_are_the_limit_of_a_wide_prior():
    power = np.append([0, 0], 30 / np.arange(2, L) ** 2)
    obs = replace(observation(GRIDS[0]), signal=Isotropic(power[None]), keep_below=2)
    wide = np.diag(np.where(DEGREES < 2, 1e7, power[DEGREES]))
    assert relative_error(solved(obs), scalar_reference(obs, wide)) < 1e-5


@pytest.mark.parametrize("kind", [Kind.IQU, Kind.QU])
def test_polarisation_matches_a_dense_solve_with_te_and_qu(kind):
    grid, ell = GRIDS[0], np.arange(L)
    tt, ee, bb = 9 / (1.0 + ell) ** 2, (ell > 1) / (1.0 + ell), 0.05 * (ell > 1)
    te = 0.7 * np.sqrt(tt * ee) * np.cos(ell)
    obs = observation(grid, kind)
    variance = obs.noise.covariance.variance
    qu = np.random.default_rng(1).uniform(-0.8, 0.8, grid.size) * np.sqrt(
        variance[-1] * variance[-2]
    )
    count = kind.components
    signal = Isotropic(np.stack([tt, ee, bb])[-count:], kind, te if count == 3 else None)
    correlated = PixelNoise(replace(obs.noise.covariance, qu=qu))
    obs = replace(obs, noise=correlated, signal=signal)

    # Q ± iU = −Σ (E ± iB)·±2Y
    plus, minus = (spin_harmonics_matrix(grid, L, spin) for spin in (2, -2))
    even, odd, zero = -(plus + minus) / 2, -(plus - minus) / 2, 0 * plus
    y = np.block(
        [[harmonics_matrix(grid, L), zero, zero], [zero, even, 1j * odd], [zero, -1j * odd, even]]
    )
    y = y[-count * grid.size :]
    t, e, b, x = (np.diag(each[DEGREES]) for each in (tt, ee, bb, te))
    covariance = np.block([[t, x, 0 * t], [x, e, 0 * t], [0 * t, 0 * t, b]])
    seen = y * np.tile(obs.beam[0, DEGREES], 3)
    off = np.append(np.zeros((count - 2) * grid.size), qu)
    noise = np.diag(variance.ravel()) + np.diag(off, grid.size) + np.diag(off, -grid.size)
    expected = kriging(
        y @ covariance @ seen.conj().T, seen @ covariance @ seen.conj().T, obs, noise
    )
    assert relative_error(solved(obs), expected) < 1e-6


def test_coloured_noise_under_a_mask():
    grid, power, colour = GRIDS[0], 9 / (1.0 + np.arange(L)) ** 2, 0.01 + 0.5 / (1.0 + np.arange(L))
    obs = replace(
        observation(grid),
        noise=CorrelatedNoise(Isotropic(colour[None])),
        signal=Isotropic(power[None]),
    )
    obs = replace(obs, mask=np.ceil(obs.mask))
    y = harmonics_matrix(grid, L)
    noise = (y * (colour - colour.min())[DEGREES]) @ y.conj().T + np.diag(colour.min() / grid.areas)
    expected = scalar_reference(obs, np.diag(power[DEGREES]), noise)
    assert relative_error(solved(obs), expected) < 1e-6


def coupled_covariance(seed):
    samples = np.stack([random_field(L, seed=seed + i, slope=1).values for i in range(100)])
    vectors = matrices.flattened(samples, Kind.SCALAR)
    return vectors.T @ vectors.conj() / 100


def test_dense_covariances_keep_their_couplings_between_degrees():
    signal, noise = coupled_covariance(0), 0.3 * coupled_covariance(500)
    obs = replace(observation(GRIDS[1]), signal=matrices.Dense(signal))
    assert relative_error(solved(obs), scalar_reference(obs, signal)) < 1e-8
    data = random_field(L).values
    result = spherefilt.denoise(
        data[0], method="wiener", signal_covariance=signal, noise_covariance=noise
    )
    expected = signal @ np.linalg.solve(signal + noise, matrices.flattened(data, Kind.SCALAR))
    assert relative_error(matrices.flattened(result.values[None], Kind.SCALAR), expected) < 1e-6


def test_the_harmonic_route_uses_te_as_the_pixel_route_does():
    grid, ell = named_grid("gl", L), np.arange(L)
    power = np.stack([9 / (1.0 + ell) ** 2, (ell > 1) / (1.0 + ell), 0.05 * (ell > 1)])
    signal = Isotropic(power, Kind.IQU, 0.8 * np.sqrt(power[0] * power[1]))
    data = conversion.to_map(random_field(L, Kind.IQU), grid, threads=1)
    harmonic = Observation(
        data, L, 1, None, CorrelatedNoise(Isotropic.white(0.3, Kind.IQU, L)), signal
    )
    in_pixels = replace(
        harmonic,
        noise=PixelNoise(PixelVariances(np.tile(0.3 / grid.areas, (3, 1)), grid, L, Kind.IQU)),
    )
    assert relative_error(solved(harmonic), solved(in_pixels)) < 1e-6


class Sky:
    """Gaussian skies on nside 16, with a cut and uneven noise."""

    grid, size = HealpixGrid(16), 32
    power = 100 / (1.0 + np.arange(size)) ** 2.5
    theta, phi = grid.angles()
    mask = (np.abs(np.cos(theta)) > 0.2).astype(float)
    variance = 10 ** (np.sin(theta) * np.cos(phi))

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        truth = conversion.to_map(Isotropic(cls.power[None]).draw(rng), cls.grid, threads=1).values[
            0
        ]
        return truth, truth + np.sqrt(cls.variance) * rng.standard_normal(cls.grid.size)


MASKED = {"mask": Sky.mask, "noise_variance": Sky.variance, "bandlimit": Sky.size, "inpaint": True}


def test_the_default_tolerance_is_met_under_the_mask_too():
    options = {**MASKED, "signal_spectrum": 100 * Sky.power}
    _, data = Sky.draw(0)
    default, exact = (spherefilt.denoise(data, **options, tolerance=t) for t in (None, 1e-10))
    assert default.report["method"] == "wiener"
    assert relative_error(default.values, exact.values) < 1e-4


def test_an_estimated_spectrum_does_nearly_as_well_as_the_true_one():
    errors = np.zeros(2)
    for seed in range(4):
        truth, data = Sky.draw(seed)
        for i, spectrum in enumerate((Sky.power, None)):
            result = spherefilt.denoise(data, method="wiener", signal_spectrum=spectrum, **MASKED)
            errors[i] += np.sum(Sky.mask * (result.values - truth) ** 2)
    assert 10 * np.log10(errors[1] / errors[0]) < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"method": "wiener", **MASKED},
        {"method": "optimal", **MASKED},
        {"method": "optimal-block", "noise_variance": Sky.variance, "bandlimit": Sky.size},
    ],
    ids=lambda options: options["method"],
)
def test_the_intervals_hold_the_truth_68_percent_of_the_time(options):
    options = {**options, "signal_spectrum": Sky.power}
    spread = spherefilt.denoise(Sky.draw(0)[1], uncertainty=True, **options).uncertainty.values
    inside = [
        np.abs(spherefilt.denoise(data, **options).values - truth) < spread
        for truth, data in map(Sky.draw, range(12))
    ]
    assert 0.66 < np.mean(inside) < 0.70


def test_an_even_error_is_exact(run):
    np.save("map.npy", Sky.draw(0)[1])
    np.save("cl.npy", Sky.power)
    models = "--signal-spectrum cl.npy --noise-power 0.01"
    run(f"denoise map.npy -L 32 {models} --uncertainty u.npy -o o.npy")
    variance = alm.multiplicity(32) @ (Sky.power * 0.01 / (Sky.power + 0.01)) / (4 * np.pi)
    assert np.load("u.npy") == pytest.approx(np.full(Sky.grid.size, np.sqrt(variance)))


def test_failing_to_converge_is_a_failure(run, tmp_path):
    for name, values in {"map": Sky.draw(0)[1], "mask": Sky.mask, "cl": Sky.power}.items():
        np.save(name, values)
    line = "denoise map.npy -L 32 --mask mask.npy --signal-spectrum cl.npy --noise-rms 1 -o o.npy"
    assert "did not converge" in run(f"{line} --max-iterations 2", 1).stderr
    assert not (tmp_path / "o.npy").exists()


def test_a_complex_map_is_two_real_ones():
    parts = [Sky.draw(seed)[1] for seed in (1, 2)]
    apart = [spherefilt.denoise(p, signal_spectrum=Sky.power, **MASKED).values for p in parts]
    options = {**MASKED, "noise_variance": 2 * Sky.variance, "signal_spectrum": 2 * Sky.power}
    together = spherefilt.denoise(parts[0] + 1j * parts[1], **options)
    assert relative_error(together.values, apart[0] + 1j * apart[1]) < 2e-4
