"""Where a variable's image lies: on a whole grid, on a patch, or nowhere on the sphere."""

import re
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid
from spherefilt.io import lat_lon
from spherefilt.io.cutouts import PLAIN_NOTE, Frame
from spherefilt.io.dataset import OnlyFlat
from spherefilt.io.lat_lon import Placement
from spherefilt.io.netcdf import healpix
from spherefilt.io.netcdf.attributes import Variables, referred, text
from spherefilt.io.netcdf.variables import Image, coordinate, counts_toward, is_bare


@dataclass(frozen=True, eq=False)
class Rejoined:
    """A region whose file has its eastern part first. The western part starts at `seam`."""

    whole: Placement | Frame
    seam: int

    @property
    def grid(self) -> Grid:
        return self.whole.grid

    def pixels(self, image: Array) -> Array:
        return self.whole.pixels(np.roll(image, -self.seam, axis=-1))

    def image(self, pixels: Array) -> Array:
        return np.roll(self.whole.image(pixels), self.seam, axis=-1)


Place = Placement | Frame | Rejoined | healpix.Cells


def placement_of(
    image: Image, variables: Variables, source: object, *, flat: bool
) -> tuple[Place, list[str]]:
    """The place of an image, and notes. Without `flat` it must be on a whole grid."""
    pair = [variables[name] for name in image.coordinates]
    if image.is_healpix:
        return healpix.cells_of(pair[0], next(iter(pair[1:]), None), source, flat=flat)
    if not image.is_plain and (found := _by_coordinates(image, variables, source, flat)):
        return found
    rows, columns = (variables[image.name].shape[axis] for axis in sorted(image.axes))
    if not flat:
        raise OnlyFlat(f"{source} holds an image that is on no even latitude-longitude grid")
    return Frame(FlatGrid.plain(rows, columns), image.axes[0] > image.axes[1]), [PLAIN_NOTE]


def _by_coordinates(
    image: Image, variables: Variables, source: object, flat: bool
) -> tuple[Place, list[str]] | None:
    """None if the coordinates are not true angles, or are uneven and do not go round."""
    mappings = (variables[name] for name in referred(image.name, "grid_mapping", variables))
    if any(text(each, "grid_mapping_name").startswith("rotated_") for each in mappings):
        return None
    pair = [variables[name] for name in image.coordinates]
    latitudes, longitudes = (coordinate(variable, source) for variable in pair)
    units, notes = [text(variable, "units").lower() for variable in pair], []
    if not any(units) and lat_lon.are_radians(latitudes, longitudes):
        units = ["rad", "rad"]
        notes.append("The coordinates have no units, and are taken as radians.")
    latitudes, longitudes = (
        np.degrees(angles) if unit.startswith("rad") else angles
        for angles, unit in zip((latitudes, longitudes), units, strict=True)
    )
    if re.search("co-?lat", f"{pair[0].name} {text(pair[0], 'long_name')}".lower()):
        latitudes = 90 - latitudes
    elif counts_toward("south", pair[0]):
        latitudes = -latitudes
    if counts_toward("west", pair[1]):
        longitudes = -longitudes
        notes.append(f"{pair[1].name} is counted westward.")
    goes_round = lat_lon.is_turn(longitudes, 360)
    if is_bare(pair[1]):
        # Columns that are only counted may happen to number 360.
        if not units[1] and not (goes_round and np.ptp(latitudes) < 181 and latitudes.max() < 91):
            return None
        notes.append(f"{pair[1].name} and {pair[0].name} are taken as longitude and latitude.")
    seam, transposed = lat_lon.seam(longitudes), image.axes[0] > image.axes[1]
    try:
        found = lat_lon.place_or_frame(
            latitudes, np.roll(longitudes, -seam), source, flat=flat, transposed=transposed
        )
    except lat_lon.Uneven:
        if goes_round and not seam:
            raise
        return None
    if seam:
        notes.append(
            f"The two parts of the region are joined, from longitude {longitudes[seam]:g} on. A "
            "mask or an error map without coordinates must have its columns in that order."
        )
    return Rejoined(found, seam) if seam else found, [*notes, *found.notes]
