"""Denoising one dataset."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from spherefilt.covariance.base import Covariance
from spherefilt.io.dataset import Dataset
from spherefilt.methods.filters import Filter
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.table import METHODS
from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.options.validation import refuse
from spherefilt.pipeline import models, reporting
from spherefilt.pipeline.filtering import apply_filter, load_filter
from spherefilt.pipeline.inputs import Target, bandlimit_for
from spherefilt.sphere.fields import Field, Harmonics


@dataclass(frozen=True, eq=False)
class Denoised:
    noisy: Dataset
    clean: Dataset
    report: dict[str, Any]
    noise: Covariance | None

    def residual(self) -> Field:
        """What was removed."""
        return replace(self.noisy.field, values=self.noisy.field.values - self.clean.field.values)


class Denoiser:
    """Denoises any number of datasets with the same options, building their models once."""

    def __init__(self, options: Options, threads: int) -> None:
        self.options, self.threads = options, threads
        self.method = checked_method(options)
        self._filter: Filter | None = load_filter(options.filter)
        self._models = lru_cache(maxsize=1)(self._build_models)

    def __call__(self, data: Dataset) -> Denoised:
        bandlimit = bandlimit_for(data, self.options)
        if self._filter:
            problem = Problem(data.field, min(bandlimit, self._filter.bandlimit), self.threads)
            values = apply_filter(self._filter, problem.alm, problem.kind, data.source)
            estimate = Estimate(Harmonics(values, problem.kind))
        else:
            noise, signal = self._models(Target.of(data, bandlimit))
            problem = Problem(data.field, bandlimit, self.threads, noise, signal)
            estimate = METHODS[self.method].run(problem, self.options)
        clean = estimate.like(data.field, threads=self.threads)
        report = reporting.report(data, self.method, self.options, problem, estimate)
        return Denoised(
            data, data.with_field(clean), report, estimate.noise and estimate.noise.model
        )

    def _build_models(self, target: Target) -> tuple[Covariance | None, Covariance | None]:
        noise = models.noise_model(self.options, target, self.threads)
        return noise, models.signal_model(self.options, target, self.threads)


def checked_method(options: Options) -> str:
    """The method that the options choose. An option that it would ignore is an error."""
    if options.filter is not None:
        refuse(options, (*groups.TUNING, *groups.SIGNAL, *groups.NOISE), "with --filter")
        return "filter"
    name = options.method or ("optimal" if options.chosen(groups.SIGNAL_MODELS) else "adaptive")
    method = METHODS[name]
    unused = [option for option in groups.TUNING if option not in method.tuning]
    unused += () if method.uses_signal else groups.SIGNAL_MODELS
    unused += () if method.uses_noise else groups.NOISE
    refuse(options, unused, f"on the method {name}")
    if not options.chosen(("signal_spectrum", "noise_spectrum")):
        refuse(options, ["spectrum_kind"], "without a spectrum")
    return name
