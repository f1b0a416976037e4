"""The Wiener estimate of a map on its seen sky, in a few steps from a good start.

In the terms of `system`, the beamed signal b = B·s, of spectrum C, solves

    (C⁻¹ + Yᵀ·W·Y)·b = Yᵀ·W·d.

Most of a map is far from any edge, where a gain for each degree is right. Conjugate
gradients mend the rest, in the precision of W. Each step lowers χ² by a known amount, and the
estimate's own error is worth one unit of χ² for each mode that it passes, which says when to stop.
"""

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.conjugate import ConjugateGradients
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.methods.wiener.system import Precision
from spherefilt.runtime import progress

_SLIGHT = 10  # times the tolerance: a step that gains a smaller share of the error is the last
_UNEVEN = 10  # how many times smaller that must be under uneven noise, where steps shrink slowly
_DEEPER = 1.5  # in precision: with no pixel this far above the typical one, a step's length is 1
_NOTHING = 1e-8  # of the noise's power: a degree with less signal is left out of the system
_MOST_STEPS = 40


def estimate(
    data: Map,
    filled: Array,
    precision: Precision,
    power: Array,
    free: int,
    tolerance: float,
    threads: int,
) -> Array:
    """b, for C = `power`. `filled` is the coefficients of the data, with no holes."""
    size, dtype = power.shape[1], precision.diagonal.dtype
    squares, total, area, inverse = precision.moments(threads)
    deep, typical = ratio(squares, total), ratio(area, inverse)  # as χ² and the error weigh pixels
    is_free = np.arange(size) < free
    used = (is_free | (power * deep > _NOTHING)) * data.kind.support(size)
    prior = ratio(1.0, power * used) * ~is_free
    gain, preconditioner = used * typical / (prior + typical), used / (prior + deep)
    slight = _SLIGHT * tolerance * np.sum(gain * area / (4 * np.pi) * alm.multiplicity(size))
    even = np.all(precision.diagonal.max(axis=1) < _DEEPER * typical.T * data.grid.ring_areas.min())

    values = alm.scaled(filled, gain).astype(np.result_type(data.values, 1j), copy=False)
    left = conversion.to_map(Harmonics(values, data.kind), data.grid, threads=threads).values
    left = precision.times(np.subtract(data.values, left, out=left).astype(dtype, copy=False))
    residual = precision.gathered(left, size, threads)
    del left
    residual -= alm.scaled(values, prior)

    solver = ConjugateGradients(
        lambda each: precision.normal(each, threads) + alm.scaled(each, prior),
        residual,
        lambda each: alm.scaled(each, preconditioner),
    )
    for _ in progress.steps("Solving", _MOST_STEPS):
        if solver.norm == 0 or (even and solver.norm < slight):
            return np.add(values, solver.direction, out=values)
        values += solver.step()
        if solver.gain < slight / _UNEVEN:
            break
    return values
