"""Images in any celestial projection that wcslib knows, as flat grids."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from spherefilt.geometry import projections
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.io.cutouts import Frame
from spherefilt.io.fits import car_wcs
from spherefilt.io.fits.files import Header, keyword, quiet

Cards = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class WorldCoordinates:
    """The projection that header cards give to an image of this shape."""

    cards: Cards
    shape: tuple[int, int]

    def angles(self, down: Array, across: Array) -> tuple[Array, Array]:
        """NaN where the image reaches beyond the sphere."""
        wcs, (rows, columns) = _wcs(self.cards), self.shape
        world = wcs.wcs_pix2world(across * columns - 0.5, down * rows - 0.5, 0)
        return np.radians(90 - world[wcs.wcs.lat]), np.radians(world[wcs.wcs.lng] % 360)

    def places(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        wcs, (rows, columns) = _wcs(self.cards), self.shape
        world = [np.degrees(phi), 90 - np.degrees(theta)]
        x, y = wcs.wcs_world2pix(*(world[::-1] if wcs.wcs.lng else world), 0)
        return (y + 0.5) / rows, (x + 0.5) / columns


def is_celestial(header: Header) -> bool:
    types = [keyword(f"CTYPE{n}", header).upper() for n in (1, 2)]
    return all(re.match(r"(RA--|DEC-|.LON|.LAT|..LN|..LT)-\w{3}", each) for each in types)


def frame_of(header: Header, shape: tuple[int, int], source: object) -> Frame:
    with car_wcs.mistakes_reported(source):
        projection = WorldCoordinates(tuple(sorted(car_wcs.cards_of(header, []).items())), shape)
        grid = projections.measured(*shape, projection)
        if not grid.height * grid.width > 0:  # the middle of the image is off the sphere
            steps = np.linalg.norm(_wcs(projection.cards).pixel_scale_matrix, axis=0)[::-1]
            height, width = np.radians(steps * shape).tolist()
            grid = FlatGrid(*shape, height, width, projection)
        if not 0 < grid.height * grid.width < math.inf:
            raise ValueError("its pixels have no size")
    note = (
        "The image is too wide or too distorted to be flat, so it is denoised as a plain image, "
        "and no option can be stated in angles."
    )
    notes = () if projections.is_true_to_angles(grid) else (note,)
    return Frame(grid, car_wcs.is_transposed(header), notes)


@lru_cache(maxsize=4)
def _wcs(cards: Cards) -> Any:
    with quiet():
        return car_wcs.wcs_of(dict(cards))
