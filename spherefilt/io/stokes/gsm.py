"""GRACE Level-2 files (GSM, and GAA to GAD): an SHM or a YAML header, then rows of
`GRCOF2 ℓ m C S σC σS begin end flags`. A `GRCOEF` row has one epoch.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm
from spherefilt.io import times
from spherefilt.io.dataset import Dataset, Gravity, Layer, Layout
from spherefilt.io.input_file import InputFile
from spherefilt.io.stokes import files, normalizations, preambles, products, writing
from spherefilt.io.stokes.files import GRAVITY_NOTE, TextLayout
from spherefilt.io.stokes.rows import GAP, LEAD, Rows, check_declared_degree, parse_rows, unkeyed
from spherefilt.io.text.numbers import number_in
from spherefilt.runtime.errors import InputError

TITLE = "GRACE Level-2"

_KEYS = "GRCOF2|GRCOEF"
_ROW = re.compile(rf"(?im)^{LEAD}({_KEYS}){GAP}\S+?{GAP}\d")
# A row whose key is damaged must not pass for a line of the header.
_FIRST_ROW = re.compile(
    rf"(?im)^{LEAD}(?:(?:{_KEYS})\b|(?!CMMNT)[^\s,;]*+(?:{GAP}\d+){{2}}{GAP}-?\d*[.,]\d+[ED])"
)
_END_OF_YAML = re.compile(rf"(?im)^{LEAD}#\W*End\W+of\W+YAML")
FLAGS = re.compile(r"(?i)[ \t,;][\"']?([yn]{4})\b.*")  # a remark may follow
_DEGREE = re.compile(rf"(?im)^{LEAD}(?:SHM|degree\W*?:)[ \t,;\"']*(\d{{1,9}})\b")
_SIZES = re.compile(
    rf"(?im)^({LEAD}(?:SHM|(?:degree|order)\s*:))((?:[ \t,;\"']*\d+(?![.\d])){{1,2}})"
)


class GsmLayout(TextLayout):
    VALUES_ONLY_TAIL = "zero"

    def header(self, rows: Rows, history: str) -> str:
        preamble = self.preamble
        if rows is not self.rows:
            top = str(rows.bandlimit - 1)
            preamble = _SIZES.sub(lambda line: line[1] + _with_size(line[2], top), preamble)
        comment = preambles.history_line(history)
        if end := _END_OF_YAML.search(preamble):
            return preamble[: end.start()] + comment + preamble[end.start() :]
        return preamble + comment.replace("#", "CMMNT", 1)

    def new_text(self, rows: Rows) -> Iterator[str]:
        """Each row keeps its epochs and flags. An added one has the last row's epochs."""
        old, key = self.rows, _ROW.search(self.body)
        assert old is not None and key is not None
        kept = old.degrees < rows.bandlimit
        at = (old.degrees * (old.degrees + 1) // 2 + old.orders)[kept]
        at -= alm.count(int(rows.degrees[0]))
        numbers = rows.numbers.astype(object)
        numbers[:, 4:] = old.numbers[-1, 4:]
        numbers[at, 4:] = old.numbers[kept, 4:]
        formats = [" %18.11e"] * 2 + [" %10.4e"] * 2 + [" %13.4f"] * 2
        pattern = f"{key[1]} %4d %4d" + "".join(formats[: numbers.shape[1]])
        if len(found := FLAGS.findall(self.body)) == kept.size:
            flags = np.full(len(numbers), "nnnn", object)
            flags[at] = np.array(found, object)[kept]
            numbers, pattern = np.column_stack([numbers, flags]), pattern + " %s"
        return writing.new_rows(replace(rows, numbers=numbers), pattern + "\n")


def recognises(source: InputFile) -> bool:
    return _ROW.search(preambles.start_of(source)) is not None


def read(source: InputFile) -> Dataset:
    preamble, body, newline = files.load(source, _first_row)
    line = preamble.count("\n") + 1
    numbers = unkeyed(preamble + body, _KEYS, "GRDOTA", 1, source).split("\n", line - 1)[-1]
    numbers = FLAGS.sub("", re.sub(rf"(?i)\n{LEAD}CMMNT.*", "\n", numbers))
    rows = parse_rows(numbers, str(source), line)
    if rows.numbers.shape[1] > 6 or (rows.numbers[:, 2:4] > 1e7).any():  # a date, yyyymmdd
        raise InputError(
            f"{source}: its rows are not GRCOF2 ℓ m C S σC σS, two epochs and flags; "
            "restore those columns, or fetch it again."
        )
    header = re.sub(r"(?im)^\W*(?:CMMNT|history).*", "", preamble)
    normalization, note = _normalization(header, source)
    notes = [note]
    if declared := _DEGREE.search(header):
        notes += check_declared_degree(rows, int(declared[1]), source)
        _check_orders(rows, header, source)
    if np.abs(rows.numbers[:, 0]).max() > 1e-4:  # unlike a month's change
        notes.append(GRAVITY_NOTE)
    layout = GsmLayout(preamble, normalization, rows, body, newline)
    data = files.dataset(source, TITLE, layout, notes)
    span, gravity = _span(header, rows), _gravity(header, source.path.name)
    return replace(data, layers=(Layer(time=times.middle(span), span=span),), gravity=gravity)


def new_layout(data: Dataset) -> Layout | None:
    """None: the header and the epochs come only with such a file."""
    return None


def _first_row(text: str) -> int:
    end = _END_OF_YAML.search(text, 0, 2**18)
    start = _FIRST_ROW.search(text, end.end() if end else 0)
    return text.count("\n", 0, start.start() if start else 0) + 1


def _span(header: str, rows: Rows) -> times.Span:
    """From the YAML header, else the epochs yyyymmdd.hhmm of the last row, else the old header."""
    stamps = re.findall(r"(?im)^\W*time_coverage_(?:start|end)\W+(\d[\d:.T-]+)", header)
    stated = times.span_of_text(*stamps) or times.span_of_epochs(*rows.numbers[-1, 4:])
    return stated or times.span_of_name(_value(header, "FIRST"))


def _value(header: str, key: str) -> str:
    found = re.search(rf"(?im)^{LEAD}{key}\b[ \t:,;\"']*(.*)", header)
    return found[1] if found else ""


def _check_orders(rows: Rows, header: str, source: InputFile) -> None:
    """CSR's rows run by order, so a file that is cut short still reaches its last degree."""
    stated = re.search(rf"(?im)^{LEAD}(?:SHM{GAP}\d+|order\W*?:)[ \t,;\"']*+(\d{{1,9}})\b", header)
    top, last = rows.bandlimit - 1, int(stated[1]) if stated else int(rows.orders.max())
    degrees, orders = alm.degrees_and_orders(top + 1)
    absent = (degrees >= 2) & (orders <= last)
    absent[rows.indices] = False
    if absent.any():
        first = absent.argmax()
        raise InputError(
            f"{source} lacks {absent.sum():,} of its rows to degree {top} and order "
            f"{min(last, top)}, such as ℓ = {degrees[first]}, m = {orders[first]}; fetch it again "
            "if it was cut short, or else correct the order in its header."
        )


def _gravity(header: str, name: str) -> Gravity:
    old = re.search(rf"(?im)^{LEAD}EARTH{GAP}(\S+){GAP}(\S+)", header)
    constants = []
    for n, key in enumerate(("earth_gravity_param", "mean_equator_radius"), 1):
        found = re.search(rf"(?is){key}\b.{{0,300}}?\bvalue\s*:\s*(\S+)", header)
        constants.append(number_in(found[1] if found else old[n] if old else ""))
    tide = re.search(rf"(?im)^{LEAD}(?:permanent_tide_flag|SHM)\b(.*)", header)
    version = re.sub(r"^(?=\d)", "RL", _value(header, "product_version"))
    stated = [_value(header, key) for key in ("FIRST", "product_id", "institution")]
    identity = products.identity(*stated, version, _value(header, "title"), name)
    return Gravity(
        constants[0], constants[1], files.tide_system(tide[1] if tide else ""), *identity
    )


def _with_size(cells: str, size: str) -> str:
    """The cells with `size` for each number, ending in the same columns where there is room."""
    return re.sub(r"( ?)( *\d+)", lambda cell: cell[1] + size.rjust(len(cell[2])), cells)


def _normalization(header: str, source: InputFile) -> tuple[str, str]:
    asked = source.reading.normalization
    stated = re.search(rf"(?im)^{LEAD}(?:SHM|normali[sz]ation)\b.*?(fully|un|not)\W*norm", header)
    if stated is None:
        return normalizations.choose(asked, "4pi", "the format's default")
    found = "4pi" if stated[1].lower() == "fully" else "unnorm"
    return normalizations.choose(asked, found, "as its header says")
