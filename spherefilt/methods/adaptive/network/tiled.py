"""The network's estimate of a whole map, tile by tile."""

from functools import lru_cache, reduce
from typing import Any, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.tiles import cutout, frame_of, tiles
from spherefilt.methods.adaptive.network import unet
from spherefilt.runtime.chunks import in_chunks

VIEWS = 8  # the turns and mirror images of a square
_MARGIN = 20  # pixels, beyond which the network sees next to nothing
_BRIGHTEST = 100.0  # in noise rms: detail above this is outside what the network was trained on
_GLARE = 2  # pixels: how far around such detail the network is not trusted
_REACH = round(4 * unet.BACKGROUND)  # pixels, at which the background's Gaussian is cut off
_BAND = 32  # rows blurred at a time, so that few of the blur's zeros are multiplied
_HEAP = 30 * 2**20  # bytes: just under the largest block that raises glibc's threshold for trimming
_SEED = 0x71D3_4AC8_0E95_B26F


class Pixels(Protocol):
    def __getitem__(self, where: Any, /) -> Array: ...


def noise_in(
    data: Pixels,
    rough: Pixels,
    rms: Array,
    seen: Array,
    grid: Grid,
    view: int,
    threads: int,
    chosen: Array | None = None,
    spin: int = 0,
) -> Array:
    """The noise in each pixel of one map, as the network finds it in one of its `VIEWS`.

    Wherever a tile has no data, it gets the estimate `rough` and noise of its own, so that the
    network meets no edge. Where `rough` is very bright, it stands in for the network.
    Tiles that are not `chosen`, by their `labels`, give 0. With a `spin` the map has two rows,
    which the network sees as two images, on axes that are smooth over the tile.
    """
    every, found = tiles(grid), np.zeros((2 if spin else 1, grid.size), np.float32)
    numbers = np.arange(len(every))[slice(None) if chosen is None else chosen].tolist()

    def work(which: slice) -> None:
        number = numbers[which.start]
        pixels, real, inner = tile = cutout(grid, every[number], _MARGIN, unet.STRIDE)
        real &= seen[pixels]
        if not real[inner].any():
            return
        level, rng = rms[pixels].astype(float), np.random.default_rng([_SEED, number])
        images, estimates = (each[..., pixels].reshape(-1, *real.shape) for each in (data, rough))
        if spin:
            turn = _axes(estimates, np.exp(1j * spin * frame_of(grid, tile)), view)
            images, estimates = _turned(images, turn), _turned(estimates, turn)
        noise = []
        for image, estimate in zip(images.astype(float), estimates.astype(float), strict=True):
            image[~real] = estimate[~real] + level[~real] * rng.standard_normal(np.sum(~real))
            noise.append(_in_tile(image, estimate, level, inner, view) * real[inner])
        back = np.broadcast_to(turn.conj(), real.shape)[inner] if spin else None
        found[:, pixels[inner]] = noise if back is None else _turned(noise, back)

    size = (len(every[0].rows) + 2 * _MARGIN) * (len(every[0].columns) + 2 * _MARGIN)
    # After freeing such a block, malloc reuses a tile's memory rather than map it anew each time.
    np.empty(_HEAP, np.uint8)
    in_chunks(
        work, len(numbers), 1, threads=threads, pixels=size, description="Running the network"
    )
    return found if spin else found[0]


def _axes(estimates: Array, smooth: Array, view: int) -> Array:
    """What turns a pair to the axes of one view, given what turns it to `smooth` ones.

    Every other view follows the estimate's own direction, which puts most signal in one image.
    """
    if view % 2:
        return smooth * np.exp(0.5j * np.pi * view / VIEWS)
    q, u = (each - _detail(each) for each in _turned(estimates, smooth))
    return smooth * np.exp(-1j * np.arctan2(u, q))


def _turned(pair: Any, turn: Array) -> Array:
    values = (pair[0] + 1j * pair[1]) * turn
    return np.stack([values.real, values.imag])


def _in_tile(
    image: Array, estimate: Array, level: Array, inner: tuple[slice, slice], view: int
) -> Array:
    """The noise in the inner part of an image.

    The detail k that the estimate knows of is dimmed to k·t^¼, with t = 1 / (1 + (k / 100)⁴), and
    the network is trusted as far as the least t nearby.
    """
    known = _detail(estimate) / level
    trust = 1 / (1 + np.square(np.square(known / _BRIGHTEST)))
    detail = _detail(image) / level - known * (1 - np.sqrt(np.sqrt(trust)))
    noise = _in_view(detail.astype(np.float32), view)[inner] * level[inner]
    for span in inner:
        nearby = (trust[span.start + i : span.stop + i] for i in range(-_GLARE, _GLARE + 1))
        trust = reduce(np.minimum, nearby).T
    return trust * noise + (1 - trust) * (image[inner] - estimate[inner])


def _detail(image: Array) -> Array:
    """An image less its background."""
    background = image
    for side in image.shape:
        blur, blurred = _blur(side), np.empty(background.shape)
        for top in range(0, side, _BAND):
            rows, near = slice(top, top + _BAND), slice(max(top - _REACH, 0), top + _BAND + _REACH)
            np.matmul(blur[rows, near], background[near], out=blurred[rows])
        background = blurred.T
    return image - background


@lru_cache(maxsize=4)
def _blur(side: int) -> Array:
    """The matrix of a Gaussian blur, with the image mirrored at its ends."""
    weights = np.exp(-0.5 * (np.arange(-_REACH, _REACH + 1) / unet.BACKGROUND) ** 2)
    mirrored = np.pad(np.eye(side), [(_REACH, _REACH), (0, 0)], "symmetric")
    return sliding_window_view(mirrored, len(weights), 0) @ (weights / weights.sum())


def _in_view(detail: Array, view: int) -> Array:
    """The network sees the image turned, mirrored, negated and shifted against its own stride."""
    sign, shift, axes = (-1) ** (view // 2), (3 * view + 4) % 8 - 4, (0, 1)
    shifts = shift, -shift if view < 4 else (shift + 5) % 8 - 4
    image = np.roll(sign * detail, shifts, axes)
    image = np.rot90(image.T if view % 2 else image, view // 2)
    noise = unet.noise_in(np.ascontiguousarray(image)[..., None], unet.trained)[..., 0]
    noise = np.rot90(noise, -(view // 2))
    return sign * np.roll(noise.T if view % 2 else noise, np.negative(shifts), axes)
