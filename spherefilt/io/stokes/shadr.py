"""PDS SHADR: perhaps a label, then a header record and rows of `ℓ, m, C, S, σC, σS`.

The header holds the radius in km, GM, σGM, degree, order, a normalisation flag, and a reference
longitude and latitude. Records have a fixed length, which leaves no room for a history.
"""

import re
from dataclasses import dataclass
from itertools import chain, repeat

import numpy as np

from spherefilt.io.dataset import Dataset, Layout
from spherefilt.io.input_file import InputFile
from spherefilt.io.stokes import files, normalizations, preambles
from spherefilt.io.stokes.files import GRAVITY_NOTE, TextLayout
from spherefilt.io.stokes.preambles import Outline
from spherefilt.io.stokes.rows import Rows, check_declared_degree, parse_rows
from spherefilt.runtime.errors import InputError

TITLE = "PDS SHADR"

_FLAGS = {0: "unnorm", 1: "4pi"}  # 2 stands for any other


@dataclass(frozen=True)
class _Header:
    radius: float
    gm: float
    degree: int
    flag: int


class ShadrLayout(TextLayout):
    INDICES = "%5d,%5d"
    NUMBER = ",%23.16E"
    VALUES_ONLY_TAIL = "zero"

    def header(self, rows: Rows, history: str) -> str:
        if rows is self.rows:
            return self.preamble
        # A label would describe other rows, so the header record stands alone.
        cells = list(preambles.outline(self.preamble + self.body[:4096]).headers[-1].cells)
        cells[3:5] = [str(rows.bandlimit - 1)] * 2
        widths = chain([23, 23, 23, 5, 5, 5], repeat(23))  # degree, order and flag are narrow
        return ",".join(map(str.rjust, cells, widths)) + "\n"


def recognises(source: InputFile) -> bool:
    outline = preambles.outline(preambles.start_of(source))
    return _header(outline) is not None and preambles.holds_coefficients(outline.rows)


def read(source: InputFile) -> Dataset:
    outline = preambles.outline(preambles.start_of(source))
    header = _header(outline)
    assert header is not None
    preamble, body, newline = files.load(source, lambda _: outline.rows[0].number)
    rows = parse_rows(body, str(source), outline.rows[0].number)
    if preambles.heading(preamble):
        preambles.check_heading(preamble, rows.numbers.shape[1] + 2, source)
    gravity = _is_gravity(header, rows, preamble)
    normalization, note = _normalization(header, gravity, source)
    notes = [note, *check_declared_degree(rows, header.degree, source)]
    if gravity:
        notes.append(GRAVITY_NOTE)
    layout = ShadrLayout(preamble, normalization, rows, body, newline)
    unit = "" if gravity else _shape_unit(header, rows)
    return files.dataset(source, TITLE, layout, notes, unit=unit)


def new_layout(data: Dataset) -> Layout | None:
    """None: a header needs a body's radius and GM, which only such a file brings."""
    return None


def _header(outline: Outline) -> _Header | None:
    values = outline.headers[-1].values if outline.headers else ()
    numbers = [value for value in values[:6] if value is not None]
    if len(numbers) < 6:
        return None
    radius, gm, _, degree, order, flag = numbers
    if radius > 0 and degree.is_integer() and 0 <= order <= degree and flag in (0, 1, 2):
        return _Header(radius, gm, int(degree), int(flag))
    return None


def _is_gravity(header: _Header, rows: Rows, label: str) -> bool:
    """Go by the label, or else by the values: a potential has a GM, and no coefficient above 1."""
    if kind := re.search(r"(?m)^\s*OBSERVATION_TYPE\s*=(.*)", label):
        return "GRAVITY" in kind[1].upper()
    return header.gm not in (0, 1) and bool(np.abs(rows.numbers[:, :2]).max() <= 1)


def _normalization(header: _Header, gravity: bool, source: InputFile) -> tuple[str, str]:
    asked = source.reading.normalization
    if not gravity:
        reason = "since this is no gravity model, and only those define the header's flag"
        return normalizations.choose(asked, "4pi", reason)
    if header.flag not in _FLAGS and asked is None:
        raise InputError(
            f"{source} has the normalisation flag 2, 'other'; see its label, and give "
            f"--normalization {'|'.join(normalizations.TITLES)}."
        )
    return normalizations.choose(asked, _FLAGS.get(header.flag, "4pi"), "as its header's flag says")


def _shape_unit(header: _Header, rows: Rows) -> str:
    """The unit in which C00 is near the header's radius, if there is one."""
    mean = rows.numbers[rows.degrees == 0, 0].sum()
    units = {"km": header.radius, "m": 1000 * header.radius}
    return next((unit for unit, radius in units.items() if 0.8 < mean / radius < 1.25), "")
