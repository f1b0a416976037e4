"""The network's estimate of a whole map, tile by tile."""

from typing import Any, Protocol

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.blur import smoothed
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.tiles import cutout, frame_of, tiles
from spherefilt.methods.adaptive.network import unet
from spherefilt.runtime.chunks import in_chunks

VIEWS = 8  # the turns and mirror images of a square
_MARGIN = 20  # pixels, beyond which the network sees next to nothing
_BRIGHTEST = 100.0  # in noise rms: detail above this is outside what the network was trained on
_GLARE = 2  # pixels: how far around such detail the network is not trusted
_REWEIGHTINGS = 3  # enough to free the background of a star that peaks at 30,000 noise rms
# The widths in pixels of the lines that are hidden from the network, and their least heights in
# noise rms. Wide ones may be stars, which it denoises well as long as it is trusted at all.
_LINES = (4, _BRIGHTEST), (2, 10.0)
_ABRUPT = 1.5  # times its height over its width: a line has a step of more between two pixels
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

    The network draws ripples around anything unlike its training images, so it is shown neither
    thin lines, which keep their noise, nor very bright detail, where the estimate stands in for it.
    """
    shown = np.ones(1)
    steepest = max(np.abs(np.diff(image, axis=axis)).max() for axis in (0, 1))
    for width, height in _LINES:
        if lines := _lines(image, width, height * level, steepest):
            share, beneath = lines
            image, estimate = (each + share * (beneath - each) for each in (image, estimate))
            shown = shown * (1 - share)
    glare, trust = _glare(estimate, level)
    noise = _in_view((_detail(image - glare) / level).astype(np.float32), view) * level
    return (shown * (trust * noise + (1 - trust) * (image - estimate)))[inner]


def _lines(image: Array, width: int, height: Array, steepest: float) -> tuple[Array, Array] | None:
    """From 0 to 1 as a pixel is part of a line, such as a cosmic ray's trail; and the sky beneath.

    A morphological opening and closing erases all that is no wider than `width`. A line stands out
    from what is left by `height`, and by more than that varies nearby, unlike the tip of a star.
    """
    least = height / 2  # below this the share is under 0.4%
    if steepest * width < _ABRUPT * height.min():
        return None
    eroded = _nearby(np.minimum, image, width // 2)
    beneath = _nearby(np.minimum, _nearby(np.maximum, eroded, width), width // 2)
    if np.all(np.abs(image - beneath) < least):
        return None
    relief = _nearby(np.maximum, beneath, 2) - _nearby(np.minimum, beneath, 2)
    return 1 - _below_one((image - beneath) ** 2 / (height**2 + relief**2)), beneath


def _glare(estimate: Array, level: Array) -> tuple[Array, Array]:
    """What to take off to dim the detail k to k·t^¼, and the trust t = 1 / (1 + (k / 100)⁴).

    A plain blur would spread a bright star into the background, and so dig a moat around it. So
    the background is a mean weighted by t, found by iteration (Holland and Welsch 1977).
    """
    if np.ptp(estimate) < _BRIGHTEST / 4 * level.min():  # t is then above 0.996
        return np.zeros(1), np.ones(1)
    detail = _detail(estimate)
    trust = _below_one(detail / (_BRIGHTEST * level))
    for _ in range(_REWEIGHTINGS if trust.min() < 0.99 else 0):
        detail = estimate - _background(trust * estimate) / _background(trust)
        trust = _below_one(detail / (_BRIGHTEST * level))
    return detail * (1 - np.sqrt(np.sqrt(trust))), _nearby(np.minimum, trust, _GLARE)


def _below_one(x: Array) -> Array:
    """1 / (1 + x⁴): a step that is smooth, since the risk estimate takes its derivative."""
    return 1 / (1 + np.square(np.square(x)))


def _nearby(extreme: np.ufunc, image: Array, reach: int) -> Array:
    """The least or greatest value within `reach` rows and columns of each pixel."""
    image = np.pad(image, reach, "edge")
    for _ in range(2 * reach):
        image = extreme(image[1:], image[:-1])
        image = extreme(image[:, 1:], image[:, :-1])
    return image


def _detail(image: Array) -> Array:
    return image - _background(image)


def _background(image: Array) -> Array:
    """The Gaussian blur that was taken off the network's training images."""
    return smoothed(image, unet.BACKGROUND)


def _in_view(detail: Array, view: int) -> Array:
    """The network sees the image turned, mirrored, negated and shifted against its own stride."""
    sign, shift, axes = (-1) ** (view // 2), (3 * view + 4) % 8 - 4, (0, 1)
    shifts = shift, -shift if view < 4 else (shift + 5) % 8 - 4
    image = np.roll(sign * detail, shifts, axes)
    image = np.rot90(image.T if view % 2 else image, view // 2)
    noise = unet.noise_in(np.ascontiguousarray(image)[..., None], unet.trained)[..., 0]
    noise = np.rot90(noise, -(view // 2))
    return sign * np.roll(noise.T if view % 2 else noise, np.negative(shifts), axes)
