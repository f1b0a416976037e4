"""A candidate correction to a linear estimate. `gated` and `shaped` make them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, fast_grid

Family = Literal["linear", "gated", "shaped"]

CHUNK = 2**14  # pixels handled at a time
_OVERSAMPLING = 1.25


@dataclass(frozen=True, eq=False)
class Correction:
    family: Family
    shape: int  # which function of its family; gated ones of one shape tend to weigh alike
    values: Array  # coefficients, to a band limit of their own
    divergence: float  # E[n·(its response to n)], for noise n


def combined(corrections: Sequence[Correction], weights: Array, bandlimit: int) -> Array:
    sums: dict[int, Array] = {}  # for each size
    for correction, weight in zip(corrections, weights.tolist(), strict=True):
        size, part = len(correction.values), weight * correction.values
        sums[size] = np.add(sums[size], part, out=part) if size in sums else part
    total = np.zeros(alm.count(bandlimit), np.complex128)
    for part in sums.values():
        alm.add_to(total, part)
    return total


def roomy_grid(bandlimit: int, patch: FlatGrid | None = None) -> Grid:
    """A grid with room for the finer detail that a nonlinear function makes."""
    size = int(_OVERSAMPLING * bandlimit) + 4
    return patch.coarsened(size) if patch else fast_grid(size)
