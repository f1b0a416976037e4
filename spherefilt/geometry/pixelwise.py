"""Functions of each pixel by itself, in pieces that stay in the cache and on every thread.

Arrays have the pixels along their last axis, or one value there for all.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.runtime.chunks import in_chunks

LARGE = 2**21  # pixels: a larger map takes long enough for shortcuts, and has the pixels for them
SAMPLE = 2**18  # pixels, which fix a variance to 0.3%
CHUNK = 2**16  # pixels to a piece
_RUN = 1024


def summed(function: Callable[..., Any], *arrays: Array, threads: int) -> Array:
    """The sum of `function` over the pieces. It gives a number, or an array of them."""
    size = max(each.shape[-1] for each in arrays)
    sums = in_chunks(lambda piece: function(*_cut(arrays, piece)), size, CHUNK, threads=threads)
    return np.sum(sums, axis=0, dtype=float)


def integral(values: Array, seen: Array, areas: Array, *, threads: int) -> Array:
    """The integral of each row times `seen`, which may be any weights."""

    def sums(values: Array, seen: Array, areas: Array) -> Array:
        return np.sum(np.multiply(values, seen, dtype=float) * areas, axis=-1)

    return summed(sums, values, seen, areas, threads=threads)


def mapped(function: Callable[..., Array], *arrays: Array, out: Array, threads: int) -> Array:
    """`out`, filled with `function` of the arrays. It may be one of them."""

    def fill(piece: slice) -> None:
        out[..., piece] = function(*_cut(arrays, piece))

    in_chunks(fill, out.shape[-1], CHUNK, threads=threads)
    return out


def sample(size: int) -> slice:
    """Evenly spaced pixels among so many, enough for a statistic. No ring divides an odd step."""
    return slice(None, None, 1 + 2 * (size // (2 * SAMPLE)))


def sample_in_runs(size: int) -> Array:
    """About as many pixels as `sample`, in runs, for a statistic of their neighbours."""
    chosen = (np.arange(0, size, _RUN * sample(size).step)[:, None] + np.arange(_RUN)).ravel()
    return chosen[chosen < size]


def brief(values: Array) -> Array:
    """A broadcast view with one value in place of all those that are the same one."""
    return values[..., :1] if values.strides[-1] == 0 else values


def _cut(arrays: tuple[Array, ...], piece: slice) -> list[Array]:
    return [each if each.shape[-1] == 1 else each[..., piece] for each in arrays]
