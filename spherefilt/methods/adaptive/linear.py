"""The linear estimate that `adaptive` starts from, and how it responds to noise."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances, share_outside
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.pixelwise import summed
from spherefilt.methods import filters, signal_spectrum
from spherefilt.methods.adaptive.local import LocalNoise
from spherefilt.methods.problem import Problem
from spherefilt.methods.wiener import masked, spectrum
from spherefilt.methods.wiener.system import Precision
from spherefilt.noise.model import Noise

_SMALLEST = 8  # the band limit below which there is too little data to adapt to
_SINGLE_PRECISION = 512  # above this band limit, the corrections are made in single precision
_EVEN = 0.5  # the scatter of the noise's log power up to which an isotropic filter does as well
_PROBE_SEED = 0x5F3E_71C9_A2D4_0B68  # unlike any seed that made a user's simulated noise


@dataclass(frozen=True, eq=False)
class LinearEstimate:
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

    def below(self, bandlimit: int) -> "LinearEstimate":
        """The same without its degrees from `bandlimit` up."""
        size = min(bandlimit, self.bandlimit)
        fields = self.estimate, self.residual, self.probes, self.responses
        estimate, residual, probes, responses = (alm.resized(each, size) for each in fields)
        signal, noise = self.signal[:size], self.noise[:size]
        local = self.local and replace(self.local, bandlimit=size)
        return LinearEstimate(
            self.unit, signal, noise, estimate, residual, probes, responses, local
        )

    @cached_property
    def gain(self) -> Array:
        """W_ℓ = C_ℓ/(C_ℓ + N_ℓ)."""
        return ratio(self.signal, self.signal + self.noise)


class WienerEstimate(NamedTuple):
    """The Wiener estimate for a fitted spectrum."""

    values: Array
    error: float
    power: Array  # the fitted spectrum, before the beam
    components: list[LinearEstimate | None]  # None for a component that cannot be improved
    followed: Array  # as in `Estimate`


def needs_weights(problem: Problem, noise: Noise) -> bool:
    """Whether the Wiener estimate must weigh each pixel, for a mask or for varying noise."""
    if not noise.spectrum().any(axis=1).all():
        return False
    if problem.mask is not None:
        return True
    if (variances := noise.variance_map) is None:
        return False
    sample = np.s_[..., :: 1 + 2 * (variances.grid.size // 2**19)]
    areas = variances.grid.areas[sample]
    levels = np.log(variances.values[sample] * areas)
    levels -= np.average(levels, axis=1, weights=areas)[:, None]
    return bool(np.average(levels**2, axis=1, weights=areas).max() > _EVEN**2)


def isotropic_wiener(problem: Problem, noise: Noise) -> WienerEstimate:
    if not noise.spectrum().any():
        values = alm.scaled(problem.alm, ratio(1.0, _beam(problem)))
        return WienerEstimate(
            values, 0.0, alm.spectrum(values), [None] * len(values), np.zeros(len(values))
        )
    data, beam = _with_even_noise(problem, noise), _beam(problem)
    signal = signal_spectrum.fitted_signal(problem, noise, data)
    wiener = filters.diagonal_filter(
        signal, noise.covariance, beam, isotropic=not noise.has_quiet_orders
    )
    values = wiener.apply(data)
    count = _probe_count(problem.bandlimit, most=8)
    probes = noise.probes(np.random.default_rng(_PROBE_SEED), count, problem.threads)
    responses = alm.scaled(np.stack([wiener.apply(probe) for probe in probes]), beam)
    beamed = alm.scaled(values, beam)
    fields = beamed, data - beamed, probes, responses
    components = _components(problem, signal.power * beam**2, noise.spectrum(), fields)
    followed = _followed(probes, responses)
    return WienerEstimate(values, wiener.expected_error(), signal.power, components, followed)


def _with_even_noise(problem: Problem, noise: Noise) -> Array:
    """The data's coefficients, as a rough estimate plus the quadrature of what that leaves.

    A fit to HEALPix inflates the noise of the finest degrees, and a quadrature does not.
    """
    if not isinstance(problem.data, Map) or problem.trusted_degrees(2.4) == problem.bandlimit:
        return problem.alm
    power = signal_spectrum.fitted_signal(problem, noise).power * _beam(problem) ** 2
    estimate = alm.scaled(problem.alm, ratio(power, power + noise.spectrum()))
    left, grid = problem.unexplained(estimate).values, problem.data.grid
    left *= 4 * np.pi / grid.size
    return estimate + conversion.adjoint(
        left, grid, problem.kind, problem.bandlimit, threads=problem.threads
    )


def weighted_wiener(
    problem: Problem, white: PixelVariances, coloured: Array, noise: Noise
) -> WienerEstimate:
    """For noise that has a part in the pixels, and perhaps a spectrum on top of it.

    Weighing pixels by their precision assumes a signal that is alike everywhere. Where the noise
    follows the sky, that smooths the brightest places most, and even weights may do better.
    """
    checked = problem.whole_band and noise.origin == "given"  # an estimate errs on the low side
    weighted, misfit = _weighted(problem, white, white, coloured, checked)
    if not misfit or white.variance.shape[1] == 1:
        return weighted
    mean = np.average(white.variance, axis=1, weights=white.grid.areas, keepdims=True)
    even, _ = _weighted(problem, white, replace(white, variance=mean, qu=None), coloured, checked)
    return min(weighted, even, key=lambda each: each.error)


def _weighted(
    problem: Problem, white: PixelVariances, weights: PixelVariances, coloured: Array, checked: bool
) -> tuple[WienerEstimate, bool]:
    """The filter for the noise `weights`, and whether it leaves more than noise in the residual."""
    data, size, threads, beam = problem.data, problem.bandlimit, problem.threads, _beam(problem)
    assert isinstance(data, Map)
    precision = Precision.of(weights, problem.mask, quick=problem.is_large)
    dtype = precision.diagonal.dtype
    signal = spectrum.estimated(problem, precision, coloured)
    free = signal_spectrum.unfiltered_degrees(problem)
    wiener = masked.PixelFilter(problem, precision, coloured, signal, free)
    values = wiener.rough_estimate(data, problem.alm, 1e-3)
    beamed = alm.scaled(values, beam)
    areas, seen = data.grid.brief_areas.astype(dtype), precision.diagonal > 0
    rng, probes, responses = np.random.default_rng(_PROBE_SEED), [], []
    for _ in range(_probe_count(size, most=3)):
        draw = white.draw(rng, dtype)
        if coloured.any():
            extra = conversion.like(Isotropic(coloured, data.kind).draw(rng), data, threads=threads)
            np.add(draw.values, extra.values, out=draw.values)
        probes.append(precision.gathered(draw.values * seen * areas, size, threads))
        responses.append(
            alm.scaled(
                wiener.rough_estimate(draw, probes[-1], 1e-3 if problem.is_large else 0.01), beam
            )
        )
    left = problem.unexplained(beamed).values.astype(dtype, copy=False)
    residual = precision.gathered(left * seen * areas, size, threads)
    levels = spectrum.noise_levels(precision)
    typical = np.exp(np.log(levels).mean(axis=1, keepdims=True))
    power = (typical + coloured) * problem.kind.support(size)
    fields = beamed, residual, np.stack(probes), np.stack(responses)
    components = _components(problem, signal.power * beam**2, power, fields)
    for i, (linear, weights) in enumerate(zip(components, precision.by_coefficient, strict=True)):
        if linear is not None:
            relative = weights * (typical[i] / areas).astype(dtype)
            local = LocalNoise(relative, levels[i] / typical[i], data.grid, size, threads)
            components[i] = replace(linear, local=local)
    # A Wiener filter W leaves the error W·N, whatever the mask, and a residual of N − W·N.
    # By Stein's lemma, whatever the residual has beyond that is error too.
    followed = _followed(*fields[2:])
    error = max(float(followed.sum()), 0)

    def sums(left: Array, variance: Array, areas: Array, seen: Array) -> list[float]:
        noise = variance * areas * seen
        return [dot(left * areas * seen, left) - noise.sum(), dot(noise, noise)]

    surplus, scatter = summed(sums, left, white.variance, areas, seen, threads=threads)
    on_top = float(np.sum(problem.seen_share * coloured @ alm.multiplicity(size)))
    if problem.narrowed and problem.remainder:  # finer signal is no misfit
        beyond = white.variance * share_outside(data.grid, size)
        on_top += max(
            summed(sums, problem.remainder.values, beyond, areas, seen, threads=threads)[0], 0
        )
    excess = float(surplus - on_top + error)
    chance = math.sqrt(2 * scatter + 2 * np.sum(coloured**2 @ alm.multiplicity(size)))
    misfit = checked and excess > 3 * chance
    if problem.beam is not None:
        error = spectrum.seen_error(problem, signal.power, precision, coloured)
    return WienerEstimate(
        values, error + excess * misfit, signal.power, components, followed
    ), misfit


def _followed(probes: Array, responses: Array) -> Array:
    pairs = zip(probes.swapaxes(0, 1), responses.swapaxes(0, 1), strict=True)
    return np.array([alm.dot(*pair) for pair in pairs]) / len(probes)


def _beam(problem: Problem) -> Array:
    shape = (problem.kind.components, problem.bandlimit)
    return np.ones(shape) if problem.beam is None else problem.beam


def _probe_count(bandlimit: int, most: int) -> int:
    """A small map needs several probes to measure a divergence well."""
    return min(most, max(1, 2**17 // bandlimit**2))


def _components(
    problem: Problem, signal: Array, noise: Array, fields: tuple[Array, Array, Array, Array]
) -> list[LinearEstimate | None]:
    size = problem.bandlimit
    filtered = np.arange(size) >= signal_spectrum.unfiltered_degrees(problem)
    dtype = np.complex64 if size > _SINGLE_PRECISION else np.complex128
    components: list[LinearEstimate | None] = []
    for i, unit in enumerate(np.sqrt(noise.mean(axis=1)).tolist()):
        if unit == 0 or size < _SMALLEST or not math.isfinite(unit):
            components.append(None)
            continue
        estimate, residual, probes, responses = (
            alm.scaled(field[..., i, :], filtered / unit).astype(dtype, copy=False)
            for field in fields
        )
        powers = (power[i] * filtered / unit**2 for power in (signal, noise))
        components.append(
            LinearEstimate(unit, next(powers), next(powers), estimate, residual, probes, responses)
        )
    return components
