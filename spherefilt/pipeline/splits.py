"""Splits of one sky: reading them, checking that they belong together, and making them one map."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from spherefilt.geometry import projections
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.neighbours import neighbours
from spherefilt.io import cutouts, formats
from spherefilt.io.dataset import Dataset
from spherefilt.noise import combining, measured
from spherefilt.noise.inference.estimation import WILD
from spherefilt.noise.inference.gaps import find_unmeasured
from spherefilt.noise.inference.pixel_tests import find_spikes
from spherefilt.noise.model import Noise
from spherefilt.options.schema import Options, Source
from spherefilt.pipeline import inputs, members, patches, stated_errors
from spherefilt.pipeline.inputs import Target, grid_of
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.option import flag_of

log = logging.getLogger(__name__)

_SURE = 4.0  # standard deviations
_SHARED = 3.0  # the same, for the sky that the splits share
_UNEQUAL = 1.2  # in variance: splits that differ less are weighed alike
_ROUNDING = 3e-7  # of a value: a smaller difference may come from saving it in single precision
_LEAST_OVERLAP = 0.05  # of the seen sky
_FEWEST = 32  # values that two splits share


def load(sources: Sequence[Source], options: Options) -> list[Dataset]:
    """The splits, on one grid and in one unit. A path may be a pattern."""
    sources = inputs.sample_sources(tuple(sources))
    if len(sources) < 2:
        raise InputError(
            "--splits needs two or more maps of one sky, as in 'spherefilt denoise half1.fits "
            "half2.fits --splits -o clean.fits'; for one map, leave it out."
        )
    maps = [patches.load_to_denoise(each, options) for each in sources]
    if len({grid_of(each) for each in maps}) > 1 and cutouts.patch_of(maps[0]):
        maps[0] = inputs.load(sources[0], options, flat=True)  # each was cropped in its own way
    maps = [
        replace(each, source=f"array {k + 1}") if each.source == "array" else each
        for k, each in enumerate(maps)
    ]
    return [_like(maps[0], each) for each in maps]


def combined(
    maps: Sequence[Dataset], mask: Array | None, options: Options, target: Target, threads: int
) -> tuple[Dataset, Noise]:
    """The weighted mean of the splits, without the other contents of their files, and its noise."""
    names, field = ", ".join(each.source for each in maps), maps[0].field
    field = replace(field, kind=field.kind.on(target.grid))
    values = np.stack([each.field.values for each in maps])
    precisions = _precisions(maps, options, target, threads) * np.isfinite(values)
    seen = np.broadcast_to(mask is None or mask > 0, field.values.shape)
    if isinstance(field, Map):
        for each, precision in zip(maps, precisions, strict=True):
            own = replace(field, values=each.field.values)
            if (gaps := find_unmeasured(own, None, zeros=not each.zeros_are_data)) is not None:
                precision *= ~gaps
        if target.kind.has_spin:
            precisions[:, -2:] *= (precisions[:, -2:] > 0).all(axis=1, keepdims=True)
    _check_differences(maps, values, (precisions > 0) & seen)
    members.check_splits(maps, (precisions > 0) & seen)
    if isinstance(field, Map):
        shared = ((precisions > 0) & seen).all(axis=(0, 1))
        if len(field.values) == 1 and combining.are_counts(values[:, 0, shared]):
            # A few photons in one split alone are no glitch.
            log.warning(
                f"{names} seem to hold counts, which --splits may lose or make negative; "
                "add them up, and denoise the sum without --splits"
            )
        else:
            _drop_glitches(field, values, precisions, seen, names, threads)
        precisions /= _depths(maps, values, precisions * seen)
    mean, variance, draws = combining.combined(values, precisions, threads)
    # Regions that hold one value in every split keep it, as they do in one map.
    mean = np.where((values == values[0]).all(axis=0) & np.isnan(mean), values[0], mean)
    field = replace(field, values=mean.astype(values.dtype))
    draws = np.where(seen, draws, np.nan)
    draws = draws[np.argsort(np.isnan(draws).sum(axis=(1, 2)), kind="stable")]
    draws = draws[np.isfinite(draws).sum(axis=2).min(axis=1) > 0]
    if isinstance(field, Map):
        stated = replace(field, values=variance * seen)
        noise = measured.of_pixels(draws, stated, target.bandlimit, threads)
    else:
        noise = measured.of_coefficients(draws, variance, field.kind, target.bandlimit)
    if measured.shared_sky(field, draws[0], threads) < _SHARED:
        if _falls_like_a_sky(noise):
            raise InputError(
                f"{names} have nothing in common at any scale, so they are not splits of one sky; "
                "check the files, and their ordering and coordinates."
            )
        log.warning(f"{names} show no sky in common, so nearly all is removed as noise")
    if any(each.variance is not None or each.hits is not None for each in maps):
        log.info("the splits' errors and hit counts do not describe the output, so it has none")
    data = formats.derived(maps[0], replace(field, kind=target.kind))
    return replace(data, source=names), noise


def _falls_like_a_sky(noise: Noise) -> bool:
    """Whether the coarser half of the degrees has twice the power of the finer half."""
    coarse, fine = (each.mean() for each in np.array_split(noise.spectrum()[:, 1:], 2, axis=1))
    return bool(coarse > 2 * fine)


def _like(first: Dataset, other: Dataset) -> Dataset:
    """`other` on the grid of `first`, if the two can be splits of one map."""
    a, b = first.field, other.field
    if isinstance(a, Map) and isinstance(b, Map) and projections.share_pixels(a.grid, b.grid):
        other = cutouts.moved(other, a.grid)
        if lost := np.isfinite(b.values).sum() - np.isfinite(other.field.values).sum():
            log.warning(f"{other.source}: {lost:,} values outside {first.source} are left out")
    members.check_grids(first, other, "splits")
    if members.is_blank(other):
        raise InputError(
            f"{other.source} is blank, as its values are all missing or all the same; leave it out."
        )
    inputs.check_alike(first, other, "splits")
    return other


def _precisions(maps: Sequence[Dataset], options: Options, target: Target, threads: int) -> Array:
    """What the options or else the files state, but for a factor: (splits, components, ·)."""
    ones = np.ones((len(maps), *maps[0].field.values.shape))
    name = options.chosen(("noise_variance", "noise_hits"))
    if target.grid is None:
        if name:
            raise InputError(f"{flag_of(name)} is for pixels, and the splits hold coefficients.")
        variances = [each.variance for each in maps if each.variance is not None]
        if len(variances) < len(maps) or not all(each.any() for each in variances):
            return ones
        # A coefficient with no stated error, such as C₀₀, counts as the best of the rest.
        return ones / [np.maximum(each, each[each > 0].min()) for each in variances]
    if name:
        given = (options.updated(**{name: each}) for each in _for_each(maps, options, name))
        stated = [stated_errors.from_options(each, target, threads) for each in given]
    else:
        stated = list(filter(None, (stated_errors.from_file(m, target, threads) for m in maps)))
        if len(stated) < len(maps) or len({each.level_known for each in stated}) > 1:
            if stated:
                log.warning("the splits do not all carry the same kind of errors, so none is used")
            return ones
    for row, each in zip(ones, stated, strict=True):
        row *= ratio(1.0 if each.seen is None else each.seen, each.noise.covariance.variance)
    return ones


def _for_each(maps: Sequence[Dataset], options: Options, name: str) -> list[Source]:
    """One map of weights for all the splits, or a pattern that matches one for each."""
    sources, names = inputs.sample_sources((getattr(options, name),)), [m.source for m in maps]
    if len(sources) == 1:
        return sources * len(maps)
    if len(sources) != len(maps) or names != sorted(names, key=Path):
        raise InputError(
            f"{flag_of(name)} matches {len(sources)} maps for {len(maps)} splits; give one for "
            "all, or one for each, with the splits named in the same alphabetical order."
        )
    log.info("; ".join(f"{a} goes with {b}" for a, b in zip(sources, names, strict=True)))
    return sources


def _check_differences(maps: Sequence[Dataset], values: Array, known: Array) -> None:
    shared, seen = (np.sum(known.sum(axis=0) > count, axis=1) for count in (1, 0))
    if np.any(shared < np.maximum(_LEAST_OVERLAP * seen, min(_FEWEST, known.shape[-1]))):
        raise InputError(
            f"{' and '.join(each.source for each in maps)} have too few seen pixels in common to "
            "show their noise; splits must cover the same sky."
        )
    for a, b in combinations(range(len(maps)), 2):
        for x, y, both in zip(values[a], values[b], known[a] & known[b], strict=True):
            x, y = (each[both].astype(np.result_type(each, float)) for each in (x, y))
            if len(x) and np.std(x - y) <= _ROUNDING * np.sqrt(np.mean(np.abs(x) ** 2)):
                part = "" if values.shape[1] == 1 else " in at least one field"
                raise InputError(
                    f"{maps[a].source} and {maps[b].source} are identical{part}, or differ by a "
                    "constant, so they show no noise; give splits whose noise is independent."
                )


def _drop_glitches(
    like: Map, values: Array, precisions: Array, seen: Array, names: str, threads: int
) -> None:
    """Take the weight from each value that is a spike in its own split alone."""
    mean, variance, draws = combining.combined(values, precisions, threads)
    count = 0
    for draw in draws:
        difference = replace(like, values=np.where(seen, draw, np.nan))
        rows, pixels = find_spikes(
            difference, None, variance, WILD, stated=False, threads=threads
        ).where
        around = neighbours(like.grid, pixels)
        nearby = np.nanmedian(np.where(around >= 0, mean[rows[:, None], around], np.nan), axis=1)
        present = precisions[:, rows, pixels] > 0
        worst = np.where(present, np.abs(values[:, rows, pixels] - nearby), -1).argmax(axis=0)
        # A spike in the first split shows in every difference, and costs only that split.
        before = np.where(present, values[:, rows, pixels], np.nan)
        spread = np.nanmax(before, axis=0) - np.nanmin(before, axis=0)
        wild = spread > np.abs(draw[rows, pixels]) / 2
        wild &= spread > 2 * np.nanmin(np.abs(before - nearby), axis=0)
        precisions[worst[wild], rows[wild], pixels[wild]] = 0
        count += int(wild.sum())
    if count:
        log.info(f"{names}: {count:,} spikes that are in one split alone are left out")


def _depths(maps: Sequence[Dataset], values: Array, precisions: Array) -> Array:
    """Factors (splits, components, 1) on the stated variances, where the data plainly need them."""
    factors = np.ones((*values.shape[:2], 1))
    for i in range(values.shape[1]):
        level, error = combining.levels(values[:, i], precisions[:, i])
        low, high = int(level.argmin()), int(level.argmax())
        if np.any(level < -_SURE * error):
            raise InputError(
                f"The difference of {maps[high].source} and {maps[low].source} "
                "holds more sky than noise; give splits with one unit, calibration and beam."
            )
        if level[high] - _UNEQUAL * level[low] > _SURE * (error[low] + error[high]):
            factors[:, i, 0] = np.maximum(level, error) / level[high]
            ratios = " : ".join(f"{each:.2g}" for each in np.sqrt(factors[:, i, 0]))
            log.info(f"the splits are of unequal depth, and are weighed for noise of {ratios}")
    return factors
