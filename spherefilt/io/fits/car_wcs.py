"""The world coordinates of a plate carrée (CAR) or equal-area (CEA) image, read and made anew."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.cutouts import Frame
from spherefilt.io.fits.files import Header, keyword, quiet, with_equinox
from spherefilt.io.fits.tables import number
from spherefilt.io.lat_lon import LatLonGrid, Placement, axes_of, place_or_frame
from spherefilt.runtime.errors import InputError

_AXES = {
    "equatorial": ("RA--", "DEC-"),
    "galactic": ("GLON", "GLAT"),
    "ecliptic": ("ELON", "ELAT"),
    "geographic": ("TLON", "TLAT"),
    "supergalactic": ("SLON", "SLAT"),
    "Carrington": ("CRLN", "CRLT"),
    "Stonyhurst": ("HGLN", "HGLT"),
}
_NUMBERS = re.compile(r"(CRPIX|CRVAL|CDELT|CROTA)[12]|PV[12]_\d+|L(ON|AT)POLE")
_MATRIX = re.compile(r"(PC|CD)(?:0*([12])_0*|00([12])00)([12])")  # PC1_2, PC01_02 or PC001002

Window = tuple[slice, slice]  # the rows and columns of an image that lie on the sphere


def is_cylindrical(header: Header) -> bool:
    return {keyword(f"CTYPE{n}", header).upper()[4:] for n in (1, 2)} in ({"-CAR"}, {"-CEA"})


def is_equal_area(header: Header) -> bool:
    return keyword("CTYPE1", header).upper().endswith("-CEA")


def is_transposed(header: Header) -> bool:
    """Whether latitude, not longitude, runs along the rows."""
    return bool(re.match("DEC-|.LAT|..LT", keyword("CTYPE1", header).upper()))


def frame(header: Header) -> str:
    if keyword("COORDSYS", header).upper() == "UNKNOWN":
        return ""
    axis = keyword("CTYPE1", header).upper()[:4]
    return with_equinox(next((name for name, axes in _AXES.items() if axis in axes), ""), header)


def placement(
    header: Header, sizes: Array, source: object, *, flat: bool
) -> tuple[Placement | Frame, Window] | None:
    """Where the image lies, without any padding beyond the poles or beyond a whole turn.

    `sizes` holds the largest magnitude at each pixel, as (latitudes, longitudes). None stands for
    an image whose rows are not parallels.
    """
    notes: list[str] = []
    if not (axes := _axes(header, source, notes)):
        return None
    latitudes, longitudes = axes
    rows = np.flatnonzero((np.abs(latitudes) <= 90 + _slack(latitudes)) | (sizes > 0).any(axis=1))
    window = (
        slice(rows[0], rows[-1] + 1) if rows.size else slice(None),
        _turn(longitudes, ~np.isnan(sizes)),
    )
    if sizes[window].size < sizes.size:
        notes.append("The empty rows or columns beyond the sphere are left out, and stay empty.")
    found = place_or_frame(
        latitudes[window[0]],
        longitudes[window[1]],
        source,
        flat=flat,
        transposed=is_transposed(header),
    )
    return replace(found, notes=(*notes, *found.notes)), window


@contextmanager
def mistakes_reported(source: object) -> Iterator[None]:
    try:
        with quiet():
            yield
    except Exception as error:  # wcslib raises many kinds
        cause = str(error).strip().rpartition("\n")[2].rstrip(".")
        raise InputError(
            f"{source} has damaged world coordinates ({cause}); mend its header."
        ) from error


def _slack(angles: Array) -> float:
    """How far rounding may put a row beyond a pole."""
    return 0.05 * float(np.abs(np.diff(angles)).min(initial=180))


def _turn(longitudes: Array, present: Array) -> slice:
    """The columns without those empty ones, at either end, that repeat others."""
    used = np.flatnonzero(present.any(axis=0))
    if longitudes.size < 2 or not used.size or longitudes[1] == longitudes[0]:
        return slice(None)
    once = round(360 / abs(longitudes[1] - longitudes[0]))
    start = max(0, min(used[0], longitudes.size - once))
    return slice(start, max(used[-1] + 1, start + once))


def _axes(header: Header, source: object, notes: list[str]) -> tuple[Array, Array] | None:
    """Latitudes and longitudes. As in pixell they may pass half a turn, where wcslib gives NaN."""
    with mistakes_reported(source):
        wcs = wcs_of(cards_of(header, notes))
        steps, origin, centre = wcs.pixel_scale_matrix, wcs.wcs.crval, wcs.wcs.crpix
        probed = wcs.wcs_pix2world([centre + np.linalg.solve(steps, [10, 10])], 1)[0]
    lon, lat = wcs.wcs.lng, wcs.wcs.lat
    sheared = np.abs(steps[[0, 1], [1, 0]]).max() > 1e-9 * np.abs(steps).max()
    # If rows are parallels, 10° along each axis from the reference pixel adds 10° to each angle.
    expected, stretch = origin + 10, {pv[:2]: pv[2] for pv in wcs.wcs.get_pv()}.get((lat + 1, 1), 1)
    if is_equal_area(header):
        expected[lat] = _from_sines(np.radians(10 * stretch))
    miss = (probed - expected + 180) % 360 - 180
    if sheared or not np.abs(miss).max() < 1e-7:
        return None
    latitudes, longitudes = (
        origin[n] + steps[n, n] * (np.arange(header[f"NAXIS{n + 1}"]) + 1 - centre[n])
        for n in (lat, lon)
    )
    if is_equal_area(header):
        latitudes = _from_sines(np.radians(latitudes * stretch))
    return latitudes, longitudes


def _from_sines(sines: Array) -> Array:
    """Latitudes in degrees. A sine that is beyond ±1 by more than rounding gives one beyond ±90."""
    return np.where(np.abs(sines) > 1 + 1e-4, 180 * sines, np.degrees(np.arcsin(sines.clip(-1, 1))))


def new_coordinates(grid: LatLonGrid, frame: str) -> tuple[Placement, dict[str, object]]:
    """As pixell has them: south first, longitude falling from about 180°."""
    latitudes, longitudes = axes_of(grid)
    projection = "CEA" if getattr(grid, "equal_area", False) else "CAR"
    if projection == "CEA":
        latitudes = np.degrees(np.sin(np.radians(latitudes)))
    rows, columns = np.arange(grid.ntheta)[::-1], np.arange(grid.nphi)[::-1]
    north = (latitudes[0] - latitudes[-1]) / (grid.ntheta - 1)
    east = (longitudes[-1] - longitudes[0]) / (grid.nphi - 1)
    middle = (longitudes[0] + longitudes[-1]) / 2
    if getattr(grid, "dphi", None) is None:
        turn = grid.nphi - 1 - grid.nphi // 2
        columns, middle = (columns - turn) % grid.nphi, middle - turn * east
    frame, *dated = re.findall(r"[^ ()]+", frame) or [""]  # as `with_equinox` has put them
    names = _AXES.get(frame, _AXES["equatorial"])
    cards: dict[str, object] = {}
    if len(dated) == 2 and frame in ("equatorial", "ecliptic"):
        cards |= {"RADESYS": dated[0], "EQUINOX": float(dated[1])}
    for n, reference, value, step in [
        (1, (grid.nphi + 1) / 2, middle, -east),
        (2, 1 - latitudes[-1] / north, 0.0, north),
    ]:
        cards |= {f"CTYPE{n}": f"{names[n - 1]}-{projection}", f"CUNIT{n}": "deg"}
        cards |= {f"CRPIX{n}": reference, f"CRVAL{n}": value, f"CDELT{n}": step}
    if projection == "CEA":
        cards["PV2_1"] = 1.0
    if frame not in _AXES:
        cards["COORDSYS"] = "UNKNOWN"
    return Placement(grid, rows, columns), cards


def cards_of(header: Header, notes: list[str]) -> dict[str, Any]:
    """The first two axes. wcslib would put defaults in the place of unreadable numbers."""
    cards: dict[str, Any] = {}
    for name in header:
        if (old := _MATRIX.fullmatch(name)) or _NUMBERS.fullmatch(name):
            if (value := number(name, header)) is None:
                raise ValueError(f"{name} is not a number")
            cards[f"{old[1]}{old[2] or old[3]}_{old[4]}" if old else name] = value
    for n in (1, 2):
        # Polynomial distortions move pixels by too little to matter here.
        cards[f"CTYPE{n}"] = re.sub("TNX$", "TAN", keyword(f"CTYPE{n}", header).upper()[:8])
        cards[f"CUNIT{n}"] = keyword(f"CUNIT{n}", header).lower() or "deg"
    if is_equal_area(header):
        _mend_synoptic(cards, header, notes)
    return cards


def wcs_of(cards: dict[str, Any]) -> Any:
    from astropy.wcs import WCS

    wcs = WCS(cards)
    if not wcs.has_celestial:
        raise ValueError("the axes are not a longitude and a latitude")
    return wcs


def _mend_synoptic(cards: dict[str, Any], header: Header, notes: list[str]) -> None:
    """Bring the customs of solar synoptic maps to the standard, as sunpy does."""
    lon, lat = (2, 1) if is_transposed(header) else (1, 2)
    step, solar = cards.get(f"CDELT{lat}", 0), frame(header) in ("Carrington", "Stonyhurst")
    span = abs(cards.get(f"CDELT{lon}", 0)) * header[f"NAXIS{lon}"]
    pole_to_pole = abs(abs(step) * header[f"NAXIS{lat}"] - 2) < 0.03
    if cards[f"CUNIT{lat}"].startswith("sin") or (solar and pole_to_pole and span > 359):
        for name in {f"CDELT{lat}", f"CD{lat}_{lat}"} & set(cards):
            cards[name] = np.degrees(cards[name])
        cards |= {f"CUNIT{lat}": "deg", f"PV{lat}_1": 1.0}
        notes.append(f"CDELT{lat} is taken as a step in the sine of latitude.")
    maker = keyword("TELESCOP", header) + keyword("INSTRUME", header)
    if solar and cards.get(f"CDELT{lon}", 0) < 0 and re.search("HMI|MDI", maker.upper()):
        cards[f"CDELT{lon}"] *= -1
        notes.append(f"CDELT{lon} counts Carrington time, so longitude is taken to increase.")
