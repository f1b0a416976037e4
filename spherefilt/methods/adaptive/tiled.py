"""The network's estimate of a whole map, tile by tile."""

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.tiles import cutout, tiles
from spherefilt.geometry.tiles import labels as labels
from spherefilt.methods.adaptive import network
from spherefilt.runtime.chunks import in_chunks

VIEWS = 8  # the turns and mirror images of a square
_MARGIN = 20  # pixels, beyond which the network sees next to nothing
_BRIGHTEST = 100.0  # in noise rms: detail above this is outside what the network was trained on
_SEED = 0x71D3_4AC8_0E95_B26F


def noise_in(
    data: Array,
    rough: Array,
    rms: Array,
    seen: Array,
    grid: Grid,
    view: int,
    threads: int,
    chosen: Array | None = None,
) -> Array:
    """The noise in each pixel of one map, as the network finds it in one of its `VIEWS`.

    Wherever a tile has no data, it gets the estimate `rough` and noise of its own, so that the
    network meets no edge. Where `rough` is very bright, it stands in for the network.
    Tiles that are not `chosen`, by their `labels`, give 0.
    """
    from scipy.ndimage import gaussian_filter, maximum_filter

    every, found = tiles(grid), np.zeros(grid.size, np.float32)
    numbers = np.arange(len(every))[slice(None) if chosen is None else chosen].tolist()

    def detail_of(image: Array) -> Array:
        return image - gaussian_filter(image, network.BACKGROUND)

    def work(which: slice) -> None:
        number = numbers[which.start]
        pixels, real, inner = cutout(grid, every[number], _MARGIN, network.STRIDE)
        real &= seen[pixels]
        if not real[inner].any():
            return
        level, estimate = rms[pixels], rough[pixels].astype(float)
        image = data[pixels].astype(float)
        draw = np.random.default_rng([_SEED, number]).standard_normal(np.sum(~real))
        image[~real] = estimate[~real] + level[~real] * draw
        known = detail_of(estimate) / level
        bright = known - known / (1 + (known / _BRIGHTEST) ** 4) ** 0.25
        detail = (detail_of(image) / level - bright).astype(np.float32)
        trust = 1 / (1 + (maximum_filter(np.abs(known), 5) / _BRIGHTEST) ** 4)
        noise = trust * _in_view(detail, view) * level + (1 - trust) * (image - estimate)
        found[pixels[inner]] = (noise * real)[inner]

    in_chunks(
        work, len(numbers), 1, threads=threads, pixels=2**16, description="Running the network"
    )
    return found


def _in_view(detail: Array, view: int) -> Array:
    """The network sees the image turned, mirrored, negated and shifted against its own stride."""
    sign, shift, axes = (-1) ** (view // 2), (3 * view + 4) % 8 - 4, (0, 1)
    shifts = shift, -shift if view < 4 else (shift + 5) % 8 - 4
    image = np.roll(sign * detail, shifts, axes)
    image = np.rot90(image.T if view % 2 else image, view // 2)
    noise = network.noise_in(np.ascontiguousarray(image)[..., None], network.trained)[..., 0]
    noise = np.rot90(noise, -(view // 2))
    return sign * np.roll(noise.T if view % 2 else noise, np.negative(shifts), axes)
