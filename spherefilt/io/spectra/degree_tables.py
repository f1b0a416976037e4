"""Files with a row for each degree ℓ, in FITS, NumPy or text: what spectra and beams come in."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.fits.files import is_axis_table, is_fits, keyword, open_fits
from spherefilt.io.spectra.headings import Heading, find_headings, parse_heading
from spherefilt.io.text.decoding import decode, read_bytes
from spherefilt.io.text.numbers import parse_table
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import MAX_BANDLIMIT

MAX_BYTES = 2**26
_MAX_COLUMNS = 32


@dataclass(frozen=True, eq=False)
class DegreeTable:
    """The values (columns, degrees) of a file, without its column of degrees."""

    container: Literal["fits", "numpy", "text"]
    values: Array
    headings: list[Heading]  # one for each column, or none
    preamble: tuple[str, ...] = ()
    first_degree: int = 0
    degree_name: str | None = None  # "" for an unnamed column of degrees, None if there is none
    blank_above: int = 0  # the number of a blank line right above a lone column of text


def read_degree_table(path: Path, known: Callable[[Heading], bool]) -> DegreeTable:
    """Read any container. `known` recognises the caller's column names, to find a text header."""
    if is_fits(path):
        return _split_off_degrees(_read_fits(path), path)
    content = read_bytes(path, limit=MAX_BYTES)
    if content.startswith((b"\x93NUMPY", b"PK")):
        return _split_off_degrees(_read_numpy(content, path), path)
    table = parse_table(decode(content, str(path)), str(path))
    height, width = table.values.shape
    if _has_orders(table.values) or any("end_of_head" in line for line in table.preamble):
        raise InputError(
            f"{path} holds coefficients or a grid, not a row for each degree; "
            "check that it is the right file."
        )
    if height <= _MAX_COLUMNS < width:  # a row for each spectrum
        values, headings = table.values, []
    else:
        values = table.values.T
        headings = find_headings(table.preamble, width + table.remarks, known, str(path))[:width]
    text = DegreeTable("text", values, headings, table.preamble, blank_above=table.blank_above)
    return _split_off_degrees(text, path)


def _has_orders(rows: Array) -> bool:
    """Whether rows start with a degree, which recurs, and an order."""
    if rows.shape[1] < 3 or not (rows[:, :2] == np.rint(rows[:, :2])).all():
        return False
    degrees, orders = rows[:, :2].T
    within = np.mean(np.abs(orders) <= degrees) > 0.8
    return bool(within and (orders == 1).any() and np.unique(degrees).size < 0.8 * len(rows))


def _read_fits(path: Path) -> DegreeTable:
    with open_fits(path) as hdus:
        tables = [hdu for hdu in hdus if keyword("XTENSION", hdu.header) in ("TABLE", "BINTABLE")]
        tables = [hdu for hdu in tables if not keyword("ORDERING", hdu.header)]
        tables = [hdu for hdu in tables if not is_axis_table(hdu.header)]
        if not tables or tables[0].size > MAX_BYTES:
            raise InputError(
                f"{path} holds a map or an image, not a table with a row for each degree; "
                "check that it is the right file."
            )
        try:
            columns = tables[0].columns
            values = [np.ravel(tables[0].data.field(i)) for i in range(len(columns))]
            headings = [parse_heading(column.name or "", column.unit or "") for column in columns]
            return DegreeTable("fits", np.array(values, np.float64, ndmin=2), headings)
        except Exception as error:  # astropy raises many kinds on a damaged table
            raise InputError(
                f"{path} is not a table of numbers with a row for each degree ({error}); "
                "check that it is the right file."
            ) from error


def _read_numpy(content: bytes, path: Path) -> DegreeTable:
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            named = {name: loaded[name] for name in loaded.dtype.names or ()} or {"": loaded}
        elif sum(member.file_size for member in loaded.zip.infolist()) > MAX_BYTES:
            raise ValueError("it is too large")
        else:
            named = dict(loaded)
        if any(array.dtype.kind not in "fiu" or array.ndim > 2 for array in named.values()):
            raise ValueError("it holds other than real columns")
        values = np.array(list(named.values()), np.float64)
    except Exception as error:  # NumPy and zipfile raise many kinds on a damaged file
        raise InputError(
            f"{path} is not a NumPy table with a value for each degree ({error}); "
            "save real arrays of one length, or use CSV."
        ) from error
    if values.ndim == 2:
        headings = [parse_heading(name) for name in named if name not in ("", "arr_0")]
        return DegreeTable("numpy", values, headings)
    if values.ndim == 3 and len(values) == 1:
        rows, columns = values[0].shape
        return DegreeTable("numpy", values[0] if rows <= columns else values[0].T, [])
    raise InputError(f"{path} holds no single table; save one array, or one for each column.")


def _split_off_degrees(table: DegreeTable, path: Path) -> DegreeTable:
    """Take the column of degrees, if there is one, out of a table as it was read."""
    values, headings = table.values, table.headings
    if not values.size or len(values) > _MAX_COLUMNS or len(headings) not in (0, len(values)):
        raise InputError(
            f"{path} has {len(values)} columns of {values.shape[1]} values, which is no table "
            "with a row for each degree; check that it is the right file."
        )
    column = next((i for i, heading in enumerate(headings) if heading.is_degree), None)
    unlabelled = table.container != "fits" and not (headings and headings[0].label)
    if column is None and unlabelled and len(values) > 1 and _looks_like_degrees(values[0]):
        column = 0
    if column is None and unlabelled and _counts_up(values[0]):
        column = 0
    if column is not None:
        values = values[:, np.argsort(values[column], kind="stable")]
        table = replace(
            table,
            values=np.delete(values, column, axis=0),
            headings=headings[:column] + headings[column + 1 :],
            first_degree=_first_degree(values[column], path),
            degree_name=headings[column].label if headings else "",
        )
    if not len(table.values):
        raise InputError(f"{path} lists degrees but no values; add a column of them.")
    if table.first_degree > MAX_BANDLIMIT or table.values.shape[1] > 4 * MAX_BANDLIMIT:
        raise InputError(
            f"{path} runs far beyond the largest band limit, {MAX_BANDLIMIT}; "
            "check that it has a row for each degree."
        )
    return table


def _looks_like_degrees(column: Array) -> bool:
    """Whether a column is meant as degrees, be they binned or faulty."""
    steps = np.diff(np.nan_to_num(column, posinf=0, neginf=0).clip(-1e9, 1e9))
    return bool(not steps.size or np.mean(steps > 0.5) > 0.9 or np.mean(abs(steps) == 1) >= 0.5)


def _counts_up(column: Array) -> bool:
    """Whether even a lone column must be degrees."""
    return (
        column.size > 4 and column[0] in (0, 1, 2) and bool((column[1:] == column[:-1] + 1).all())
    )


def _first_degree(degrees: Array, path: Path) -> int:
    """The lowest of the sorted `degrees`, which must be consecutive."""
    bad = ~np.isfinite(degrees) | (degrees < 0) | (degrees != np.rint(degrees))
    if bad.any():
        raise InputError(
            f"{path} lists ℓ = {degrees[bad][0]:g}, which is no degree; "
            "give a row for each whole ℓ, interpolating a binned table first."
        )
    steps = np.diff(degrees)
    if (steps == 0).any():
        raise InputError(
            f"{path} has a repeat of ℓ = {degrees[1:][steps == 0][0]:g}; "
            "give one row for each degree, with ℓ in its first column."
        )
    if (steps > 1).any():
        gap = np.argmax(steps > 1)
        raise InputError(
            f"{path} has a gap from ℓ = {degrees[gap]:g} to {degrees[gap + 1]:g}; "
            "give a row for each degree, interpolating a binned table first."
        )
    return int(degrees[0])


def check_finite(values: Array, first_degree: int, what: str) -> None:
    """Refuse NaN and infinities in one column, which `what` names."""
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        value = "NaN" if np.isnan(values[bad[0]]) else "infinite"
        raise InputError(f"{what} is {value} at ℓ = {first_degree + bad[0]}; put a number there.")
