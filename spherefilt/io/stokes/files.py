"""What SHTOOLS, SHADR, ICGEM and GRACE files share: a preamble, then a row for each coefficient."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Kind
from spherefilt.io.dataset import Dataset, LowDegreeAdvice
from spherefilt.io.input_file import InputFile
from spherefilt.io.stokes import writing
from spherefilt.io.stokes.normalizations import as_deviations, factors
from spherefilt.io.stokes.rows import Rows, coverage_notes, unfolded
from spherefilt.io.text.decoding import decode, line_end, read_bytes
from spherefilt.io.text.numbers import cells_of, plain_typography

GRAVITY_NOTE = LowDegreeAdvice(
    "C00 and C20 dwarf the rest of a gravity field; denoise --keep-below 3 leaves them as they "
    "are, and plot --lmin 3 hides them."
)
_TIDES = {"zero tide": "zero|inclusive", "tide free": "free|exclusive", "mean tide": "mean"}


@dataclass(frozen=True, eq=False)
class TextLayout:
    """A format fills in the class variables and `header`."""

    preamble: str
    normalization: str = "4pi"
    rows: Rows | None = None  # None for a new file
    body: str = ""  # the text of `rows`
    newline: str = "\n"
    values_only: bool = False  # without the errors and other columns
    trailer: str = ""  # the lines after the rows
    lowest: int | None = (
        None  # a degree from which rows are written, though the input's start above
    )

    SUFFIX: ClassVar[str] = ".txt"
    INDICES: ClassVar[str]  # the patterns of a new row: for ℓ and m, and for each number
    NUMBER: ClassVar[str]
    VALUES_ONLY_TAIL: ClassVar[writing.Tail] = "drop"

    @property
    def container(self) -> str:
        return self.SUFFIX

    @property
    def _first_degree(self) -> int:
        first = 0 if self.rows is None else int(self.rows.degrees.min())
        return first if self.lowest is None else min(first, self.lowest)

    def header(self, rows: Rows, history: str) -> str:
        """The preamble of a file of these rows."""
        raise NotImplementedError

    def new_text(self, rows: Rows) -> Iterator[str]:
        """The lines of rows that are written anew."""
        if self.rows is not None and self.rows.places is not None:
            rows = unfolded(rows)
        return writing.new_rows(rows, self.INDICES + self.NUMBER * rows.numbers.shape[1] + "\n")

    def holds(self, field: Field) -> bool:
        return is_real_scalar(field)

    def field_only(self, *, signed: bool) -> Self:
        return replace(self, values_only=True)

    def write(self, data: Dataset, path: Path, history: str) -> None:
        is_listed = self.rows is not None and self._first_degree == self.rows.degrees.min()
        if self.rows is not None and self.rows.bandlimit == data.field.bandlimit and is_listed:
            rows, body = self.rows, self._same_rows(self.rows, data)
        else:
            rows = self._new_rows(data)
            body = self.new_text(rows)
        with path.open("w", encoding="utf-8", newline=self.newline) as file:
            file.write(self.header(rows, history))
            file.writelines(body)
            file.write(self.trailer)

    def _same_rows(self, rows: Rows, data: Dataset) -> Iterator[str]:
        scale = factors(self.normalization, rows.degrees, rows.orders, data.source)[:, None]
        parts = _cosines_and_sines(data, rows.indices, rows.orders)
        changed = parts != rows.numbers[:, :2] * scale
        changed[rows.orders == 0, 1] = False
        tail = self.VALUES_ONLY_TAIL if self.values_only else "keep"
        values = parts / scale + 0.0  # no −0
        if rows.places is not None:
            values, changed = values[rows.places][:, None], changed[rows.places][:, None]
        return writing.rewritten(self.body, rows, values, changed, tail)

    def _new_rows(self, data: Dataset) -> Rows:
        """Every coefficient by degree, from the degree at which the input started."""
        bandlimit = data.field.bandlimit
        first = min(self._first_degree, bandlimit - 1)
        degrees, orders = (index[alm.count(first) :] for index in np.tril_indices(bandlimit))
        indices = alm.index(degrees, orders, bandlimit)
        scale = factors(self.normalization, degrees, orders, data.source)[:, None]
        numbers = _cosines_and_sines(data, indices, orders) / scale + 0.0
        numbers[orders == 0, 1] = 0
        others = self._other_columns(data, degrees, orders, np.abs(scale))
        return Rows(degrees, orders, np.hstack([numbers, others]))

    def _other_columns(self, data: Dataset, degrees: Array, orders: Array, scale: Array) -> Array:
        """The input's own columns after S, or else σC and σS in equal shares of the variance."""
        if self.rows is not None and (not self.values_only or self.VALUES_ONLY_TAIL == "zero"):
            old, others = self.rows, np.zeros((degrees.size, self.rows.numbers.shape[1] - 2))
            # Rows run by degree: (ℓ, m) is row ℓ(ℓ + 1)/2 + m, less those below the first degree.
            at = old.degrees * (old.degrees + 1) // 2 + old.orders - alm.count(int(degrees[0]))
            kept = (at < degrees.size) & (not self.values_only)
            others[at[kept]] = old.numbers[kept, 2:]
            return others
        if (
            self.values_only
            or data.variance is None
            or data.variance.shape != data.field.values.shape
        ):
            return np.zeros((degrees.size, 0))
        variance = data.variance[0, alm.index(degrees, orders, data.field.bandlimit), None]
        shares = np.where(orders[:, None], 0.5, [1, 0])  # at m = 0 there is no S
        return np.asarray(np.sqrt(variance * shares) / scale)


def tide_system(words: str) -> str:
    """One name for each way in which headers treat the permanent tide."""
    return next((name for name, said in _TIDES.items() if re.search(said, words, re.I)), "")


def is_real_scalar(field: Field) -> bool:
    return isinstance(field, Harmonics) and field.kind is Kind.SCALAR


def load(source: InputFile, first_row: Callable[[str], int]) -> tuple[str, str, str]:
    """The preamble, the body and the line end. `first_row` finds the body's line, from 1."""
    content = read_bytes(source.path)
    text, newline = decode(content, str(source)), line_end(content)
    del content
    *above, body = text.split("\n", first_row(text) - 1)
    return "".join(f"{line}\n" for line in above), plain_typography(body), newline


def dataset(
    source: InputFile,
    title: str,
    layout: TextLayout,
    notes: Iterable[str],
    *,
    errors: bool = True,
    unit: str = "",
) -> Dataset:
    """The dataset of a layout that was read. `errors` says whether σC and σS may follow S."""
    assert layout.rows is not None
    rows = layout.rows
    return Dataset(
        rows.field(layout.normalization, source),
        source=str(source),
        format=title,
        unit=unit,
        frame="geographic",
        variance=rows.variance(layout.normalization, source) if errors else None,
        notes=(*notes, *coverage_notes(rows), *_truncation_notes(layout.body)),
        layout=layout,
    )


def _truncation_notes(body: str) -> list[str]:
    """A note if the last number has no line end after it, and fewer decimals than the one above."""
    if not re.match(r"[\d.]", body[-1]):
        return []
    lines = body[-1000:].split("\n")[-2:]
    decimals = [len(cells[-1].partition(".")[2]) for cells in map(cells_of, lines) if cells]
    note = "The last number has no line end after it; check that the file was not cut short."
    return [note] if len(decimals) < 2 or decimals[1] < decimals[0] else []


def _cosines_and_sines(data: Dataset, indices: Array, orders: Array) -> Array:
    values = data.field.values[0, indices]
    values = values if data.signed else as_deviations(values, orders)
    return np.column_stack([values.real, -values.imag]).astype(np.float64, copy=False)
