"""The pixel numbers of a whole HEALPix face, by arithmetic that costs little more than a copy."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.faces import unfolded

FACES = 12


def square(nside: int, face: int, margin: int = 0) -> Array:
    """The RING pixels of a face as an image [y, x], with a margin from the faces around it.

    A ring crosses a face along a diagonal, so a pixel's number is x plus a function of x + y.
    Where only three faces meet, the margin repeats the pixel in the corner.
    """
    own, wide = np.arange(nside), np.arange(-margin, nside + margin).clip(-nside, 2 * nside - 1)
    diagonals = np.arange(2 * nside - 1)
    last = np.minimum(diagonals, nside - 1)
    offsets = unfolded(nside, face, last, diagonals - last) - last
    pixels = np.empty((len(wide), len(wide)), np.intp)
    inner = slice(margin, margin + nside)
    np.add(sliding_window_view(offsets, nside), own, out=pixels[inner, inner])
    if face == 4:  # its western half lies before longitude 0, and so at the end of the rings
        pixels[inner, inner] += np.tri(nside, k=-1, dtype=bool) * np.int32(4 * nside)
    if margin:
        rim, every = np.r_[:margin, margin + nside : len(wide)], np.arange(len(wide))
        across, along = np.repeat(rim, len(wide)), np.tile(every, len(rim))
        rows, columns = np.append(across, along), np.append(along, across)
        x, y = wide[columns], wide[rows]
        found = unfolded(nside, face, x, y)
        corners = pixels[margin + y.clip(0, nside - 1), margin + x.clip(0, nside - 1)]
        pixels[rows, columns] = np.where(found >= 0, found, corners)
    return pixels
