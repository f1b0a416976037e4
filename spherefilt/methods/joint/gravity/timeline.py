"""The functions of time φ_k, each of which multiplies a field of its own."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from spherefilt.geometry.arrays import Array

MONTH = 1 / 12  # years

_MONTHS_PER_TERM = 3
_SHORTEST = 1.85  # years from the first epoch to the last: two cycles tell seasons from a trend
_INFLATION = 4  # the most that a term's variance may grow for its likeness to the others
_RELAXATION = 2.0  # years: the mantle and the fault go on moving for about so long after a quake
_AFTERMATH = 0.5  # of the jump: the size that is expected of that movement


@dataclass(frozen=True, eq=False)
class Timeline:
    """A constant; a trend and seasonal waves; and for each step, a jump and a relaxation."""

    years: Array  # the mid-epochs for which the terms were chosen
    cycles: tuple[int, ...] = ()  # of each wave in a year, with 0 for the trend
    steps: tuple[float, ...] = ()  # their dates

    @classmethod
    def of(cls, years: Array) -> "Timeline":
        """With the trend, the annual and the semiannual wave, as far as `years` determine them."""
        kept = cls(years)
        for cycles in (0, 1, 2) if np.ptp(years) >= _SHORTEST else ():
            tried = replace(kept, cycles=(*kept.cycles, cycles))
            design = tried.design(years)
            distinct = np.linalg.eigvalsh(design.T @ design / len(years))[0] > 1 / _INFLATION
            if distinct and len(years) >= _MONTHS_PER_TERM * design.shape[1]:
                kept = tried
        return kept

    @property
    def columns(self) -> list[slice]:
        """Where each term lies in the design, after the constant. A wave or a step has two."""
        widths = [2 if each else 1 for each in self.cycles] + [2] * len(self.steps)
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *widths]))]

    def design(self, years: Array) -> Array:
        """φ at these epochs: (months, ·), with ones first."""
        time, columns = years - self.years.mean(), [np.ones_like(years)]
        for cycles in self.cycles:
            wave = np.sqrt(2) * np.exp(2j * np.pi * cycles * time)
            columns += [wave.real, wave.imag] if cycles else [time / self.years.std()]
        for date in self.steps:
            relaxed = -np.expm1(-(years - date).clip(0) / _RELAXATION)
            columns += [self.after(years, date), _AFTERMATH * relaxed]
        return np.column_stack(columns)

    def after(self, years: Array, date: Array | float) -> Array:
        """The share of each solution's span that lies after `date`."""
        span = min(MONTH, np.median(np.diff(np.sort(self.years))))
        return np.asarray(np.clip((years - date) / span + 0.5, 0, 1))
