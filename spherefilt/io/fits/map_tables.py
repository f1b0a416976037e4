"""Maps in the columns of a FITS table: what HEALPix and S2LET files have in common."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid
from spherefilt.io import columns, layers, mapped, units
from spherefilt.io.dataset import Caution, Dataset, Layer, SignNote
from spherefilt.io.fits import bands, writing
from spherefilt.io.fits.files import Header, frame_cards, frame_of, polarisation_convention
from spherefilt.io.fits.tables import Column, Hdu, beam_cards, beam_of, number, time_of
from spherefilt.io.fits.writing import Output, copied, float_code
from spherefilt.io.input_file import InputFile, refuse_options
from spherefilt.io.pixel_conventions import Order, blank_missing, marked
from spherefilt.io.slices import choose_slice, choose_slices
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory


@dataclass(frozen=True, eq=False)
class Pixelisation:
    """What a format makes of a table's header."""

    grid: Grid
    order: Order
    marker: float  # for missing pixels, unless the file has its own
    cards: Mapping[str, object]  # set in the header on writing
    index: Column | None = None  # the column that lists a partial file's pixels

    @property
    def count(self) -> int:
        """How many pixels the table holds."""
        return self.grid.size if self.order.listed is None else self.order.listed.size

    def is_exceeded_by(self, values: Array) -> bool:
        """Whether there are values at pixels that the file does not list. A patch has none."""
        if self.count == self.grid.size or isinstance(self.grid, FlatGrid):
            return False
        present = np.zeros(self.grid.size, bool)
        for row in values:
            present |= ~np.isnan(row)
        for chunk in mapped.chunks(self.count):
            present[self.order.places(chunk)] = False
        return bool(present.any())


@dataclass(frozen=True, eq=False)
class TableLayout:
    """A map's table and the file around it. The map's own columns keep values only for `entry`."""

    pixels: Pixelisation
    kind: Kind
    header: Header
    chosen: tuple[Column, ...]
    signs: tuple[int, ...]
    primary: Array  # for a file that holds the map alone
    before: tuple[Array, ...]
    after: tuple[Array, ...] = ()
    others: tuple[Column, ...] = ()
    heap: Array | None = None
    entry: int | None = None  # the map's place in columns with several values for each pixel
    depth: int = 1  # or how many such values there are, if they are all held, as layers

    container = ".fits"

    def holds(self, field: Field) -> bool:
        return isinstance(field, Map) and (field.grid, field.kind) == (self.pixels.grid, self.kind)

    def field_only(self, *, signed: bool) -> "TableLayout":
        signs = self.signs if signed else (1,) * len(self.signs)
        header, chosen = bands.without_bands(self.header), tuple(c.emptied() for c in self.chosen)
        alone = replace(self, before=(self.primary,), after=(), others=(), heap=None)
        return replace(alone, signs=signs, header=header, chosen=chosen)

    def write(self, data: Dataset, path: Path, history: str) -> None:
        values, pixels, cards = data.field.values, self.pixels, dict(self.pixels.cards)
        cards |= beam_cards(data.beam, self.header)
        order, count = pixels.order, pixels.count
        repeat = self.chosen[0].repeat if self.entry is None and self.depth == 1 else 1
        if filled := pixels.is_exceeded_by(values):
            outputs = self._spread_others(repeat)
            order, count, repeat = Order(order.nested), pixels.grid.size, 1
            cards |= dict.fromkeys(bands.REGION_KEYWORDS)
            cards |= {"INDXSCHM": "EXPLICIT"} if pixels.index else {}
            ranges = {"FIRSTPIX": 0, "LASTPIX": count - 1, "OBS_NPIX": count, "NPIX": count}
            cards |= {name: value for name, value in ranges.items() if name in self.header}
        else:
            outputs = [copied(column) for column in (pixels.index, *self.others) if column]

        def take(rows: Array, sign: int, chunk: slice) -> Array:
            first, skipped = divmod(chunk.start, self.depth)
            run = rows[:, order.places(slice(first, -(-chunk.stop // self.depth)))].T.ravel()
            run = run[skipped : skipped + chunk.stop - chunk.start]
            return marked(run if sign > 0 else -run, pixels.marker)

        unit = None if data.unit == self.chosen[0].unit else data.unit
        held = layers.by_column(data.field, self.depth)
        for column, own, sign in zip(self.chosen, held, self.signs, strict=True):
            code = float_code(column.float_type)
            output = Output(column, partial(take, own, sign), repeat * self.depth, code, unit)
            if self.entry is not None and column.size:
                mapped.check_unchanged(column.cells)
                old = self._spread(column, column.repeat) if filled else column
                merged = partial(_among, old, self.entry, output.take)
                output = replace(output, take=merged, repeat=column.repeat)
            outputs.append(output)
        with path.open("wb") as file:
            writing.copy_hdus(file, *self.before)
            rows = count // repeat
            writing.write_table(
                file, self.header, outputs, rows, cards=cards, history=history, heap=self.heap
            )
            writing.copy_hdus(file, *self.after)

    def _spread(self, column: Column, width: int) -> Column:
        """A column of a partial file with a row for every pixel, blank where it is new."""
        pixels = self.pixels
        mapped.check_unchanged(column.cells)
        blank = pixels.marker if column.is_float else column.null or 0
        cells = np.full((pixels.grid.size, width), blank, column.cells.dtype)
        cells[pixels.order.listed] = column.cells.reshape(pixels.count, width)
        return replace(column, cells=cells, repeat=width)

    def _spread_others(self, repeat: int) -> list[Output]:
        pixels, outputs = self.pixels, []
        for column in self.others:
            if column.repeat % repeat == 0:
                spread = self._spread(column, column.repeat // repeat)
                outputs.append(Output(column, spread.stored, spread.repeat))
        if pixels.index:
            code = "K" if pixels.index.code == "K" else "J"
            outputs.append(Output(pixels.index, lambda c: np.arange(c.start, c.stop), 1, code))
        return outputs


def read_table(
    source: InputFile, hdu: Hdu, pixels: Pixelisation, title: str, notes: list[str]
) -> Dataset:
    """The chosen columns of `hdu` as a map, with the errors that other columns give."""
    headers = hdu.header, source.hdus[0].header
    found = [c for c in hdu.numeric if pixels.count in (c.size, hdu.rows) and c is not pixels.index]
    if not found:
        raise InputError(f"{source} has no column of real numbers with a value for each pixel.")
    names = [column.name for column in found]
    choices, entries, notes = _choose(found, pixels.count, source, notes)
    whole, kind = [found[i] for choice in choices for i in choice.positions], choices[0].kind
    width = whole[0].size // pixels.count
    layers.check_room(source.reading, len(whole) * len(entries) * pixels.grid.size, source)

    def maps(groups: list[tuple[int, ...]]) -> list[Column]:
        """The chosen entries of some columns; none unless each has them, or one for all."""
        sizes = {found[i].size for group in groups for i in group}
        if not all(groups) or sizes - {pixels.count, width * pixels.count}:
            return []
        return [
            c if c.size == pixels.count else replace(c, cells=c.cells[:, entry, None], repeat=1)
            for group in groups
            for entry in entries
            for c in map(found.__getitem__, group)
        ]

    chosen = maps([choice.positions for choice in choices])
    stated = [columns.errors_of(names, choice) for choice in choices]
    keys = dict.fromkeys(key for each in stated for key in each)
    errors = {key: group for key in keys if (group := maps([s.get(key, ()) for s in stated]))}
    if any(key not in each for key in keys for each in stated):
        notes.append("Errors that only some of the layers have are not used.")
    notes += _column_notes(chosen)

    for column, owner in zip(errors.get("variance", ()), chosen, strict=False):
        differ = units.conversion_factor(column.unit, owner.unit) is None
        if columns.error_power(column.name) == 2:
            if column.unit and owner.unit and differ:
                notes.append(
                    f"{column.name} is in {column.unit}, not {owner.unit}, and is not used."
                )
                errors.pop("variance", None)
            else:
                notes.append(columns.error_note(column.name, owner.name, 2))
        elif caution := columns.unit_caution(column.unit, owner.unit):
            notes.append(Caution(f"{column.name} {caution}"))

    groups = {"values": chosen, **errors}
    arrays, marker = _load(groups, pixels, number("BAD_DATA", *headers), source)
    roles = columns.roles_of(names)
    flips = [[_changes_sign(roles[i], i, choice) for i in choice.positions] for choice in choices]
    iau = any(map(any, flips)) and _is_iau(headers, source, notes)
    signs = tuple(-1 if iau and each else 1 for group in flips for each in group)
    field = Map(arrays["values"], pixels.grid, kind)
    if iau:
        for rows, sign in zip(layers.by_column(field, len(entries)), signs, strict=True):
            rows *= sign
        if "qu_covariance" in arrays:
            arrays["qu_covariance"] *= -1
    for attribute in errors.keys() - {"hits"}:
        for row, column in zip(arrays[attribute], errors[attribute], strict=True):
            if columns.error_power(column.name) == 2:
                row *= row
            # Some files give a variance the unit of the map, not its square.
            amplitude = units.conversion_factor(column.unit, chosen[0].unit) or 1.0
            row *= units.power_factor(column.unit, chosen[0].unit) or amplitude**2

    entry = entries[0] if len(entries) < width else None
    before, after = source.hdus_around(hdu)
    layout = TableLayout(
        replace(pixels, marker=marker, index=pixels.index and pixels.index.kept()),
        kind,
        hdu.header,
        tuple(column.emptied() if entry is None else column.kept() for column in whole),
        signs,
        primary=writing.bare_primary(source.hdus[0]),
        before=before,
        after=after,
        others=tuple(c.kept() for c in hdu.columns if c not in (*whole, pixels.index)),
        heap=mapped.kept(hdu.heap),
        entry=entry,
        depth=len(entries),
    )
    time = time_of(*headers)
    described = (
        Layer(f"{c.name} {k % width}" if len(entries) > 1 else c.name, time, c.unit)
        for k, c in enumerate(chosen[:: kind.components])
    )
    return Dataset(
        field,
        source=str(source),
        format=title,
        names=tuple(column.name for column in chosen),
        unit=chosen[0].unit,
        frame=frame_of(*headers),
        beam=beam_of(hdu.header),
        variance=arrays.get("variance"),
        qu_covariance=arrays["qu_covariance"].squeeze() if "qu_covariance" in arrays else None,
        hits=arrays["hits"].squeeze() if "hits" in arrays else None,
        notes=tuple(dict.fromkeys(notes)),
        layout=layout,
        u_negated=iau,
        layers=tuple(described),
    )


def new_layout(data: Dataset, pixels: Pixelisation, repeat: int = 1) -> TableLayout:
    """The layout of a new file for a map."""
    kind, code = data.field.kind, float_code(data.field.values.dtype)
    names = columns.NEW_NAMES.get(kind, ("SIGNAL",))
    chosen = tuple(Column(n, name, code, repeat) for n, name in enumerate(names, 1))
    cards: dict[str, object] = {**frame_cards(data.frame)}
    if 2 in kind.spins:
        cards |= {"POLAR": True, "POLCCONV": "COSMO"}
    header, primary = writing.new_header(chosen, cards), writing.new_primary()
    return TableLayout(pixels, kind, header, chosen, (1,) * len(chosen), primary, (primary,))


def _choose(
    found: list[Column], count: int, source: InputFile, notes: list[str]
) -> tuple[list[columns.Choice], list[int], list[str]]:
    """The columns of each field; the places in them, if they hold several maps; and the notes."""
    names, reading = [column.name for column in found], source.reading
    picks_band = reading.index is not None and not reading.field
    choices = columns.choose_layers(
        names, replace(reading, stack=0) if picks_band else reading, source
    )
    first = choices[0]
    widths = {found[i].size // count for choice in choices for i in choice.positions}
    if len(widths) > 1:
        raise InputError(f"{source}: the field's columns differ in length; pick one with --field.")
    if (width := widths.pop()) > 1:
        places, more = choose_slices([names[first.positions[0]]], [width], reading, source)
        return choices, [entry for (entry,) in places], [*notes, *first.notes, *more]
    in_bands = [i for i, name in enumerate(names) if columns.role(name) == "BAND"]
    if in_bands and picks_band:
        (band,), more = choose_slice(["BANDS"], [len(in_bands)], reading.index, source)
        return [columns.Choice((in_bands[band],))], [0], [*notes, *more]
    refuse_options(reading, source, "one map in each column, see --field", "index")
    return choices, [0], [*notes, *first.notes]


def _changes_sign(role: str, position: int, choice: columns.Choice) -> bool:
    """Whether a column has opposite signs in the two conventions for polarisation."""
    stands_for_u = 2 in choice.kind.spins and position == choice.positions[-1] and role != "UU"
    return stands_for_u or role in ("U", "QU", "IU")


def _among(old: Column, entry: int, take: Callable[[slice], Array], chunk: slice) -> Array:
    """A run of a column with several values for each pixel, with new ones at `entry`."""
    values = old.values(chunk, old.float_type)
    mapped.release(old.cells)
    skipped = (entry - chunk.start) % old.repeat
    first, own = (chunk.start + skipped) // old.repeat, values[skipped :: old.repeat]
    if own.size:
        own[:] = take(slice(first, first + own.size))
    return values


def _load(
    groups: Mapping[str, list[Column]], pixels: Pixelisation, bad: float | None, source: InputFile
) -> tuple[dict[str, Array], float]:
    """Each group of columns as rows of pixels, in one pass; and the marker of missing values."""
    size = pixels.grid.size
    types = {key: np.result_type(*(c.float_type for c in group)) for key, group in groups.items()}
    nbytes = sum(len(group) * size * types[key].itemsize for key, group in groups.items())
    check_memory(nbytes, f"Reading {source}")
    arrays = {key: np.empty((len(group), size), types[key]) for key, group in groups.items()}
    if pixels.count < size:
        for array in arrays.values():
            array.fill(np.nan)
    markers = set()
    for chunk in mapped.chunks(pixels.count):
        places = pixels.order.places(chunk)
        for key, group in groups.items():
            for row, column in zip(arrays[key], group, strict=True):
                values = column.values(chunk, row.dtype)
                met = blank_missing(values, bad)
                row[places] = values
                if key == "values" and met is not None and (column.is_float or met == bad):
                    markers.add(met)
        mapped.release(groups["values"][0].cells)
    if bad is not None and (bad in markers or not markers):
        return arrays, bad
    return arrays, min(markers, key=math.isnan, default=pixels.marker)


def _is_iau(headers: tuple[Header, ...], source: InputFile, notes: list[str]) -> bool:
    convention = polarisation_convention(headers, source)
    if not convention:
        notes.append(SignNote("The header has no POLCCONV, so polarisation is taken as COSMO."))
    elif convention == "IAU":
        notes.append(SignNote("POLCCONV is IAU: U is negated on reading, and again on writing."))
    return convention == "IAU"


def _column_notes(chosen: list[Column]) -> list[str]:
    notes = []
    if integers := dict.fromkeys(column.name for column in chosen if not column.is_float):
        notes.append(f"The integers of {', '.join(integers)} are read and written as floats.")
    if len({column.unit for column in chosen} - {""}) > 1:
        units = ", ".join(f"{column.name} in {column.unit}" for column in chosen)
        notes.append(f"The columns differ in unit ({units}), and are not converted.")
    return notes
