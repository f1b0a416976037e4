"""Harmonic coefficients in FITS: a table of INDEX = ℓ² + ℓ + m + 1, REAL and IMAG per field."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Kind
from spherefilt.io import mapped
from spherefilt.io.coefficients import choose_components, settle_coefficients
from spherefilt.io.dataset import Dataset, Layout
from spherefilt.io.fits import writing
from spherefilt.io.fits.files import Header, frame_cards, frame_of, keyword
from spherefilt.io.fits.tables import Column, Hdu
from spherefilt.io.fits.writing import Output, copied, float_code
from spherefilt.io.input_file import InputFile
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import MAX_BANDLIMIT, check_memory

TITLE = "a_lm FITS"

_TABLE_TITLES = {
    "T": r"^T$|TEMPERATURE",
    "E": r"^E$|GRAD|ELECTRIC",
    "B": r"^B$|CURL|MAGNETIC",
    "real": r"^REAL$",
    "imaginary": r"^IMAGINARY$",
}


@dataclass(frozen=True, eq=False)
class _Table:
    """The table of one component."""

    header: Header
    columns: tuple[Column, Column, Column]  # INDEX, REAL and IMAG, without values
    component: int
    index: Array | None = None  # None for all coefficients, in healpy's order
    others: tuple[Column, ...] = ()
    heap: Array | None = None

    def write(self, file: BinaryIO, values: Array, unit: str | None, history: str) -> None:
        bandlimit = alm.bandlimit_of(values)
        if self.index is not None and _lists_all(self.index, values):
            index, outputs, heap = self.index, [copied(c) for c in self.others], self.heap
            repeat, cards = self.columns[0].repeat, {}
        else:
            index, outputs, heap = _all_indices(bandlimit), [], None
            repeat, cards = 1, {"MAX-LPOL": bandlimit - 1, "MAX-MPOL": bandlimit - 1}

        def take(part: Array, chunk: slice) -> Array:
            return part[_places(index[chunk], bandlimit)]

        code = "K" if self.columns[0].code == "K" else "J"
        outputs.append(Output(self.columns[0], index.__getitem__, repeat, code))
        for column, part in zip(self.columns[1:], (values.real, values.imag), strict=True):
            code = float_code(column.float_type)
            outputs.append(Output(column, partial(take, part), repeat, code, unit))
        rows = index.size // repeat
        writing.write_table(
            file, self.header, outputs, rows, cards=cards, history=history, heap=heap
        )


@dataclass(frozen=True, eq=False)
class AlmLayout:
    kind: Kind
    unit: str
    primary: Array  # for a file that holds the coefficients alone
    parts: tuple[_Table | Array, ...]  # the HDUs: tables to fill, or bytes to copy

    container = ".fits"

    def holds(self, field: Field) -> bool:
        return isinstance(field, Harmonics) and field.kind is self.kind

    def field_only(self, *, signed: bool) -> "AlmLayout":
        tables = [replace(p, others=(), heap=None) for p in self.parts if isinstance(p, _Table)]
        for position, table in enumerate(tables):  # with T left out, only a name tells E from B
            if self.kind is Kind.QU and not _title(table.header):
                tables[position] = replace(table, header=table.header.copy())
                tables[position].header["EXTNAME"] = self.kind.harmonic_names[table.component]
        return replace(self, parts=(self.primary, *tables))

    def write(self, data: Dataset, path: Path, history: str) -> None:
        unit = None if data.unit == self.unit else data.unit
        with path.open("wb") as file:
            for part in self.parts:
                if isinstance(part, _Table):
                    part.write(file, data.field.values[part.component], unit, history)
                else:
                    writing.copy_hdus(file, part)


def recognises(source: InputFile) -> bool:
    return any(_columns(hdu) for hdu in source.hdus)


def read(source: InputFile) -> Dataset:
    found = [(hdu, columns) for hdu in source.hdus if (columns := _columns(hdu))]
    notes = _unread_tables(source.hdus, len(found))
    names = _component_names([hdu.header for hdu, _ in found], notes)
    choice = choose_components(names, source.reading.field, source)
    chosen = [found[i] for i in choice.positions]
    lengths = [{column.size for column in columns} for _, columns in chosen]
    if any(len(sizes) > 1 or 0 in sizes for sizes in lengths):
        raise InputError(f"{source}: INDEX, REAL and IMAG are empty or differ in length.")
    indices = [columns[0].indices(1, MAX_BANDLIMIT**2, source) for _, columns in chosen]
    bandlimit = max(math.isqrt(int(index.max()) - 1) + 1 for index in indices)
    dtype = np.result_type(np.complex64, *(c.float_type for _, cs in chosen for c in cs[1:]))
    shape = len(chosen), alm.count(bandlimit)
    check_memory(math.prod(shape) * dtype.itemsize, f"Reading {source} (L = {bandlimit})")

    values = np.zeros(shape, dtype)
    tables = {}
    for component, ((hdu, columns), index) in enumerate(zip(chosen, indices, strict=True)):
        _load(values[component], index, columns, source)
        others = tuple(column.kept() for column in hdu.columns if column not in columns)
        described = columns[0].emptied(), columns[1].emptied(), columns[2].emptied()
        tables[hdu] = _Table(hdu.header, described, component, index, others, mapped.kept(hdu.heap))
    if any(index.size < shape[1] for index in indices):
        notes.append(f"Coefficients up to ℓ = {bandlimit - 1} that are not listed are zero.")
    notes += [*choice.notes, *settle_coefficients(values, source)]

    first, (_, real, _) = chosen[0]
    parts = tuple(tables.get(hdu) or mapped.kept(hdu.content) for hdu in source.hdus)
    return Dataset(
        Harmonics(values, choice.kind),
        source=str(source),
        format=TITLE,
        names=tuple(names[i] for i in choice.positions),
        unit=real.unit,
        frame=frame_of(first.header, source.hdus[0].header),
        notes=tuple(notes),
        layout=AlmLayout(choice.kind, real.unit, writing.bare_primary(source.hdus[0]), parts),
    )


def new_layout(data: Dataset) -> Layout | None:
    if not isinstance(data.field, Harmonics):
        return None
    kind, code = data.field.kind, float_code(data.field.values.real.dtype)
    columns = Column(1, "INDEX", "J"), Column(2, "REAL", code), Column(3, "IMAG", code)
    tables = []
    for component, name in enumerate(kind.harmonic_names):
        cards = {"EXTNAME": name.upper() or "ALM", **frame_cards(data.frame)}
        tables.append(_Table(writing.new_header(columns, cards), columns, component))
    primary = writing.new_primary()
    return AlmLayout(kind, "", primary, (primary, *tables))


def _columns(hdu: Hdu) -> tuple[Column, Column, Column] | None:
    """INDEX, REAL and IMAG, whose names may go on: "index=l^2+l+m+1", "IMAGINARY"."""
    index, real, imag = (
        next((column for column in hdu.numeric if column.name.upper().startswith(start)), None)
        for start in ("INDEX", "REAL", "IMAG")
    )
    return (index, real, imag) if index and real and imag else None


def _unread_tables(hdus: list[Hdu], found: int) -> list[str]:
    """Notes on signs that the file had more components than the `found` ones."""
    notes = []
    if found < len(hdus) - 1:
        notes.append(f"Read {found} out of {len(hdus) - 1} extensions as INDEX, REAL and IMAG.")
    if hdus[-1].content.size % writing.BLOCK:
        notes.append("The last table lacks its padding; if the file is truncated, others are lost.")
    return notes


def _title(header: Header) -> str:
    title = keyword("EXTNAME", header).upper()
    return next((name for name, words in _TABLE_TITLES.items() if re.search(words, title)), "")


def _component_names(headers: list[Header], notes: list[str]) -> list[str]:
    titles = [_title(header) for header in headers]
    if all(titles) and len(set(titles)) == len(titles):
        return titles
    if len(headers) == 3 and headers[0].get("POLAR") is not False:
        notes.append("The three tables are taken as T, E, B.")
        return ["T", "E", "B"]
    return ["ALM"] if len(headers) == 1 else [f"ALM{n + 1}" for n in range(len(headers))]


def _load(values: Array, index: Array, columns: tuple[Column, ...], source: InputFile) -> None:
    for chunk in mapped.chunks(index.size):
        degrees, orders = _degrees_and_orders(index[chunk])
        if orders.min() < 0:
            raise InputError(
                f"{source} has coefficients with m < 0, or an INDEX that is not ℓ² + ℓ + m + 1; "
                "keep only m ≥ 0, as HEALPix does."
            )
        places = alm.index(degrees, orders, alm.bandlimit_of(values))
        for column, part in zip(columns[1:], (values.real, values.imag), strict=True):
            part[places] = column.values(chunk, part.dtype)
        mapped.release(columns[0].cells)


def _degrees_and_orders(index: Array) -> tuple[Array, Array]:
    degrees = np.sqrt(index - 1.0).astype(np.int64)
    return degrees, index - 1 - degrees * (degrees + 1)


def _places(index: Array, bandlimit: int) -> Array:
    return alm.index(*_degrees_and_orders(index), bandlimit)


def _all_indices(bandlimit: int) -> Array:
    degrees = np.arange(bandlimit, dtype=np.int32)
    zonal = degrees * (degrees + 1) + 1
    return np.concatenate([zonal[m:] + m for m in range(bandlimit)])


def _lists_all(index: Array, values: Array) -> bool:
    """Whether these rows reach the band limit of `values` and leave out only zeros."""
    bandlimit = alm.bandlimit_of(values)
    if math.isqrt(int(index.max()) - 1) + 1 != bandlimit:
        return False
    if index.size == values.size:
        return True
    runs = (values[_places(index[chunk], bandlimit)] for chunk in mapped.chunks(index.size))
    return bool(sum(map(np.count_nonzero, runs)) == np.count_nonzero(values))
