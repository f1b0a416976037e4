"""What the gamma-ray data formats (GADF, Fermi) add to a map: a table of bands, and a region."""

import re

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.fits.files import Header, is_axis_table, keyword
from spherefilt.io.fits.tables import Hdu
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

REGION_KEYWORDS = ("HPX_REG", "HPXREGION")


def table_of(hdu: Hdu, hdus: list[Hdu]) -> Hdu | None:
    """The table with a row for each band of this map."""
    own = keyword("EXTNAME", hdu.header) or "PRIMARY"
    tables = {keyword("EXTNAME", h.header).upper(): h for h in hdus if is_axis_table(h.header)}
    tables |= {keyword("EXTNAME", h.header).upper(): h for h in hdus if "CHANNEL" in h.names}
    names = (keyword("BANDSHDU", hdu.header), f"{own}_BANDS", "BANDS", "EBOUNDS", "ENERGIES")
    found = (tables.get(name.upper()) for name in names if name)
    return next((table for table in found if table and table is not hdu and table.columns), None)


def values_of(table: Hdu | None, name: str) -> Array:
    """A column with a row for each band; empty if there is none."""
    column = table and table.column(name)
    if not column or not column.size:
        return np.empty((0, 1))
    return column.values(slice(0, column.size), np.dtype(float)).reshape(column.cells.shape)


def without_bands(header: Header) -> Header:
    """The header for a file that holds one band, and no table of them."""
    header = header.copy()
    for name in ("BANDSHDU", "WCSSHAPE", *header["AXCOLS*"]):
        header.remove(name, ignore_missing=True)
    return header


def region_of(header: Header) -> str:
    text = keyword(REGION_KEYWORDS[0], header) or keyword(REGION_KEYWORDS[1], header)
    return "" if text.upper() == "NONE" else text.upper()


def region_pixels(region: str, nside: int, nested: bool, source: object) -> Array:
    """The pixels whose centres lie in a region, ascending in the file's own numbering."""
    base = ducc0.healpix.Healpix_Base(nside, "NEST" if nested else "RING")
    check_memory(32 * base.npix(), f"Reading {source}")
    try:
        match re.findall(r"[^(),\s]+", region):
            case []:
                return np.arange(base.npix())
            case ["DISK" | "DISK_INC", lon, lat, size, *_] if _is_disc(lon, lat, size):
                centre = np.radians([90 - float(lat), float(lon) % 360])
                runs = base.query_disc(centre, np.radians(float(size))).astype(np.int64)
                lengths = runs[:, 1] - runs[:, 0]
                return np.repeat(runs[:, 1] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
            case ["HPX_PIXEL", "RING" | "NESTED" as scheme, order, pixel] if 0 <= int(order) < 14:
                coarse = ducc0.healpix.Healpix_Base(2 ** int(order), scheme[:4])
                holders = coarse.ang2pix(base.pix2ang(np.arange(base.npix())))
                return np.flatnonzero(holders == int(pixel))
    except ValueError:
        pass
    raise InputError(
        f"{source} has the region HPX_REG = '{region}', which is no DISK or HPX_PIXEL; mend its "
        "header, or save the map with INDXSCHM = EXPLICIT."
    )


def _is_disc(lon: str, lat: str, radius: str) -> bool:
    return bool(np.isfinite(float(lon))) and abs(float(lat)) <= 90 and 0 < float(radius) <= 360
