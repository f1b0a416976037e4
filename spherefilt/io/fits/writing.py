"""Writing FITS tables in chunks, among the untouched HDUs of the file that was read.

astropy builds the whole table first: I, Q, U at nside 1024 take it 345 MB and 1.3 s, against 2 MB
and 0.1 s here.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io import mapped
from spherefilt.io.fits.files import Header, add_history, header_text, keyword, quiet, unit_text
from spherefilt.io.fits.tables import NUMBERS, Column, Hdu

BLOCK = 2880
_COLUMN_KEYWORD = re.compile(r"(T[A-Z]{3,4})(\d+)")
_ABOUT_OLD_VALUES = ("TSCAL", "TZERO", "TNULL", "TDMIN", "TDMAX", "TLMIN", "TLMAX")


@dataclass(frozen=True)
class Output:
    """A column to write: `take` gives any run of its values."""

    column: Column  # what the header says of it
    take: Callable[[slice], Array]
    repeat: int
    code: str | None = None  # the type of new values; None for stored ones that are copied
    unit: str | None = None  # None keeps the header's

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(NUMBERS.get(self.code or self.column.code, "u1"))


def copied(column: Column) -> Output:
    """A column as it was."""
    mapped.check_unchanged(column.cells)

    def take(chunk: slice) -> Array:
        mapped.release(column.cells)
        return column.stored(chunk)

    return Output(column, take, column.repeat)


def float_code(dtype: np.dtype[Any]) -> str:
    return "E" if dtype == np.float32 else "D"


def new_header(columns: Sequence[Column], cards: Mapping[str, object]) -> Header:
    """The header of a new table; `write_table` fills in its sizes."""
    from astropy.io import fits

    header = fits.Header([("XTENSION", "BINTABLE"), ("BITPIX", 8), ("NAXIS", 2)])
    header.update(NAXIS1=0, NAXIS2=0, PCOUNT=0, GCOUNT=1, TFIELDS=0)
    for column in columns:
        header[f"TTYPE{column.number}"] = header_text(column.name)[:68]
        header[f"TFORM{column.number}"] = f"{column.repeat}{column.code}"
    header.update(cards)
    return header


def new_primary() -> Array:
    from astropy.io import fits

    header = fits.Header([("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True)])
    return np.frombuffer(header.tostring().encode(), np.uint8)


def bare_primary(primary: Hdu) -> Array:
    """The primary HDU if it is only a header, else an empty one."""
    return new_primary() if primary.header.get("NAXIS") else primary.content.copy()


def copy_hdus(file: BinaryIO, *contents: Array) -> None:
    for content in contents:
        mapped.copy_bytes(content, file)
        file.write(bytes(-content.size % BLOCK))


def header_bytes(old: Header, cards: Mapping[str, object], history: str) -> bytes:
    """The header with these cards set, or removed if None, and without its stale checksums."""
    with quiet():
        header = old.copy()
        for name, value in {"CHECKSUM": None, "DATASUM": None, **cards}.items():
            if value is None:
                header.remove(name, ignore_missing=True, remove_all=True)
            else:
                header[name] = value
        add_history(header, history)
        return bytes(header.tostring().encode("ascii", "replace"))


def write_table(
    file: BinaryIO,
    header: Header,
    outputs: Sequence[Output],
    rows: int,
    *,
    cards: Mapping[str, object],
    history: str,
    heap: Array | None = None,
) -> None:
    """Write a binary table under a copy of `header`. A card whose value is None is removed."""
    outputs = sorted(outputs, key=lambda output: output.column.number)
    spans = [output.repeat * output.dtype.itemsize for output in outputs]
    width = sum(spans)
    heap = np.empty(0, np.uint8) if heap is None else heap
    with quiet():
        growth = rows * width - header["NAXIS1"] * header["NAXIS2"]
        start = header["THEAP"] + growth if heap.size and "THEAP" in header else None
        sizes = {"NAXIS1": width, "NAXIS2": rows, "PCOUNT": heap.size, "TFIELDS": len(outputs)}
        header = _describing(header, outputs)
    file.write(header_bytes(header, {**sizes, "THEAP": start, **cards}, history))
    _write_rows(file, [output for output in outputs if output.repeat], rows)
    mapped.copy_bytes(heap, file)
    file.write(bytes(-(rows * width + heap.size) % BLOCK))


def _write_rows(file: BinaryIO, outputs: Sequence[Output], rows: int) -> None:
    step = mapped.CHUNK // sum(output.repeat for output in outputs)
    if step:
        row_type = np.dtype([(f"f{i}", o.dtype, (o.repeat,)) for i, o in enumerate(outputs)])
        for chunk in mapped.chunks(rows, step):
            block = np.empty(chunk.stop - chunk.start, row_type)
            for i, output in enumerate(outputs):
                run = slice(chunk.start * output.repeat, chunk.stop * output.repeat)
                block[f"f{i}"] = output.take(run).reshape(-1, output.repeat)
            file.write(block.view(np.uint8).data)
        return
    for row in range(rows):  # rows too long to hold, so each cell is written in parts
        for output in outputs:
            for part in mapped.chunks(output.repeat):
                run = slice(row * output.repeat + part.start, row * output.repeat + part.stop)
                file.write(np.ascontiguousarray(output.take(run), output.dtype).data)


def _describing(old: Header, outputs: Sequence[Output]) -> Header:
    """A copy of the header whose column keywords are those of `outputs`, renumbered."""
    from astropy.io import fits

    numbers = {output.column.number: n for n, output in enumerate(outputs, 1)}
    cards = []
    for card in old.copy().cards:
        match = _COLUMN_KEYWORD.fullmatch(card.keyword)
        old_number = int(match[2]) if match and f"TFORM{match[2]}" in old else None
        if match is None or old_number is None or numbers.get(old_number) == old_number:
            cards.append(card)
        elif n := numbers.get(old_number):
            cards.append(fits.Card(f"{match[1]}{n}", card.value, card.comment))
    header = fits.Header(cards)
    for n, output in enumerate(outputs, 1):
        column, code = output.column, output.code or output.column.code
        stale = list(_ABOUT_OLD_VALUES) if output.code else []
        if (output.repeat, code) != (column.repeat, column.code):
            header[f"TFORM{n}"] = f"{output.repeat}{code}"
            stale += ["TDISP", "TDIM"] if output.repeat != column.repeat else ["TDISP"]
        for prefix in stale:
            header.remove(f"{prefix}{n}", ignore_missing=True)
        if not keyword(f"TTYPE{n}", header):
            header[f"TTYPE{n}"] = column.name
        if output.unit is not None:
            header[f"TUNIT{n}"] = unit_text(output.unit)
    return header
