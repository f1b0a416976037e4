"""What our wavelet and filter files share: plain FITS, written and read one HDU at a time."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.fits.files import (
    HduList,
    Header,
    add_history,
    is_fits,
    keyword,
    open_fits,
    quiet,
)
from spherefilt.io.opening import is_gzipped
from spherefilt.runtime.atomic import atomic
from spherefilt.runtime.errors import InputError

Cards = Mapping[str, tuple[Any, str]]  # keyword: (value, comment)
Image = tuple[Array, Cards]

VERSIONS = {"wavelets": 1, "filter": 1, "gravity": 1}
_MAKERS = {"wavelets": "transform", "filter": "design-filter", "gravity": "design-filter --joint"}


def kind_of(path: Path) -> str:
    """The key of `VERSIONS` for one of our own files, and "" for any other."""
    if not path.is_file() or not is_fits(path):
        return ""
    with open_fits(path) as hdus:
        return keyword("SFKIND", hdus[0].header)


def check_name(path: Path) -> None:
    if path.suffix.lower() in (".gz", ".npy", ".npz", ".nc", ".png"):
        raise InputError(f"{path}: this output is uncompressed FITS; end its name in .fits.")


def write(
    path: Path, kind: str, cards: Cards, images: Iterable[Image], *, history: str, overwrite: bool
) -> None:
    from astropy.io import fits

    check_name(path)
    own = {"SFKIND": (kind, "spherefilt file"), "SFFORMAT": (VERSIONS[kind], "format version")}
    header = _header({**own, **cards})
    add_history(header, history)
    with atomic(path, overwrite=overwrite) as temporary, quiet():
        fits.PrimaryHDU(header=header).writeto(temporary)
        for values, image_cards in images:
            fits.append(temporary, values, _header(image_cards), verify=False)
            del values  # before the next is computed


@contextmanager
def opened(path: Path, kind: str) -> Iterator[HduList]:
    """The HDUs of one of our files. A missing or unfit entry becomes an InputError."""
    with open_fits(path) as hdus:
        if is_gzipped(path):
            raise InputError(f"{path} is compressed; unpack it with gunzip first.")
        header, maker = hdus[0].header, f"'spherefilt {_MAKERS[kind]}'"
        if header.get("SFKIND") == "gravity" != kind:
            raise InputError(f"{path} is a filter for gravity fields; only denoise can apply it.")
        if header.get("SFKIND") != kind:
            raise InputError(f"{path} is not a {kind} file; make one with {maker}.")
        version = header.get("SFFORMAT")
        if isinstance(version, int) and version > VERSIONS[kind]:
            raise InputError(
                f"{path} has format version {version}, and this spherefilt reads "
                f"version {VERSIONS[kind]}; upgrade it."
            )
        try:
            if version != VERSIONS[kind]:
                raise ValueError("it has no valid format version")
            yield hdus
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}); make it again with {maker}.") from error


def place_of(hdu: Any) -> tuple[int, tuple[int, ...], str]:
    """Where an image lies in its file: offset, shape and type."""
    header = hdu.header
    plain = type(hdu).__name__ == "ImageHDU" and header["BITPIX"] < 0
    if not plain or header.get("BSCALE", 1) != 1 or header.get("BZERO", 0) != 0:
        raise ValueError(f"{hdu.name} is not a plain image of floating-point numbers")
    return hdu.fileinfo()["datLoc"], hdu.shape, f">f{-header['BITPIX'] // 8}"


def image_at(path: Path, place: tuple[int, tuple[int, ...], str]) -> Array:
    """Read one image, in native byte order, leaving nothing of the file in memory."""
    offset, shape, dtype = place
    try:
        values = np.fromfile(path, dtype, int(np.prod(shape)), offset=offset).reshape(shape)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} was changed or removed while in use; try again.") from error
    if not values.dtype.isnative:
        values = values.byteswap(inplace=True).view(values.dtype.newbyteorder())
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinity; replace them with numbers.")
    return values


def _header(cards: Cards) -> Header:
    from astropy.io import fits

    return fits.Header([(key, value, comment) for key, (value, comment) in cards.items()])
