"""Denoising one dataset."""

import logging
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.io.dataset import Dataset
from spherefilt.methods import uncertainty
from spherefilt.methods.filters import Filter
from spherefilt.methods.memo import Memo
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.table import METHODS, Use
from spherefilt.noise.model import Noise
from spherefilt.noise.pixel_tests import find_gaps
from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.options.validation import (
    check_counts,
    check_joint,
    check_method,
    check_splits,
    method_for,
    refuse,
)
from spherefilt.pipeline import counts, models, reporting, splits
from spherefilt.pipeline.filtering import apply_filter, load_filter
from spherefilt.pipeline.inputs import Target, bandlimit_for
from spherefilt.pipeline.observation import Observation
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_SPIKE = 5.5  # in noise rms: Gaussian noise reaches this in about one of ten million pixels
_FLAT_MEMORY = 12  # in sets of coefficients: a patch has no directional wavelets
_NARROWED_MEMORY = 7  # the same, for a large map that needs no fit
_MISMATCH = 300  # a model this many times off the data's power is likely in other units


@dataclass(frozen=True, eq=False)
class Denoised:
    noisy: Dataset
    clean: Dataset
    report: dict[str, Any]
    noise: Noise | None
    uncertainty: Field | None

    def residual(self) -> Field:
        """What was removed."""
        return replace(self.noisy.field, values=self.noisy.field.values - self.clean.field.values)


@dataclass(frozen=True, eq=False)
class Prepared:
    """A dataset that is ready for a method."""

    data: Dataset
    options: Options  # in the degrees of the data's own grid
    problem: Problem
    gaps: Array | None  # the pixels whose zeros are no measurements
    spikes: int | None


class Denoiser:
    """Denoises any number of datasets with the same options, building their models once."""

    def __init__(self, options: Options, threads: int, *, many: bool = False) -> None:
        """With `many`, it spends memory to keep filters from one dataset to the next."""
        self.options, self.threads = options, threads
        self._memo = Memo(keeps=many)
        if options.splits:
            check_splits(options)
        if options.joint:
            check_joint(options)
        check_counts(options)
        if options.filter is not None:
            ignored = (
                *groups.SETTINGS,
                *groups.MODELS,
                *groups.COUNTS,
                *groups.BEAM,
                *groups.UNCERTAINTY,
            )
            refuse(options, ignored, "with --filter")
        elif options.method:
            check_method(options, options.method)
        self._filter: Filter | None = load_filter(options.filter)
        if self._filter and many:
            self._filter = self._filter.cached()
        self._models = lru_cache(maxsize=1)(self._build_models)

    def __call__(self, data: Dataset, *others: Dataset) -> Denoised:
        """With --splits, `others` are the splits after the first."""
        prepared = self.prepare(data, *others)
        return self.finish(prepared, *self._estimate(prepared.problem, prepared.data.source))

    def prepare(self, data: Dataset, *others: Dataset) -> Prepared:
        options, threads = self.options, self.threads
        if isinstance(data.field, Map) and isinstance(data.field.grid, FlatGrid):
            models.check_flat(options, data.source)
            options = _in_degrees_of(data.field.grid, options)
        bandlimit = bandlimit_for(data, options)
        target = Target.of(
            data, min(bandlimit, self._filter.bandlimit if self._filter else bandlimit)
        )
        likely = method_for(options, uneven=False)
        _check_memory(data, target, likely, narrowed=_may_be_narrowed(target, likely))
        observation, signal = self._models(target)
        if others:
            data, noise = splits.combined(
                [data, *others], observation.mask, options, target, threads
            )
            observation = replace(observation, noise=noise)
        gaps = None
        if not self._filter and Use.NOISE_MODEL in METHODS[likely].uses:
            observation = observation.with_errors_of(data, target, threads)
            gaps = _gaps(data, observation)
            observation = observation if gaps is None else observation.without(gaps)
        problem = observation.problem(data.field, target.bandlimit, threads, data.source)
        problem = replace(
            problem,
            signal=signal,
            keep_below=options.keep_below,
            keep_beam=options.keep_beam,
            memo=self._memo,
        )
        if not self._filter and Use.COUNTS in METHODS[likely].uses:
            problem = counts.with_counting_noise(
                problem, observation.exposure, options, data.source
            )
        problem, spikes = _despiked(problem, data.source) if options.despike else (problem, None)
        if likely == "adaptive" and not self._filter:
            from spherefilt.methods.adaptive import narrowing

            network = not options.settings_of(METHODS[likely].settings).get("no_network")
            problem = narrowing.without_fit(problem, network=network)
            _check_memory(data, target, likely, narrowed=problem.narrowed)
        return Prepared(data, options, problem, gaps, spikes)

    def finish(self, prepared: Prepared, method: str, estimate: Estimate) -> Denoised:
        """The estimate, judged and held as the data are."""
        data, options, problem = prepared.data, prepared.options, prepared.problem
        gaps, threads = prepared.gaps, self.threads
        estimate = uncertainty.judged(estimate, problem)
        _check_power(problem, data.source)
        clean = replace(estimate.like(data.field, threads=threads), kind=data.field.kind)
        if estimate.noise and estimate.noise.exposure is not None:
            np.maximum(clean.values, 0, out=clean.values)  # it is below only by rounding
        if problem.mask is not None and not options.inpaint:
            np.copyto(clean.values, np.nan, where=problem.mask == 0)
            np.copyto(clean.values, 0, where=gaps is not None and gaps & (data.field.values == 0))
        spread = None
        if options.uncertainty:
            spread = uncertainty.deviation(estimate, problem, options.uncertainty_draws)
            spread = replace(spread, kind=data.field.kind)
            if estimate.caveat and not estimate.draw_error:
                log.warning(f"the uncertainty is left empty, since {estimate.caveat}")
        report = reporting.report(data, method, options, problem, estimate, prepared.spikes)
        return Denoised(data, data.with_field(clean), report, estimate.noise, spread)

    def _estimate(self, problem: Problem, source: str) -> tuple[str, Estimate]:
        if self._filter:
            values = apply_filter(self._filter, problem.alm, problem.kind, source)
            return "filter", Estimate(Harmonics(problem.with_kept(values), problem.kind))
        noise = problem.noise or problem.noise_pattern
        varies = noise is not None and noise.variance_map is not None
        partial = problem.mask is not None or problem.patch is not None
        name = method_for(self.options, uneven=varies or partial)
        check_method(self.options, name)
        method = METHODS[name]
        return name, method.run(problem, **self.options.settings_of(method.settings))

    def _build_models(self, target: Target) -> tuple[Observation, Covariance | None]:
        options = self.options
        if options.splits:  # a variance or a hit count is that of a split, and not of their mean
            options = options.only(options.given - {*groups.NOISE})
        observation = Observation.of(options, target, self.threads)
        return observation, models.signal_model(self.options, target, self.threads)


def _in_degrees_of(patch: FlatGrid, options: Options) -> Options:
    """The options, with degrees of the real sphere turned into the patch's own."""
    asked, kept = options.asked_bandlimit, options.keep_below
    return replace(
        options,
        bandlimit=asked and patch.degrees_below(asked),
        lmax=None,
        keep_below=kept and patch.degrees_below(kept),
    )


def _gaps(data: Dataset, observation: Observation) -> Array | None:
    """The pixels whose zeros are no measurements."""
    if observation.exposure is not None:
        return counts.unexposed(data, observation.exposure)
    if data.zeros_are_data:
        return None
    gaps = find_gaps(data.field, observation.mask) if isinstance(data.field, Map) else None
    if gaps is not None:
        log.info(f"{data.source}: {gaps.sum():,} pixels in regions of exact zeros count as unseen")
    return gaps


def _despiked(problem: Problem, source: str) -> tuple[Problem, int]:
    """The problem with its spikes put at the level of their neighbours, and how many there were."""
    if not isinstance(problem.data, Map):
        raise InputError(f"{source} holds coefficients, which have no spikes; leave out --despike.")
    calm = problem.without_spikes(_SPIKE)
    return calm, int(np.count_nonzero(calm.data.values != problem.data.values))


def _may_be_narrowed(target: Target, method: str) -> bool:
    grid = target.grid if method == "adaptive" else None
    return grid is not None and transforms.quick_bandlimit(grid) < target.bandlimit


def _check_memory(data: Dataset, target: Target, method: str, *, narrowed: bool) -> None:
    coefficients = 16 * alm.count(target.bandlimit) * target.kind.components
    sets = _NARROWED_MEMORY if narrowed else METHODS[method].memory
    if isinstance(target.grid, FlatGrid):
        sets = min(sets, _FLAT_MEMORY)
    need = sets * coefficients + 1.5 * data.field.values.nbytes
    limits.check_memory(need, f"Denoising {data.source} with {method}")


def _check_power(problem: Problem, source: str) -> None:
    """Warn of models whose power is far from the data's."""
    if (problem.signal is None and problem.noise is None) or problem.bandlimit < 4:
        return
    first = max(2, problem.keep_below)
    modes = alm.multiplicity(problem.bandlimit) * (np.arange(problem.bandlimit) >= first)
    found = float(np.sum(problem.power[0] * modes)) / problem.seen_share[0, 0]
    beam = 1 if problem.beam is None else problem.beam[0]
    noise = float(problem.noise.spectrum()[0] @ modes) if problem.noise else 0
    signal = float(problem.signal.spectrum()[0] * beam**2 @ modes) if problem.signal else 0
    too_low = problem.signal and problem.noise and signal + noise < found / _MISMATCH
    if found > 0 and (too_low or max(signal, noise) > _MISMATCH * found) and signal + noise > 0:
        log.warning(
            f"{source}: the models have about 1e{math.log10((signal + noise) / found):+.0f} times "
            "the power of the data; check their units, and C_ℓ against D_ℓ"
        )
