"""The linear estimate that `adaptive` starts from, and how it responds to noise."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixels import PixelNoise
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.methods import filters
from spherefilt.methods.problem import Noise, Problem
from spherefilt.methods.signal_spectrum import fitted_signal
from spherefilt.sphere import conversion
from spherefilt.sphere.arrays import Array, ratio

_SMALLEST = 8  # the band limit below which there is too little data to adapt to
_SINGLE_PRECISION = 512  # above this band limit, the corrections are made in single precision
_FAINTEST = 1e-4  # the least signal power assumed, as a share of the noise's
_PROBE_SEED = 0x5F3E_71C9_A2D4_0B68  # unlike any seed that made a user's simulated noise


@dataclass(frozen=True, eq=False)
class Start:
    """One real component without its mean, in units of `unit`, the noise's rms per coefficient."""

    unit: float
    signal: Array  # C_ℓ
    noise: Array  # N_ℓ
    estimate: Array  # the linear estimate
    residual: Array  # the data minus the estimate
    probes: Array  # draws of the noise, (count, ·)
    responses: Array  # what each probe adds to the estimate

    @property
    def bandlimit(self) -> int:
        return len(self.signal)

    @cached_property
    def gain(self) -> Array:
        """W_ℓ = C_ℓ/(C_ℓ + N_ℓ)."""
        return ratio(self.signal, self.signal + self.noise)


def linear_estimate(problem: Problem, noise: Noise) -> tuple[Array, float, list[Start | None]]:
    """The Wiener estimate for a fitted spectrum, its expected error, and each component's start."""
    model = noise.model
    signal = fitted_signal(problem, model)
    signal = Isotropic(np.maximum(signal.power, _FAINTEST * model.spectrum()), problem.kind)
    wiener = filters.diagonal_filter(signal, model, isotropic=isinstance(model, PixelNoise))
    values = wiener.apply(problem.alm)
    if problem.bandlimit < _SMALLEST:
        return values, wiener.expected_error(), [None] * len(values)
    probes = _probes(problem, model)
    responses = np.stack([wiener.apply(probe) for probe in probes])
    starts = [
        _start(
            signal.power[i],
            model.spectrum()[i],
            (values[i], problem.alm[i] - values[i], probes[:, i], responses[:, i]),
        )
        for i in range(len(values))
    ]
    return values, wiener.expected_error(), starts


def _probes(problem: Problem, noise: Covariance) -> Array:
    """Draws (count, components, ·). A small map needs several to measure a divergence well."""
    rng = np.random.default_rng(_PROBE_SEED)
    count = min(8, max(1, 2**17 // problem.bandlimit**2))
    if filters.is_isotropic(noise):
        noise = Isotropic(noise.spectrum(), noise.kind)
    elif not isinstance(noise, PixelNoise):
        noise = Diagonal(noise.diagonal(), noise.kind)
    draws = (noise.draw(rng) for _ in range(count))
    return np.stack(
        [
            conversion.to_harmonics(d, problem.bandlimit, threads=problem.threads).values
            for d in draws
        ]
    )


def _start(signal: Array, noise: Array, fields: tuple[Array, ...]) -> Start | None:
    unit = math.sqrt(noise.mean())
    if unit == 0:
        return None
    varying = np.arange(len(signal)) > 0
    dtype = np.complex64 if len(signal) > _SINGLE_PRECISION else np.complex128
    scaled = [(field / unit).astype(dtype) for field in fields]
    for field in scaled:
        field[..., 0] = 0
    return Start(unit, signal * varying / unit**2, noise * varying / unit**2, *scaled)
