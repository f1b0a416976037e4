"""The linear estimate that `adaptive` starts from, and how it responds to noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixels import PixelNoise
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.methods import filters, signal_spectrum
from spherefilt.methods.adaptive.local import LocalNoise
from spherefilt.methods.problem import Problem
from spherefilt.methods.wiener import pixels, spectrum
from spherefilt.sphere import alm, conversion
from spherefilt.sphere.arrays import Array, ratio
from spherefilt.sphere.fields import Field, Harmonics, Map

_SMALLEST = 8  # the band limit below which there is too little data to adapt to
_SINGLE_PRECISION = 512  # above this band limit, the corrections are made in single precision
_EVEN = 0.5  # the scatter of the noise's log power up to which an isotropic start does as well
_PROBE_SEED = 0x5F3E_71C9_A2D4_0B68  # unlike any seed that made a user's simulated noise


@dataclass(frozen=True, eq=False)
class Start:
    """One real component after the beam, without its unfiltered degrees, in units of `unit`."""

    unit: float  # the noise's typical rms per coefficient
    signal: Array  # C_ℓ
    noise: Array  # N_ℓ
    estimate: Array  # the linear estimate
    residual: Array  # the data minus the estimate, on the seen sky
    probes: Array  # draws of the noise on the seen sky, (count, ·)
    responses: Array  # what each probe adds to the estimate
    local: LocalNoise | None = None

    @property
    def bandlimit(self) -> int:
        return len(self.signal)

    @cached_property
    def gain(self) -> Array:
        """W_ℓ = C_ℓ/(C_ℓ + N_ℓ)."""
        return ratio(self.signal, self.signal + self.noise)


class Linear(NamedTuple):
    """The Wiener estimate for a fitted spectrum."""

    values: Array
    error: float
    starts: list[Start | None]  # None for a component that cannot be improved
    remainder: Map | None  # what the coefficients cannot hold of the data


def linear_estimate(problem: Problem, noise: Covariance) -> Linear:
    if not noise.spectrum().any():
        values = alm.scaled(problem.alm, ratio(1.0, _beam(problem)))
        return Linear(values, 0.0, [None] * len(values), problem.remainder)
    if isinstance(problem.data, Map) and (problem.mask is not None or _is_uneven(noise)):
        return _uneven(problem, problem.data, noise)
    signal, beam = signal_spectrum.fitted_signal(problem, noise), _beam(problem)
    wiener = filters.diagonal_filter(signal, noise, beam, isotropic=isinstance(noise, PixelNoise))
    values = wiener.apply(problem.alm)
    draws = (
        conversion.to_harmonics(draw, problem.bandlimit, threads=problem.threads).values
        for draw in _draws(problem, noise, most=8)
    )
    probes = np.stack(list(draws))
    responses = alm.scaled(np.stack([wiener.apply(probe) for probe in probes]), beam)
    beamed = alm.scaled(values, beam)
    fields = beamed, problem.alm - beamed, probes, responses
    starts = _starts(problem, signal.power * beam**2, noise.spectrum(), fields)
    return Linear(values, wiener.expected_error(), starts, problem.remainder)


def _uneven(problem: Problem, data: Map, noise: Covariance) -> Linear:
    size, threads, beam = problem.bandlimit, problem.threads, _beam(problem)
    precision, coloured = pixels.split_noise(problem, noise)
    signal = spectrum.estimated(problem, precision, coloured)
    wiener = pixels.PixelFilter(problem, precision, coloured, signal, signal_spectrum.free(problem))
    values = wiener.rough_estimate(data, tolerance=1e-3)
    beamed = alm.scaled(values, beam)
    seen_area = data.grid.areas * (precision.diagonal > 0)
    draws = [
        conversion.like(d, data, threads=threads) if isinstance(d, Harmonics) else d
        for d in _draws(problem, noise, most=3)
    ]
    probes = np.stack(
        [precision.gathered(draw.values * seen_area, size, threads) for draw in draws]
    )
    responses = alm.scaled(
        np.stack([wiener.rough_estimate(replace(data, values=d.values)) for d in draws]), beam
    )
    left = problem.unexplained(beamed)
    residual = precision.gathered(left.values * seen_area, size, threads)
    levels = spectrum.noise_levels(precision)
    typical = np.exp(np.log(levels).mean(axis=1, keepdims=True))
    power = (typical + coloured) * problem.kind.support(size)
    starts = _starts(problem, signal.power * beam**2, power, (beamed, residual, probes, responses))
    for i, (start, weights) in enumerate(zip(starts, precision.by_coefficient, strict=True)):
        if start is not None:
            relative = weights / data.grid.areas * typical[i]
            local = LocalNoise(relative, levels[i] / typical[i], data.grid, size, threads)
            starts[i] = replace(start, local=local)
    error = spectrum.seen_error(problem, signal.power, precision, coloured)
    # What the estimate leaves is zero in the holes, so it needs no filling.
    outside = replace(problem, data=left, mask=None).remainder if problem.whole_band else None
    return Linear(values, error, starts, outside)


def _is_uneven(noise: Covariance) -> bool:
    if not isinstance(noise, PixelNoise) or noise.variance.shape[1] == 1:
        return False
    areas = noise.grid.areas
    levels = np.log(np.maximum(noise.variance, 1e-300) * areas)
    levels -= np.average(levels, axis=1, weights=areas)[:, None]
    return bool(np.average(levels**2, axis=1, weights=areas).max() > _EVEN**2)


def _beam(problem: Problem) -> Array:
    shape = (problem.kind.components, problem.bandlimit)
    return np.ones(shape) if problem.beam is None else problem.beam


def _draws(problem: Problem, noise: Covariance, most: int) -> Iterator[Field]:
    """Draws of the noise. A small map needs several to measure a divergence well."""
    rng = np.random.default_rng(_PROBE_SEED)
    if problem.mask is None and filters.is_isotropic(noise):
        noise = Isotropic(noise.spectrum(), noise.kind)
    elif not isinstance(noise, PixelNoise):
        noise = Diagonal(noise.diagonal(), noise.kind)
    for _ in range(min(most, max(1, 2**17 // problem.bandlimit**2))):
        yield noise.draw(rng)


def _starts(
    problem: Problem, signal: Array, noise: Array, fields: tuple[Array, Array, Array, Array]
) -> list[Start | None]:
    size = problem.bandlimit
    filtered = np.arange(size) >= signal_spectrum.free(problem)
    dtype = np.complex64 if size > _SINGLE_PRECISION else np.complex128
    starts: list[Start | None] = []
    for i, unit in enumerate(np.sqrt(noise.mean(axis=1)).tolist()):
        if unit == 0 or size < _SMALLEST or not math.isfinite(unit):
            starts.append(None)
            continue
        estimate, residual, probes, responses = (
            alm.scaled(field[..., i, :], filtered / unit).astype(dtype, copy=False)
            for field in fields
        )
        powers = (power[i] * filtered / unit**2 for power in (signal, noise))
        starts.append(
            Start(unit, next(powers), next(powers), estimate, residual, probes, responses)
        )
    return starts
