"""Saying what a FITS file holds when it is no map that can be read."""

from spherefilt.io.fits.files import keyword
from spherefilt.io.fits.tables import Hdu

_OWN_FILES = {
    "wavelets": "wavelet coefficients, not a map; make one with 'spherefilt transform --inverse'",
    "filter": "a filter, not a map; apply it to one with --filter",
    "gravity": "a filter for gravity fields, not a map; apply it to them with --filter",
}
_SPECTRUM_COLUMNS = {"GRADIENT", "CURL", "ELL", "MULTIPOLE", "C_ELL", "CL", "D_ELL", "TE", "EE"}
_SPECTRUM_TITLES = ("POWER SPECTRUM", "WINDOW", "BEAM")


def own_file(hdus: list[Hdu]) -> str:
    """What one of the package's own files holds and what to do with it; "" for any other."""
    kind = keyword("SFKIND", hdus[0].header).lower() if hdus else ""
    return _OWN_FILES.get(kind, f"spherefilt's '{kind}', not a map") if kind else ""


def is_spectrum(hdu: Hdu) -> bool:
    """Whether a table is a spectrum or a beam. These often carry their map's NSIDE."""
    if {"GRADIENT", "CURL"} & set(hdu.names):
        return True
    titled = any(word in keyword("EXTNAME", hdu.header).upper() for word in _SPECTRUM_TITLES)
    hinted = titled or "MAX-LPOL" in hdu.header or bool(_SPECTRUM_COLUMNS & set(hdu.names))
    return hinted and "ORDERING" not in hdu.header


def is_healsparse(hdus: list[Hdu]) -> bool:
    return any(keyword("PIXTYPE", hdu.header).upper() == "HEALSPARSE" for hdu in hdus)


def describe(hdus: list[Hdu]) -> str:
    """What the file holds and what to do about it, to follow "FILE holds"."""
    if is_healsparse(hdus):
        return (
            "a HealSparse map, which cannot be read; convert it with "
            "healsparse.HealSparseMap.read(FILE).write(NEW, format='healpix')"
        )
    for hdu in hdus:
        header = hdu.header
        if header.get("ZTABLE"):
            return "a tile-compressed table; unpack it with funpack"
        if hdu.columns:
            columns = ", ".join(column.name for column in hdu.columns[:12])
            spectrum = "give it to --signal-spectrum, --noise-spectrum or --beam"
            if is_spectrum(hdu):
                return f"a power spectrum or a beam ({columns}), not a map; {spectrum}"
            if not hdu.numeric:
                return f"a table ({columns}) with no column of real numbers; check the path"
            return (
                f"a table ({columns}) without the keywords of a map; if it is a whole HEALPix "
                f"map give --ordering, and if it is a spectrum {spectrum}"
            )
        if axes := header.get("NAXIS"):
            shape = "×".join(keyword(f"NAXIS{n}", header) for n in range(axes, 0, -1))
            return f"a row of {shape} values, which is no image; check the path"
    return "headers but no data, so it may be truncated; get a fresh copy"
