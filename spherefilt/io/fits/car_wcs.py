"""The world coordinates of a plate carrée (CAR) image, from its header and for a new one."""

import re
from typing import Any

import numpy as np

from spherefilt.io.fits.files import Header, keyword, quiet
from spherefilt.io.fits.tables import number
from spherefilt.io.lat_lon import LatLonGrid, Placement, axes_of, place
from spherefilt.runtime.errors import InputError

_AXES = {
    "equatorial": ("RA--", "DEC-"),
    "galactic": ("GLON", "GLAT"),
    "ecliptic": ("ELON", "ELAT"),
    "geographic": ("TLON", "TLAT"),
}
_NUMBERS = re.compile(r"(CRPIX|CRVAL|CDELT|CROTA)[12]|(PC|CD)[12]_[12]|PV[12]_\d|L(ON|AT)POLE")


def is_car(header: Header) -> bool:
    return all(keyword(f"CTYPE{n}", header).upper()[4:] == "-CAR" for n in (1, 2))


def is_transposed(header: Header) -> bool:
    """Whether latitude, not longitude, runs along the rows."""
    return bool(re.match("DEC-|.LAT|..LT", keyword("CTYPE1", header).upper()))


def frame(header: Header) -> str:
    if keyword("COORDSYS", header).upper() == "UNKNOWN":
        return ""
    axis = keyword("CTYPE1", header).upper()[:4]
    return next((name for name, axes in _AXES.items() if axis in axes), "")


def placement(header: Header, source: object) -> Placement:
    """Where the image lies. As in pixell it may run past half a turn, where wcslib gives NaN."""
    try:
        with quiet():
            wcs = _wcs(header)
            steps, origin, centre = wcs.pixel_scale_matrix, wcs.wcs.crval, wcs.wcs.crpix
            probed = wcs.wcs_pix2world([centre + np.linalg.solve(steps, [10, 10])], 1)[0]
    except Exception as error:  # wcslib raises many kinds
        cause = str(error).strip().rpartition("\n")[2].rstrip(".")
        raise InputError(
            f"{source} has damaged world coordinates ({cause}); mend its header."
        ) from error
    lon, lat = wcs.wcs.lng, wcs.wcs.lat
    sheared = np.abs(steps[[0, 1], [1, 0]]).max() > 1e-9 * np.abs(steps).max()
    # If rows are parallels, 10° along each axis from the reference pixel adds 10° to each angle.
    miss = (probed - (origin + 10) + 180) % 360 - 180
    if sheared or not np.abs(miss).max() < 1e-7:
        raise InputError(
            f"{source} holds a rotated or oblique plate carrée image (CRVAL{lat + 1} = "
            f"{origin[lat]:g}), whose rows are not parallels; reproject it, for example with "
            f"the reproject package, or if they are parallels move CRPIX{lat + 1} to the equator."
        )
    latitudes, longitudes = (
        origin[n] + steps[n, n] * (np.arange(header[f"NAXIS{n + 1}"]) + 1 - centre[n])
        for n in (lat, lon)
    )
    return place(latitudes, longitudes, source)


def new_coordinates(grid: LatLonGrid, frame: str) -> tuple[Placement, dict[str, object]]:
    """As pixell has them: south first, longitude falling from about 180°."""
    latitudes, longitudes = axes_of(grid)
    rows, columns = np.arange(grid.ntheta)[::-1], np.arange(grid.nphi)[::-1]
    north = (latitudes[0] - latitudes[-1]) / (grid.ntheta - 1)
    east = (longitudes[-1] - longitudes[0]) / (grid.nphi - 1)
    middle = (longitudes[0] + longitudes[-1]) / 2
    if getattr(grid, "dphi", None) is None:
        turn = grid.nphi - 1 - grid.nphi // 2
        columns, middle = (columns - turn) % grid.nphi, middle - turn * east
    names = _AXES.get(frame, _AXES["equatorial"])
    cards: dict[str, object] = {}
    for n, reference, value, step in [
        (1, (grid.nphi + 1) / 2, middle, -east),
        (2, 1 - latitudes[-1] / north, 0.0, north),
    ]:
        cards |= {f"CTYPE{n}": f"{names[n - 1]}-CAR", f"CUNIT{n}": "deg", f"CRPIX{n}": reference}
        cards |= {f"CRVAL{n}": value, f"CDELT{n}": step}
    if frame not in _AXES:
        cards["COORDSYS"] = "UNKNOWN"
    return Placement(grid, rows, columns), cards


def _wcs(header: Header) -> Any:
    """The first two axes. wcslib would put defaults in the place of unreadable numbers."""
    from astropy.wcs import WCS

    cards: dict[str, object] = {}
    for name in filter(_NUMBERS.fullmatch, header):
        if (value := number(name, header)) is None:
            raise ValueError(f"{name} is not a number")
        cards[name] = value
    for n in (1, 2):
        if not (cards.get(f"CDELT{n}") or cards.get(f"CD{n}_1") or cards.get(f"CD{n}_2")):
            raise ValueError(f"CDELT{n} is missing or zero")
        if f"CRPIX{n}" not in cards:
            raise ValueError(f"CRPIX{n} is missing")
        cards[f"CTYPE{n}"] = keyword(f"CTYPE{n}", header).upper()
        cards[f"CUNIT{n}"] = keyword(f"CUNIT{n}", header).lower() or "deg"
    wcs = WCS(cards)
    if not wcs.has_celestial:
        raise ValueError("the axes are not a longitude and a latitude")
    return wcs
