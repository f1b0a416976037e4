"""The Wiener estimate for a fitted spectrum, and how it responds to probes of the noise.

For a signal of spectrum C_ℓ under even noise N_ℓ, it scales each degree by W = C/(C + N), and
leaves the error W·N, which is also its divergence. A mask or uneven noise takes a solve.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.footprints import Footprints
from spherefilt.geometry.pixelwise import LARGE
from spherefilt.methods import filters, signal_spectrum
from spherefilt.methods.adaptive.stages.surroundings import LocalNoise
from spherefilt.methods.observation import Observation
from spherefilt.methods.wiener import masked, spectrum
from spherefilt.methods.wiener.system import Precision
from spherefilt.noise.model import Noise

_FIELDS = "estimate", "residual", "probes", "responses"  # of a `Component`
_PROBED_MODES = 2**17  # in all the probes together, which fix a divergence to about 1%
_PROBE_SEED = 0x5F3E_71C9_A2D4_0B68  # unlike any seed that made a user's simulated noise


@dataclass(frozen=True, eq=False)
class Component:
    """One real component of the estimate, without its unfiltered degrees, in units of `unit`."""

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

    def below(self, bandlimit: int) -> "Component":
        """The same without its degrees from `bandlimit` up."""
        size = min(bandlimit, self.bandlimit)
        cut = {name: alm.resized(getattr(self, name), size) for name in _FIELDS}
        return replace(self, signal=self.signal[:size], noise=self.noise[:size], **cut)  # type: ignore[arg-type]

    @cached_property
    def gain(self) -> Array:
        """W_ℓ = C_ℓ/(C_ℓ + N_ℓ)."""
        return ratio(self.signal, self.signal + self.noise)


class WienerEstimate(NamedTuple):
    """The Wiener estimate for a fitted spectrum."""

    values: Array
    error: float
    power: Array  # the fitted spectrum
    components: list[Component | None]  # None for one that has no noise
    divergence: Array  # of each component


def isotropic(obs: Observation) -> WienerEstimate:
    noise, count = obs.settled_noise, obs.kind.components
    if not noise.spectrum().any():
        return WienerEstimate(obs.alm.copy(), 0.0, obs.power, [None] * count, np.zeros(count))
    data = _with_even_noise(obs)
    signal = signal_spectrum.fitted_signal(obs, noise, data)
    wiener = filters.diagonal_filter(
        signal, noise.covariance, None, isotropic=not noise.has_quiet_orders
    )
    values = wiener.apply(data)
    rng = np.random.default_rng(_PROBE_SEED)
    probes = noise.probes(rng, _probe_count(obs, most=8), obs.threads)
    fields = values, data - values, probes, np.stack([wiener.apply(probe) for probe in probes])
    estimate = _estimate(obs, signal.power, noise.spectrum(), fields)
    return estimate._replace(error=wiener.expected_error())


def _with_even_noise(obs: Observation) -> Array:
    """The data's coefficients, as a rough estimate plus the quadrature of what that leaves.

    A fit to HEALPix inflates the noise of the finest degrees, and a quadrature does not.
    """
    if obs.trusted_degrees(2.4) == obs.bandlimit:
        return obs.alm
    power = signal_spectrum.fitted_signal(obs, obs.settled_noise).power
    estimate = alm.scaled(obs.alm, ratio(power, power + obs.settled_noise.spectrum()))
    return estimate + conversion.quadrature(obs.unexplained(estimate), obs.bandlimit, obs.threads)


def weighted(obs: Observation, detail: Array, *, even: bool) -> WienerEstimate:
    """For the data less their `detail`. Pixels count by their precision, or are `even`."""
    assert isinstance(obs.data, Map)
    grid, size, threads = obs.data.grid, obs.bandlimit, obs.threads
    data = replace(obs.data, values=obs.data.values - detail) if detail.any() else obs.data
    noise = obs.settled_noise
    white, coloured = noise.split(grid)
    on_top, colour = (coloured, 1.0) if even else _colours(noise, white, coloured)
    mean = white.pixel_energies()[:, None] / (4 * np.pi)
    weights = replace(white, variance=mean, qu=None) if even else white
    precision = Precision.of(weights, obs.mask, quick=obs.is_large)
    signal = spectrum.estimated(obs, data, precision, on_top, colour)
    free, dtype = signal_spectrum.unfiltered_degrees(obs), precision.diagonal.dtype
    whitened = replace(signal, power=signal.power / colour)
    wiener = masked.PixelFilter(obs, precision, on_top, whitened, free)
    areas = grid.brief_areas.astype(dtype)

    def on_seen_sky(pixels: Array) -> Array:
        return precision.gathered((pixels * obs.seen * areas).astype(dtype), size, threads)

    tolerance = 5e-3 if obs.is_large else 1e-3  # the looser one costs about 0.01 dB
    values = wiener.rough_estimate(data, obs.alm, tolerance, holes=True)
    rng, probes, responses = np.random.default_rng(_PROBE_SEED), [], []
    for _ in range(_probe_count(obs, most=3)):
        draw = white.draw(rng, dtype)
        if coloured.any():
            extra = obs.synthesised(Isotropic(coloured, obs.kind).draw(rng).values)
            variance = np.broadcast_to(noise.pixel_variance(grid), extra.values.shape)
            level = ratio(variance, np.average(variance, 1, grid.areas, keepdims=True))
            np.add(draw.values, extra.values * np.sqrt(level), out=draw.values)
        probes.append(on_seen_sky(draw.values))
        responses.append(wiener.rough_estimate(draw, probes[-1], tolerance))
    residual = on_seen_sky(data.values - obs.synthesised(values).values)
    levels = spectrum.noise_levels(precision)
    typical = np.exp(np.log(levels).mean(axis=1, keepdims=True))
    fields = values, residual, np.stack(probes), np.stack(responses)
    estimate = _estimate(
        obs, signal.power, (typical * colour + on_top) * obs.kind.support(size), fields
    )
    for i, row in enumerate(precision.by_coefficient):
        if (component := estimate.components[i]) and np.ptp(levels[i]) > 1e-3 * typical[i]:
            relative = np.where(row > 0, row * typical[i].astype(dtype), areas)
            sums = Footprints(relative, grid, size, threads=threads)
            loudness = np.mean(levels[i] ** 2) / np.mean(levels[i]) / typical[i].item()
            estimate.components[i] = replace(component, local=LocalNoise(sums, loudness))
    return estimate


def under_mask(obs: Observation, signal: Isotropic) -> masked.PixelFilter:
    """The Wiener filter for a map with holes, and the spectrum of its sky before any beam."""
    assert isinstance(obs.data, Map)
    white, coloured = obs.settled_noise.split(obs.data.grid)
    precision = Precision.of(white, obs.mask, quick=obs.is_large)
    on_top, colour = _colours(obs.settled_noise, white, coloured)
    signal, free = (
        replace(signal, power=signal.power / colour),
        signal_spectrum.unfiltered_degrees(obs),
    )
    return masked.PixelFilter(obs, precision, on_top, signal, free)


def _colours(noise: Noise, white: PixelVariances, coloured: Array) -> tuple[Array, Array | float]:
    """For a solve with the noise so `split`: the spectrum to add to the pixels' noise, and c_ℓ.

    Uneven noise with c_ℓ times the power N(x) of its white part calls for the gain C/(C + c·N(x)).
    That is the gain for a signal of spectrum C/c under the white part alone.
    """
    if coloured.any() and noise.variance_map:
        return np.zeros_like(coloured), 1 + ratio(coloured, white.spectrum())
    return coloured, 1.0


def _probe_count(obs: Observation, most: int) -> int:
    return min(most, max(1, _PROBED_MODES // obs.bandlimit**2))


def _estimate(
    obs: Observation, signal: Array, noise: Array, fields: tuple[Array, Array, Array, Array]
) -> WienerEstimate:
    """From the `fields` that a `Component` holds, for all components."""
    values, _, probes, responses = fields
    filtered = np.arange(obs.bandlimit) >= signal_spectrum.unfiltered_degrees(obs)
    dtype = np.complex64 if 8 * obs.bandlimit**2 > LARGE else np.complex128
    components: list[Component | None] = [None] * len(values)
    for i, unit in enumerate(np.sqrt(noise.mean(axis=1)).tolist()):
        if 0 < unit < math.inf:
            scaled = (alm.scaled(each[..., i, :], filtered / unit).astype(dtype) for each in fields)
            own_signal, own_noise = (power[i] * filtered / unit**2 for power in (signal, noise))
            components[i] = Component(unit, own_signal, own_noise, *scaled)  # type: ignore[arg-type]
    pairs = zip(probes.swapaxes(0, 1), responses.swapaxes(0, 1), strict=True)
    divergence = np.array([alm.dot(*pair) for pair in pairs]) / len(probes)
    return WienerEstimate(values, max(float(divergence.sum()), 0), signal, components, divergence)
