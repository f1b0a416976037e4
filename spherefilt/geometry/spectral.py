"""Pixels under a gain for each coefficient, and one more for all that lies beyond those."""

from collections.abc import Sequence
from dataclasses import replace

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Map


def filtered(field: Map, gains: Sequence[Array], threads: int) -> list[Array]:
    """The pixels under each of some gains, which serve all components, by a quadrature.

    On HEALPix that is close where a gain is close to its last value, as aliasing then cancels.
    """
    mean = field.values.mean(axis=1, keepdims=True) * field.kind.support(1)
    rest = replace(field, values=field.values - mean)  # a quadrature would leak a large mean
    size, kind = alm.bandlimit_of(gains[0][:-1]), field.kind
    areas = field.grid.brief_areas.astype(rest.values.dtype)
    sums = conversion.adjoint(rest.values * areas, field.grid, kind, size, threads=threads)

    def under(gain: Array) -> Array:
        within = Harmonics(sums * (gain[:-1] - gain[-1]), kind)
        pixels = conversion.to_map(within, field.grid, threads=threads).values
        return pixels + gain[-1] * rest.values + gain[0] * mean

    return [under(gain.astype(rest.values.dtype)) for gain in gains]
