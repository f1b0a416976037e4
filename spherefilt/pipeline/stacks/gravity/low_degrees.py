"""Putting the coefficients of the technical notes in the place of the months' own."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.io import times
from spherefilt.io.dataset import Gravity
from spherefilt.io.stokes import products
from spherefilt.io.stokes.normalizations import factors
from spherefilt.io.stokes.technical_notes import Series, read_note
from spherefilt.pipeline.stacks.gravity import months
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

# C₂₀ in each system, less that in the notes' zero-tide system (IERS Conventions, section 6.2.2).
_PERMANENT_TIDE = {"tide free": 4.1736e-9, "mean tide": -1.3914e-8}


class Replacement(NamedTuple):
    """One coefficient of a note, month by month."""

    name: str
    source: str
    place: int  # among the a_ℓm
    values: Array  # a_ℓm, and NaN in the months that keep their own
    sigmas: Array  # (months, 2): of its real and imaginary parts
    lacking: Array  # whether a month should have had a row

    def put_in(self, stack: Array, counted: Array) -> None:
        """A month that lacks a row keeps its own change, about the mean that the note gives."""
        own, given = stack[:, self.place], ~np.isnan(self.values)
        own[self.lacking] += self._changes(own, counted).mean()
        own[given] = self.values[given]

    def errors(self, stack: Array, counted: Array) -> Array:
        """The σ (months, 2) that go with `put_in`; NaN where the filter's own error stands."""
        changes = self._changes(stack[:, self.place], counted)
        return np.where(
            self.lacking[:, None], [changes.real.std(), changes.imag.std()], self.sigmas
        )

    def _changes(self, own: Array, counted: Array) -> Array:
        given = ~np.isnan(self.values)
        return np.asarray((self.values - own)[given & counted if counted[given].any() else given])


def read(paths: Sequence[Path], spans: Array, gravity: Gravity, size: int) -> list[Replacement]:
    """What the notes give for months with these spans. Those that they lack are named."""
    found: dict[str, Replacement] = {}
    for path in paths:
        note = read_note(path)
        own = [_matched(each, path, spans, gravity, size) for each in note if each.degree < size]
        if not own or own[0].lacking.all():
            first, last = (times.from_mjd(f(note[0].spans))[:7] for f in (np.min, np.max))
            raise InputError(
                f"{path} runs from {first} to {last}, and has none of these months; fetch the "
                "current note."
            )
        if twice := found.get(own[0].name):
            raise InputError(f"{twice.source} and {path} both give {twice.name}; name one of them.")
        found |= {each.name: each for each in own if not np.isnan(each.values).all()}
        if (lacking := np.any([each.lacking for each in own], axis=0)).any():
            log.warning(
                f"{path} lacks {months.named(spans[lacking])}; there the files' own values are "
                "kept, moved to the note's mean"
            )
        centre = products.centre_in(path.name) if note[0].degree == 1 else ""
        if centre and gravity.centre not in ("", centre):
            log.warning(
                f"{path} was made from {centre}'s fields, and these are {gravity.centre}'s; each "
                "of CSR, GFZ and JPL has a TN-13 of its own"
            )
    return list(found.values())


def _matched(series: Series, path: Path, spans: Array, gravity: Gravity, size: int) -> Replacement:
    degree, order = series.degree, series.order
    rows = _rows_for(spans, series.spans)
    scale = factors("4pi", np.array(degree), np.array(order), path)
    tide = _PERMANENT_TIDE.get(gravity.tide, 0) if degree == 2 else 0
    values = np.r_[series.values + tide, np.nan][rows] * scale
    sigmas = np.vstack([series.sigmas, [np.nan, np.nan]])[rows] * abs(scale)
    lacking = rows < 0
    if degree == 3:  # the note gives it only from 2012, when the satellite LARES was launched
        lacking &= (spans[:, 0] > series.spans.min(initial=np.inf)) & ~lacking.all()
    name = "C11 and S11" if order else f"C{degree}0"
    place = int(alm.index(degree, order, size))
    return Replacement(name, str(path), place, values, sigmas, lacking)


def _rows_for(spans: Array, rows: Array) -> Array:
    """The row most like each span, if they share over half of the shorter; or else −1."""
    if not len(rows):
        return np.full(len(spans), -1)
    nearest = np.abs(spans[:, None] - rows).sum(axis=2).argmin(axis=1)
    starts, ends = np.stack([spans, rows[nearest]]).T
    shared = ends.min(axis=1) - starts.max(axis=1)
    return np.where(shared > (ends - starts).min(axis=1) / 2, nearest, -1)
