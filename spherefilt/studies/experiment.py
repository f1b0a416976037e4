"""One clean signal: noisy draws of it, the methods run on them, and their scores."""

import time
from dataclasses import dataclass, replace

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.samples import Template
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io.dataset import Dataset
from spherefilt.methods.observation import Observation
from spherefilt.methods.table import METHODS
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.model import Noise
from spherefilt.options.schema import Options
from spherefilt.pipeline import models
from spherefilt.pipeline.conditions import Conditions
from spherefilt.pipeline.inputs import Target, bandlimit_for, harmonics_for
from spherefilt.pipeline.reporting import decibels
from spherefilt.runtime.errors import InputError
from spherefilt.studies import simulation
from spherefilt.studies.variants import Variant


@dataclass(frozen=True, eq=False)
class Draw:
    """A noisy observation, with its noise model and its coefficients below the band limit."""

    data: Field
    noise: Noise
    in_band: Harmonics


class Experiment:
    """The signal is cut to the band limit, and everything is scored below it, on the seen sky."""

    def __init__(self, data: Dataset, options: Options, threads: int) -> None:
        self.name, self.options, self.threads = data.source, options, threads
        self.target = target = Target.of(data, bandlimit_for(data, options))
        self._conditions = seen = Conditions.of(options, target, threads)
        if seen.grid and seen.grid.bandlimit < target.bandlimit:
            raise InputError(
                f"The {seen.grid} grid of the mask or the noise holds L = {seen.grid.bandlimit}, "
                f"short of {data.source}'s {target.bandlimit}; pass -L {seen.grid.bandlimit}."
            )
        self._unbeamed = self.beamed = harmonics_for(data, target, options, threads)
        if seen.beam is not None:
            self.beamed = Harmonics(alm.scaled(self.beamed.values, seen.beam), target.kind)
        self._signal = models.signal_model(options, target, threads)
        self._noise = self._observe()
        self.truth = self.beamed if options.keep_beam else self._unbeamed
        self._scaled: dict[float | None, Noise] = {None: self._noise}
        self._energy = conversion.energy(self.seen(self.truth))

    def draw(self, snr: float | None, realisation: int) -> Draw:
        noise, grid = self._noise_at(snr), self._conditions.grid
        rng = simulation.generator(self.options.seed, self.name, snr, realisation)
        added = noise.covariance.draw(rng)
        clean: Field = self.beamed
        if grid and (isinstance(added, Map) or self._conditions.mask is not None):
            clean = conversion.to_map(self.beamed, grid, threads=self.threads)
        in_band = conversion.to_harmonics(added, self.target.bandlimit, threads=self.threads)
        noisy = Harmonics(self.beamed.values + in_band.values, self.truth.kind)
        return Draw(simulation.plus(clean, added, self.threads), noise, noisy)

    def run(self, variant: Variant, draw: Draw) -> tuple[Harmonics, float]:
        """A method's estimate, and the seconds that it took."""
        obs = self._observed(variant.knows, draw)
        start = time.perf_counter()
        estimate = METHODS[variant.method].run(obs, **dict(variant.settings))
        seconds = time.perf_counter() - start
        return conversion.to_harmonics(estimate.field, obs.bandlimit, threads=self.threads), seconds

    def score(self, estimate: Harmonics) -> float:
        """The signal-to-noise ratio in dB."""
        error = Harmonics(estimate.values - self.truth.values, self.truth.kind)
        return decibels(self._energy, conversion.energy(self.seen(error)))

    def seen(self, field: Harmonics) -> Field:
        """The field, missing wherever the mask is zero."""
        grid, mask = self._conditions.grid, self._conditions.mask
        if grid is None or mask is None:
            return field
        pixels = conversion.to_map(field, grid, threads=self.threads)
        return replace(pixels, values=np.where(mask > 0, pixels.values, np.nan))

    def _observe(self) -> Noise:
        """Settle how the signal is observed, and give the noise before --snr scales it."""
        return simulation.given_noise(self._conditions, self.options) or self._white()

    def _observed(self, knows: str, draw: Draw) -> Observation:
        """The only way from here to a method: it carries what `knows` allows and no more."""
        signal: Covariance | None = None
        if knows == "true signal":
            signal = Template(self._unbeamed.values, self.truth.kind)
        elif knows == "signal model":
            signal = self._signal or _spectrum_of(self._unbeamed)
        noise = None if knows == "nothing" else draw.noise
        told = replace(self._conditions, noise=noise, noise_pattern=None)
        obs = told.observed(draw.data, self.target.bandlimit, self.threads, self.name)
        keep_below, keep_beam = self.options.keep_below, self.options.keep_beam
        return replace(obs, signal=signal, keep_below=keep_below, keep_beam=keep_beam)

    def _white(self) -> Noise:
        kind, size, grid = self.target.kind, self.target.bandlimit, self._conditions.grid
        if grid is None or self._conditions.mask is None:
            return CorrelatedNoise(Isotropic.white(1.0, kind, size))
        variance = np.ones(1) if isinstance(grid, HealpixGrid) else 1 / grid.areas
        variance = np.tile(variance, (kind.components, 1))
        return PixelNoise(PixelVariances(variance, grid, size, kind, None, self.threads))

    def _noise_at(self, snr: float | None) -> Noise:
        if snr is not None and snr not in self._scaled:
            grid, mask, noise = self._conditions.grid, self._conditions.mask, self._noise
            energy = noise.covariance.energy()  # below the band limit
            if mask is not None:
                energy *= float(noise.energies(grid, mask > 0).sum() / noise.energies(grid).sum())
            signal = conversion.energy(self.seen(self.beamed))
            self._scaled = {snr: simulation.at_snr(self._noise, energy, signal, snr)}
        return self._scaled[snr]


def _spectrum_of(field: Harmonics) -> Isotropic:
    values = field.values
    te = alm.spectrum(values[0], values[1]) if len(values) == 3 else None
    return Isotropic(np.asarray(alm.spectrum(values)), field.kind, te)
