"""Loading the data, and the maps that go with them."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry import conversion, projections
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.regrid import resampled
from spherefilt.io import columns, cutouts, formats, layers, meanings, units
from spherefilt.io.dataset import (
    Caution,
    Dataset,
    LowDegreeAdvice,
    OnlyFlat,
    Reading,
    SignNote,
    UnfitOption,
)
from spherefilt.io.meanings import Meaning
from spherefilt.options.schema import Options, Source
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.paths import matching, without_columns

log = logging.getLogger(__name__)

KINDS = {
    Kind.SCALAR: "one real field",
    Kind.COMPLEX: "a complex field",
    Kind.QU: "Q, U",
    Kind.IQU: "I, Q, U",
    Kind.VECTOR: "a vector field",
}


@dataclass(frozen=True)
class Target:
    """The data that a model has to fit, without their values."""

    kind: Kind
    bandlimit: int
    grid: Grid | None
    unit: str = ""
    frame: str = ""
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Dataset, bandlimit: int) -> "Target":
        grid = data.field.grid if isinstance(data.field, Map) else None
        return cls(data.field.kind, bandlimit, grid, data.unit, data.frame, data.names)


def load(source: Source, options: Options, *, flat: bool = False, stack: int = 0) -> Dataset:
    """Read a file, array or dataset as the reading options say, and state what was assumed.

    With `flat` a cutout may come as a patch. Otherwise it is on the whole sphere, or is refused.
    As one of the `stack` files of a stack, it comes with all its layers.
    """
    if not isinstance(source, Dataset):
        heeded = options.keep_below or options.lmin or stack
        data = _read(source, replace(_reading(options), flat=flat, stack=stack))
        return announced(data, *([LowDegreeAdvice] if heeded else []))
    data = source if stack else _single(source)
    return data if flat else _whole(data)


def load_anywhere(source: Source, options: Options, stack: int = 0) -> Dataset:
    """On the whole sphere if the data have a place there, and else as a patch."""
    try:
        return load(source, options, stack=stack)
    except OnlyFlat:
        return load(source, options, flat=True, stack=stack)


def load_beside(
    source: Source,
    options: Options,
    fields: tuple[str, ...] | None = None,
    grid: Grid | None = None,
) -> Dataset:
    """`read_beside`, stating what was assumed."""
    if isinstance(source, Dataset):
        return _aligned(_single(source), grid)
    return announced(read_beside(source, options, fields, grid))


def load_weights(
    source: Source, options: Options, grid: Grid | None = None, *, stack: int = 0
) -> Dataset:
    """A mask, a hit count or a variance, whose U has no sign to change."""
    if isinstance(source, Dataset):
        return _aligned(_single(source), grid)
    data = read_beside(source, options, grid=grid, stack=stack)
    if data.u_negated:
        width = data.field.kind.components
        data.field.values[width - 1 :: width] *= -1
    if data.field.kind is Kind.VECTOR and not (data.field.values[::2] > 0).any():
        data.field.values[::2] *= -1  # the reader has turned north into south
    return announced(data, *([SignNote] if data.qu_covariance is None else []))


def meaning_of(data: Dataset, target: Target) -> tuple[Meaning | None, str]:
    """What a side map holds, and the words that say so: its own, or else its file's name."""
    file = "" if "mask" in (name := Path(data.source).name).lower() else name
    one_kind = len({meanings.by_words(name) for name in data.names}) == 1
    texts = (data.meaning, data.names[0] if one_kind else "", file)
    words = next(filter(meanings.by_words, texts), "")
    return meanings.of(words, data.unit, target.unit), words


def announced(data: Dataset, *needless: type[str]) -> Dataset:
    """State the notes of a dataset, except those of the `needless` kinds."""
    for note in data.notes:
        if not isinstance(note, needless):
            level = logging.WARNING if isinstance(note, Caution) else logging.INFO
            log.log(level, f"{data.source}: {note}")
    return data


def read_beside(
    source: Source,
    options: Options,
    fields: tuple[str, ...] | None = None,
    grid: Grid | None = None,
    stack: int = 0,
) -> Dataset:
    """Read a map that goes with the data. FILE:NAME picks a column; else `fields`, if it has them.

    The reading options describe the data, and this map inherits those that suit it. Only a bare
    array inherits the grid and ordering: any other file states its own. Only a file of several
    bands or layers inherits the index. A map with the pixels of the data's `grid` is put on it.
    """
    source, chosen = without_columns(source) if isinstance(source, Path) else (source, None)
    user = _reading(options)
    reading = Reading(
        field=chosen or fields,
        beside=user.field,
        normalization=user.normalization,
        stack=stack if user.index is None else 0,
    )
    if isinstance(grid, FlatGrid):
        reading = replace(reading, flat=True, bare=grid)
    if (user.grid or user.ordering) and (
        not isinstance(source, Path) or formats.is_bare_array(source)
    ):
        reading = replace(reading, grid=user.grid, ordering=user.ordering)
    while True:
        try:
            return _aligned(_read_layer(source, reading, user.index), grid)
        except UnfitOption as error:
            asked_of_this_map = error.option == "field" and chosen
            if asked_of_this_map or getattr(reading, error.option) is None:
                raise
            log.debug(f"Reading again without --{error.option}: {error}")
            unset: dict[str, Any] = {error.option: None}
            reading = replace(reading, **unset)


def sample_sources(given: tuple[Source, ...]) -> list[Source]:
    return [s for each in given for s in (matching(each) if isinstance(each, Path) else [each])]


def beam_sources(given: Source | tuple[Source, ...]) -> list[Source]:
    return sample_sources(given if isinstance(given, tuple) else (given,))


def bandlimit_for(data: Dataset, options: Options) -> int:
    """The band limit that was asked for, or else all that the data hold."""
    held, asked = data.field.bandlimit, options.asked_bandlimit
    if asked and asked > held:
        raise InputError(
            f"{data.source} holds degrees below L = {held}, and L = {asked} was asked for; "
            f"use -L {held} or less."
        )
    return asked or held


def harmonics_for(
    source: Source, target: Target, options: Options, threads: int, mask: Array | None = None
) -> Harmonics:
    """A template or a sample as coefficients, of the target's kind, band limit and unit.

    What lies under a `mask` on the target's grid is ignored, and the power made up for.
    """
    data = load_beside(source, options, options.field, target.grid)
    check_frame(data, target)
    field = data.field
    if field.kind is Kind.IQU and target.kind is Kind.QU:
        field = replace(field, values=field.values[1:], kind=Kind.QU)
    if field.kind is not target.kind:
        raise InputError(
            f"{data.source} holds {KINDS[field.kind]} and the data hold {KINDS[target.kind]}; "
            "choose matching columns with --field, or with FILE:NAME."
        )
    if field.bandlimit < target.bandlimit:
        raise InputError(
            f"{data.source} holds degrees below L = {field.bandlimit}, short of the band limit "
            f"{target.bandlimit}; pass -L {field.bandlimit}, or give a finer one."
        )
    if mask is not None and target.grid and isinstance(field, Map):
        seen = resampled(mask, target.grid, field.grid) > 0
        share = np.average(seen, axis=1, weights=field.grid.areas)[:, None]
        field = replace(field, values=ratio(np.where(seen, field.values, 0), np.sqrt(share)))
    try:
        values = conversion.to_harmonics(field, target.bandlimit, threads=threads).values
    except InputError as error:
        raise InputError(f"{data.source}: {error}") from None
    factor = unit_factor(data.source, data.unit, target, power=False)
    return Harmonics(values.astype(np.complex128) * factor, target.kind)


def check_frame(data: Dataset, target: Target) -> None:
    if data.frame and target.frame and data.frame != target.frame:
        raise InputError(
            f"{data.source} is in {data.frame} coordinates and the data are in {target.frame} "
            "ones; rotate one of them first."
        )


def grid_of(data: Dataset) -> object:
    field = data.field
    return field.grid if isinstance(field, Map) else f"coefficients to L = {field.bandlimit}"


def check_alike(first: Dataset, other: Dataset, plural: str) -> None:
    """Refuse two splits or layers that differ in kind, unit or frame."""
    a, b = first.field, other.field
    if a.kind is not b.kind:
        raise InputError(
            f"{first.source} holds {KINDS[a.kind]} and {other.source} holds "
            f"{KINDS[b.kind]}; choose the same columns of both with --field."
        )
    stated = first.unit and other.unit and first.unit != other.unit
    if stated and units.conversion_factor(other.unit, first.unit) != 1:
        raise InputError(
            f"{first.source} is in {first.unit} and {other.source} is in {other.unit}; put the "
            f"{plural} in one unit."
        )
    check_frame(other, Target.of(first, a.bandlimit))


def unit_factor(source: str, unit: str, target: Target, *, power: bool) -> float:
    """What turns an amplitude or a power in `unit` into the target's unit; 1 if that is unknown."""
    factor = (units.power_factor if power else units.conversion_factor)(unit, target.unit)
    if factor is not None and factor != 1:
        log.info(f"{source}: converted from {unit} to suit data in {target.unit}")
    if caution := columns.unit_caution(unit, target.unit):
        log.warning(f"{source} {caution}")
    return factor or 1.0


def _single(data: Dataset) -> Dataset:
    if (depth := layers.count(data.field)) > 1:
        raise InputError(f"{data.source} is a stack of {depth} layers; give one of its `values`.")
    return data


def _whole(data: Dataset) -> Dataset:
    data = cutouts.on_sphere(data)
    if patch := cutouts.patch_of(data):
        raise OnlyFlat(f"{data.source} is on a {patch} grid")
    return data


def _aligned(data: Dataset, grid: Grid | None) -> Dataset:
    """A map on `grid` if it has the same pixels, however many more or fewer of them."""
    if not isinstance(grid, FlatGrid):
        return _whole(data)
    if not isinstance(data.field, Map):
        return data
    if projections.share_pixels(grid, own := data.field.grid):
        return cutouts.moved(data, grid)
    if projections.is_plain(grid) or projections.is_plain(own):
        raise InputError(
            f"{data.source} is on a {own} grid and the data are on a {grid} one; without "
            "coordinates the two must have the same shape."
        )
    return data


def _reading(options: Options) -> Reading:
    ordering = "nested" if options.ordering == "nest" else options.ordering
    return Reading(options.field, options.index, options.grid, ordering, options.normalization)


def _read(source: Source, reading: Reading) -> Dataset:
    if isinstance(source, Dataset):
        return source
    return (formats.read if isinstance(source, Path) else formats.from_array)(source, reading)


def _read_layer(source: Source, reading: Reading, index: int | None) -> Dataset:
    """Read with `index` if the file cannot be read without one, or has a column for each band."""
    try:
        data = _read(source, reading)
    except InputError as error:
        if index is not None and not isinstance(error, UnfitOption):
            with suppress(UnfitOption):
                return _read(source, replace(reading, index=index))
        raise
    if index and not reading.field and "BAND" in map(columns.role, data.names):
        with suppress(InputError):  # one band serves for all
            return _read(source, replace(reading, index=index))
    return data
