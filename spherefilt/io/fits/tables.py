"""The tables of a FITS file, as views of its bytes. astropy reads the headers.

Its columns leave the file resident: reading I, Q, U at nside 1024 takes 290 MB, and 150 MB here.
"""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io import mapped, times
from spherefilt.io.dataset import Beam
from spherefilt.io.fits.files import Header, keyword, open_hdus
from spherefilt.io.opening import damage_reported, open_plain
from spherefilt.io.pixel_conventions import float_type
from spherefilt.runtime.errors import InputError

_BEAM_CARDS = ("BMAJ", "BMIN", "BPA")
NUMBERS = {"L": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_BYTES = {"X": 1 / 8, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}
_NOTHING = np.empty((0, 0), np.uint8)


@dataclass(frozen=True, eq=False)
class Column:
    """A column, seen as one run of values. One that holds no real numbers is seen as bytes."""

    number: int  # from 1, as in the header
    name: str
    code: str  # the letter of TFORM
    repeat: int = 1  # values in a row
    unit: str = ""
    scale: float = 1.0
    zero: float = 0.0
    null: float | None = None
    cells: Array = field(default_factory=_NOTHING.view)  # (rows, repeat), as stored

    @property
    def size(self) -> int:
        return self.cells.size

    @property
    def is_float(self) -> bool:
        return self.code in "ED"

    @property
    def float_type(self) -> np.dtype[Any]:
        return float_type(np.dtype(NUMBERS[self.code]))

    def stored(self, chunk: slice) -> Array:
        """A run of values as the file has them."""
        if self.cells.flags.c_contiguous:
            return self.cells.reshape(-1)[chunk]
        first, last = chunk.start // self.repeat, (chunk.stop - 1) // self.repeat
        start, stop = chunk.start - first * self.repeat, chunk.stop - last * self.repeat
        if first == last:
            return self.cells[first, start:stop]
        parts = self.cells[first, start:], self.cells[first + 1 : last], self.cells[last, :stop]
        return np.concatenate(parts, axis=None, dtype=self.cells.dtype)

    def values(self, chunk: slice, dtype: np.dtype[Any]) -> Array:
        """A run of values as new native floats, scaled, with NaN for the null value."""
        stored = self.stored(chunk)
        values = (stored == ord("T") if self.code == "L" else stored).astype(dtype)
        if (self.scale, self.zero) != (1, 0):
            values = (values.astype(np.float64) * self.scale + self.zero).astype(dtype)
        if self.null is not None and not self.is_float:
            values[stored == self.null] = np.nan
        return values

    def indices(self, low: int, high: int, source: object) -> Array:
        """The values as distinct whole numbers from `low` to `high`, which is below 2⁵³."""
        indices: Array = np.empty(self.size, np.int32 if high < 2**31 else np.int64)
        for chunk in mapped.chunks(self.size):
            values = self.values(chunk, np.dtype(np.float64))
            if not (good := (values >= low) & (values <= high) & (values == values.round())).all():
                raise InputError(
                    f"{source}: the index column {self.name} holds {values[~good][0]:.12g}, which "
                    f"is no whole number from {low} to {high}; check the file and its header."
                )
            indices[chunk] = values
            mapped.release(self.cells)
        if not (indices[1:] > indices[:-1]).all() and not np.diff(np.sort(indices)).all():
            raise InputError(
                f"{source}: the index column {self.name} repeats a value; keep one row for each."
            )
        return indices

    def emptied(self) -> "Column":
        """The description without the values."""
        return replace(self, cells=_NOTHING)

    def kept(self) -> "Column":
        return replace(self, cells=mapped.kept(self.cells))


@dataclass(frozen=True, eq=False)
class Hdu:
    """A header, with the columns of its table if it has one."""

    header: Header
    content: Array  # the bytes of the header and the data
    columns: tuple[Column, ...] = ()
    heap: Array = field(default_factory=_NOTHING.ravel)

    @property
    def numeric(self) -> list[Column]:
        return [column for column in self.columns if column.code in NUMBERS and column.repeat]

    @property
    def names(self) -> list[str]:
        return [column.name.upper() for column in self.columns]

    @property
    def rows(self) -> int:
        return len(self.columns[0].cells) if self.columns else 0

    def column(self, name: str) -> Column | None:
        """The numeric column with this name, in any case."""
        return next((column for column in self.numeric if column.name.upper() == name), None)


def read_hdus(path: Path) -> list[Hdu]:
    """All HDUs of a FITS file. No data are read until they are used."""
    found: list[Hdu] = []
    with open_plain(path) as file, open_hdus(file, path) as hdus:
        content = mapped.map_file(file, path)
        for hdu in hdus:
            place, header = hdu.fileinfo(), hdu.header.copy()
            whole = content[place["hdrLoc"] : place["datLoc"] + place["datSpan"]]
            extension = keyword("XTENSION", header)
            fault = f"{path}: the table in extension {len(found)} is damaged"
            with damage_reported(fault, Exception):
                if (number("TFIELDS", header) or 0) > 999:
                    raise ValueError("TFIELDS is above 999")
                if extension == "TABLE":
                    binary = _as_binary(hdu, header, content[place["datLoc"] :])
                    found.append(_table(header, whole, binary))
                elif extension in ("BINTABLE", "A3DTABLE"):
                    found.append(_table(header, whole, content[place["datLoc"] :]))
                else:
                    found.append(Hdu(_as_extension(header) if found else header, whole))
    return found


def number(name: str, *headers: Header) -> float | None:
    """The value of a keyword that holds a number, even one in quotes."""
    try:
        return float(keyword(name, *headers).upper().replace("D", "E"))
    except ValueError:
        return None


def beam_of(*headers: Header) -> Beam | None:
    major, minor, angle = (number(name, *headers) or 0 for name in _BEAM_CARDS)
    beam = math.radians(major), math.radians(minor or major), math.radians(angle)
    return beam if min(beam[:2]) > 0 else None


def beam_cards(beam: Beam | None, header: Header) -> dict[str, object]:
    """The cards that make a header state this beam; None removes one."""
    if beam == beam_of(header):
        return {}
    return {name: beam and math.degrees(beam[n]) for n, name in enumerate(_BEAM_CARDS)}


def time_of(*headers: Header) -> str:
    """The middle of the observation, or else its start."""
    start = keyword("DATE-BEG", *headers) or keyword("DATE-OBS", *headers)
    return (
        times.from_text(keyword("DATE-AVG", *headers))
        or times.from_mjd(number("MJD-AVG", *headers))
        or times.from_text(start, keyword("DATE-END", *headers) or start)
        or times.from_mjd(number("MJD-OBS", *headers))
    )


def _table(header: Header, whole: Array, data: Array) -> Hdu:
    rows, width = header["NAXIS2"], header["NAXIS1"]
    body = data[: rows * width].reshape(rows, width)
    columns, offset = [], 0
    for n in range(1, header["TFIELDS"] + 1):
        form = re.match(r"(\d*)([LBIJKEDXACMPQ])", keyword(f"TFORM{n}", header).upper())
        if not form:
            raise ValueError(f"TFORM{n} is missing or unknown")
        count, code = int(form[1] or 1), form[2]
        dtype = np.dtype(NUMBERS.get(code, "u1"))
        span = math.ceil(count * _OTHER_BYTES.get(code, dtype.itemsize))
        columns.append(
            Column(
                n,
                keyword(f"TTYPE{n}", header) or f"COLUMN{n}",
                code,
                span // dtype.itemsize,
                _unit(keyword(f"TUNIT{n}", header)),
                number(f"TSCAL{n}", header) or 1.0,
                number(f"TZERO{n}", header) or 0.0,
                number(f"TNULL{n}", header),
                body[:, offset : offset + span].view(dtype),
            )
        )
        offset += span
    if offset != width:
        raise ValueError(f"its columns take {offset} bytes a row, but NAXIS1 is {width}")
    return Hdu(header, whole, tuple(columns), data[body.size :][: header.get("PCOUNT", 0)])


def _as_extension(header: Header) -> Header:
    """A compressed image that was once the primary one still has such a header."""
    if "SIMPLE" in header:
        for name in ("SIMPLE", "EXTEND", "XTENSION", "PCOUNT", "GCOUNT"):
            header.remove(name, ignore_missing=True)
        header.insert(0, ("XTENSION", "IMAGE"))
        header.insert(3 + header["NAXIS"], ("PCOUNT", 0))
        header.insert(4 + header["NAXIS"], ("GCOUNT", 1))
    return header


def _as_binary(hdu: Any, header: Header, data: Array) -> Array:
    """The bytes of an ASCII table as a binary one, with `header` changed to match."""
    arrays, rows, width = [], header["NAXIS2"], header["NAXIS1"]
    text = data[: rows * width].reshape(rows, width)
    for n in range(1, header["TFIELDS"] + 1):
        values = np.asarray(hdu.data.field(n - 1))
        if values.dtype.kind in "if" and (null := keyword(f"TNULL{n}", header)):
            # astropy reads a null integer as 0.
            start, span = header[f"TBCOL{n}"] - 1, hdu.columns[n - 1].format.width
            cells = text[:, start : start + span].copy().view(f"S{span}")[:, 0]
            if (missing := np.char.strip(cells) == null.encode()).any():
                values = np.where(missing, np.nan, values)
        code = {"f": "D", "i": "K"}.get(values.dtype.kind)
        arrays.append(values.astype(NUMBERS[code] if code else "S"))
        header[f"TFORM{n}"] = code or f"{arrays[-1].itemsize}A"
        for prefix in ("TBCOL", "TSCAL", "TZERO", "TNULL"):
            header.remove(f"{prefix}{n}", ignore_missing=True)
    records = np.asarray(np.rec.fromarrays(arrays))
    header.update(XTENSION="BINTABLE", NAXIS1=records.itemsize)
    return records.view(np.uint8)


def _unit(text: str) -> str:
    return "" if text.lower() in ("unknown", "none", "n/a") else text
