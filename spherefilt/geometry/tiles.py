"""A grid as small images that overlap, for work on the neighbourhoods of pixels."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import faces
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid

_SIDE = 256  # the longest, margins aside


class Tile(NamedTuple):
    pixels: Array  # (rows, columns), as indices into the map
    real: Array  # false where the grid has no pixel, and one nearby stands in
    inner: tuple[slice, slice]  # these parts of all the tiles hold each pixel once


def tiles(grid: Grid, margin: int, stride: int) -> list[Callable[[], Tile]]:
    """A function that makes each tile. Sides, with their margins, are multiples of `stride`."""
    healpix = isinstance(grid, HealpixGrid)
    shape = (grid.nside,) * 2 if isinstance(grid, HealpixGrid) else grid.shape
    cuts = (np.linspace(0, n, math.ceil(n / _SIDE) + 1).astype(int).tolist() for n in shape)
    boxes = product(range(12 if healpix else 1), *map(pairwise, cuts))
    return [partial(_tile, grid, face, spans, margin, stride) for face, *spans in boxes]


def _tile(grid: Grid, face: int, spans: list[tuple[int, int]], margin: int, stride: int) -> Tile:
    lengths = [stop - start for start, stop in spans]
    axes = (
        start - margin + np.arange(stride * math.ceil((length + 2 * margin) / stride))
        for (start, _), length in zip(spans, lengths, strict=True)
    )
    row, column = np.meshgrid(*axes, indexing="ij")
    inner = np.s_[margin : margin + lengths[0], margin : margin + lengths[1]]
    if isinstance(grid, HealpixGrid):
        n = grid.nside
        near = row.clip(-n, 2 * n - 1), column.clip(-n, 2 * n - 1)
        pixels = faces.unfolded(n, face, *near)
        real = (pixels >= 0) & (near[0] == row) & (near[1] == column)
        pixels[~real] = faces.unfolded(
            n, face, _mirrored(row[~real], n), _mirrored(column[~real], n)
        )
        return Tile(pixels, real, inner)
    rows, columns = grid.shape
    real = (row >= 0) & (row < rows)
    if isinstance(grid, FlatGrid):
        real &= (column >= 0) & (column < columns)
        column = _mirrored(column, columns)
    return Tile(_mirrored(row, rows) * columns + column % columns, real, inner)


def _mirrored(index: Array, length: int) -> Array:
    folded = index % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)
