"""A grid as small images that overlap, for work on the neighbourhoods of pixels."""

import math
from itertools import pairwise, product
from typing import NamedTuple

import ducc0
import numpy as np

from spherefilt.geometry import faces
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid

_SIDE = 256  # the longest, margins aside


class Tile(NamedTuple):
    """A box in a face of HEALPix, or among the rows and columns of any other grid."""

    face: int
    rows: range
    columns: range


class Cutout(NamedTuple):
    """A tile with its margins."""

    pixels: Array  # (rows, columns), as indices into the map
    real: Array  # false where the grid has no pixel, and one nearby stands in
    inner: tuple[slice, slice]  # the tile itself


def tiles(grid: Grid) -> list[Tile]:
    """Tiles that hold each pixel once."""
    healpix = isinstance(grid, HealpixGrid)
    shape = (grid.nside,) * 2 if isinstance(grid, HealpixGrid) else grid.shape
    cuts = (np.linspace(0, n, math.ceil(n / _SIDE) + 1).astype(int).tolist() for n in shape)
    boxes = product(range(12 if healpix else 1), *map(pairwise, cuts))
    return [Tile(face, range(*rows), range(*columns)) for face, rows, columns in boxes]


def labels(grid: Grid) -> Array:
    """For each pixel, the place among `tiles` of the one that holds it."""
    every = tiles(grid)
    found = np.empty(grid.size, np.promote_types(np.uint16, np.min_scalar_type(len(every))))
    for number, tile in enumerate(every):
        found[cutout(grid, tile).pixels] = number
    return found


def cutout(grid: Grid, tile: Tile, margin: int = 0, stride: int = 1) -> Cutout:
    """The sides, with their margins, are multiples of `stride`."""
    row, column = np.ix_(
        *(
            span.start - margin + np.arange(stride * math.ceil((len(span) + 2 * margin) / stride))
            for span in (tile.rows, tile.columns)
        )
    )
    inner = np.s_[margin : margin + len(tile.rows), margin : margin + len(tile.columns)]
    if isinstance(grid, HealpixGrid):
        return Cutout(*_around_face(grid.nside, tile.face, row, column), inner)
    rows, columns = grid.shape
    mirrored = _mirrored(row, rows)
    wrapped = _mirrored(column, columns) if isinstance(grid, FlatGrid) else column % columns
    real = (mirrored == row) & ((wrapped == column) | (not isinstance(grid, FlatGrid)))
    return Cutout(mirrored * columns + wrapped, real, inner)


def frame_of(grid: Grid, tile: Cutout) -> Array | float:
    """The angle that turns each pixel's axes into those of the tile's middle, carried along to it.

    The axes south and east whirl around a pole, and a tile of HEALPix reaches across one. In other
    grids a pole is a tile's edge, along which they change smoothly.
    """
    if not isinstance(grid, HealpixGrid):
        return 0.0
    angles = ducc0.healpix.Healpix_Base(grid.nside, "RING").pix2ang(tile.pixels) / 2
    half, turn = angles[..., 0], angles[..., 1]
    middle = tuple((span.start + span.stop) // 2 for span in tile.inner)
    turn = turn - turn[middle]
    along, across = np.cos(half - half[middle]), np.cos(half + half[middle])
    return 2 * np.arctan2(across * np.sin(turn), along * np.cos(turn))


def seen_squares(grid: Grid, seen: Array, side: int, most: int) -> Array:
    """The pixels (squares, side, side) of a random sample of small squares that are wholly seen."""
    shape = (12, grid.nside, grid.nside) if isinstance(grid, HealpixGrid) else (1, *grid.shape)
    counts = (shape[0], shape[1] // side, shape[2] // side)
    if not (total := math.prod(counts)):
        return np.zeros((0, side, side), int)
    chosen = np.random.default_rng(0).choice(total, min(total, 16 * most), replace=False)

    def pixels(squares: Array, steps: Array) -> Array:
        face, y, x = (each[:, None, None] for each in np.unravel_index(squares, counts))
        y, x = y * side + steps[:, None], x * side + steps
        if isinstance(grid, HealpixGrid):
            return faces.pixels_at(grid.nside, *np.broadcast_arrays(x, y, face))
        return y * shape[2] + x

    corners = pixels(chosen, np.array([0, side - 1])).reshape(-1, 4)
    found = pixels(chosen[seen[corners].all(axis=1)][: 4 * most], np.arange(side))
    return found[seen[found].all(axis=(1, 2))][:most]


def aspects(grid: Grid, squares: Array) -> Array:
    """The width over the height of the pixels in each of the `seen_squares`."""
    if isinstance(grid, FlatGrid):
        return np.full(len(squares), grid.width / grid.columns / (grid.height / grid.rows))
    if isinstance(grid, HealpixGrid):
        return np.ones(len(squares))
    theta = grid.rings.theta[squares[:, [0, -1], 0] // grid.shape[1]]
    height = np.ptp(theta, axis=1) / (squares.shape[1] - 1)
    return 2 * np.pi / grid.shape[1] * np.sin(theta.mean(axis=1)) / height


def _around_face(n: int, face: int, x: Array, y: Array) -> tuple[Array, Array]:
    """The pixels at a column of x and a row of y, and which of them are real."""
    mirrored = _mirrored(x, n), _mirrored(y, n)
    pixels, real = faces.within(n, face, *mirrored), (mirrored[0] == x) & (mirrored[1] == y)
    near = (x >= -n) & (x < 2 * n) & (y >= -n) & (y < 2 * n)
    rim = np.flatnonzero(near & ~real)
    beyond = faces.unfolded(n, face, x[rim // y.size, 0], y[0, rim % y.size])
    exists = beyond >= 0
    pixels.ravel()[rim[exists]], real.ravel()[rim] = beyond[exists], exists
    return pixels, real


def _mirrored(index: Array, length: int) -> Array:
    folded = index % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)
