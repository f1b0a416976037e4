"""Rows of coefficients as text: new ones, or a file's own with other values of C and S in place.

Only the cells that change are rewritten, so every other character of a file survives.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.stokes.rows import Rows
from spherefilt.runtime.errors import InputError

_CHUNK = 2**20  # characters
_MIN_DIGITS = 7
_MIN_FIXED_DIGITS = 4  # that a typical value keeps in a column without exponents
# A row is split into nine pieces, which join up to its text again:
#   head (any key, ℓ, m) | separator | padding | C | separator | padding | S | tail | line ends
_HEAD, _C, _S, _TAIL, _PIECES = 0, 3, 6, 7, 9

Tail = Literal["keep", "drop", "zero"]  # the fate of the columns after S


@dataclass(frozen=True)
class _Style:
    """How a file writes its numbers."""

    pattern: str
    exponent: str
    decimal_mark: str
    leading_zero: bool  # Fortran's 0.123E+01
    bare_minus: bool  # and its -.123E+01

    def cells(self, values: Array) -> list[str]:
        text = (self.pattern + "\n") * values.size % tuple(values.tolist())
        if self.leading_zero:
            text = re.sub(r"([1-9])\.(\d*)e(.*)", _with_leading_zero, text)
        if self.bare_minus:
            text = text.replace("-0.", "-.")
        return text.replace("e", self.exponent).replace(".", self.decimal_mark).split()


def new_rows(rows: Rows, pattern: str) -> Iterator[str]:
    """The rows, each through `pattern`, which takes ℓ, m and the numbers."""
    for start in range(0, rows.degrees.size, 2**14):
        chunk = slice(start, start + 2**14)
        table = np.column_stack([rows.degrees[chunk], rows.orders[chunk], rows.numbers[chunk]])
        yield pattern * len(table) % tuple(table.ravel().tolist())


def rewritten(body: str, rows: Rows, pairs: Array, changed: Array, tail: Tail) -> Iterator[str]:
    """`body`, the text of `rows`, with C and S from `pairs` (rows, 2) where `changed`.

    If a line has one value, `pairs` has one column.
    """
    columns = [_C, _S][: pairs.shape[1]]
    pattern = _row_pattern(rows.decimal_mark)
    _, first_rows = _split(pattern, next(_chunks(body)))
    sample = first_rows[:: 1 + len(first_rows) // 500]
    style = _style(sample[:, columns].ravel().tolist(), pairs[changed], rows.decimal_mark)
    aligned, stop = _aligned(sample), 0
    for chunk in _chunks(body):
        before, table = _split(pattern, chunk)
        start, stop = stop, stop + len(table)
        if stop > len(pairs):
            break
        for part, column in enumerate(columns):
            values, chosen = pairs[start:stop, part], changed[start:stop, part]
            _replace_cells(table, column, chosen, style.cells(values[chosen]), aligned)
        if tail != "keep":
            if _S not in columns:  # it is a σ
                table[:, _TAIL] = table[:, _C + 1 : _TAIL + 1].sum(axis=1)
                table[:, _C + 1 : _TAIL] = ""
            table[:, _TAIL] = _emptied(table[:, _TAIL], tail)
        yield before + "".join(table.ravel().tolist())
    if stop != len(pairs):
        raise InputError("The input's rows cannot be rewritten; save it as plain columns.")
    if not body.endswith("\n"):
        yield "\n"


def _row_pattern(decimal_mark: str) -> re.Pattern[str]:
    marks = ";\"'" + ("," if decimal_mark == "." else "")
    gap = rf"(?:[^\S\n]|[{marks}])"  # one character between cells
    cell = rf"(?:[^\s#{marks}]++|[\"']++(?=[^\s#{marks}]))"  # a run of characters within one
    # Groups repeat inside atomic ones, since early Python 3.11 mismatches a possessive group.
    value = rf"((?>(?: *(?:[^\S \n]|[{marks}]))+)| ?)( *+)((?>{cell}*))"  # gap, padding, number
    key = rf"(?i:(?:gfc|grcof2|grcoef){gap}++)?"
    head = rf"^({gap}*+{key}[-+.\d](?>{cell}*){gap}++(?>{cell}+))"
    return re.compile(f"{head}{value}{value}(.*)", re.MULTILINE)


def _chunks(body: str) -> Iterator[str]:
    start = 0
    while start < len(body):
        end = body.find("\n", start + _CHUNK) + 1 or len(body)
        yield body[start:end]
        start = end


def _split(pattern: re.Pattern[str], chunk: str) -> tuple[str, Array]:
    """The text before the first row, and the pieces (rows, `_PIECES`) of each."""
    before, *groups = pattern.split(chunk)
    return before, np.array(groups, dtype=object).reshape(-1, _PIECES)


def _aligned(table: Array) -> bool:
    """Whether C is padded to end in one place in all rows."""
    ends = {len("".join(row[_HEAD : _C + 1])) for row in table}
    padding = set(table[:, _C - 1])
    return len(ends) == 1 and (len(padding) > 1 or any(row[_HEAD][0] == " " for row in table))


def _replace_cells(
    table: Array, column: int, chosen: Array, cells: list[str], aligned: bool
) -> None:
    if aligned:
        widths = map(len, table[chosen, column - 1] + table[chosen, column])
        cells = list(map(str.rjust, cells, widths))
        table[chosen, column - 1] = ""
    table[chosen, column] = np.array(cells, dtype=object)


def _emptied(tails: Array, fate: Tail) -> Array:
    text = "\n".join(tails)
    if fate == "zero":
        zeros = str.maketrans("-123456789", "+000000000")
        undated = r"(?m)^.*?(?=(?<![\d.])(?:19|20)\d{6}\b|$)"  # epochs, yyyymmdd, stay
        text = re.sub(undated, lambda errors: errors[0].translate(zeros), text)
    else:
        text = re.sub(r"(?m)^([\"']?).*", r"\1", text)  # a quote closes the cell of S
    return np.array(text.split("\n")[: len(tails)], dtype=object)


def _style(cells: Sequence[str], values: Array, decimal_mark: str) -> _Style:
    """The style of `cells`, with more digits if it has too few for `values`."""
    found = (re.match(r"[-+]?(\d*)[.,]?(\d*)([eEdD]?)", cell) for cell in cells)
    # The whole digits, decimals and exponent letter of each cell that is not zero.
    parts = [match.groups() for match in found if match and (match[1] + match[2]).strip("0")]
    digits = max([_MIN_DIGITS, *(len((whole + part).lstrip("0")) for whole, part, _ in parts)])
    letters = [letter for _, _, letter in parts if letter]
    decimals = {len(part) for _, part, _ in parts}
    leading_zero = False
    if len(letters) == len(parts):
        pattern = f"%.{digits - 1 if parts else 16}e"
        leading_zero = bool(parts) and not any(whole.strip("0") for whole, _, _ in parts)
    elif not letters and len(decimals) == 1:
        typical = np.median(np.abs(values[values != 0])) if values.any() else 1.0
        needed = _MIN_FIXED_DIGITS - 1 - math.floor(math.log10(typical))
        pattern = f"%.{max(*decimals, needed)}f"
    else:
        pattern = f"%#.{digits}g"
    bare_minus = leading_zero and any(cell.startswith(("-.", "-,")) for cell in cells)
    return _Style(pattern, letters[0] if letters else "e", decimal_mark, leading_zero, bare_minus)


def _with_leading_zero(match: re.Match[str]) -> str:
    return f"0.{match[1]}{match[2]}e{int(match[3]) + 1:+03d}"
