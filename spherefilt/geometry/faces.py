"""The twelve faces of HEALPix as square images, each continued into its neighbours."""

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array

_ASTRIDE = 4  # the face in which the rings begin and end


def within(nside: int, face: int, x: Array, y: Array) -> Array:
    """`unfolded` from 0 to nside, but quick: x + y names a ring, and x runs along it."""
    rings = np.arange(2 * nside - 1)
    east = np.minimum(rings, nside - 1)
    pixels = (pixels_at(nside, east, rings - east, np.full_like(rings, face)) - east)[x + y]
    pixels += x
    return pixels + 4 * nside * (x < y) if face == _ASTRIDE else pixels


def unfolded(nside: int, face: int, x: Array, y: Array) -> Array:
    """The RING pixel at (x, y) in a face's own lattice, from −nside to 2·nside.

    x runs northeast and y northwest. Where only three faces meet, the plane has a fourth quadrant
    with no pixels, and there the answer is −1.
    """
    (east, x), (west, y) = (np.divmod(each, nside) for each in np.broadcast_arrays(x, y))
    # In the HEALPix projection, faces are centred on rows 1, 0 and −1, and on columns of 45°.
    own_row = 1 - face // 4
    row, column = own_row + east + west, 2 * (face % 4) + abs(own_row) + east - west
    exists = np.abs(row) < 2
    if own_row:
        # The faces around a pole meet with a quarter turn each.
        past_x, past_y = east == own_row, west == own_row
        exists = east * west >= 0
        turns = own_row * (past_x.astype(int) - past_y) + 2 * (past_x & past_y)
        row = np.where(turns, own_row, row)
        column = np.where(turns, 2 * (face % 4 + turns) + 1, column)
        x, y = np.where(past_x, nside - 1 - x, x), np.where(past_y, nside - 1 - y, y)
        x, y = np.where(turns % 2, y, x), np.where(turns % 2, x, y)
    faces = np.where(exists, 4 * (1 - row) + column // 2 % 4, 0)
    return np.where(exists, pixels_at(nside, x, y, faces), -1)


def pixels_at(nside: int, x: Array, y: Array, faces: Array) -> Array:
    return ducc0.healpix.Healpix_Base(nside, "RING").xyf2pix(np.stack([x, y, faces], axis=-1))
