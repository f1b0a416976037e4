"""The Wiener estimate of a large map on its seen sky, in a few steps from a good start.

Nearly all of such a map is far from any edge, where a gain for each degree is right. Conjugate
gradients mend the rest. Each step lowers χ² by a known amount, and the estimate's own error is
worth one unit of χ² for each mode that the filter passes, so that says when to stop.
"""

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.pixelwise import summed
from spherefilt.methods.wiener.system import System
from spherefilt.runtime import progress

_SLIGHT = 10  # times the tolerance: a step that gains a smaller share of the error is the last
_UNEVEN = 10  # how many times smaller it must be under uneven noise, where they shrink slowly
_DEEPER = 1.5  # in precision
_MOST = 40  # steps


def estimate(system: System, data: Map, filled: Array, tolerance: float) -> Array:
    """`filled` is the coefficients of the data, with the holes filled as well as can be."""
    precision, root, threads = system.precision, system.root, system.threads
    areas = precision.grid.brief_areas
    squares, total = summed(_moments, precision.by_coefficient, areas, threads=threads)
    beam, density = alm.spread(system.beam), ratio(squares, total)[:, None]
    loudness = (root.own * beam) ** 2 * density
    gain = ratio(1.0, system.prior + loudness)
    passed = alm.dot(gain, loudness) * float(np.mean(total / density[:, 0])) / (4 * np.pi)

    x = gain * root.own * beam * density * filled
    start = Harmonics((beam * (root @ x)).astype(np.result_type(data.values, 1j)), data.kind)
    left = conversion.to_map(start, data.grid, threads=threads).values
    np.subtract(data.values, left, out=left)
    left = precision.times(left.astype(precision.diagonal.dtype, copy=False))
    residual = system.right_side(left) - system.prior * x
    del start, left

    # If no pixel is much deeper than most, a step's length is about 1, so the last is not measured.
    even = np.all(precision.diagonal.max(axis=1) < _DEEPER * density[:, 0] * areas.min())
    direction, slight = gain * residual, _SLIGHT * tolerance * passed
    norm = alm.dot(residual, direction)
    for _ in progress.steps("Solving", _MOST):
        if norm == 0 or (even and norm < slight):
            x += direction
            break
        image = system @ direction
        length = norm / alm.dot(direction, image)
        x += length * direction
        if length * norm < slight / _UNEVEN:
            break
        residual -= length * image
        previous, norm = norm, alm.dot(residual, gain * residual)
        direction = gain * residual + norm / previous * direction
    return (root @ x).astype(np.result_type(data.values, 1j))


def _moments(weights: Array, areas: Array) -> list[Array]:
    weights = weights.astype(float)
    return [np.sum(weights**2 / areas, axis=1), weights.sum(axis=1)]
