"""Noise in each pixel: from an rms, a variance map, a hit count, samples, or a file's errors."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.regrid import area_ratio, resampled
from spherefilt.io import columns, meanings, units
from spherefilt.io.dataset import Dataset
from spherefilt.io.meanings import Meaning
from spherefilt.noise import measured
from spherefilt.noise.independent import PixelNoise, StatedErrors, from_variances
from spherefilt.noise.model import Noise
from spherefilt.options.schema import Options, Source
from spherefilt.pipeline.inputs import (
    Target,
    check_frame,
    load_beside,
    load_weights,
    meaning_of,
    read_beside,
    sample_sources,
    unit_factor,
)
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.paths import without_columns

log = logging.getLogger(__name__)

_ENOUGH_SAMPLES = 16  # for a smooth level and a spectrum


def from_options(options: Options, target: Target, threads: int) -> StatedErrors:
    if options.noise_variance is not None:
        data = _load_variances(options.noise_variance, options, target)
        meaning, words = _meaning(data, target, Meaning.VARIANCE)
        if meaning is Meaning.VARIANCE or meanings.gives_level(words, data.unit, target.unit):
            return _from_variance_file(data, meaning, target, threads, bool(options.snr))
        log.info(f"{data.source} gives the noise but for a factor, which is estimated")
        return _from_weight_file(data, meaning, target, threads)
    if options.noise_hits is not None:
        data = load_weights(options.noise_hits, options, target.grid)
        stated = _from_weight_file(data, _meaning(data, target, Meaning.HITS)[0], target, threads)
    elif target.grid is None:
        raise InputError(
            "--noise-rms is for each pixel, and there is no grid of pixels here; use --noise-power."
        )
    else:
        stated = _stated(np.ones((1, 1)), None, "--noise-rms", target, threads)
    if not options.noise_rms:
        return stated
    levels = per_component(options.noise_rms, target.kind, "--noise-rms")[:, None] ** 2
    pattern = stated.noise.covariance
    return StatedErrors(
        PixelNoise(replace(pattern, variance=levels * pattern.variance)), stated.seen
    )


def from_samples(
    options: Options, target: Target, mask: Array | None, threads: int, *, adaptive: bool
) -> Noise | None:
    """The noise that samples on the data's own pixels show.

    The `adaptive` method takes any as it takes the difference of splits. For the linear ones, those
    on the sphere that are not white are left to `models`, which learns their correlations.
    """
    sources, flat = sample_sources(options.noise_samples or ()), isinstance(target.grid, FlatGrid)
    if target.grid is None or not sources:
        return None
    maps = []
    for source in sources[:_ENOUGH_SAMPLES]:
        data = load_beside(source, options, options.field, target.grid)
        field = data.field
        if not isinstance(field, Map) or (field.grid, field.kind) != (target.grid, target.kind):
            if not flat:
                return None
            raise InputError(
                f"{data.source} does not have the pixels of the data's {target.grid} patch, or not "
                "its fields; make it on the same pixels."
            )
        check_frame(data, target)
        maps.append(field.values * unit_factor(data.source, data.unit, target, power=False))
    samples = np.stack(maps)
    seen = True if mask is None else mask > 0
    gappy = (np.isnan(samples) & seen).any()
    samples = np.where(seen, samples, np.nan)  # what lies under the mask is not noise
    samples[samples == 0] = np.nan  # a mask that was multiplied in
    present = np.asarray(np.isfinite(samples).any(axis=0))
    if not present.any(axis=1).all():
        return None
    where = Map(1.0 * present, target.grid, target.kind.on(target.grid))
    noise = measured.of_pixels(samples, where, target.bandlimit, threads)
    if noise.grid is not None:
        log.info("the noise's samples are white, and give a variance for each pixel")
    if noise.grid is not None or flat:
        return replace(noise, is_measured=False, draws=None)
    if adaptive:  # the samples themselves show where stripes run
        return replace(noise, is_measured=False)
    if gappy:
        raise InputError(
            f"{data.source} has missing pixels and its noise is not white, so no model can be made "
            "of it; give --noise-spectrum or --noise-variance instead."
        )
    return None


def from_file(data: Dataset, target: Target, threads: int) -> StatedErrors | None:
    """The errors that a map's own file carries."""
    if data.variance is not None and (data.variance > 0).any():
        return _stated(data.variance, data.qu_covariance, data.source, target, threads)
    if data.hits is not None and (data.hits > 0).any():
        return _from_hits(np.nan_to_num(data.hits.reshape(1, -1)), data.source, target, threads)
    return None


def per_component(values: tuple[float, ...], kind: Kind, option: str) -> Array:
    """One value for each component, from one for all, one each, or one for I and one for Q, U."""
    if kind is Kind.IQU and len(values) == 2:
        values = (*values, values[1])
    if len(values) not in (1, 1 if kind in (Kind.QU, Kind.VECTOR) else kind.components):
        raise InputError(f"{option} has {len(values)} values; give one for these data.")
    return np.resize(np.array(values, float), kind.components)


def _load_variances(source: Source, options: Options, target: Target) -> Dataset:
    """A variance map. Of the columns of a Stokes covariance, those that suit the data."""
    if not isinstance(source, Path) or without_columns(source)[1]:
        return load_weights(source, options, target.grid)
    letters = list(target.kind.pixel_names)
    if target.kind is Kind.SCALAR:
        own = columns.role(target.names[0]) if target.names else ""
        letters = [own if own in ("Q", "U") else "I"]

    def column(meaning: str) -> Dataset | None:
        data = read_beside(source, options, (meaning,), target.grid)
        found = meaning in (*map(columns.role, data.names), *map(str.upper, data.names))
        return data if found else None

    if not (first := column(2 * letters[0])):
        return load_weights(source, options, target.grid)
    parts = [first, *filter(None, (column(2 * letter) for letter in letters[1:]))]
    if len(parts) < len(letters):
        raise InputError(
            f"{source} lacks a variance for some of {', '.join(letters)}; add them, or give "
            f"{source}:{first.names[0]} to use that one for all."
        )
    parts += filter(None, [column("QU")] if target.kind.has_spin else [])
    rows = [p.field.values[0] * (units.conversion_factor(p.unit, first.unit) or 1) for p in parts]
    names = tuple(part.names[0] for part in parts)
    log.info(f"{source}: the noise is read from {', '.join(names)}")
    return replace(
        first,
        field=replace(first.field, values=np.stack(rows[: len(letters)]), kind=target.kind),
        names=names,
        qu_covariance=rows[-1] if len(rows) > len(letters) else None,
    )


def _meaning(data: Dataset, target: Target, asked: Meaning) -> tuple[Meaning, str]:
    """What a map that was given as `asked` holds, and the words that say so."""
    if data.hits is not None and asked is Meaning.HITS:
        return Meaning.HITS, ""
    if data.variance is not None or {"II", "QQ", "UU"} & set(map(columns.role, data.names)):
        return Meaning.VARIANCE, ""
    meaning, words = meaning_of(data, target)
    if meaning is Meaning.FLAGS:
        raise InputError(f"{data.source}: {words} marks flags, not noise; give it to --mask.")
    if meaning is Meaning.SIGMA and not words and asked is Meaning.HITS:
        if not np.nan_to_num(data.field.values.real % 1).any():
            return asked, words
        raise InputError(
            f"{data.source} has the data's unit, so it may hold errors and not hits; say which by "
            "naming the file or its column 'sigma' or 'hits'."
        )
    if meaning and meaning is not asked:
        is_sure = words in (data.meaning, *data.names) and words
        doubt = "" if is_sure else f"; if it is not, name it '{asked.name.lower()}'"
        log.log(
            logging.INFO if is_sure else logging.WARNING,
            f"{data.source} is taken as the {meaning.value} of the data, going by "
            f"{words or f'its unit {data.unit}'}{doubt}",
        )
    return meaning or asked, words


def _from_weight_file(
    data: Dataset, meaning: Meaning, target: Target, threads: int
) -> StatedErrors:
    """The noise but for a factor."""
    field = _map_of(data, target)
    grid = target.grid or field.grid
    if meaning in (Meaning.SIGMA, Meaning.VARIANCE):
        errors = field.values if data.variance is None else data.variance
        hits = ratio(1.0, np.nan_to_num(meanings.as_variance(errors[:1].astype(float), meaning)))
    elif meaning is Meaning.HITS and data.hits is not None:
        hits = data.hits.reshape(1, -1)
    else:
        hits = field.values[:1]
    hits = resampled(np.nan_to_num(hits), field.grid, grid) * area_ratio(field.grid, grid)
    return _from_hits(hits, data.source, replace(target, grid=grid), threads)


def _from_variance_file(
    data: Dataset, meaning: Meaning, target: Target, threads: int, pattern_only: bool
) -> StatedErrors:
    field = _map_of(data, target)
    variance = field.values if data.variance is None else data.variance
    if meaning is not Meaning.VARIANCE:
        unit = data.unit if meaning is Meaning.WEIGHT else ""  # any other is converted below
        variance = meanings.as_variance(variance.astype(float), meaning, unit, target.unit)
    variance = variance[1:] if len(variance) == 3 and target.kind is Kind.QU else variance
    if len(variance) not in (1, target.kind.components):
        raise InputError(
            f"{data.source} has {len(variance)} variances for each pixel, and the data have "
            f"{target.kind.components} components; choose columns with {data.source}:NAME."
        )
    qu, grid = data.qu_covariance, target.grid or field.grid
    if grid != field.grid:
        if not pattern_only:
            raise InputError(
                f"{data.source} is on a {field.grid} grid and the data are on a {grid} one. A "
                "pixel's variance depends on its size, so make the map on the data's grid, or give "
                "its inverse to --noise-hits to have the level estimated."
            )
        variance, qu = resampled(np.nan_to_num(variance), field.grid, grid), None
    # Some files give a variance the unit of the map, not its square.
    amplitude = data.variance is not None or bool(units.conversion_factor(data.unit, target.unit))
    factor = 1.0
    if meaning is not Meaning.WEIGHT:
        factor = unit_factor(data.source, data.unit, target, power=not amplitude) ** (1 + amplitude)
    stated = _stated(variance, qu, data.source, replace(target, grid=grid), threads)
    return stated._replace(noise=stated.noise.scaled(factor))


def _map_of(data: Dataset, target: Target) -> Map:
    check_frame(data, target)
    if not isinstance(data.field, Map):
        raise InputError(
            f"{data.source} holds coefficients; give a map with a value in each pixel."
        )
    return data.field


def _from_hits(hits: Array, source: str, target: Target, threads: int) -> StatedErrors:
    if (hits < 0).any():
        raise InputError(f"{source} has negative hit counts; choose the column with {source}:NAME.")
    return _stated(ratio(1.0, hits), None, source, target, threads)._replace(level_known=False)


def _stated(
    variance: Array, qu: Array | None, source: str, target: Target, threads: int
) -> StatedErrors:
    assert target.grid is not None
    given = Map(variance, target.grid, target.kind)
    return from_variances(given, qu, target.bandlimit, source, threads)
