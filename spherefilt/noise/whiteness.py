"""What one map can show of noise that is not white, in a sample of small square tiles.

Correlated noise that is even and has no direction is the same as sky, and is not found. Each test
takes the typical tile, so that edges, sources and a galactic plane do not count.
"""

import math

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid

_SIDE = 16  # pixels
_MOST = 1024  # tiles that are examined
_CANDIDATES = 16 * _MOST  # tiles among which seen ones are sought
_FEWEST = 8
_SQUARE = 1.3  # the most by which a pixel's sides may differ: narrow ones draw any sky out
_SHORT = 1.1  # in variance: how far the finest detail may fall short of the stated noise
_SURE = 4.0  # standard deviations
_PLAIN = 1.25  # a ratio of powers
_DIRECTIONS = 24
_LINE = 0.75 / _SIDE  # cycles a pixel: half the width of the line that stripes fill in a spectrum
_RINGS = (0.12, 0.26, 0.36, 0.51)  # cycles a pixel: the limits of coarse, middle and fine modes
_DIRECTED = 1.9  # the power of modes across the stripes, over that of modes along them
_FLAT = 0.3  # of their coarse power, stripes keep this much in fine modes; a sky keeps less
_KURTOSIS = 3.6  # a Gaussian has 3


def fault(data: Map, seen: Array, variance: Array | None = None) -> str | None:
    """What the map has that white noise cannot, if anything. `variance` is the stated one."""
    pixels = _tiles(data.grid, np.asarray(seen.all(axis=0)))
    if len(pixels) < _FEWEST:
        return None
    square = _are_square(data.grid, pixels)
    for i, row in enumerate(data.values):
        tiles = row[pixels].astype(float)
        known = None if variance is None else np.broadcast_to(variance, data.values.shape)[i]
        if _in_blocks(tiles, None if known is None else known[pixels]):
            return "repeat in blocks of pixels, as after regridding"
        if square.sum() >= _FEWEST and _striped(tiles[square]):
            return "are striped, as after a scan"
    return None


def lacks_finest(data: Map, seen: Array, variance: Array) -> bool:
    """Whether a checkerboard has less power than white noise of this variance gives it.

    That pattern is finer than any harmonic, and is the first that interpolation takes away.
    """
    pixels = _tiles(data.grid, np.asarray(seen.all(axis=0)))
    if len(pixels) < _FEWEST:
        return False
    for row, known in zip(data.values, np.broadcast_to(variance, data.values.shape), strict=True):
        power = np.diff(np.diff(row[pixels].astype(float), 2, axis=1), 2, axis=2) ** 2 / 36
        shares = ratio(power.mean(axis=(1, 2)), known[pixels][:, 1:-1, 1:-1].mean(axis=(1, 2)))
        if known.any() and shares.mean() + _SURE * shares.std() / len(shares) ** 0.5 < 1 / _SHORT:
            return True
    return False


def _are_square(grid: Grid, pixels: Array) -> Array:
    """Whether each tile's pixels are about as wide as high."""
    aspect = np.ones(len(pixels))
    if isinstance(grid, FlatGrid):
        aspect *= grid.width / grid.columns / (grid.height / grid.rows)
    elif not isinstance(grid, HealpixGrid):
        theta = grid.rings.theta[pixels[:, [0, -1], 0] // grid.shape[1]]
        height = np.ptp(theta, axis=1) / (_SIDE - 1)
        aspect = 2 * np.pi / grid.shape[1] * np.sin(theta.mean(axis=1)) / height
    return (aspect < _SQUARE) & (aspect > 1 / _SQUARE)


def _tiles(grid: Grid, seen: Array) -> Array:
    """The pixels (tiles, side, side) of squares that are wholly seen."""
    healpix = isinstance(grid, HealpixGrid)
    shape = (12, grid.nside, grid.nside) if isinstance(grid, HealpixGrid) else (1, *grid.shape)
    counts = (shape[0], shape[1] // _SIDE, shape[2] // _SIDE)
    if not (total := math.prod(counts)):
        return np.zeros((0, _SIDE, _SIDE), int)
    chosen = np.random.default_rng(0).choice(total, min(total, _CANDIDATES), replace=False)

    def pixels(tiles: Array, steps: Array) -> Array:
        face, y, x = (each[:, None, None] for each in np.unravel_index(tiles, counts))
        y, x = y * _SIDE + steps[:, None], x * _SIDE + steps
        if not healpix:
            return y * shape[2] + x
        base = ducc0.healpix.Healpix_Base(shape[1], "RING")
        return base.xyf2pix(np.stack(np.broadcast_arrays(x, y, face), axis=-1))

    corners = pixels(chosen, np.array([0, _SIDE - 1])).reshape(-1, 4)
    usable = seen[corners].all(axis=1)
    found = pixels(chosen[usable][: 4 * _MOST], np.arange(_SIDE))
    return found[seen[found].all(axis=(1, 2))][:_MOST]


def _exceeds(power: Array, other: Array, factor: float) -> bool:
    """Whether in the typical tile one power is `factor` times the other, and surely more."""
    both = (power > 0) | (other > 0)
    contrast = (power - other)[both] / (power + other)[both]
    if len(contrast) < _FEWEST:
        return False
    low, middle, high = np.quantile(contrast, [0.25, 0.5, 0.75])
    error = 0.93 * (high - low) / math.sqrt(len(contrast))  # of a Gaussian's median
    return bool(middle > max((factor - 1) / (factor + 1), _SURE * error))


def _in_blocks(tiles: Array, variance: Array | None) -> bool:
    """Whether pixels differ less within 2×2 blocks than between them. No sky knows the grid."""
    twists = np.diff(np.diff(tiles, axis=1), axis=2) ** 2 / 4
    phases = [twists[:, y:-1:2, x:-1:2] for y in (0, 1) for x in (0, 1)]
    powers = [each.mean(axis=(1, 2)) for each in phases]
    for inside, across in zip(powers, powers[::-1], strict=True):
        # If the stated noise is all there within the blocks, it is the sky that was regridded.
        if _exceeds(across, inside, _PLAIN**2) and (
            variance is None or _exceeds(variance.mean(axis=(1, 2)), inside, _PLAIN)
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
    line = distance < _LINE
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
    return bool(np.median(ratio((loudest**2).mean(axis=1), loudest.mean(axis=1) ** 2)) < _KURTOSIS)
