"""HEALPix in netCDF: the grid mapping of CF, and the older one of CDO and ICON."""

import re
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid, HealpixGrid
from spherefilt.io.netcdf.attributes import Variables, distance, referred, scopes, text
from spherefilt.io.netcdf.files import Variable
from spherefilt.io.pixel_conventions import Order, check_resolution, healpix_grid
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

_INDEX = re.compile(r"(cell|i?pix|pixel|healpix)s?(_?(ids?|index))?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Cells:
    """The pixel of each cell along a variable's axis."""

    grid: Grid
    places: slice | Array

    def pixels(self, image: Array) -> Array:
        pixels = np.full(self.grid.size, np.nan, image.dtype)
        pixels[self.places] = image
        return pixels

    def image(self, pixels: Array) -> Array:
        return pixels[self.places]


def mapping_of(name: str, variables: Variables, mappings: list[str]) -> str | None:
    """A variable's own among the HEALPix `mappings`; the nearest, if it names none."""
    named = referred(name, "grid_mapping", variables)
    near = sorted(mappings, key=lambda other: distance(name, other))
    found = named or [other for other in near if scopes(other)[0] in scopes(name)]
    return next((other for other in found if other in mappings and other != name), None)


def is_mapping(variable: Variable) -> bool:
    return "healpix" in (text(variable, key).lower() for key in ("grid_mapping_name", "grid_name"))


def is_index(variable: Variable) -> bool:
    is_stated = text(variable, "standard_name") == "healpix_index"
    return variable.ndim == 1 and (is_stated or bool(_INDEX.fullmatch(variable.name)))


def grid_of(mapping: Variable, source: object) -> tuple[HealpixGrid, int]:
    """The grid, and `Order.nested`."""
    scheme = (text(mapping, "indexing_scheme") or text(mapping, "healpix_order")).lower()
    if scheme.endswith(("uniq", "unique")):
        raise InputError(
            f"{source} is a multi-order ({scheme}) HEALPix map, whose cells may differ in size; "
            "flatten it to one refinement level, in nested or ring order."
        )
    if scheme not in ("ring", "nest", "nested"):
        raise InputError(
            f"{source}: the HEALPix mapping {mapping.name} does not give the order of its cells; "
            "set its indexing_scheme to nested or ring."
        )
    level = _whole(text(mapping, "refinement_level") or text(mapping, "level"))
    stated = {_whole(text(mapping, "healpix_nside")), None if level is None else 2**level}
    nsides = [nside for nside in stated if nside]
    if len(nsides) != 1 or (scheme != "ring" and nsides[0].bit_count() > 1):
        raise InputError(
            f"{source}: the HEALPix mapping {mapping.name} gives no one resolution that suits "
            f"{scheme} order; set its refinement_level or healpix_nside."
        )
    check_resolution(nside := nsides[0], source, listed=True)
    return HealpixGrid(nside), 0 if scheme == "ring" else nside


def cells_of(
    mapping: Variable, index: Variable | None, source: object, *, flat: bool
) -> tuple[Cells, list[str]]:
    grid, nested = grid_of(mapping, source)
    check_resolution(grid.nside, source, listed=index is not None)
    count = grid.size if index is None else index.size
    check_memory(24 * count, f"Reading {source}")
    listed = None if index is None else _listed(index, grid, source)
    notes = [f"The file lists {count:,} of {grid.size:,} pixels; the rest are missing."]
    held, order = healpix_grid(grid.nside, Order(nested, listed), source, flat=flat)
    cells = Cells(held, order.places(slice(0, count)))
    return cells, notes if count < grid.size else []


def _listed(index: Variable, grid: HealpixGrid, source: object) -> Array | None:
    cells = np.asarray(index[:])
    if cells.size == grid.size and cells[0] in (0, 1) and (cells[1:] == cells[:-1] + 1).all():
        return None  # all cells in order, counted from 0 or from 1
    is_pixel = (cells >= 0) & (cells < grid.size) & (cells == np.floor(cells))
    if not (cells.size and is_pixel.all()) or np.unique(cells).size < cells.size:
        raise InputError(
            f"{source}: {index.name} does not list distinct cells from 0 to {grid.size - 1}; "
            f"mend it, or the resolution of its mapping ({grid})."
        )
    return cells.astype(np.int64)


def _whole(word: str) -> int | None:
    return int(float(word)) if re.fullmatch(r"\d{1,5}(\.0*)?", word) else None
