"""The Wiener estimate of a large map on its seen sky, in a few steps from a good start.

Nearly all of such a map is far from any edge, where a gain for each degree is right. Conjugate
gradients mend the rest. Each step lowers χ² by a known amount, and the estimate's own error is
worth one unit of χ² for each mode that the filter passes, so that says when to stop.
"""

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.methods.wiener.system import System
from spherefilt.runtime import progress

_SLIGHT = 10  # times the tolerance: a step that gains a smaller share of the error is the last
_UNEVEN = 10  # how many times smaller it must be under uneven noise, where they shrink slowly
_DEEPER = 1.5  # in precision
_MOST = 40  # steps


def estimate(system: System, data: Map, filled: Array, tolerance: float) -> Array:
    """`filled` is the coefficients of the data, with the holes filled as well as can be."""
    precision, root, threads = system.precision, system.root, system.threads
    squares, total, area, inverse = precision.moments(threads)
    deep, shallow = ratio(squares, total), ratio(area, inverse)  # as χ² and the error weigh pixels
    beam = alm.spread(system.beam)
    amplitude = root.own * beam
    gain = ratio(1.0, system.prior + amplitude**2 * deep)
    first = ratio(amplitude * shallow, system.prior + amplitude**2 * shallow)
    passed = alm.dot(first, amplitude) * float(area.mean()) / (4 * np.pi)

    x = first * filled
    start = Harmonics((beam * (root @ x)).astype(np.result_type(data.values, 1j)), data.kind)
    left = conversion.to_map(start, data.grid, threads=threads).values
    np.subtract(data.values, left, out=left)
    left = precision.times(left.astype(precision.diagonal.dtype, copy=False))
    residual = system.right_side(left) - system.prior * x
    del start, left

    # If no pixel is much deeper than most, a step's length is about 1, so the last is not measured.
    even = np.all(
        precision.diagonal.max(axis=1) < _DEEPER * shallow[:, 0] * precision.grid.ring_areas.min()
    )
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
