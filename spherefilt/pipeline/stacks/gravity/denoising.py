"""Filtering a stack of gravity fields, and the account of it."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.io import times
from spherefilt.io.coefficients import cut
from spherefilt.io.dataset import Dataset, Gravity
from spherefilt.io.native.gravity_file import GravityFilter
from spherefilt.methods.joint import water
from spherefilt.methods.joint.gravity.filtering import Filtered, Learnt, Step
from spherefilt.methods.observation import Estimate
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.options import groups, validation
from spherefilt.options.schema import Options
from spherefilt.pipeline import inputs, reporting
from spherefilt.pipeline.denoising import Denoised, Denoiser
from spherefilt.pipeline.stacks import denoising as stacks
from spherefilt.pipeline.stacks.gravity import low_degrees, months, saved
from spherefilt.pipeline.stacks.gravity.result import FilteredMonths
from spherefilt.pipeline.stacks.stack import Stack
from spherefilt.runtime import notes, parsers
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_POOR = 0.6  # of the median month's share of data: GRACE's short repeat orbits fall below this
_ERRORS = ("error_rms_before", "error_rms_after")
_ONLY_WATER = (
    "in Stokes coefficients it is that of the lowest degrees, where the signal hides the noise; "
    "see water_cm"
)
_NO_NOISE = (
    "the months' power does not rise with degree as a satellite's noise does, so they are left "
    "unchanged; they may be filtered already, or cut at a low degree"
)
_MODEL = "the input shows no noise, so it is taken for a model and filtered as the data were"


def designed(stack: Stack, options: Options, threads: int) -> GravityFilter:
    """What the months teach, to be kept."""
    if not stack.is_gravity:
        raise InputError(
            f"design-filter --joint saves the filter of GSM or ICGEM gravity fields, and "
            f"{stack.name} holds none; for other stacks use denoise --joint."
        )
    if (learnt := _learnt(stack.layers, options, threads)) is None:
        raise InputError(f"No filter can be learnt from {stack.name}: {_NO_NOISE}.")
    spans = months.spans(stack.layers)
    _warn_of_poor_months(learnt.spectra()[2], spans, slice(None))
    return GravityFilter(learnt, spans, _product(stack.layers))


def denoised(stack: Stack, options: Options, threads: int, *, as_water: bool) -> FilteredMonths:
    validation.check_gravity(options, as_water=as_water)
    kept = None if options.filter is None else saved.load(options.filter, threads)
    if kept:
        stack, options = _for_filter(stack, options, kept.bandlimit, threads, as_water=as_water)
    fields, spans = stack.layers, months.spans(stack.layers)
    size = kept.bandlimit if kept else inputs.bandlimit_for(fields[0], options)
    filtered, is_model = saved.applied(kept, fields, options) if kept else (None, False)
    if kept and not is_model:
        spans = np.vstack([kept.spans, spans])
    counted = filtered.model.counted if filtered else np.ones(len(fields), bool)
    product = kept.gravity if kept and not is_model else _product(fields)
    baseline = _baseline(options.baseline, spans, counted) if as_water else None
    replacements = low_degrees.read(options.low_degrees or (), spans, product, size)

    learnt = kept.learnt if kept else _learnt(fields, options, threads)
    filtered, own = filtered or learnt, slice(-len(fields), None)
    if filtered is None and (name := options.chosen(("uncertainty", "draws"))):
        raise InputError(f"There is no error for --{name} to give: {_NO_NOISE}.")
    noisy = months.coefficients(fields, size)
    clean = (filtered.clean if filtered else noisy).copy()
    np.copyto(clean[own], noisy, where=alm.spread(np.arange(size) < options.keep_below))
    caveat = _MODEL if is_model else _ONLY_WATER if filtered else _NO_NOISE
    results = _results(fields, clean[own], None if is_model else filtered, caveat, options, threads)
    report = stacks.report_of(stack, results, [None] * len(fields))
    report |= {
        "snr_before_db": None,
        "snr_after_db": None,
        "water_cm": {
            k: stacks.overall([x["water_cm"][k] for x in report["layers"]]) for k in _ERRORS
        },
        "steps": [_step(x, learnt.model.years) for x in learnt.steps()]
        if learnt and not is_model
        else [],
        "low_degrees": [_replaced(each, spans, own) for each in replacements],
        "baseline": None if baseline is None else _dates(spans[baseline]),
    }
    record = _record(report, product, options, is_filtered=filtered is not None)
    return FilteredMonths(
        stack,
        results,
        report,
        options,
        threads,
        filtered,
        clean,
        counted,
        replacements,
        baseline,
        record,
    )


def _learnt(fields: Sequence[Dataset], options: Options, threads: int) -> Learnt | None:
    if any(each.variance is not None for each in fields):
        log.info("the files' error columns are not used")
    size = min(inputs.bandlimit_for(each, options) for each in fields)
    return Learnt.of(months.coefficients(fields, size), months.years(fields), threads)


def _for_filter(
    stack: Stack, options: Options, size: int, threads: int, *, as_water: bool
) -> tuple[Stack, Options]:
    """The stack as Stokes coefficients, to the degree of a saved filter."""
    if not (stack.is_gravity or as_water):
        raise InputError(
            f"{stack.name} is no gravity field, so a gravity filter gives it as water; name one "
            "file that ends in .nc, or in Python pass baseline='all'."
        )
    with notes.merged(each.source for each in stack.layers):
        fields = [saved.in_stokes(each, size, threads) for each in stack.layers]
    months.check_dates(fields := saved.by_calendar(fields))
    if fields[0].field.bandlimit > size:
        log.info(f"the filter ends at degree {size - 1}, and so do the outputs")
    files = [cut(each, size) for each in stack.files] if stack.is_gravity else stack.files
    return Stack(files, fields), options.updated(bandlimit=size)


def _product(fields: Sequence[Dataset]) -> Gravity:
    return months.shared((each.source, each.gravity) for each in fields)


def _baseline(asked: str | None, spans: Array, counted: Array) -> Array:
    """The months whose mean is zero. A saved filter's zero is that of its own months."""
    if asked in (None, "all"):
        return counted
    start, end = times.in_days(parsers.period_of(asked))
    middles = spans.mean(axis=1)
    if not (chosen := counted & (middles >= start) & (middles < end)).any():
        first, last = _dates(spans[counted]).values()
        raise InputError(f"--baseline {asked} holds no month; they run from {first} to {last}.")
    if max(spans[chosen].min() - start, end - spans[chosen].max()) > 93:  # a season
        first, last = _dates(spans[chosen]).values()
        log.warning(f"of --baseline {asked}, the months cover only {first} to {last}")
    return np.asarray(chosen)


def _results(
    fields: Sequence[Dataset],
    clean: Array,
    filtered: Filtered | None,
    caveat: str,
    options: Options,
    threads: int,
) -> dict[Dataset, Denoised]:
    """Each month with the report that one map has, and its figures in water."""
    size, own = alm.bandlimit_of(clean), slice(-len(fields), None)
    denoiser = Denoiser(options.only(("keep_below", *groups.BANDLIMIT)), threads)
    in_water = alm.multiplicity(size) * water.centimetres(size) ** 2
    if filtered:
        noises, errors, shares = filtered.spectra()
        errors[:, : options.keep_below] = noises[:, : options.keep_below]
        _warn_of_poor_months(shares, months.spans(fields), own)
    results = {}
    with notes.merged(each.source for each in fields):
        for k, (month, values) in enumerate(zip(fields, clean, strict=True), -len(fields)):
            noise = CorrelatedNoise(Isotropic(noises[k][None])) if filtered else None
            estimate = Estimate(Harmonics(values[None]), noise, caveat=caveat)
            held = Harmonics(alm.resized(month.field.values, max(size, month.field.bandlimit)))
            prepared = denoiser.prepare(replace(month, field=held, variance=None))
            results[month] = result = denoiser.finish(prepared, "joint-gravity", estimate)
            energies = (
                [float(x[k] @ in_water) for x in (noises, errors)] if filtered else [None] * 2
            )
            result.report["water_cm"] = dict(
                zip(_ERRORS, map(reporting.rms, energies), strict=True)
            )
            result.report["data_share"] = float(shares[k]) if filtered else None
    return results


def _warn_of_poor_months(shares: Array, spans: Array, own: slice) -> None:
    usual = np.median(shares)
    if (poor := shares[own] < _POOR * usual).any():
        log.warning(
            f"{months.named(spans[poor])}: so noisy that the result is mostly the other months' "
            f"mean, trend and seasons; the share that is data falls to {shares[own].min():.0%}, "
            f"from a usual {usual:.0%}"
        )


def _step(step: Step, years: Array) -> dict[str, Any]:
    around = years[years < step.year].max(), years[years >= step.year].min()
    return {
        "date": times.from_year(step.year)[:10],
        "between": [times.from_year(each)[:10] for each in around],
        "latitude": round(step.latitude, 1),
        "longitude": round(step.longitude, 1),
        "jump_cm": [round(step.lowest, 1), round(step.highest, 1)],
    }


def _replaced(each: low_degrees.Replacement, spans: Array, own: slice) -> dict[str, Any]:
    lacking = np.sort(spans[own][each.lacking[own]].mean(axis=1))
    return {
        "coefficient": each.name,
        "source": each.source,
        "months": int(np.sum(~np.isnan(each.values[own]))),
        "lacking": [times.from_mjd(day)[:10] for day in lacking],
    }


def _dates(spans: Array) -> dict[str, str]:
    return {
        "start": times.from_mjd(spans.min())[:10],
        "end": times.from_mjd(spans.max() - 1e-3)[:10],
    }


def _record(
    report: dict[str, Any], product: Gravity, options: Options, *, is_filtered: bool
) -> dict[str, str]:
    """What a file of water says of how it was made."""
    release = product.release and f"release {product.release}"
    source = " ".join(filter(None, [product.centre, product.product, release]))
    replaced = (
        f"{each['coefficient']} from {each['source']} in {each['months']} months"
        + (f" (it lacks {', '.join(each['lacking'])})" if each["lacking"] else "")
        for each in report["low_degrees"]
    )
    steps = (
        "{date} at latitude {latitude}, longitude {longitude}".format(**x) for x in report["steps"]
    )
    learnt = "learnt from these months" if options.filter is None else "as saved by design-filter"
    kept = f", from degree {options.keep_below}" if options.keep_below > 2 else ""
    return {
        "title": "Changes of mass as a layer of water",
        "source": f"{source or report['input']}, to degree {report['bandlimit'] - 1}",
        "filter": f"spherefilt's joint Wiener filter, {learnt}{kept}" if is_filtered else "none",
        "steps": "; ".join(steps) or "none",
        "baseline": "the mean of {start} to {end} is zero".format(
            **report["baseline"] or {"start": "", "end": ""}
        ),
        "low_degrees": "; ".join(replaced) or "as in the input files",
        "conversion": water.DESCRIPTION,
        "not_applied": "glacial rebound, GAD or GAC, gain factors, the Earth's flattening",
    }
