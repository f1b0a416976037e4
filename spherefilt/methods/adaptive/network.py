"""A small U-Net that predicts the white noise in an image, in NumPy.

Images are (..., rows, columns, channels), with sides that are multiples of `STRIDE`. `training`
fits the weights through the same `noise_in`, with layers of its own.
"""

from collections.abc import Callable
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array

STRIDE = 8
BACKGROUND = 5.0  # in pixels: the Gaussian blur that is taken off an image first
WEIGHTS = "weights.npz"

Layer = Callable[[str, Any], Any]


def noise_in(detail: Any, layer: Layer) -> Any:
    """The noise in an image less its background, both in units of the noise's rms."""

    def block(name: str, x: Any) -> Any:
        return x + layer(f"{name}_b", layer(f"{name}_a", x).clip(min=0))

    fine = block("fine_in", layer("first", _folded(detail / 2)))
    middle = block("middle_in", layer("to_middle", _folded(fine)))
    coarse = block("coarse_out", block("coarse_in", layer("to_coarse", _folded(middle))))
    middle = block("middle_out", middle + _unfolded(layer("from_coarse", coarse)))
    fine = block("fine_out", fine + _unfolded(layer("from_middle", middle)))
    return _unfolded(layer("last", fine))


def trained(name: str, image: Array) -> Array:
    """One layer with the weights that come with the package, on one image."""
    kernel, bias = (_weights()[f"{name}_{part}"] for part in ("kernel", "bias"))
    rows, columns, channels = image.shape
    if len(kernel) == 1:
        return (image.reshape(-1, channels) @ kernel[0, 0] + bias).reshape(rows, columns, -1)
    # With each pixel beside its two neighbours in a row, a 3×3 kernel is three matrix products.
    triples = np.zeros((rows + 2, columns, 3, channels), image.dtype)
    triples[1:-1, 1:, 0], triples[1:-1, :, 1] = image[:, :-1], image
    triples[1:-1, :-1, 2] = image[:, 1:]
    triples = triples.reshape(-1, 3 * channels)
    out = np.tile(bias, (rows * columns, 1))
    for i, row in enumerate(kernel):
        out += triples[i * columns : (i + rows) * columns] @ row.reshape(3 * channels, -1)
    return out.reshape(rows, columns, -1)


@cache
def _weights() -> dict[str, Array]:
    with resources.files(__package__).joinpath(WEIGHTS).open("rb") as file:
        return {name: values.astype(np.float32) for name, values in np.load(file).items()}


def _folded(x: Any) -> Any:
    """Each 2×2 pixels as one, with four times the channels."""
    *lead, rows, columns, channels = x.shape
    pairs = x.reshape(*lead, rows // 2, 2, columns // 2, 2 * channels).swapaxes(-3, -2)
    return pairs.reshape(*lead, rows // 2, columns // 2, 4 * channels)


def _unfolded(x: Any) -> Any:
    *lead, rows, columns, channels = x.shape
    pairs = x.reshape(*lead, rows, columns, 2, channels // 2).swapaxes(-3, -2)
    return pairs.reshape(*lead, 2 * rows, 2 * columns, channels // 4)
