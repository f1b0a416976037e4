"""One clean signal: noisy draws of it, the methods run on them, and their scores."""

import time
from dataclasses import dataclass

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.samples import Template
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.io.dataset import Dataset
from spherefilt.methods.problem import Problem
from spherefilt.methods.table import METHODS
from spherefilt.options.schema import Options
from spherefilt.pipeline import models
from spherefilt.pipeline.inputs import Target, bandlimit_for, harmonics_for
from spherefilt.pipeline.reporting import decibels
from spherefilt.sphere import alm, conversion
from spherefilt.sphere.fields import Field, Harmonics, Map
from spherefilt.studies import simulation
from spherefilt.studies.variants import Variant


@dataclass(frozen=True, eq=False)
class Draw:
    """A noisy observation, with its noise model and its coefficients below the band limit."""

    data: Field
    noise: Covariance
    in_band: Harmonics


class Experiment:
    """The signal is cut to the band limit, and everything is scored below it."""

    def __init__(self, data: Dataset, options: Options, threads: int) -> None:
        self.name, self.options, self.threads = data.source, options, threads
        self.target = target = Target.of(data, bandlimit_for(data, options))
        self.truth = harmonics_for(data, target, options, threads)
        self._signal = models.signal_model(options, target, threads)
        self._noise = models.noise_model(options, target, threads) or Isotropic.white(
            1.0, target.kind, target.bandlimit
        )
        self._scaled: dict[float | None, Covariance] = {None: self._noise}

    def draw(self, snr: float | None, realisation: int) -> Draw:
        noise = self._noise_at(snr)
        added = noise.draw(simulation.generator(self.options.seed, self.name, snr, realisation))
        clean: Field = self.truth
        if isinstance(added, Map):
            clean = conversion.to_map(self.truth, added.grid, threads=self.threads)
        in_band = conversion.to_harmonics(added, self.target.bandlimit, threads=self.threads)
        noisy = Harmonics(self.truth.values + in_band.values, self.truth.kind)
        return Draw(simulation.plus(clean, added, self.threads), noise, noisy)

    def run(self, variant: Variant, draw: Draw) -> tuple[Harmonics, float]:
        """A method's estimate, and the seconds that it took."""
        problem = self._problem(variant.knows, draw)
        start = time.perf_counter()
        estimate = METHODS[variant.method].run(problem, variant.options)
        return estimate.field, time.perf_counter() - start

    def score(self, estimate: Harmonics) -> float:
        """The signal-to-noise ratio in dB."""
        error = Harmonics(estimate.values - self.truth.values, self.truth.kind)
        return decibels(conversion.energy(self.truth), conversion.energy(error))

    def _problem(self, knows: str, draw: Draw) -> Problem:
        """The only way from here to a method: it carries what `knows` allows and no more."""
        signal: Covariance | None = None
        if knows == "true signal":
            signal = Template(self.truth.values, self.truth.kind)
        elif knows == "signal model":
            signal = self._signal or _spectrum_of(self.truth)
        noise = None if knows == "nothing" else draw.noise
        return Problem(draw.data, self.target.bandlimit, self.threads, noise, signal)

    def _noise_at(self, snr: float | None) -> Covariance:
        if snr is not None and snr not in self._scaled:
            signal = conversion.energy(self.truth)
            self._scaled = {snr: simulation.at_snr(self._noise, self._noise.energy(), signal, snr)}
        return self._scaled[snr]


def _spectrum_of(field: Harmonics) -> Isotropic:
    values = field.values
    te = alm.spectrum(values[0], values[1]) if len(values) == 3 else None
    return Isotropic(np.asarray(alm.spectrum(values)), field.kind, te)
