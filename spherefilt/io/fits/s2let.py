"""S2LET's FITS maps: a table with the keyword L, whose rings run from north to south."""

import math

from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid, named_grid
from spherefilt.io.dataset import Dataset, Layout
from spherefilt.io.fits import map_tables
from spherefilt.io.fits.map_tables import Pixelisation
from spherefilt.io.fits.tables import Hdu, number
from spherefilt.io.input_file import InputFile
from spherefilt.io.pixel_conventions import Order
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_bandlimit

TITLE = "S2LET FITS"


def recognises(source: InputFile) -> bool:
    return _table(source) is not None


def read(source: InputFile) -> Dataset:
    hdu = _table(source)
    assert hdu is not None
    stated = number("L", hdu.header) or 0.0
    if stated < 1 or not stated.is_integer():
        raise InputError(f"{source} has L = {stated:g}; set L in its header to the band limit.")
    bandlimit, count = int(stated), hdu.numeric[0].size
    check_bandlimit(bandlimit, source)
    mw, cc = _grids(bandlimit)
    if count not in (mw.size, cc.size):
        raise InputError(
            f"{source} claims L = {bandlimit}, which is {mw.size:,} values (MW) or {cc.size:,} "
            f"(MWSS), but holds {count:,}; get the whole file, or correct its header."
        )
    pixels = _pixelisation(mw if count == mw.size else cc)
    return map_tables.read_table(source, hdu, pixels, TITLE, [])


def new_layout(data: Dataset) -> Layout | None:
    field = data.field
    if isinstance(field, Map) and field.grid in _grids(field.bandlimit):
        return map_tables.new_layout(data, _pixelisation(field.grid))
    return None


def _table(source: InputFile) -> Hdu | None:
    return next((h for h in source.hdus if h.numeric and number("L", h.header) is not None), None)


def _grids(bandlimit: int) -> tuple[Grid, Grid]:
    return named_grid("mw", bandlimit), named_grid("cc", bandlimit)


def _pixelisation(grid: Grid) -> Pixelisation:
    return Pixelisation(grid, Order(), math.nan, {"L": grid.bandlimit})
