"""Rows of `ℓ m C S [σC σS …]`, checked and turned into complex coefficients."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.io.stokes.normalizations import factors
from spherefilt.io.text.numbers import parse_table, row_lines
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_bandlimit, check_memory

LEAD, GAP = r"[ \t\"']*+", r"[ \t,;\"']++"  # before a line's first cell, and between two

_LARGEST = 1e150  # its square is still a number


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a file, in its order."""

    degrees: Array
    orders: Array
    numbers: Array  # (rows, columns): C, S, then any σC, σS and others
    decimal_mark: str = "."
    # If C and S have a line each, with −m for S: the row and the part (0 or 1) of each line.
    places: tuple[Array, Array] | None = None

    @cached_property
    def bandlimit(self) -> int:
        return int(self.degrees.max()) + 1

    @property
    def indices(self) -> Array:
        """Where each row lies in an array of a_ℓm."""
        return alm.index(self.degrees, self.orders, self.bandlimit)

    @property
    def has_errors(self) -> bool:
        return self.numbers.shape[1] >= 4 and bool(self.numbers[:, 2:4].any())

    def field(self, normalization: str, source: object) -> Harmonics:
        cosines, sines = self._scaled(self.numbers[:, :2], normalization, source)
        values = np.zeros((1, alm.count(self.bandlimit)), np.complex128)
        values[0, self.indices] = cosines - 1j * sines
        return Harmonics(values)

    def variance(self, normalization: str, source: object) -> Array | None:
        """E|δa_ℓm|² from σC and σS, or None if they are absent or all zero."""
        if not self.has_errors:
            return None
        if (negative := (self.numbers[:, 2:4] < 0).any(axis=1)).any():
            raise InputError(
                f"{source}: {_row_name(self.degrees, self.orders, negative)} has a negative σ; "
                "the columns must be ℓ m C S σC σS."
            )
        cosines, sines = self._scaled(self.numbers[:, 2:4], normalization, source)
        variance = np.zeros((1, alm.count(self.bandlimit)))
        variance[0, self.indices] = cosines**2 + sines**2
        return variance

    def _scaled(self, pairs: Array, normalization: str, source: object) -> tuple[Array, Array]:
        scale = factors(normalization, self.degrees, self.orders, source)
        with np.errstate(over="ignore"):
            cosines, sines = pairs[:, 0] * scale, np.where(self.orders, pairs[:, 1], 0) * scale
        if max(np.abs(cosines).max(), np.abs(sines).max()) > _LARGEST:
            raise InputError(
                f"{source} has values above {_LARGEST:g} once normalised; "
                "check the file and --normalization."
            )
        return cosines, sines


def unkeyed(text: str, keys: str, time_keys: str, first_line: int, source: object) -> str:
    """The text without the `keys` that start its rows. A row with one of `time_keys` is refused."""
    lines = "\n" + text  # a line end is found much faster than the start of a line
    if key := re.search(rf"\n{LEAD}((?i:{time_keys}))\b(?!\s*:)", lines):
        line = first_line + text.count("\n", 0, key.start())
        raise InputError(
            f"{source} is a time-variable model (line {line} is a {key[1].lower()!r} row); "
            f"evaluate it at an epoch first, so that it has {keys.partition('|')[0]!r} rows alone."
        )
    return re.sub(rf"\n{LEAD}(?i:{keys})[\"']?(?:[ \t]*+[,;]|[ \t])", "\n", lines)[1:]


def parse_rows(body: str, source: str, first_line: int, *, signed: bool = False) -> Rows:
    """The rows in `body`, which starts at line `first_line` of the file `source`.

    If `signed`, they may also be `ℓ m value [σ]`, with S at −m.
    """
    check_memory(6 * len(body), f"Reading {source}")
    table = parse_table(body, source, first_line=first_line, ragged=True)
    if text := [line for line in table.preamble if line[0] not in "#%!/"]:
        raise InputError(
            f"{source}: {text[0][:60]!r} is no row of ℓ m C S; mend it, or start it with '#'."
        )
    values = table.values
    if signed and values.shape[1] in (3, 4) and 5 * np.sum(values[:, 1] < 0) > len(values):
        _check_repeats(values[:, 0], values[:, 1], body, first_line, source)
        return _folded(values, table.decimal_mark, source)
    if values.shape[1] < 4:
        values = np.pad(values, ((0, 0), (0, 4 - values.shape[1])), constant_values=np.nan)
    degrees, orders = _degrees_and_orders(values[:, :2], source)
    rows = Rows(degrees, orders, values[:, 2:], table.decimal_mark)
    check_memory(25 * alm.count(rows.bandlimit), f"Reading {source} (L = {rows.bandlimit})")
    _fill_zonal_sines(rows)
    _check_complete(rows, source)
    _check_repeats(degrees, orders, body, first_line, source)
    return rows


def unfolded(rows: Rows) -> Rows:
    """Lines of `ℓ m value [σ]`, with each S after its C, at −m."""
    listed = np.column_stack([rows.orders >= 0, rows.orders > 0])
    row, part = np.nonzero(listed)
    numbers = rows.numbers.reshape(len(listed), -1, 2)[row, :, part]
    return Rows(rows.degrees[row], rows.orders[row] * (1 - 2 * part), numbers)


def _folded(values: Array, decimal_mark: str, source: str) -> Rows:
    """The rows that lines of `ℓ m value [σ]` make."""
    pairs, part = np.column_stack([values[:, 0], np.abs(values[:, 1])]), (values[:, 1] < 0) * 1
    degrees, orders = _degrees_and_orders(pairs, source)
    _check_complete(Rows(degrees, values[:, 1], values[:, 2:]), source)
    if values.shape[1] == 4 and ((values[:, 3] < 0).any() or _is_imaginary(values)):
        raise InputError(
            f"{source} has negative m, and a fourth column that is no σ but may be an imaginary "
            "part; write real coefficients as ℓ m C S, or save a_ℓm with healpy.write_alm."
        )
    keys = degrees * (degrees + 1) // 2 + orders
    _, first, row, counts = np.unique(keys, True, True, True)
    if (lone := (counts[row] == 1) & (orders > 0)).any():
        raise InputError(
            f"{source}: {_row_name(degrees, values[:, 1], lone)} has no row of the opposite m; "
            "give C at m and S at −m, or fetch the file again."
        )
    check_memory(25 * alm.count(int(degrees.max()) + 1), f"Reading {source}")
    numbers = np.zeros((first.size, values.shape[1] - 2, 2))
    numbers[row, :, part] = values[:, 2:]
    numbers = numbers.reshape(first.size, -1)
    return Rows(degrees[first], orders[first], numbers, decimal_mark, (row, part))


def _is_imaginary(values: Array) -> bool:
    """Whether the fourth column is zero at m = 0 alone, as a real field's imaginary part is."""
    return bool(values[:, 3].any() and not values[values[:, 1] == 0, 3].any())


def check_declared_degree(rows: Rows, declared: int, source: object) -> list[str]:
    """Refuse rows that stop below the degree in the header. Return notes."""
    top = rows.bandlimit - 1
    if top < declared:
        raise InputError(
            f"{source} declares degree {declared}, but its rows stop at {top}; fetch it again "
            "if it was cut short, or else correct the header."
        )
    note = f"The header declares degree {declared}; all rows to {top} are read."
    return [note] if top > declared else []


def coverage_notes(rows: Rows) -> list[str]:
    """Notes on coefficients that are absent or ignored."""
    notes = []
    first, top = int(rows.degrees.min()), rows.bandlimit - 1
    fate = "taken as zero, and not added when the file is written back"
    if first:
        notes.append(f"Degrees below {first} are not listed: {fate}.")
    if absent := alm.count(top + 1) - alm.count(first) - rows.degrees.size:
        notes.append(f"{absent} coefficients up to degree {top} are not listed: {fate}.")
    if (last := int(rows.orders[rows.degrees == top].max())) < top:
        notes.append(f"Degree {top} stops at order {last}; check that the file was not cut short.")
    if rows.numbers[rows.orders == 0, 1].any():
        notes.append("S is not zero at m = 0, where it multiplies sin 0; it is ignored.")
    return notes


def _degrees_and_orders(pairs: Array, source: str) -> tuple[Array, Array]:
    degrees, orders = pairs.T
    whole = (np.isfinite(pairs) & (pairs == np.rint(pairs))).all(axis=1)
    if (bad := ~whole | (orders < 0) | (orders > degrees)).any():
        raise InputError(
            f"{source}: {_row_name(degrees, orders, bad)} is no coefficient; rows must be ℓ m C S, "
            "with whole numbers 0 ≤ m ≤ ℓ, and other lines must start with '#'."
        )
    check_bandlimit(int(degrees.max()) + 1, source)
    return degrees.astype(np.int64), orders.astype(np.int64)


def _fill_zonal_sines(rows: Rows) -> None:
    """At m = 0, S or σS may be left off the end of a row, where no other column can shift."""
    numbers, zonal = rows.numbers, rows.orders == 0
    if numbers.shape[1] == 2:
        short = zonal & np.isnan(numbers[:, 1])
        if not short[zonal].all():  # a lone zero among full rows may be an S that has lost its C
            short &= numbers[:, 0] != 0
        numbers[short, 1] = 0
    elif numbers.shape[1] == 4:
        numbers[zonal & (numbers[:, 1] == 0) & np.isnan(numbers[:, 3]), 3] = 0


def _check_complete(rows: Rows, source: str) -> None:
    full = ~np.isnan(rows.numbers[:, -1])
    if 0 < 2 * full.sum() < full.size:
        raise InputError(
            f"{source}: {_row_name(rows.degrees, rows.orders, full)} has more values than most "
            "rows; give all the same columns."
        )
    if (bad := ~np.isfinite(rows.numbers).all(axis=1)).any():
        raise InputError(
            f"{source}: {_row_name(rows.degrees, rows.orders, bad)} lacks a value, or has NaN or "
            "infinity; complete it, or fetch the file again."
        )


def _check_repeats(degrees: Array, orders: Array, body: str, first_line: int, source: str) -> None:
    ranks = np.lexsort((orders, degrees))
    pairs = np.column_stack([degrees, orders])[ranks]
    if (repeats := ranks[1:][(pairs[1:] == pairs[:-1]).all(axis=1)]).size:
        same = (degrees == degrees[repeats.min()]) & (orders == orders[repeats.min()])
        lines = zip(row_lines(body, first_line), same, strict=False)
        named = [f"line {line}" for line, chosen in lines if chosen][:2]
        raise InputError(
            f"{source}: {_row_name(degrees, orders, same)} is repeated, on {' and '.join(named)}; "
            "keep one model in a file, with one row for each ℓ and m."
        )


def _row_name(degrees: Array, orders: Array, chosen: Array | np.bool) -> str:
    first = np.argmax(chosen)
    return f"the row of ℓ = {degrees[first]:g}, m = {orders[first]:g}"
