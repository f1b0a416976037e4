"""Denoising one dataset."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.geometry import alm, conversion, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.pixelwise import sample
from spherefilt.io.dataset import Dataset
from spherefilt.methods import uncertainty
from spherefilt.methods.filters import Filter
from spherefilt.methods.memo import Memo
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.table import METHODS, Use
from spherefilt.noise.inference.gaps import find_unmeasured, unclipped
from spherefilt.noise.model import Noise
from spherefilt.options import groups, validation
from spherefilt.options.schema import Options
from spherefilt.pipeline import counts, draws, headers, models, reporting, splits
from spherefilt.pipeline.conditions import Conditions
from spherefilt.pipeline.filtering import apply_filter, load_filter
from spherefilt.pipeline.inputs import Target, bandlimit_for
from spherefilt.pipeline.stacks.gravity.months import is_one_month
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError

if TYPE_CHECKING:
    from spherefilt.methods.posterior import Posterior

log = logging.getLogger(__name__)

_SPIKE = 5.5  # in noise rms: Gaussian noise reaches this in about one of ten million pixels
_FLAT_MEMORY = 12  # in sets of coefficients: a patch has no directional wavelets
_NARROWED_MEMORY = 7  # the same, for a large map that needs no fit
_ROOMY = 1e8  # the fourth powers of larger values overflow in single precision
_MISMATCH = 300  # a model this many times off the data's power is likely in other units


@dataclass(frozen=True, eq=False)
class Denoised:
    noisy: Dataset
    clean: Dataset
    report: dict[str, Any]
    noise: Noise | None
    uncertainty: Field | None
    sampler: "Sampler | None" = None  # with --draws

    def residual(self) -> Field:
        """What was removed, in the unit and beam of the input."""
        kept = self.clean.field.values / headers.gain(self.noisy, self.clean)
        return replace(self.noisy.field, values=self.noisy.field.values - kept)


class Sampler(NamedTuple):
    posterior: "Posterior"
    as_output: Callable[[Field], Field]  # masks a draw, and puts it in the output's unit
    error_spectrum: Array

    def draw(self, seed: int, number: int) -> Field:
        return self.as_output(self.posterior.draw(self.posterior.generator(seed, number)))


@dataclass(frozen=True, eq=False)
class Prepared:
    """A dataset that is ready for a method."""

    data: Dataset
    options: Options  # in the degrees of the data's own grid
    obs: Observation
    gaps: Array | None  # the pixels that hold no measurement, and keep their values
    spikes: int | None


class Denoiser:
    """Denoises any number of datasets with the same options, building their models once."""

    def __init__(self, options: Options, threads: int, *, many: bool = False) -> None:
        """With `many`, it spends memory to keep filters from one dataset to the next."""
        self.options, self.threads = options, threads
        self._memo = Memo(keeps=many)
        if options.splits:
            validation.check_splits(options)
        if options.joint:
            validation.check_joint(options)
        validation.refuse(options, groups.GRAVITY, "except on gravity fields with --joint")
        validation.check_counts(options)
        if not options.draws:
            validation.refuse(options, ["seed"], "without --draws")
        if options.filter is not None:
            ignored = (
                *groups.SETTINGS,
                *groups.MODELS,
                *groups.COUNTS,
                *groups.BEAM,
                *groups.UNCERTAINTY,
            )
            validation.refuse(options, ignored, "with --filter")
        elif options.method:
            validation.check_method(options, options.method)
        self._filter: Filter | None = load_filter(options.filter)
        if self._filter and many:
            self._filter = self._filter.cached()
        self._models = lru_cache(maxsize=1)(self._build_models)

    def __call__(self, data: Dataset, *others: Dataset) -> Denoised:
        """With --splits, `others` are the splits after the first."""
        prepared = self.prepare(data, *others)
        result = self.finish(prepared, *self._estimate(prepared.obs, prepared.data.source))
        if is_one_month(data) and not others and result.report["method"] == "adaptive":
            log.warning(
                f"{data.source} is one month of gravity, whose stripes cannot be learnt from it "
                "alone and are still there. Give six or more months with --joint, or --filter with "
                "one that design-filter --joint saved"
            )
            result.report.update(snr_before_db=None, snr_after_db=None)  # those of the static field
        return result

    def prepare(self, data: Dataset, *others: Dataset) -> Prepared:
        options, threads = self.options, self.threads
        if isinstance(data.field, Map) and isinstance(data.field.grid, FlatGrid):
            validation.check_flat(options, data.source)
            options = _in_degrees_of(data.field.grid, options)
        bandlimit = bandlimit_for(data, options)
        target = Target.of(
            data, min(bandlimit, self._filter.bandlimit if self._filter else bandlimit)
        )
        likely = validation.method_for(options, uneven=False)
        quick = likely == "adaptive" and target.grid and transforms.quick_bandlimit(target.grid)
        _check_memory(data, target, likely, narrowed=0 < (quick or 0) < target.bandlimit)
        conditions, signal = self._models(target)
        if others:
            data, noise = splits.combined(
                [data, *others], conditions.mask, options, target, threads
            )
            conditions = replace(conditions, noise=noise)
        field, gaps = data.field, None
        if not self._filter and Use.NOISE_MODEL in METHODS[likely].uses:
            if not counts.are_meant(data, conditions.exposure, options):
                conditions = conditions.with_errors_of(data, target, threads)
            field, gaps = _gaps(data, conditions)
            conditions = conditions if gaps is None else conditions.without(gaps)
        obs = conditions.observed(_roomy(field), target.bandlimit, threads, data.source)
        obs = replace(
            obs,
            signal=signal,
            keep_below=options.keep_below,
            keep_beam=options.keep_beam,
            memo=self._memo,
            stated_beam=None if obs.patch and not obs.patch.projection else data.beam,
        )
        if not self._filter and Use.COUNTS in METHODS[likely].uses:
            obs = counts.with_counting_noise(obs, conditions.exposure, options, data.source)
        obs, spikes = _despiked(obs, data.source) if options.despike else (obs, None)
        if likely == "adaptive" and not self._filter:
            from spherefilt.methods.adaptive import plan

            # The report then finds the transforms that the method has made.
            obs = plan.prepared(obs, network=not options.settings.get("no_network"))
            _check_memory(data, target, likely, narrowed=obs.narrowed)
        return Prepared(data, options, obs, gaps, spikes)

    def finish(self, prepared: Prepared, method: str, estimate: Estimate) -> Denoised:
        """The estimate, judged and held as the data are."""
        data, options, obs = prepared.data, prepared.options, prepared.obs
        judged = uncertainty.judged(estimate, obs)
        _check_power(obs, data.source)
        report = reporting.report(data, method, options, obs, judged, prepared.spikes)
        held = partial(_held, data.field, obs.mask if not options.inpaint else None, prepared.gaps)
        clean = estimate.like(obs.data if obs.is_map else data.field, threads=self.threads)
        has_errors = options.uncertainty or options.draws  # which need the holes filled
        clean = held(replace(clean, values=clean.values.copy()) if has_errors else clean)
        if estimate.noise and estimate.noise.exposure is not None:
            np.maximum(clean.values, 0, out=clean.values)  # it is below only by rounding
        _check_sign(data, clean)
        output = headers.kept_true(
            data.with_field(clean), options, method, deconvolved=report["deconvolved"]
        )
        result = Denoised(data, output, report, estimate.noise, None)
        return _with_errors(result, estimate, prepared, judged.caveat) if has_errors else result

    def _estimate(self, obs: Observation, source: str) -> tuple[str, Estimate]:
        if self._filter:
            values = apply_filter(self._filter, obs.alm, obs.kind, source)
            return "filter", Estimate(Harmonics(obs.with_kept(values), obs.kind))
        noise = obs.noise or obs.noise_pattern
        varies = noise is not None and noise.variance_map is not None
        partial = obs.mask is not None or obs.patch is not None
        name = validation.method_for(self.options, uneven=varies or partial)
        validation.check_method(self.options, name)
        method = METHODS[name]
        return name, method.run(obs, **self.options.settings_of(method.settings))

    def _build_models(self, target: Target) -> tuple[Conditions, Covariance | None]:
        options = self.options
        if options.splits:  # a variance or a hit count is that of a split, and not of their mean
            options = options.only(options.given - {*groups.NOISE})
        adaptive = validation.method_for(options, uneven=False) == "adaptive"
        conditions = Conditions.of(options, target, self.threads, adaptive=adaptive)
        return conditions, models.signal_model(self.options, target, self.threads)


def _held(data: Field, mask: Array | None, gaps: Array | None, field: Field) -> Field:
    """The field held as the data are. It is missing under the mask, but for the data's `gaps`."""
    values = conversion.like(field, data, threads=1).values.astype(data.values.dtype, copy=False)
    if mask is not None:
        np.copyto(values, np.nan, where=mask == 0)
        np.copyto(values, data.values, where=gaps is not None and gaps)
    return replace(data, values=values)


def _with_errors(result: Denoised, estimate: Estimate, prepared: Prepared, caveat: str) -> Denoised:
    """The result with its uncertainty and its draws, as far as they are asked for."""
    from spherefilt.methods.posterior import Posterior

    data, options, obs, noise = prepared.data, prepared.options, prepared.obs, estimate.noise
    assert noise is not None
    gain, is_linear = headers.gain(data, result.clean), estimate.draw_error is not None
    if options.draws:
        draws.check_noise(noise, data.source)
    elif not (noise.is_proved or is_linear):
        log.warning(f"the uncertainty is left empty, since {caveat}")
        return replace(result, uncertainty=replace(data.field, values=data.field.values * np.nan))
    if caveat and caveat != uncertainty.TOO_SMALL and not is_linear:
        log.warning(f"the error bars are partly a guess, since {caveat}")
    obs = obs if result.report["deconvolved"] else obs.updated(beam=None)
    posterior = Posterior(estimate, obs, holes=options.inpaint)
    hidden = None if options.inpaint else obs.mask

    def as_output(field: Field) -> Field:
        field = _held(data.field, hidden, prepared.gaps, field)
        return replace(field, values=field.values * gain)

    if options.uncertainty:
        spread = posterior.deviation(
            options.uncertainty_draws if is_linear else draws.count(options)
        )
        spread = _held(data.field, None if is_linear else hidden, None, spread)
        result = replace(result, uncertainty=replace(spread, values=spread.values * gain))
    if options.draws:
        clean, error = (each * gain**2 for each in posterior.spectra())
        result.report["scales"] = draws.by_scale(clean, error, noise, obs)
        result = replace(result, sampler=Sampler(posterior, as_output, error))
    return result


def _in_degrees_of(patch: FlatGrid, options: Options) -> Options:
    """The options, with degrees of the real sphere turned into the patch's own."""
    asked, kept = options.asked_bandlimit, options.keep_below
    return replace(
        options,
        bandlimit=asked and patch.degrees_below(asked),
        lmax=None,
        keep_below=kept and patch.degrees_below(kept),
    )


def _gaps(data: Dataset, conditions: Conditions) -> tuple[Field, Array | None]:
    """The data with any clipped values restored, and the pixels that hold no measurement."""
    field = data.field
    if conditions.exposure is not None:
        return field, counts.unexposed(data, conditions.exposure)
    if not isinstance(field, Map):
        return field, None
    if (found := find_unmeasured(field, conditions.mask, zeros=not data.zeros_are_data)) is None:
        return field, None
    field, gaps = unclipped(field, found)
    if clipped := found.sum() - gaps.sum():
        log.info(f"{data.source}: {clipped:,} pixels are clipped, and count only as limits")
    if not gaps.any():
        return field, None
    stuck = ", ".join(f"{each:g}" for each in np.unique(field.values[0, gaps[0]])[:3])
    which = "in regions of exact zeros" if stuck == "0" else f"that are stuck at {stuck}"
    log.info(f"{data.source}: {gaps.sum():,} pixels {which} count as unseen")
    return field, gaps


def _roomy(field: Field) -> Field:
    """The field, in double precision if single has no room for the powers of its values."""
    size = np.fmax.reduce(np.abs(field.values[:, sample(field.values.shape[1])]), axis=None)
    if not (0 < size < 1 / _ROOMY or size > _ROOMY):
        return field
    return replace(
        field, values=field.values.astype(np.result_type(field.values, float), copy=False)
    )


def _check_sign(data: Dataset, clean: Field) -> None:
    if not isinstance(clean, Map) or not np.fmin.reduce(data.field.values, axis=None) >= 0:
        return
    least, most = (each.reduce(clean.values, axis=None) for each in (np.fmin, np.fmax))
    if least < -1e-6 * most:  # and not by rounding
        log.warning(
            f"{data.source} has no negative value, but its result goes down to {least:.3g}; if "
            "this quantity cannot be negative, set such values to zero"
        )


def _despiked(obs: Observation, source: str) -> tuple[Observation, int]:
    """The observation with its spikes put at their neighbours' level, and their number."""
    if not isinstance(obs.data, Map):
        raise InputError(f"{source} holds coefficients, which have no spikes; leave out --despike.")
    calm = obs.without_spikes(_SPIKE)
    return calm, int(np.count_nonzero(calm.data.values != obs.data.values))


def _check_memory(data: Dataset, target: Target, method: str, *, narrowed: bool) -> None:
    coefficients = 16 * alm.count(target.bandlimit) * target.kind.components
    sets = _NARROWED_MEMORY if narrowed else METHODS[method].memory
    if isinstance(target.grid, FlatGrid):
        sets = min(sets, _FLAT_MEMORY)
    need = sets * coefficients + 1.5 * data.field.values.nbytes
    limits.check_memory(need, f"Denoising {data.source} with {method}")


def _check_power(obs: Observation, source: str) -> None:
    """Warn of models whose power is far from the data's."""
    if (obs.signal is None and obs.noise is None) or obs.bandlimit < 4:
        return
    first = max(2, obs.keep_below)
    modes = alm.multiplicity(obs.bandlimit) * (np.arange(obs.bandlimit) >= first)
    found = float(np.sum(obs.power[0] * modes)) / obs.seen_share[0, 0]
    beam = 1 if obs.beam is None else obs.beam[0, : obs.bandlimit]
    noise = float(obs.noise.spectrum()[0] @ modes) if obs.noise else 0
    signal = float(obs.signal.spectrum()[0] * beam**2 @ modes) if obs.signal else 0
    too_low = obs.signal and obs.noise and signal + noise < found / _MISMATCH
    if found > 0 and (too_low or max(signal, noise) > _MISMATCH * found) and signal + noise > 0:
        log.warning(
            f"{source}: the models have about 1e{math.log10((signal + noise) / found):+.0f} times "
            "the power of the data; check their units, and C_ℓ against D_ℓ"
        )
