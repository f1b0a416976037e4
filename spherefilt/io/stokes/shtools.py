"""SHTOOLS text: up to two unmarked header lines, then rows of `ℓ m C S [σC σS]`.

Its "dov" layout has `ℓ m value [σ]`, with S at −m.
"""

import re

import numpy as np

from spherefilt.io.dataset import Dataset, Layout
from spherefilt.io.input_file import InputFile
from spherefilt.io.stokes import files, normalizations, preambles, wmm
from spherefilt.io.stokes.files import GRAVITY_NOTE, TextLayout
from spherefilt.io.stokes.preambles import Outline
from spherefilt.io.stokes.rows import GAP, LEAD, Rows, parse_rows
from spherefilt.io.text.numbers import plain_typography
from spherefilt.runtime.errors import InputError

TITLE = "SHTOOLS text"

_STATED = {
    "4pi": r"4[ -]?(?:pi|π)[ -]normali|fully[ _-]normali|normali[sz]ation\W+4[ -]?(?:pi|π)",
    "schmidt": r"schmidt[ -](?:semi|quasi|normali)|normali[sz]ation\W+schmidt"
    r"|\b[nl]\W+m\W+g(?:_?nm)?\W+h(?:_?nm)?\b",
    "ortho": r"ortho-?normal|normali[sz]ation\W+ortho",
    "unnorm": r"\b(?:un|non|not)[ -]?normali[sz]ed|normali[sz]ation\W+unnorm",
}
_COMPLEX_ROW = re.compile(rf"(?m)^{LEAD}\d+{GAP}-?\d+{GAP}[-+(.,\deE ]{{0,80}}\d[ij]\b")


class ShtoolsLayout(TextLayout):
    INDICES = "%d, %d"
    NUMBER = ", %.16e"

    def header(self, rows: Rows, history: str) -> str:
        preamble = self.preamble
        if self.rows is not None and rows.bandlimit != self.rows.bandlimit:
            preamble = _with_degree(preamble, self.rows.bandlimit - 1, rows.bandlimit - 1)
        # Below the header lines, so that readers which skip a number of lines still can.
        return preamble + preambles.history_line(history)


def recognises(source: InputFile) -> bool:
    if _is_bshc(source):
        return True
    if _COMPLEX_ROW.search(text := preambles.start_of(source)):
        return True
    outline = preambles.outline(text)
    if not (lines := outline.rows or outline.headers):
        return False
    preamble = preambles.without_history(text[: lines[0].start])
    if {"C", "S"} <= set(preambles.heading(preamble)):
        return True
    spectrum = re.search(r"(?im)^\W*(?:l|ell)\W+(?:[cd]_?(?:l|ell)|TT|EE|BB)\b", preamble)
    headed = bool(outline.rows and preambles.heading(preamble))
    return not spectrum and (headed or preambles.holds_coefficients(outline.rows))


def read(source: InputFile) -> Dataset:
    if _is_bshc(source):
        raise InputError(
            f"{source} holds coefficients in the binary bshc layout, which is not read; convert "
            "it with pyshtools.SHCoeffs.from_file(path, format='bshc').to_file('model.txt')."
        )
    if _COMPLEX_ROW.search(start := preambles.start_of(source)):
        raise InputError(
            f"{source} holds complex coefficients; write those of a real field after "
            "pyshtools' .convert(kind='real'), or pass its SHCoeffs to spherefilt.denoise."
        )
    outline = preambles.outline(start)
    if not outline.rows:
        preambles.check_heading(start[: outline.headers[0].start], 0, source)
        raise InputError(f"{source} has no row that starts with whole ℓ and m; put them first.")
    _refuse_epochs(outline, source)
    preamble, body, newline = files.load(source, lambda _: outline.rows[0].number)
    comments = preambles.without_history(preamble)
    preambles.check_heading(comments, max(len(row.cells) for row in outline.rows), source)
    if wmm.is_model(comments, body):
        return wmm.read(source, preamble, body, newline)
    rows = parse_rows(body, str(source), outline.rows[0].number, signed=True)
    _refuse_header_as_row(rows, outline, source)
    normalization, note = _normalization(comments, source)
    notes = [note, *(f"Line {line.number} is taken as a header." for line in outline.headers)]
    names = preambles.heading(comments)
    if rows.places is None and any(re.search(preambles.ERROR_NAMES, name) for name in names[3:4]):
        raise InputError(
            f"{source} has the columns {', '.join(names)}, and no rows of negative m to hold S; "
            "write rows of ℓ m C S σC σS."
        )
    errors = _errors_follow(rows, names, notes)
    if _is_gravity(rows):
        notes.append(GRAVITY_NOTE)
    layout = ShtoolsLayout(preamble, normalization, rows, body, newline)
    return files.dataset(source, TITLE, layout, notes, errors=errors)


def new_layout(data: Dataset) -> Layout | None:
    if not files.is_real_scalar(data.field):
        return None
    return ShtoolsLayout("# Real 4pi-normalised coefficients, without the Condon-Shortley phase\n")


def _is_bshc(source: InputFile) -> bool:
    """Such a file starts with its lowest and highest degrees, as doubles, and has nothing spare."""
    if len(source.head) < 32:
        return False
    first, top = np.frombuffer(source.head, "<f8", 2).tolist()
    return bool(first == 0 and source.path.stat().st_size == 16 + 8 * (top + 1) * (top + 2))


def _with_degree(preamble: str, old: int, new: int) -> str:
    """The preamble with `new` for lmax, in the last header line that has `old` as a cell."""
    outline, lines = preambles.outline(plain_typography(preamble)), preamble.split("\n")
    for line in reversed((*outline.headers, *outline.rows)):
        if str(old) in line.cells:
            text, mark, remark = lines[line.number - 1].partition("#")
            # A comma is part of a number if no cell of the line ends there.
            commas = "," if text.count(".") < "".join(line.cells).count(".") else ""
            cell = rf"(?<![\w.+{commas}-]){old}(?![\w.{commas}])"
            lines[line.number - 1] = re.sub(cell, str(new), text) + mark + remark
            break
    return "\n".join(lines)


def _refuse_epochs(outline: Outline, source: InputFile) -> None:
    """An SHC file has a header line, a line of epochs, and a column for each; m < 0 marks S."""
    width = len(outline.rows[-1].cells)
    signed = any(row.degree_order and row.degree_order[1] < 0 for row in outline.rows)
    epochs = any(len(line.cells) == width - 2 for line in (*outline.headers, *outline.rows)[1:2])
    if (signed and epochs) or width > 10:
        raise InputError(
            f"{source} has {width - 2} columns after ℓ and m, as a time-dependent SHC model such "
            "as IGRF has one for each epoch; write one epoch as rows of ℓ m g h, and give "
            "--normalization schmidt."
        )


def _refuse_header_as_row(rows: Rows, outline: Outline, source: InputFile) -> None:
    """A header of whole numbers, such as "1738 1 0 90", reads as a row far above all others."""
    degrees = rows.degrees
    if len(degrees) > 4 and degrees[:2].max() > 2 * degrees[2:].max() + 2:
        raise InputError(
            f"{source}: line {outline.rows[int(np.argmax(degrees[:2]))].number} may be a header or "
            f"a lone row of degree {degrees[:2].max()}; start it with '#', or move it to the end."
        )


def _normalization(preamble: str, source: InputFile) -> tuple[str, str]:
    asked = source.reading.normalization
    stated = [name for name, words in _STATED.items() if re.search(words, preamble, re.IGNORECASE)]
    if len(stated) > 1 and asked is None:
        raise InputError(
            f"{source} mentions more than one normalisation; "
            f"give --normalization {' or '.join(stated)}."
        )
    if stated:
        return normalizations.choose(asked, stated[0], "as its header says")
    return normalizations.choose(asked, "4pi", "as is usual (magnetic models are Schmidt)")


def _errors_follow(rows: Rows, names: list[str], notes: list[str]) -> bool:
    """Whether the two columns after S are σC and σS."""
    if rows.places is not None:
        notes.append("Negative m is taken to hold S" + ", and column 4 σ" * rows.has_errors + ".")
        return True
    width = rows.numbers.shape[1] + 2
    errors = width >= 6
    if errors and re.search(r"dot|rate|dt\b|\bsv|sv\b|trend", " ".join(names[4:])):
        errors = len(names) > 6 and all(re.search(preambles.ERROR_NAMES, n) for n in names[4:6])
    elif errors and len(names) == width:
        errors = all(re.search(preambles.ERROR_NAMES, name) for name in names[4:6])
    elif rows.has_errors:
        notes.append("Columns 5 and 6 are taken as σC and σS.")
    if width > (used := 6 if errors else 4):
        notes.append(f"Columns after the first {used} are kept, but not used.")
    return errors


def _is_gravity(rows: Rows) -> bool:
    """Whether C00 is 1 and the rest small, or a small, negative C20 leads a file without C00."""
    cosines, higher = rows.numbers[:, 0], rows.degrees > 0
    if not higher.any() or np.abs(cosines[higher]).max() > 0.02:
        return False
    if not higher.all():
        return bool(cosines[~higher][0] == 1)
    top = np.argmax(np.abs(cosines))
    return bool(rows.degrees[top] == 2 and rows.orders[top] == 0 and cosines[top] < 0)
