"""What one map can show of noise that is not white, in a sample of small square tiles.

Correlated noise that is even and has no direction is the same as sky, and is not found. Each test
takes the typical tile, so that edges, sources and a galactic plane do not count.
"""

import math

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.pixelwise import SAMPLE
from spherefilt.geometry.tiles import aspects, seen_squares
from spherefilt.noise.thresholds import CLOSE, PLAIN, SURE

_SIDE = 16  # pixels
_LEAST_TILES = 8  # that can show anything
_SQUARE = 1.3  # the most by which a pixel's sides may differ: narrow ones draw any sky out
_DIRECTIONS = 24  # as many as a tile's finest modes tell apart
_RINGS = (0.12, 0.26, 0.36, 0.51)  # cycles a pixel: the limits of coarse, middle and fine modes
_DIRECTED = 1.9  # the power of modes across the stripes, over that of modes along them
_FLAT = 0.3  # of their coarse power, stripes keep this much in fine modes; a sky keeps less


def fault(data: Map, seen: Array, variance: Array | None = None) -> str | None:
    """What the map has that white noise cannot, if anything. `variance` is the stated one."""
    pixels = _tiles(data, seen)
    if len(pixels) < _LEAST_TILES:
        return None
    square = np.abs(np.log(aspects(data.grid, pixels))) < np.log(_SQUARE)
    for i, row in enumerate(data.values):
        tiles = row[pixels].astype(float)
        known = None if variance is None else np.broadcast_to(variance, data.values.shape)[i]
        if _in_blocks(tiles, None if known is None else known[pixels]):
            return "repeat in blocks of pixels, as after regridding"
        if square.sum() >= _LEAST_TILES and _striped(tiles[square]):
            return "are striped, as after a scan"
    return None


def lacks_finest(data: Map, seen: Array, variance: Array) -> bool:
    """Whether a checkerboard has less power than white noise of this variance gives it.

    That pattern is finer than any harmonic, and is the first that interpolation takes away.
    """
    pixels = _tiles(data, seen)
    if len(pixels) < _LEAST_TILES:
        return False
    for row, known in zip(data.values, np.broadcast_to(variance, data.values.shape), strict=True):
        power = np.diff(np.diff(row[pixels].astype(float), 2, axis=1), 2, axis=2) ** 2 / 36
        shares = ratio(power.mean(axis=(1, 2)), known[pixels][:, 1:-1, 1:-1].mean(axis=(1, 2)))
        if known.any() and shares.mean() + SURE * shares.std() / len(shares) ** 0.5 < 1 / CLOSE:
            return True
    return False


def _tiles(data: Map, seen: Array) -> Array:
    return seen_squares(data.grid, np.asarray(seen.all(axis=0)), _SIDE, SAMPLE // _SIDE**2)


def _exceeds(power: Array, other: Array, factor: float) -> bool:
    """Whether in the typical tile one power is `factor` times the other, and surely more."""
    both = (power > 0) | (other > 0)
    contrast = (power - other)[both] / (power + other)[both]
    if len(contrast) < _LEAST_TILES:
        return False
    low, middle, high = np.quantile(contrast, [0.25, 0.5, 0.75])
    error = 0.93 * (high - low) / math.sqrt(len(contrast))  # of a Gaussian's median
    return bool(middle > max((factor - 1) / (factor + 1), SURE * error))


def _in_blocks(tiles: Array, variance: Array | None) -> bool:
    """Whether pixels differ less within 2×2 blocks than between them. No sky knows the grid."""
    twists = np.diff(np.diff(tiles, axis=1), axis=2) ** 2 / 4
    phases = [twists[:, y:-1:2, x:-1:2] for y in (0, 1) for x in (0, 1)]
    powers = [each.mean(axis=(1, 2)) for each in phases]
    for inside, across in zip(powers, powers[::-1], strict=True):
        # If the stated noise is all there within the blocks, it is the sky that was regridded.
        if _exceeds(across, inside, PLAIN**2) and (
            variance is None or _exceeds(variance.mean(axis=(1, 2)), inside, PLAIN)
        ):
            return True
    return False


def _striped(tiles: Array) -> bool:
    """Whether one direction has more power than the rest, and keeps it to the finest scale.

    The middle modes choose each tile's direction, so that the others can judge it without bias.
    """
    window = np.sin(np.pi * (np.arange(_SIDE) + 0.5) / _SIDE)
    steps = np.arange(_SIDE) - (_SIDE - 1) / 2
    y, x = np.meshgrid(steps, steps, indexing="ij")
    trend = np.linalg.qr(np.stack([x**0, x, y, x * x, x * y, y * y], -1).reshape(-1, 6))[0]
    rest = tiles.reshape(len(tiles), -1)
    rest = (rest - rest @ trend @ trend.T).reshape(tiles.shape)
    power = np.abs(np.fft.fft2(rest * np.outer(window, window)).reshape(len(tiles), -1)) ** 2
    ky, kx = (each.ravel() for each in np.meshgrid(*[np.fft.fftfreq(_SIDE)] * 2, indexing="ij"))
    angles = np.arange(_DIRECTIONS)[:, None] * np.pi / _DIRECTIONS
    distance = np.abs(kx * np.sin(angles) - ky * np.cos(angles))
    rings = np.digitize(np.hypot(kx, ky), _RINGS) == np.arange(1, 4)[:, None, None]
    line = distance < _RINGS[2] * np.pi / _DIRECTIONS  # up to the next one, in the middle ring
    along, across = (
        power @ (modes / modes.sum(axis=2, keepdims=True)).swapaxes(1, 2)
        for modes in (rings & line, rings & np.roll(line, _DIRECTIONS // 2, axis=0))
    )
    best = along[1].argmax(axis=1)
    along, across = (each[:, np.arange(len(tiles)), best] for each in (along, across))
    if not all(_exceeds(along[ring], across[ring], _DIRECTED) for ring in (0, 2)):
        return False
    excess = np.median((along - across) / along[0].clip(np.finfo(float).tiny), axis=1)
    return bool(excess[2] > _FLAT * excess[0]) and _fill_tiles(tiles)


def _fill_tiles(tiles: Array) -> bool:
    """Whether the finest detail is spread over the typical tile, as that of an edge is not."""
    down, across = (np.diff(tiles, 2, axis).reshape(len(tiles), -1) ** 2 for axis in (1, 2))
    loudest = np.where((down - across).sum(axis=1, keepdims=True) > 0, down, across)
    kurtosis = ratio((loudest**2).mean(axis=1), loudest.mean(axis=1) ** 2)
    return bool(np.median(kurtosis) < 3 * PLAIN)  # a Gaussian has 3
