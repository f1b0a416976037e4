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
from spherefilt.methods.adaptive.network import winograd

STRIDE = 8  # pixels: the image is halved three times
BACKGROUND = 5.0  # in pixels: the Gaussian blur that is taken off an image first
WEIGHTS = "weights.npz"

Layer = Callable[[str, Any], Any]


def noise_in(detail: Any, layer: Layer) -> Any:
    """The noise in an image less its background, both in units of the noise's rms."""

    def block(name: str, x: Any) -> Any:
        return x + layer(f"{name}_b", layer(f"{name}_a", x).clip(0, np.inf))

    fine = block("fine_in", layer("first", _folded(detail / 2)))
    middle = block("middle_in", layer("to_middle", _folded(fine)))
    coarse = block("coarse_out", block("coarse_in", layer("to_coarse", _folded(middle))))
    middle = block("middle_out", middle + _unfolded(layer("from_coarse", coarse)))
    fine = block("fine_out", fine + _unfolded(layer("from_middle", middle)))
    return _unfolded(layer("last", fine))


def trained(name: str, image: Array) -> Array:
    """One layer with the weights that come with the package, on one image."""
    kernel, bias = _layer(name)
    if len(kernel) > 1:
        return winograd.correlate(image, kernel, bias)
    out = image.reshape(-1, image.shape[2]) @ kernel[0, 0]
    out += bias
    return out.reshape(*image.shape[:2], -1)


@cache
def _layer(name: str) -> tuple[Array, Array]:
    kernel, bias = (_weights()[f"{name}_{part}"] for part in ("kernel", "bias"))
    return winograd.prepared(kernel) if len(kernel) > 1 else kernel, bias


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
