"""What all FITS formats share. astropy is imported only once a FITS file is met."""

import os
import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from spherefilt.io.opening import damage_reported, first_bytes, open_plain
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.importing import uncollected

Header = Any  # astropy.io.fits.Header
HduList = Any  # astropy.io.fits.HDUList

FITS_MAGIC = b"SIMPLE"

# For each frame, the COORDSYS that is written and those that are read.
_FRAMES = {
    "galactic": ("G", "G|GAL.*"),
    "equatorial": ("C", "[CQ]|CEL.*|EQ.*|ICRS|FK[45].*|J2000.*|RA.?DEC"),
    "ecliptic": ("E", "E|.*ECL.*"),
    "supergalactic": ("SUPERGALACTIC", "SGAL|SUPERGAL.*"),
    "geographic": ("GEOGRAPHIC", "GEOGRAPHIC"),
    "Carrington": ("CARRINGTON", "CARRINGTON"),
    "Stonyhurst": ("STONYHURST", "STONYHURST"),
}


def is_fits(path: Path) -> bool:
    return first_bytes(path).startswith(FITS_MAGIC)


@contextmanager
def open_fits(path: Path | str) -> Iterator[HduList]:
    """The HDUs of a FITS file, each checked to hold all the data that its header claims."""
    path = Path(path)
    if not is_fits(path):
        raise InputError(f"{path} is not a FITS file.")
    with open_plain(path) as file, open_hdus(file, path) as hdus:
        yield hdus


@contextmanager
def open_hdus(file: BinaryIO, path: Path) -> Iterator[HduList]:
    """`open_fits` on a file from `open_plain`."""
    with uncollected():
        from astropy.io import fits

    with quiet(), ExitStack() as stack:
        # astropy raises many kinds on a damaged header
        with damage_reported(f"{path} is truncated or has a damaged FITS header", Exception):
            hdus = stack.enter_context(fits.open(file, ignore_missing_end=False))
            _check_whole(hdus, file, path)
        yield hdus


@contextmanager
def quiet() -> Iterator[None]:
    """Silence astropy about headers that are slightly off the standard."""
    from astropy.utils.exceptions import AstropyWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


def _check_whole(hdus: HduList, file: BinaryIO, path: Path) -> None:
    held, end = os.fstat(file.fileno()).st_size, 0
    for hdu in hdus:
        place = hdu.fileinfo()
        if hdu.size < 0 or any(value < 0 for value in hdu.header["NAXIS*"].values()):
            raise ValueError("a negative size")
        # A compressed image reports its unpacked size, so the span on disk bounds it.
        claimed = place["datLoc"] + min(hdu.size, place["datSpan"])
        if claimed > held:
            raise InputError(
                f"{path} is truncated: its header claims {claimed:,} bytes but it holds "
                f"{held:,}; get a fresh copy."
            )
        end = place["datLoc"] + place["datSpan"]
        for card in hdu.header.cards:
            card.verify("silentfix+ignore")
    file.seek(end)
    if (rest := file.read(8)) and b"XTENSION".startswith(rest):
        raise ValueError("the last extension cannot be read")


def keyword(name: str, *headers: Header) -> str:
    """The value in the first header that has one, as stripped text; "" if none does."""
    values = (header.get(name) for header in headers)
    texts = (str(value).strip() for value in values if isinstance(value, str | int | float))
    return next(filter(None, texts), "")


def frame_of(*headers: Header) -> str:
    """The coordinate frame, as `Dataset.frame` names it."""
    words = (keyword(name, *headers) for name in ("COORDSYS", "SKYCOORD", "COORDTYP", "COORD"))
    word = next(filter(None, words), "").upper()
    frame = next((frame for frame, (_, read) in _FRAMES.items() if re.fullmatch(read, word)), "")
    return with_equinox(frame, *headers)


def with_equinox(frame: str, *headers: Header) -> str:
    """The frame with its system and equinox, unless those are ICRS or J2000, 0.02″ apart.

    The defaults are those of the FITS standard, section 8.3.
    """
    system = (keyword("RADESYS", *headers) or keyword("RADECSYS", *headers)).upper()
    stated = re.search(r"\d{4}(\.\d*)?", keyword("EQUINOX", *headers) or keyword("EPOCH", *headers))
    year = float(stated[0]) if stated else 1950 if system.startswith("FK4") else 2000
    system = system or ("FK4" if year < 1984 else "FK5")
    is_usual = system == "ICRS" or (year == 2000 and system not in ("FK4", "FK4-NO-E", "GAPPT"))
    dated = frame in ("equatorial", "ecliptic") and not is_usual
    return f"{frame} ({system} {year:g})" if dated else frame


def is_axis_table(header: Header) -> bool:
    """Whether a table lists the energies, bands or times of a map in the same file."""
    name = keyword("EXTNAME", header).upper()
    return bool(re.fullmatch("(.*_)?BANDS|EBOUNDS|ENERGIES|GTI", name))


def polarisation_convention(headers: tuple[Header, ...], source: object) -> str:
    """COSMO or IAU, or "" if the headers do not say."""
    convention = (keyword("POLCCONV", *headers) or keyword("POLCONV", *headers)).upper()
    if convention not in ("", "COSMO", "IAU"):
        raise InputError(
            f"{source}: the polarisation convention '{convention}' is unknown; set POLCCONV to "
            "COSMO or IAU in its header."
        )
    return convention


def frame_cards(frame: str) -> dict[str, str]:
    return {"COORDSYS": _FRAMES[frame][0]} if frame in _FRAMES else {}


def header_text(text: str) -> str:
    """Any text as the printable ASCII that a header allows; the rest is escaped, as in Python."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


def unit_text(unit: str) -> str:
    """A unit as FITS spells it: µK² is uK^2."""
    return header_text(unit.translate({0xB5: "u", 0x3BC: "u", 0xB2: "^2", 0xB3: "^3"}))


def add_history(header: Header, text: str) -> None:
    """Append `text` as HISTORY cards, broken between words, and declare any long strings."""
    if any(card.image[80:88] == "CONTINUE" for card in header.cards):
        header["LONGSTRN"] = "OGIP 1.0"
    for line in textwrap.wrap(header_text(text), 72, break_on_hyphens=False):
        header.append(("HISTORY", line), end=True)
