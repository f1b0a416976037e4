"""An experiment whose draws are counts."""

import time
from dataclasses import dataclass, replace

import numpy as np

from spherefilt.geometry import conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.filling import filled
from spherefilt.io.dataset import Dataset
from spherefilt.methods.table import METHODS, Use
from spherefilt.noise.counts import counting_noise
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.model import Noise
from spherefilt.options.schema import Options
from spherefilt.pipeline.counts import with_counting_noise
from spherefilt.runtime.errors import InputError
from spherefilt.studies import counting, simulation
from spherefilt.studies.experiment import Draw, Experiment
from spherefilt.studies.variants import Variant


def check_methods(variants: list[Variant], options: Options) -> None:
    """Refuse what a method that takes counts as such cannot honour."""
    if options.keep_below:
        for variant in variants:
            if Use.COUNTS in METHODS[variant.method].uses:
                raise InputError(
                    f"{variant.method} cannot honour --keep-below on counts; leave it out, or name "
                    "other --methods."
                )


@dataclass(frozen=True, eq=False)
class CountDraw(Draw):
    """Its data and noise are in the signal's units: those of `counts` over `gain`."""

    counts: Map
    gain: Array


class CountExperiment(Experiment):
    """A method that takes counts as such gets them, and the others get them in the signal's units.

    The exposure is known to all, as the mask is.
    """

    def __init__(self, data: Dataset, options: Options, threads: int) -> None:
        counting.check_signal(data)
        assert isinstance(data.field, Map)
        self._rate = data.field
        super().__init__(data, options, threads)

    def _observe(self) -> Noise:
        seen, rate = self._conditions, self._rate
        if self.options.asked_bandlimit or seen.beam is not None:
            rate = conversion.to_map(self.beamed, rate.grid, threads=self.threads)
        self._rate = counting.without_ringing(rate, self.name)
        if (rate.values < 0).any():
            self.beamed = self._in_band(self._rate)
            self._unbeamed = self.beamed if seen.beam is None else self._unbeamed
        self._exposure = np.ones(rate.values.shape) if seen.exposure is None else seen.exposure
        if not self._exposure.all():
            self._conditions = seen = seen.without(self._exposure == 0)
        self._depth = self._exposure * (1.0 if seen.mask is None else seen.mask > 0)
        counting.check_exposed(self._rate.values * self._depth, self.name)
        variance = ratio(self._rate.values, self._exposure)
        return PixelNoise.of(variance, rate.grid, self.target.bandlimit)

    def draw(self, snr: float | None, realisation: int) -> CountDraw:
        rate = self._rate
        # In the signal's units, the variance falls as the counts rise.
        factor = self._noise.covariance.energy() / self._noise_at(snr).covariance.energy()
        gain = factor * self._exposure.astype(float)
        rng = simulation.generator(self.options.seed, self.name, snr, realisation)
        counts = counting.drawn(replace(rate, values=rate.values * gain), rng, self.name)
        data = replace(rate, values=ratio(counts.values, gain))
        added = self._in_band(replace(rate, values=(data.values - rate.values) * (gain > 0)))
        variance = counting_noise(counts, self._depth, self.target.bandlimit).covariance.variance
        usual = gain[self._depth > 0].mean()
        variance = variance / np.where(self._depth > 0, gain, usual) ** 2
        noise = PixelNoise.of(variance, rate.grid, self.target.bandlimit)
        return CountDraw(data, noise, Harmonics(self.beamed.values + added.values), counts, gain)

    def run(self, variant: Variant, draw: Draw) -> tuple[Harmonics, float]:
        assert isinstance(draw, CountDraw)
        method, counts, threads = METHODS[variant.method], draw.counts, self.threads
        if not counts.values[self._depth > 0].any():  # nothing to filter, and no noise level
            return Harmonics(np.zeros_like(self.truth.values)), 0.0
        if Use.COUNTS not in method.uses:
            return super().run(variant, draw)
        # Counts are denoised in the whole band, and the estimate is cut afterwards.
        seen = replace(self._conditions, beam=None) if self.options.keep_beam else self._conditions
        obs = seen.observed(counts, counts.bandlimit, threads, self.name)
        start = time.perf_counter()
        if variant.knows == "nothing":
            source = f"a draw of {self.name}, to {variant.method} told nothing"
            obs = with_counting_noise(obs, seen.exposure, Options(), source)
        else:
            obs = replace(obs, noise=counting_noise(counts, self._depth, counts.bandlimit))
        estimate = method.run(obs, **dict(variant.settings)).like(counts, threads=threads)
        seconds = time.perf_counter() - start
        rate = replace(counts, values=ratio(estimate.values, draw.gain))
        if seen.exposure is not None and obs.mask is not None:
            rate = replace(rate, values=rate.values * (obs.mask > 0))
            rate = filled(rate, obs.mask, counts.bandlimit, threads)
        return self._in_band(rate), seconds

    def _in_band(self, pixels: Map) -> Harmonics:
        return conversion.to_harmonics(pixels, self.target.bandlimit, threads=self.threads)
