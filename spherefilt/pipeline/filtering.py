"""Designing the paper's filters, and using them again."""

from pathlib import Path

import numpy as np

from spherefilt.covariance import matrices
from spherefilt.covariance.base import Covariance
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Kind
from spherefilt.io.native.filter_file import read_filter
from spherefilt.io.native.gravity_file import GravityFilter
from spherefilt.methods import filters
from spherefilt.methods.filters import Filter
from spherefilt.options import groups
from spherefilt.options.schema import Options, Source
from spherefilt.options.validation import refuse
from spherefilt.pipeline import models
from spherefilt.pipeline.conditions import Conditions
from spherefilt.pipeline.inputs import Target, bandlimit_for, load, sample_sources
from spherefilt.runtime.errors import InputError


def design(options: Options, threads: int) -> tuple[Filter, Covariance, Covariance]:
    """The filter for the options' models, with the signal and the noise model."""
    method = options.method or "optimal"
    if method not in ("optimal", "optimal-block"):
        raise InputError(f"The method {method} is no stored filter; use optimal or optimal-block.")
    if not options.chosen(groups.SIGNAL_MODELS):
        raise InputError("A filter needs a signal model; give one, such as --signal-spectrum.")
    if not options.chosen(groups.NOISE):
        raise InputError("A filter needs a noise model; give one, such as --noise-power.")
    target = _target(options)
    if options.noise_rms and target.grid is None and options.noise_hits is None:
        raise InputError("--noise-rms is for each pixel; name a map of the grid with --like.")
    signal = models.signal_model(options, target, threads)
    conditions = Conditions.of(options, target, threads)
    if signal is None or conditions.noise is None:
        raise InputError("A hit count has no level; add --noise-rms for one hit.")
    noise, beam = conditions.noise.covariance, conditions.beam
    if method == "optimal":
        isotropic = "isotropic" in options.given
        return filters.diagonal_filter(signal, noise, beam, isotropic=isotropic), signal, noise
    refuse(options, ["isotropic"], "on the method optimal-block")
    return filters.block_filter(signal, noise, beam), signal, noise


def load_filter(source: Source) -> Filter | None:
    if isinstance(source, GravityFilter):
        raise InputError("This filter is for gravity fields; only denoise can apply it.")
    return read_filter(source) if isinstance(source, Path) else source


def apply_filter(gain: Filter, values: Array, kind: Kind, source: str) -> Array:
    """Filter coefficients. A filter for real fields acts on both parts of a complex one."""
    if gain.kind is kind:
        return gain.apply(values)
    if (gain.kind, kind) == (Kind.SCALAR, Kind.COMPLEX):
        return np.concatenate([gain.apply(part[None]) for part in values])
    raise InputError(
        f"{source} is a {kind.value} field and the filter is for {gain.kind.value} ones; choose "
        "columns with --field, or design the filter with --like."
    )


def _target(options: Options) -> Target:
    """The data that the filter is for: like the first map named, or else a real field."""
    samples = options.signal_samples or options.noise_samples
    maps = [options.like, options.signal_template, samples and sample_sources(samples)[0]]
    example = next((each for each in maps if each is not None), None)
    sizes = [
        matrices.bandlimit_of(models.matrices_of(source), str(source))
        for source in (options.signal_covariance, options.noise_covariance)
        if source is not None
    ]
    if sizes and not options.asked_bandlimit:
        options = options.updated(bandlimit=sizes[0])
    if example is not None:
        data = load(example, options)
        return Target.of(data, bandlimit_for(data, options))
    if options.asked_bandlimit:
        return Target(Kind.SCALAR, options.asked_bandlimit, None)
    if options.noise_variance is not None:
        grid = Target.of(load(options.noise_variance, options), 1).grid
        return Target(Kind.SCALAR, grid.bandlimit if grid else 1, grid)
    held = models.spectrum_of(options.signal_spectrum, options).columns.values()
    return Target(Kind.SCALAR, len(next(iter(held))), None)
