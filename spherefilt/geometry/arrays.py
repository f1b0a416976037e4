"""The array type of the package, and inner products on it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def dot(a: Array, b: Array) -> float:
    """Re Σ conj(a)·b. Unlike BLAS, it gives the same bits for any thread count."""
    a, b = np.ravel(a), np.ravel(b)
    if np.iscomplexobj(a):
        a, b = a.view(a.real.dtype), b.view(b.real.dtype)
    return float(np.einsum("i,i->", a, b, dtype=np.float64))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient where the denominator is positive, and 0 elsewhere."""
    out = np.zeros(np.broadcast(numerator, denominator).shape, np.result_type(numerator, 1.0))
    return np.divide(numerator, denominator, out=out, where=denominator > 0)
