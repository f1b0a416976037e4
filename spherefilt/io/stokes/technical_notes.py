"""The low degrees that GRACE cannot measure: its Technical Notes 13 and 14.

TN-13 has the geocentre, as rows of `GRCOF2 1 m C S σC σS begin end`, with dates as yyyymmdd.hhmm.
TN-14 has C₂₀ and C₃₀ from laser ranging, in ten columns:

    begin (MJD), year, C₂₀, less its mean, σ, C₃₀, less its mean, σ, end (MJD), year

Its σ are in units of 1e-10, and its C₃₀ is NaN until 2012.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io import times
from spherefilt.io.stokes.gsm import FLAGS
from spherefilt.io.stokes.rows import GAP, LEAD, unkeyed
from spherefilt.io.text.decoding import read_text
from spherefilt.io.text.numbers import parse_table, plain_typography
from spherefilt.runtime.errors import InputError

_GEOCENTRE_ROW = re.compile(rf"(?im)^{LEAD}GRCOF2{GAP}\d")
_RANGING_ROW = re.compile(rf"(?m)^{LEAD}\d{{5}}(?:[.,]\d*)?{GAP}20\d\d")
_END_OF_HEADER = re.compile(rf"(?im)^{LEAD}(?:end of header|Product:).*\n")
_C20, _C30 = -4.841695e-4, 9.572e-7  # the Earth's, from which no month strays by more than
_STRAY = 1e-8


class Series(NamedTuple):
    """One coefficient through time, 4π-normalised; C₂₀ is in the zero-tide system."""

    degree: int
    order: int
    spans: Array  # (rows, 2), in MJD
    values: Array  # C − iS
    sigmas: Array  # (rows, 2): of C and of S


def read_note(path: Path) -> list[Series]:
    text = plain_typography(read_text(path))
    end = found.end() if (found := _END_OF_HEADER.search(text)) else 0
    for row, series in ((_GEOCENTRE_ROW, _geocentre), (_RANGING_ROW, _ranging)):
        if first := row.search(text):
            start = min(end or first.start(), first.start())  # a damaged row is not passed over
            line = text.count("\n", 0, start) + 1
            body = FLAGS.sub("", unkeyed(text[start:], "GRCOF2", "GRDOTA", line, path))
            return [_checked(x, path) for x in series(_table(body, line, path), path)]
    raise _unknown(path)


def _table(body: str, line: int, path: Path) -> Array:
    table = parse_table(body, str(path), first_line=line)
    if damaged := [each for each in table.preamble if re.search(r"\d{5}", each)]:
        raise InputError(f"{path}: {damaged[0][:60]!r} is a damaged row; fetch the note again.")
    return table.values


def _geocentre(table: Array, path: Path) -> list[Series]:
    if table.shape[1] != 8 or (table[:, 0] != 1).any() or {*table[:, 1]} != {0, 1}:
        raise _unknown(path)
    spans = np.array([times.in_days(times.span_of_epochs(*row)) for row in table[:, 6:]])
    values = table[:, 2] - 1j * table[:, 3] * table[:, 1]
    orders = [table[:, 1] == order for order in (0, 1)]
    return [Series(1, m, spans[k], values[k], table[k, 4:6]) for m, k in enumerate(orders)]


def _ranging(table: Array, path: Path) -> list[Series]:
    if table.shape[1] != 10:
        raise _unknown(path)
    series = []
    for degree, column in ((2, 2), (3, 5)):
        rows = table[~np.isnan(table[:, column])]
        sigmas = np.outer(rows[:, column + 2], [1e-10, 0])
        series.append(Series(degree, 0, rows[:, [0, 8]], rows[:, column] + 0j, sigmas))
    return series


def _checked(series: Series, path: Path) -> Series:
    begin, end = series.spans.T
    usual = {2: _C20, 3: _C30}.get(series.degree, 0)
    sound = (np.abs(series.values - usual) < _STRAY) & (series.sigmas >= 0).all(axis=1)
    sound &= (begin > 5e4) & (begin < end) & (end < begin + 100)
    sound[np.setdiff1d(np.arange(len(begin)), np.unique(begin, return_index=True)[1])] = False
    if not sound.all():
        raise InputError(
            f"{path}: row {sound.argmin() + 1} of C{series.degree}{series.order} has a value or a "
            "date that is impossible or repeated; fetch the note again."
        )
    return series


def _unknown(path: Path) -> InputError:
    return InputError(
        f"{path} has the rows of neither TN-13 (GRCOF2 1 m C S σC σS begin end) nor TN-14 (ten "
        "columns, with C20 and C30); give --low-degrees those notes as PO.DAAC publishes them."
    )
