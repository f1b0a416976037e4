"""The error of a nonlinear estimate, as a sum of independent bands.

    error = Σ_b √pattern_b(x)·g_b(x),

where g_b is a Gaussian field in band b with the energy that the map shows there. The amplitudes
of compact sources have an error of their own.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from spherefilt.covariance.pixelwise import shares_outside
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive.beam.blur import Blur
from spherefilt.methods.adaptive.stages.sources import Amplitudes
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.posterior import places, scales
from spherefilt.methods.posterior.holes import Holes
from spherefilt.noise.independent import PixelNoise
from spherefilt.runtime import progress

_MODEL = 0.1  # of a band's error: how far the formulas of `scales` are off, on the survey's skies
_IN_SOURCES = 0.5  # of the error: the most that the bands give up to the sources' amplitudes
_SHRINKING = 0.3  # of the share of a band that is lost: how far its gain is off, on those skies
_WIDEST = 1.0  # of a band's error: the most that it is taken to be in doubt

Whites = Callable[[int], Array]  # standard normal values for a band, shaped as `white` gives them


class AdaptedError:
    def __init__(self, estimate: Estimate, obs: Observation, *, holes: bool) -> None:
        """`obs` has a beam only if the estimate has had it removed."""
        assert estimate.noise is not None
        noise, threads = estimate.noise, obs.threads
        shown = sharp = estimate.like(obs.data, threads=threads)
        if obs.beam is not None:
            shown = (blur := Blur(obs)).filtered(sharp, blur.beam)
        if noise.exposure is not None:  # the expected count is its own variance
            assert isinstance(shown, Map)
            variance = np.maximum(shown.values, 1e-3 * shown.values.mean(), dtype=float)
            noise = PixelNoise.of(variance, shown.grid, obs.bandlimit)
        self._obs = obs = obs.updated(noise=noise)
        signal = estimate.spectrum
        if signal is None:
            signal = signal_spectrum.fitted_signal(obs, noise).power
        self._signal = scales.continued(signal, size := scales.bandlimit_of(obs))
        self.scales = scales.measured(obs, estimate, shown, self._signal)
        self._sharp = self.scales.shown
        if obs.beam is not None:
            self._sharp = scales.coefficients(sharp, size, threads)
        self._holes = Holes(obs, signal) if holes and obs.mask is not None else None
        self._trust = min(estimate.network_weight or 0, 1)
        self._sources, self._energies = None, self.scales.error
        if obs.beam is None and estimate.stages and "sources" in estimate.stages.ran:
            assert isinstance(shown, Map)
            grid = shown.grid
            rms = np.broadcast_to(np.sqrt(noise.pixel_variance(grid)[0]), grid.size)
            self._sources = Amplitudes(shown.values[0], rms, obs.seen[0], grid)
            share = (
                self._sources.variance @ grid.areas / obs.seen_share[0] / self._energies[0].sum()
            )
            self._energies = self._energies.copy()
            self._energies[0] *= 1 - min(share.item(), _IN_SOURCES)

    @cached_property
    def doubt(self) -> Array:
        """The share by which each band's error may be off, as the sky's spectrum is estimated.

        For m modes under a gain W, chance leaves the sky's power in doubt by √(2/m)·(1 + W)/W times
        the error, and a doubt δ in the noise's level by δ/W times.
        """
        gain, level = self.scales.passed.clip(1e-6), min(self._obs.settled_noise.doubt, 1)
        chance = ratio(2 * (1 + gain) ** 2, self.scales.modes)
        return np.sqrt(_MODEL**2 + (chance + level**2) / gain**2)

    def white(self, rng: np.random.Generator, band: int) -> Array:
        data, windows = self._obs.data, self.scales.windows
        if band == len(windows):
            return rng.standard_normal(data.values.shape, np.float32)
        size = len(np.trim_zeros(windows[band], "b"))
        return alm.white(rng, len(data.values), size).astype(np.complex64)

    def draw(self, rng: np.random.Generator, whites: Whites | None, *, doubted: bool) -> Array:
        """One error, held as the data are. A stack gives `whites`, which its layers share."""
        obs, whites = self._obs, whites or (lambda band: self.white(rng, band))
        spread = np.log1p(np.minimum(self.doubt, _WIDEST) ** 2) * doubted
        factors = np.exp(np.sqrt(spread) * rng.standard_normal(spread.shape) - spread / 2)
        energies = self._energies * factors
        total = np.zeros(obs.data.values.shape, obs.data.values.dtype)
        for band, gain in enumerate(self._gains(energies)):
            field = Harmonics((whites(band) * gain).astype(np.complex64), obs.kind)
            total += (
                self._amplitudes[band]
                * conversion.like(field, obs.data, threads=obs.threads).values
            )
        if self._sources:
            total[0] += self._sources.error(rng)
        if doubted and self._trust:
            total += self._contrast(rng)
        if self._holes:
            np.copyto(total, self._holes.error(rng), where=~obs.seen)
        if energies[:, -1].any():
            fine = self._beyond(whites(len(self.scales.windows)))
            total += self._amplitudes[-1] * fine * np.sqrt(energies[:, -1:] / (4 * np.pi))
        if obs.whole_band:
            return total
        within = conversion.to_harmonics(
            replace(obs.data, values=total), obs.bandlimit, threads=obs.threads
        )
        return conversion.like(within, obs.data, threads=obs.threads).values

    def variance(self, rng: np.random.Generator, count: int) -> Array:
        """That of the draws, in each pixel or coefficient. The holes get `count` simulations."""
        obs, energies = self._obs, self._energies
        if not isinstance(obs.data, Map):
            total = np.zeros(obs.data.values.shape)
            for gain in self._gains(energies):
                alm.add_to(total, gain**2)
            return total
        means = energies / (4 * np.pi)
        if obs.kind.has_spin:
            means[-2:] = means[-2:].mean(axis=0)
        total = np.zeros(obs.data.values.shape, obs.data.values.dtype)
        for band, pattern in enumerate(places.patterns(obs, self.scales, self._sharp)):
            total += pattern * means[:, band, None]
        if self._sources:
            total[0] += self._sources.variance
        if self._holes:
            errors = (self._holes.error(rng) for _ in progress.steps("Simulating the holes", count))
            np.copyto(total, sum(each**2 for each in errors) / count, where=~obs.seen)
        return total + pattern * self._outside * means[:, -1:]

    @cached_property
    def rough_variance(self) -> Array:
        """The same with few simulations, and one mean for all the holes."""
        variance = self.variance(np.random.default_rng(0), 2)
        if self._holes:
            variance = np.where(self._obs.seen, variance, variance[~self._obs.seen].mean())
        return variance

    @cached_property
    def _amplitudes(self) -> list[Array]:
        if not self._obs.is_map:
            return [np.ones(1)] * len(self.scales.windows)
        return list(map(np.sqrt, places.patterns(self._obs, self.scales, self._sharp)))

    @cached_property
    def _outside(self) -> Array:
        """Where the modes beyond the band limit lie, with a mean of 1."""
        assert isinstance(self._obs.data, Map)
        grid = self._obs.data.grid
        shares = shares_outside(grid, self._signal.shape[1])
        return ratio(shares, np.mean(shares * grid.brief_areas) * grid.size / (4 * np.pi))

    def _gains(self, energies: Array) -> Iterator[Array]:
        """For each window, the rms of each of its coefficients."""
        obs, (windows, shape, *_) = self._obs, self.scales
        quiet = obs.settled_noise.has_quiet_orders
        variance = scales.by_coefficient(obs, self._signal) if quiet else alm.spread(shape)
        for window, energy in zip(windows, energies.T, strict=False):
            factor = ratio(energy, shape * window**2 @ alm.multiplicity(len(window)))
            yield np.sqrt(alm.scaled(variance, factor[:, None] * np.trim_zeros(window, "b") ** 2))

    def _contrast(self, rng: np.random.Generator) -> Array:
        """A random gain on each band of the estimate, which a learnt prior may have misjudged."""
        obs, squares, lost = self._obs, self.scales.windows**2, self.scales.error[:, :-1]
        kept = alm.spectrum(self._sharp) * alm.multiplicity(squares.shape[1]) @ squares.T
        gains = _SHRINKING * self._trust * ratio(lost, kept + lost) * rng.normal(size=lost.shape)
        change = alm.scaled(self._sharp, gains @ squares).astype(np.complex64)
        return conversion.like(Harmonics(change, obs.kind), obs.data, threads=obs.threads).values

    def _beyond(self, white: Array) -> Array:
        """White pixels without their degrees, with a mean square of 1."""
        obs, size = self._obs, self._signal.shape[1]
        field: Field = replace(obs.data, values=white)
        left = white - obs.synthesised(conversion.quadrature(field, size, obs.threads)).values
        return left * np.sqrt(
            4 * np.pi * len(left) / conversion.energy(replace(field, values=left))
        )
