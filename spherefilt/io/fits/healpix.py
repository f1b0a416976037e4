"""HEALPix maps in FITS tables: whole, partial or sparse, RING or NESTED."""

from dataclasses import replace

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io import columns
from spherefilt.io.dataset import Dataset, Layout
from spherefilt.io.fits import bands, map_tables, sparse
from spherefilt.io.fits.contents import is_healsparse, is_spectrum
from spherefilt.io.fits.files import Header, is_axis_table, keyword
from spherefilt.io.fits.map_tables import Pixelisation
from spherefilt.io.fits.tables import Column, Hdu, number
from spherefilt.io.input_file import InputFile, checked_index
from spherefilt.io.pixel_conventions import UNSEEN, Order, healpix_grid, nested_nside, nside_of
from spherefilt.runtime.errors import InputError

TITLE = "HEALPix FITS"

_INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "HPXPIX")
_SCHEMES = ("", "IMPLICIT", "EXPLICIT", "LOCAL", "SPARSE")


def recognises(source: InputFile) -> bool:
    return bool(_map_tables(source)) and not is_healsparse(source.hdus)


def read(source: InputFile) -> Dataset:
    notes: list[str] = []
    hdu, source = _chosen_table(source, notes)
    headers = hdu.header, source.hdus[0].header
    stated = keyword("ORDERING", *headers)
    if stated.upper() in ("NUNIQ", "RANGE") or hdu.names[0] in ("UNIQ", "NUNIQ"):
        raise InputError(
            f"{source} is a multi-order (NUNIQ) HEALPix map, whose pixels differ in size; "
            "flatten it to one nside first, for example with ligo-skymap-flatten."
        )
    scheme = keyword("INDXSCHM", *headers).upper()
    if scheme not in _SCHEMES:
        raise InputError(
            f"{source} numbers its pixels by the unknown scheme INDXSCHM = '{scheme}'; save it as "
            "IMPLICIT or EXPLICIT."
        )
    band = sparse.chosen_band(source, hdu, notes) if scheme == "SPARSE" else None
    index = _index_column(hdu, scheme, headers)
    count = index.size if index else max(column.size for column in hdu.numeric)
    if not count and band is None:
        raise InputError(f"{source} has a HEALPix table with no rows; get a fresh copy.")
    whole = 0 if index else count if nside_of(count) else hdu.rows
    grid = HealpixGrid(_nside(hdu, band, whole, source))
    if not index and hdu.rows == grid.size:
        count = hdu.rows  # any longer column has several values for each pixel

    explicit = bool(index) and scheme not in ("SPARSE", "LOCAL")
    asked = source.reading.ordering or stated or "RING"
    nested = nested_nside(asked, grid.nside, source, listed=explicit)
    ordering = "NESTED" if nested else "RING"
    if not stated and not source.reading.ordering:
        notes.append("The header has no ORDERING, so RING is assumed; --ordering overrides it.")
    elif stated and stated.upper()[:4] != ordering[:4]:
        notes.append(f"Read as {ordering}, though the header says {stated}.")

    title = f"{TITLE} ({ordering})"
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": ordering, "NSIDE": grid.nside}
    if band is not None:
        region = bands.region_pixels(bands.region_of(hdu.header), grid.nside, bool(nested), source)
        pixels = Pixelisation(grid, Order(nested, region), UNSEEN, cards)
        return sparse.read(source, hdu, band, pixels, title, notes)

    listed = None
    if scheme == "LOCAL":
        listed = _local_pixels(hdu, index, grid.nside, bool(nested), source)
    elif index:
        listed = index.indices(0, grid.size - 1, source)
        is_whole = count == grid.size
        leads = index is hdu.numeric[0] and index.name.upper() in _INDEX_NAMES
        if (
            scheme != "EXPLICIT"
            and not leads
            and is_whole
            and np.array_equal(listed, np.arange(count))
        ):
            index = listed = None  # it only numbers the rows of a whole map
    elif count != grid.size:
        first = _first_pixel(headers, count, grid, source)
        listed = np.arange(first, first + count, dtype=np.int32)
    if count < grid.size:
        notes.append(f"The file lists {count:,} of {grid.size:,} pixels; the rest are missing.")
    if index and scheme != "LOCAL":
        cards |= {"INDXSCHM": "EXPLICIT"}
    if index and keyword("OBJECT", hdu.header) == "FULLSKY":
        cards |= {"OBJECT": "PARTIAL"}
    held, order = healpix_grid(grid.nside, Order(nested, listed), source, flat=source.reading.flat)
    pixels = Pixelisation(held, order, UNSEEN, cards, index)
    return map_tables.read_table(source, hdu, pixels, title, notes)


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
    for hdu in (hdu for hdu in source.hdus if hdu.numeric and not _is_axis(hdu)):
        headers = [hdu.header] if found else [hdu.header, source.hdus[0].header]
        hinted = keyword("NSIDE", *headers) or keyword("PIXTYPE", *headers).upper() == "HEALPIX"
        ordered_by_user = source.reading.ordering and nside_of(hdu.numeric[0].size)
        ordered = keyword("ORDERING", *headers)
        if (ordered or hinted or (ordered_by_user and not found)) and not is_spectrum(hdu):
            found.append(hdu)
    return found


def _is_axis(hdu: Hdu) -> bool:
    return is_axis_table(hdu.header) and "ORDERING" not in hdu.header


def _chosen_table(source: InputFile, notes: list[str]) -> tuple[Hdu, InputFile]:
    """The table that --field or --index picks, and the file with what is left of those options."""
    tables, reading = _map_tables(source), source.reading
    if len(tables) == 1:
        return tables[0], source
    names = [keyword("EXTNAME", hdu.header).upper() for hdu in tables]
    word, *rest = reading.field or ("",)
    if word and word.upper() in names and not any(word.upper() in hdu.names for hdu in tables):
        hdu, reading = (
            tables[names.index(word.upper())],
            replace(reading, field=tuple(rest) or None),
        )
    elif _is_stacked(tables[0]):
        hdu = tables[0]
        notes.append(f"Read the first of {len(tables)} HEALPix tables; --field takes an EXTNAME.")
    else:
        if reading.index is None:
            notes.append(f"Read the first of {len(tables)} HEALPix tables; --index picks another.")
        hdu = tables[checked_index(reading.index or 0, len(tables), source)]
        reading = replace(reading, index=None)
    rest_of = replace(source, reading=reading)
    vars(rest_of)["hdus"] = source.hdus  # they are read once, and known by identity
    return hdu, rest_of


def _is_stacked(hdu: Hdu) -> bool:
    """Whether only --index can pick among the table's maps."""
    if keyword("INDXSCHM", hdu.header).upper() == "SPARSE":
        return "CHANNEL" in hdu.names
    return hdu.numeric[0].repeat > 1 and number("NSIDE", hdu.header) == nside_of(hdu.rows)


def _index_column(hdu: Hdu, scheme: str, headers: tuple[Header, ...]) -> Column | None:
    """The column of pixel numbers: one so named, or else the first if the header says so."""
    first, several = hdu.numeric[0], len(hdu.numeric) > 1
    named = (c for c in hdu.numeric if several and _is_named_index(c))
    partial = not scheme and keyword("OBJECT", *headers).upper() == "PARTIAL"
    if scheme == "EXPLICIT" or (partial and several and not first.is_float):
        return next(named, first)
    return next(named, None)


def _is_named_index(column: Column) -> bool:
    if not column.is_float:
        return column.name.upper() == "INDEX" or columns.role(column.name) == "INDEX"
    return columns.role(column.name) == "INDEX" and bool(
        (column.cells.round() == column.cells).all()
    )


def _local_pixels(
    hdu: Hdu, index: Column | None, nside: int, nested: bool, source: InputFile
) -> Array:
    """The pixels of a table whose index counts within its region."""
    region = bands.region_of(hdu.header)
    if not index or region.startswith("DISK_INC"):
        cause = f"within {region}, whose rim is not defined" if index else "but has no column PIX"
        raise InputError(
            f"{source} has INDXSCHM = LOCAL {cause}; save it with INDXSCHM = EXPLICIT."
        )
    pixels = bands.region_pixels(region, nside, nested, source)
    return pixels[index.indices(0, pixels.size - 1, source)]


def _nside(hdu: Hdu, band: int | None, count: int, source: InputFile) -> int:
    """From the table of bands, NSIDE, ORDER, or else the `count` of a whole map's pixels."""
    headers = hdu.header, source.hdus[0].header
    stated, order = keyword("NSIDE", *headers), number("ORDER", *headers)
    each = bands.values_of(bands.table_of(hdu, source.hdus), "NSIDE")[:, 0]
    if band is None and len(set(each)) > 1:
        raise InputError(f"{source} has bands that differ in NSIDE; save it as a sparse table.")
    if each.size and (band is not None or not stated):
        stated = f"{each[band or 0]:g}"
        nside = float(each[band or 0])
    elif stated:
        nside = number("NSIDE", *headers) or 0.0
    else:
        nside = float(nside_of(count)) or (2.0**order if order in range(30) and order else 0.0)
    if nside < 1 or not nside.is_integer():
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
