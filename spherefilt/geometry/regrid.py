"""Weights such as masks, moved from one grid to another without ringing."""

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid


def resampled(values: Array, source: Grid, target: Grid) -> Array:
    """Each target pixel takes the mean of the source pixels in it, or else the nearest one.

    A pixel that holds any zero becomes zero, so that nothing masked is ever let through.
    """
    if source == target:
        return values
    out = values[:, source.nearest(*target.angles())].astype(float)
    holder = target.nearest(*source.angles())
    counts = np.bincount(holder, minlength=target.size)
    for row, given in zip(out, values, strict=True):
        np.divide(np.bincount(holder, given, target.size), counts, out=row, where=counts > 0)
        row[holder[given == 0]] = 0
    return out
