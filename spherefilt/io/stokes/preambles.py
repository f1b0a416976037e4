"""Where the rows of a text file of coefficients start, and what the lines above them say."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import mode

from spherefilt.io.input_file import InputFile
from spherefilt.io.opening import first_bytes
from spherefilt.io.text.decoding import decode_start
from spherefilt.io.text.numbers import cells_of, is_damaged_row, number_in, plain_typography
from spherefilt.runtime.errors import InputError

HISTORY = "# history: "

_START = 2**18  # bytes within which the rows must begin
_SAMPLE = 200  # rows
_COLUMNS = {
    "ℓ": r"l|ell|n|deg|degree[ln]?",
    "m": r"m|ord|orderm?",
    "C": r"(?:c|g|cos|cosine)(?:lm|nm)?",
    "S": r"(?:s|h|sin|sine)(?:lm|nm)?",
}
ERROR_NAMES = r"sig|σ|err|std|sd|unc|delta|^[des][csgh](?:lm|nm)?$"
_ERROR_OF_S = r"(?:sig|sigma|σ|err|error|std|sd|d|e)[sh](?:lm|nm)?|[sh](?:lm|nm)?(?:sig|err|std).*"
# The parts of a complex number, alone or with the name of a coefficient: real, Im(alm), a_lm_re.
_SYMBOL = r"(?:[acf](?:lm|nm)?|coeff?s?|part|value)?"
_PARTS = rf"{_SYMBOL}(?:re|real|im|imag|imaginary|abs|amp|amplitude|modulus|arg|phase){_SYMBOL}"


@dataclass(frozen=True)
class Line:
    """A line that is mostly numbers."""

    number: int
    start: int  # its position in the text
    cells: tuple[str, ...]
    values: tuple[float | None, ...]
    holes: int = 0  # empty cells before its last

    @property
    def degree_order(self) -> tuple[int, int] | None:
        """Its first two values, if they are whole and others follow."""
        whole = [int(v) for v in self.values[:2] if v is not None and v.is_integer()]
        return (whole[0], whole[1]) if len(whole) == 2 and len(self.values) > 2 else None

    @property
    def starts_with_integers(self) -> bool:
        return all(cell.lstrip("+-").isdecimal() for cell in self.cells[:2])


@dataclass(frozen=True)
class Outline:
    """The start of a file: unmarked header lines of numbers, then the first rows."""

    headers: tuple[Line, ...]
    rows: tuple[Line, ...]


def start_of(source: InputFile) -> str:
    """The first whole lines of a file; empty unless it is text."""
    if not decode_start(source.head):
        return ""
    content = first_bytes(source.path, _START)
    text = plain_typography(decode_start(content))
    return text if len(content) < _START else text.rpartition("\n")[0]


def outline(text: str) -> Outline:
    lines = list(islice(_numeric_lines(text[:_START]), _SAMPLE))
    paired = [line for line in lines if line.degree_order]
    if not paired:
        return Outline(tuple(lines), ())
    width = mode(len(line.cells) for line in reversed(paired))  # the later one in a tie
    integers = 2 * sum(line.starts_with_integers for line in paired) >= len(paired)
    first = next((i for i, line in enumerate(lines[:2]) if _is_row(line, width, integers)), 2)
    return Outline(tuple(lines[:first]), tuple(lines[first:]))


def holds_coefficients(rows: Sequence[Line]) -> bool:
    """Whether rows start with a degree and an order, unlike those of a spectrum."""
    pairs = [pair for row in rows if (pair := row.degree_order) and abs(pair[1]) <= pair[0]]
    if 2 * len(pairs) <= len(rows):
        return False
    if len(rows) == 1:  # or a header whose rows are lost
        return rows[0].starts_with_integers
    degrees = [degree for degree, _ in pairs]
    if len(set(degrees)) < len(degrees):
        return True
    if not any(order for _, order in pairs):  # zonal terms, unless a spectrum's TT is zero
        return all(len(row.values) != 5 and not any(row.values[3:4]) for row in rows)
    return len(pairs) == len(rows) and (len(rows) < 3 or max(degrees) - min(degrees) >= len(rows))


def heading(preamble: str) -> list[str]:
    """The names of the columns, with ℓ, m, C and S spelt so; empty if no line names ℓ and m."""
    for line in reversed(preamble.splitlines()[-20:]):
        line = re.sub(r"\[.*?\]|\(.*?\)", "", line[:500].lstrip("#%!/ \t"))
        marks = r"[,;\t]" if re.search(r"[,;\t]", line) else r"\s+"
        names = [_column(cell) for cell in re.split(marks, line) if cell.strip()]
        if all(names.count(name) == 1 for name in "ℓm") and (
            {"C", "S"} <= set(names) or (set(names[:2]) == {"ℓ", "m"} and len(names) > 2)
        ):
            return names
    return []


def check_heading(preamble: str, width: int, source: object) -> None:
    """Refuse a heading by which `width` columns are anything but ℓ m C S [σC σS]."""
    names = heading(preamble)
    known = [name for name in names if name in _COLUMNS]
    named = {"C", "S"} <= set(names)
    if not named and (
        any(re.fullmatch(_PARTS, name) for name in names)
        or re.search(r"(?i)\bcomplex\b|\bre(?:al)?\b.{1,20}\bim(?:ag|aginary)?\b", preamble)
    ):
        raise InputError(
            f"{source} is headed as complex coefficients, whose convention text does not settle; "
            "save a_ℓm with healpy.write_alm, pass a pyshtools object in Python, or write real "
            "coefficients headed ℓ m C S."
        )
    if len(names) == width + 1 and names[0] not in _COLUMNS:
        names = names[1:]  # a word such as ICGEM's "key"
    unfit = known[:4] != list(_COLUMNS)[: 4 if named else len(known)]
    if len(names) == width:
        unfit |= names[: len(known[:4])] != known[:4] and named
        # A column of errors may not stand for C or S, nor that of S for that of C.
        unfit |= any(re.search(ERROR_NAMES, name) for name in names[2:4]) and width > 4
        unfit |= any(re.fullmatch(_ERROR_OF_S, name) for name in names[4:5])
    if unfit:
        raise InputError(
            f"{source} has the columns {', '.join(names)}; put them in the order ℓ m C S σC σS."
        )


def history_line(history: str) -> str:
    """A comment of one line of printable ASCII, or nothing."""
    escaped = re.sub(r"[^ -~]", lambda match: ascii(match[0])[1:-1], " ".join(history.split()))
    return f"{HISTORY}{escaped}\n" if escaped else ""


def without_history(preamble: str) -> str:
    return re.sub(rf"(?m)^{HISTORY}.*\n?", "", preamble)


def _column(cell: str) -> str:
    name = re.sub(r"[\W_]", "", cell.lower().replace("ℓ", "l"))
    return next((role for role, names in _COLUMNS.items() if re.fullmatch(names, name)), name)


def _numeric_lines(text: str) -> Iterator[Line]:
    label = re.search(r"(?m)^END[ \t]*$", text) if "PDS_VERSION_ID" in text else None
    for number, line in enumerate(re.finditer(r"(?m)^.*$", text), 1):
        if label is None or line.start() > label.end():
            cells = tuple(cells_of(line[0]))
            values = tuple(map(number_in, cells))
            words, leads_with_numbers = values.count(None), None not in values[:2]
            mostly = 2 * words < len(cells) + leads_with_numbers  # the latter breaks a tie
            if cells and (mostly or (len(cells) > 2 and is_damaged_row(cells))):
                holes = re.findall(r"(?:^|[,;\t])[ \"]*(?=[,;\t])", line[0].rstrip(' \t,;"'))
                yield Line(number, line.start(), cells, values, len(holes))


def _is_row(line: Line, width: int, integers: bool) -> bool:
    """Whether a line is meant as a row. A damaged row must not pass for a header."""
    if line.holes and len(line.cells) + line.holes == width:
        return True
    if line.cells in (("0", "0"), ("1", "0"), ("2", "0"), ("1", "-1"), ("2", "-2")):
        return True  # a first row that has lost its values
    if len(line.cells) == width and None in line.values[:2]:
        return all(len(cell) < 3 for cell in line.cells[:2]) or is_damaged_row(line.cells)
    if not line.degree_order or (integers and not line.starts_with_integers):
        return False
    degree, order = line.degree_order
    return len(line.cells) == width or 0 <= order <= degree <= 2 or (order, width) == (0, 4)
