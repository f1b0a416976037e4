"""HEALPix maps in FITS tables: whole or partial, RING or NESTED."""

import numpy as np

from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io.dataset import Dataset, Layout
from spherefilt.io.fits import map_tables
from spherefilt.io.fits.contents import is_spectrum
from spherefilt.io.fits.files import Header, keyword
from spherefilt.io.fits.map_tables import Pixelisation
from spherefilt.io.fits.tables import Column, Hdu, number
from spherefilt.io.input_file import InputFile, checked_index, refuse_options
from spherefilt.io.pixel_conventions import UNSEEN, Order, nested_nside, nside_of
from spherefilt.runtime.errors import InputError

TITLE = "HEALPix FITS"

_INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "HPXPIX")


def recognises(source: InputFile) -> bool:
    return bool(_map_tables(source))


def read(source: InputFile) -> Dataset:
    notes: list[str] = []
    hdu = _chosen_table(source, notes)
    headers = hdu.header, source.hdus[0].header
    stated = keyword("ORDERING", *headers)
    if stated.upper() in ("NUNIQ", "RANGE") or hdu.names[0] in ("UNIQ", "NUNIQ"):
        raise InputError(
            f"{source} is a multi-order (NUNIQ) HEALPix map, whose pixels differ in size; "
            "flatten it to one nside first, for example with ligo-skymap-flatten."
        )
    index = _index_column(hdu, headers)
    count = index.size if index else max(column.size for column in hdu.numeric)
    if not count:
        raise InputError(f"{source} has a HEALPix table with no rows; get a fresh copy.")
    grid = HealpixGrid(_nside(headers, 0 if index else count, source))

    nested = nested_nside(source.reading.ordering or stated or "RING", grid.nside, source)
    ordering = "NESTED" if nested else "RING"
    if not stated and not source.reading.ordering:
        notes.append("The header has no ORDERING, so RING is assumed; --ordering overrides it.")
    elif stated and stated.upper()[:4] != ordering[:4]:
        notes.append(f"Read as {ordering}, though the header says {stated}.")

    listed = None
    if index:
        listed = index.indices(0, grid.size - 1, source)
    elif count != grid.size:
        first = _first_pixel(headers, count, grid, source)
        listed = np.arange(first, first + count, dtype=np.int32)
    if count < grid.size:
        notes.append(f"The file lists {count:,} of {grid.size:,} pixels; the rest are missing.")
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": ordering, "NSIDE": grid.nside}
    if index:
        cards |= {"INDXSCHM": "EXPLICIT"}
    if index and keyword("OBJECT", hdu.header) == "FULLSKY":
        cards |= {"OBJECT": "PARTIAL"}
    pixels = Pixelisation(grid, Order(nested, listed), UNSEEN, cards, index)
    return map_tables.read_table(source, hdu, pixels, f"{TITLE} ({ordering})", notes)


def new_layout(data: Dataset) -> Layout | None:
    """A whole map in RING order, as healpy writes it."""
    if not (isinstance(data.field, Map) and isinstance(grid := data.field.grid, HealpixGrid)):
        return None
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": grid.nside}
    cards |= {"FIRSTPIX": 0, "LASTPIX": grid.size - 1, "INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY"}
    repeat = 1 if grid.size % 1024 else 1024
    return map_tables.new_layout(data, Pixelisation(grid, Order(), UNSEEN, cards), repeat)


def _map_tables(source: InputFile) -> list[Hdu]:
    """The tables with HEALPix keywords. The first may leave them to the primary header."""
    found: list[Hdu] = []
    for hdu in (hdu for hdu in source.hdus if hdu.numeric):
        headers = [hdu.header] if found else [hdu.header, source.hdus[0].header]
        hinted = keyword("NSIDE", *headers) or keyword("PIXTYPE", *headers).upper() == "HEALPIX"
        ordered_by_user = source.reading.ordering and nside_of(hdu.numeric[0].size)
        ordered = keyword("ORDERING", *headers)
        if (ordered or hinted or (ordered_by_user and not found)) and not is_spectrum(hdu):
            found.append(hdu)
    return found


def _chosen_table(source: InputFile, notes: list[str]) -> Hdu:
    tables, index = _map_tables(source), source.reading.index
    if len(tables) == 1:
        refuse_options(source.reading, source, "one HEALPix table, see --field", "index")
    elif index is None:
        notes.append(f"Read the first of {len(tables)} HEALPix tables; --index picks another.")
    return tables[checked_index(index or 0, len(tables), source)]


def _index_column(hdu: Hdu, headers: tuple[Header, ...]) -> Column | None:
    first, scheme = hdu.numeric[0], keyword("INDXSCHM", *headers).upper()
    partial = not scheme and keyword("OBJECT", *headers).upper() == "PARTIAL"
    looks_like_one = not first.is_float and (partial or first.name.upper() in _INDEX_NAMES)
    return first if scheme == "EXPLICIT" or (looks_like_one and len(hdu.numeric) > 1) else None


def _nside(headers: tuple[Header, ...], count: int, source: InputFile) -> int:
    stated = keyword("NSIDE", *headers)
    nside = number("NSIDE", *headers) if stated else float(nside_of(count))
    if nside is None or nside < 1 or not nside.is_integer():
        cause = f"NSIDE = {stated}" if stated else "no NSIDE, and its length does not give one"
        raise InputError(f"{source} has {cause}; set NSIDE in its header to the map's resolution.")
    return int(nside)


def _first_pixel(
    headers: tuple[Header, ...], count: int, grid: HealpixGrid, source: InputFile
) -> int:
    """The start of the run of pixels that a short table without an index holds."""
    first, last = number("FIRSTPIX", *headers), number("LASTPIX", *headers)
    is_run = first is not None and last == first + count - 1 and 0 <= first <= grid.size - count
    # A whole map under a wrong NSIDE is likelier than a run that happens to be as long as one.
    if first is None or not is_run or (first == 0 and nside_of(count)):
        raise InputError(
            f"{source} claims NSIDE = {grid.nside}, which is {grid.size:,} pixels, but holds "
            f"{count:,} and no index of them; get the whole file, or correct its header."
        )
    return int(first)
