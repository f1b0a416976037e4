"""Tables of numbers, as programs, people and spreadsheets write them.

The body is rewritten in bulk as numbers between spaces, keeping every line in its place, and NumPy
parses that; neither it nor astropy reads decimal commas, or finds where a table starts below free
text. Rows are visited one by one only to name the line of a fault.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NoReturn

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.runtime.errors import InputError

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+|[+-]\d{3})?|nan|inf(?:inity)?)",
    re.IGNORECASE | re.ASCII,
)
# A spreadsheet's "#N/A" or "#DIV/0!" is a bad cell, not a comment.
_HASH_COMMENT = re.compile(r"#(?!N/A|DIV/0!|NAME\?|(?:VALUE|NUM|REF|NULL)!).*")
_LINE_COMMENT = re.compile(r"^[ \t]*(?:%|!|//|```).*", re.MULTILINE)
_SURE_DECIMAL_COMMA = re.compile(r",(?:(?!\d{3}(?![\dEe]))|(?<=\D0,)|(?<=\d{4},))")
_REMARK = re.compile(r'(?im)[,;\t] *"?(?!(?:nan|inf|infinity)"? *$)[^\W\d_][^,;\t\n]*$')
# What stands for a missing value, and a number with a letter typed for a digit.
_NO_VALUE = re.compile(r"(?i)#?n/?a|n\.a\.|null|none|missing|<na>|\?+|[-—.]|--")
_MISTYPED = re.compile(r"[-+]?[\d.OoIl]+(?:[eEdD][-+]?[\dOoIl]+)?")
_TYPOGRAPHY = {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": ""}
_MAX_TITLE_LINES = 10_000
_SAMPLE = 2**14  # characters of the body from which the separator is told


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers (rows, columns), and the title, comment and header lines above them."""

    values: Array
    preamble: tuple[str, ...]
    decimal_mark: str = "."
    remarks: bool = False  # whether a last column, of words, was left out
    blank_above: int = 0  # the number of a blank line right above a lone column


def parse_table(text: str, source: str, *, first_line: int = 1, ragged: bool = False) -> Table:
    """The table in `text`, which starts at line `first_line` of the file `source`.

    Rows must be equally long, unless `ragged`, which pads the short ones with NaN.
    """
    text = plain_typography(text)
    preamble: list[str] = []
    for count, line in enumerate(re.finditer(r"^.*$", text, re.MULTILINE)):
        if _is_row(line[0]):
            body = _Body(text[line.start() :], source, first_line + count)
            remarks = body.drop_remarks()
            values = body.parse(ragged)
            lone = values.shape[1] == 1 and not remarks
            blank = _check_lone_column(text, count, source, first_line) if lone else 0
            return Table(values, tuple(preamble), body.decimal_mark, remarks, blank)
        if count > _MAX_TITLE_LINES:
            break
        if line[0].strip(" \t,;\"'"):
            preamble.append(line[0].strip())
    raise InputError(f"{source} holds no table of numbers; check that it is the right file.")


def row_lines(text: str, first_line: int) -> list[int]:
    """The number of the line of each row of the table in `text`."""
    return [number for number, line in enumerate(text.split("\n"), first_line) if _is_row(line)]


def is_damaged_row(cells: Sequence[str]) -> bool:
    """Whether cells are numbers but for some that are mistyped, or stand for a missing one."""
    words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
    if len(cells) == 1 and (_NO_VALUE.fullmatch(cells[0]) or cells[0] in ("O", "o")):
        return True
    return (
        bool(words)
        and all(_NO_VALUE.fullmatch(word) or _MISTYPED.fullmatch(word) for word in words)
        and bool(re.search(r"\d|\.[Oo]", "".join(cells)))
    )


def plain_typography(text: str) -> str:
    """The text with ASCII for typeset minus signs and spaces."""
    if not text.isascii():
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
    return text


def cells_of(line: str) -> list[str]:
    """The cells of one line, without quotes and comments, and with points for decimal commas."""
    line = _uncommented(line[:_SAMPLE])
    if ";" not in line and _commas_separate(line):
        line = _semicolons_for_commas(line)
    return re.findall(r"[^\s;]+", re.sub("[\"']", "", line).replace(",", "."))


def number_in(cell: str) -> float | None:
    """The value of a cell from `cells_of`, or None if it is no number."""
    if not _NUMBER.fullmatch(cell):
        return None
    return float(re.sub(r"[dD]|(?<=[\d.])(?=[+-])", "e", cell))


def _is_row(line: str) -> bool:
    """Whether a line is meant as numbers. A damaged row must not pass for a title."""
    cells = re.findall(r"""[^\s,;"']+""", _uncommented(line))
    if not cells:
        return False
    numbers = [_NUMBER.fullmatch(cell) is not None for cell in cells]
    if 2 * sum(numbers) + numbers[0] > len(cells):  # most cells; the first breaks a tie
        return True
    if is_damaged_row(cells) or cells[0].startswith("#"):  # the latter is a spreadsheet's error
        return True
    return bool(re.match(r"[+-]?\.?\d", cells[0])) and not re.search(r"[^\W\d]{2}|:", line)


def _check_lone_column(text: str, start: int, source: str, first_line: int) -> int:
    """Refuse an empty cell, which would move every later value up. The values begin at `start`.

    Return the number of a blank line right above them that may be one, or else 0.
    """
    lines = text.split("\n")
    empty = [not line.strip(" \t,;\"'") for line in lines]
    rows = [i for i in range(start, len(lines)) if _is_row(lines[i])]
    gaps = [[i for i in range(above + 1, row) if empty[i]] for above, row in pairwise(rows)]
    spacing = min(map(len, gaps), default=0) if len(gaps) > 1 else 0  # of a double-spaced file
    top = next((i + 1 for i in reversed(range(start)) if not empty[i]), 0)
    leading = list(range(top, start))[spacing:]
    headed = top > 0 and re.fullmatch(
        r"\W?\w[^\s:]*(?: ?[\[(].*)?", _uncommented(lines[top - 1]).strip()
    )
    if top and re.fullmatch(r"[^\s\d#%!/:=]+ ?\d*[.,]\d+\W*", lines[top - 1].strip()):
        raise InputError(
            f"{source}: line {first_line + top - 1} may be a title or the first value; "
            "start it with '#', or leave the number alone on it."
        )
    holes = [i for i in leading if headed or lines[i].strip()]
    if holes := holes + [i for gap in gaps for i in gap[spacing:]]:
        raise InputError(
            f"{source}: line {first_line + holes[0]} is empty, in a lone column whose values are "
            "counted; put its value there, or delete the line if none is missing."
        )
    return first_line + leading[-1] if leading else 0


def _uncommented(text: str) -> str:
    if "#" in text:
        text = _HASH_COMMENT.sub("", text)
    return _LINE_COMMENT.sub("", text) if any(mark in text for mark in "%!/`") else text


class _Body:
    """The rows of a table, on their way to numbers."""

    def __init__(self, text: str, source: str, first_line: int) -> None:
        self.original, self.source, self.first_line = text, source, first_line
        self.text = _uncommented(text)
        self.decimal_mark = "."

    def drop_remarks(self) -> bool:
        """Leave out a last column of words, if each of the first rows has it."""
        rows = [line for line in self.text[:_SAMPLE].split("\n")[:-1] if line.strip()]
        if found := len(rows) > 1 and all(map(_REMARK.search, rows)):
            self.text = _REMARK.sub("", self.text)
        return found

    def parse(self, ragged: bool) -> Array:
        self._separate_by_spaces()
        self.text = self.text.replace("D", "E").replace("d", "e")
        try:
            values = _load_rows(self.text, ragged)
        except ValueError:
            # Fortran drops the E to make room for a three-digit exponent.
            self.text = re.sub(r"(\.\d+)([+-]\d{3})(?!\S)", r"\1E\2", self.text)
            try:
                values = _load_rows(self.text, ragged)
            except ValueError:
                self._fail_at_bad_row(ragged)
        self._check_last_number()
        return values

    def _separate_by_spaces(self) -> None:
        sample = self.text[:_SAMPLE]
        if ";" in sample:
            separator = ";"
        elif "," in sample and _commas_separate(sample):
            separator = ";" if '"' in sample else ","
            if '"' in sample:  # only a comma within quotes can be part of a number
                self.text = _semicolons_for_commas(self.text)
        else:
            separator = ""
        self.text = self.text.replace('"', "").replace("'", "")
        if separator:
            self._check_cells(separator)
            self.text = self.text.replace(separator, " ")
        if "," in self.text:
            self._check_decimal_commas(customary=";" in sample)
            self.text, self.decimal_mark = self.text.replace(",", "."), ","

    def _check_cells(self, separator: str) -> None:
        """Refuse what would shift the columns once separators become spaces."""
        if re.search(rf"{separator} *{separator}", self.text) and (
            empty := re.search(rf"\d *{separator} *{separator}[ {separator}]*[-+.\d]", self.text)
        ):
            self._fail_at(empty.start(), "has an empty cell; fill it in")
        if spaced := re.search(r" (?<=\d ) *\d", self.text):
            self._fail_at(spaced.start(), "has a space within a cell; remove it")

    def _check_decimal_commas(self, customary: bool) -> None:
        if "." in self.text:
            self._fail_at(
                max(self.text.find("."), self.text.find(",")),
                "mixes points and commas in numbers; use one decimal mark, and no thousands mark",
            )
        if not customary and not _SURE_DECIMAL_COMMA.search(self.text):
            self._fail_at(
                self.text.find(","),
                "has a comma that may mark decimals or thousands; use decimal points alone",
            )

    def _check_last_number(self) -> None:
        """A file that stops within an exponent format leaves a valid but wrong number."""
        if self.text[-1].isspace():
            return
        *above, last = (line.split()[-1:] for line in self.text.rsplit("\n", 4)[-4:])
        exponents = {cell.lower().partition("e")[2] for cell in chain(*above)}
        if len(above) == 3 and exponents and min(map(len, exponents)) >= 3:
            mantissa, _, exponent = last[0].lower().partition("e")
            if len(exponent) < 3 and float(mantissa):
                fault = "seems cut short; if it is whole, add a line end after it"
                self._fail_at(len(self.text), fault)

    def _fail_at_bad_row(self, ragged: bool) -> NoReturn:
        lines = self.text.split("\n")
        widths = [len(line.split()) for line in lines]
        counts = Counter(filter(None, widths))
        width = max(counts, key=lambda width: (counts[width], width), default=0)
        for row, line in enumerate(lines):
            cells = line.split()
            for column, cell in enumerate(cells, 1):
                if not _is_float(cell):
                    remedy = "put one there, or '#' before a remark"
                    self._fail(row, f"has no number in column {column}; {remedy}")
            if not ragged and len(cells) not in (0, width):
                self._fail(
                    row,
                    f"has {len(cells)} value{'s' * (len(cells) > 1)} where line "
                    f"{self.first_line + widths.index(width)} has {width}; "
                    "complete the row, or start a line that is no data with '#'",
                )
        self._fail(0, "starts a table that cannot be read; save it as plain columns of numbers")

    def _fail_at(self, position: int, fault: str) -> NoReturn:
        self._fail(self.text.count("\n", 0, position), fault)

    def _fail(self, row: int, fault: str) -> NoReturn:
        line = " ".join(self.original.split("\n", row + 1)[row].split())
        shown = line if len(line) <= 60 else line[:59] + "…"
        raise InputError(f"{self.source}: line {self.first_line + row} ({shown!r}) {fault}.")


def _commas_separate(sample: str) -> bool:
    """Whether commas stand between cells, rather than in numbers that spaces separate."""
    bare = re.sub(r'"[^"\n]*"', "0", sample)
    return "," in bare and bool(
        re.search(r"\d,[ \t]|[ \t],[ \t]", bare) or not re.search(r"\d[ \t]+[-+.\d]", bare)
    )


def _semicolons_for_commas(text: str) -> str:
    return re.sub(r'"[^"\n]*"|,', lambda match: ";" if match[0] == "," else match[0], text)


def _is_float(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None and not re.search(r"[\d.][+-]", cell)


def _load_rows(text: str, ragged: bool) -> Array:
    lines = text.split("\n")
    try:
        return np.loadtxt(lines, comments=None, ndmin=2)
    except ValueError:
        if not ragged:
            raise
    widths = np.fromiter(map(len, map(str.split, lines)), np.intp)
    filled = widths > 0
    rows = np.array(lines, dtype=object)[filled]
    widths = widths[filled]
    if widths.max() * len(rows) > 16 * widths.sum():
        raise ValueError("one row dwarfs the others")
    values = np.full((len(rows), widths.max()), np.nan)
    for width in np.unique(widths):
        alike = widths == width
        values[alike, :width] = np.loadtxt(rows[alike].tolist(), comments=None, ndmin=2)
    return values
