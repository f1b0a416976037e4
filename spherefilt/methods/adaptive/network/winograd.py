"""3×3 correlations of images with many channels, by Winograd's minimal filtering.

Along one axis, six outputs come from eight inputs d and three weights g as

    Aᵀ·[(G·g) ⊙ (Bᵀ·d)],

where A and G evaluate a polynomial at eight points, and Bᵀ is the transpose of the interpolation
through them (Lavin & Gray 2016). In two dimensions, 64 products of channels stand for 324.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from spherefilt.geometry.arrays import Array

_POINTS = np.array([1, -1, 2, -2, 0.5, -0.5, 0])  # with ∞, those that round least
_IN = len(_POINTS) + 1
_OUT = _IN - 2
_STRIP = 2**17  # values of an image taken at a time, so that they stay in the cache


def _evaluation(terms: int) -> Array:
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


# Each row of Bᵀ has the coefficients of the polynomial that is zero at every other point, which
# are exact in single precision. Its value at the point itself is divided out of G.
_BT = np.array(
    [np.append(np.poly(np.delete(_POINTS, i))[::-1], 0) for i in range(_IN - 1)]
    + [np.poly(_POINTS)[::-1]],
    np.float32,
)
_G = _evaluation(3) / np.sum(_BT * _evaluation(_IN), axis=1, keepdims=True)
_AT = np.ascontiguousarray(_evaluation(_OUT).T, np.float32)


def prepared(kernel: Array) -> Array:
    """G·g·Gᵀ, for a kernel of (3, 3, inputs, outputs). Columns come first in the result."""
    return np.einsum("ai,bj,ijcd->bacd", _G, _G, kernel, optimize=True).astype(np.float32, "C")


def correlate(image: Array, kernel: Array, bias: Array) -> Array:
    """An image of (rows, columns, channels), with zeros around it, under a `prepared` kernel."""
    rows, columns, channels = image.shape
    down, across = -(-rows // _OUT), -(-columns // _OUT)
    out = np.empty((down * _OUT, across, _OUT, len(bias)), np.float32)
    step = _OUT * -(-down // (1 + rows * columns * max(channels, len(bias)) // _STRIP))
    for top in range(0, rows, step):
        strip = out[top : top + step]
        found = _strip(_by_place(image, top, len(strip), across), kernel, bias)
        strip[:] = found.transpose(1, 2, 0, 3)
    return out.reshape(len(out), -1, len(bias))[:rows, :columns]


def _by_place(image: Array, top: int, rows: int, across: int) -> Array:
    """The inputs of some rows, as (place of a column in its block, row, block, channel).

    In this order, every step of `_strip` is a product of long matrices, and needs no copy.
    """
    places = np.zeros((_IN, rows + 2, across, image.shape[2]), np.float32)
    strip, first = image[max(top - 1, 0) : top + rows + 1], int(top == 0)
    for place in range(_IN):
        start = int(place == 0)
        part = strip[:, place - 1 + start * _OUT :: _OUT][:, : across - start]
        places[place, first : first + len(part), start : start + part.shape[1]] = part
    return places


def _strip(places: Array, kernel: Array, bias: Array) -> Array:
    """The outputs, in the order that `_by_place` gives to the inputs."""
    _, rows, across, channels = places.shape
    down = rows // _OUT
    half = (_BT @ places.reshape(_IN, -1)).reshape(_IN, rows, -1)
    plane, row, value = half.strides
    blocks = as_strided(half, (_IN, down, _IN, half.shape[2]), (plane, _OUT * row, row, value))
    points = np.empty((_IN, _IN, down, across * channels), np.float32)
    np.matmul(_BT, blocks, out=points.swapaxes(1, 2))
    products = points.reshape(_IN, _IN, -1, channels) @ kernel
    products[0, 0] += bias  # the point 1 adds alike to every output
    half = _AT @ products.reshape(_IN, _IN, down, -1).swapaxes(1, 2)
    return (_AT @ half.reshape(_IN, -1)).reshape(_OUT, down * _OUT, across, -1)
