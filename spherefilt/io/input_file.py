"""A file about to be read, which each format may look into."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from spherefilt.geometry.arrays import Array
from spherefilt.io import mapped
from spherefilt.io.dataset import Reading, UnfitOption
from spherefilt.io.fits.files import FITS_MAGIC
from spherefilt.io.fits.tables import Hdu, read_hdus
from spherefilt.io.opening import first_bytes
from spherefilt.runtime.errors import InputError


@dataclass(frozen=True)
class InputFile:
    path: Path
    reading: Reading

    def __str__(self) -> str:
        return str(self.path)

    @cached_property
    def head(self) -> bytes:
        """The first 4096 bytes, seen through gzip."""
        return first_bytes(self.path)

    @cached_property
    def hdus(self) -> list[Hdu]:
        """Empty unless this is a FITS file."""
        return read_hdus(self.path) if self.head.startswith(FITS_MAGIC) else []

    def hdus_around(self, hdu: Hdu) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The bytes of the HDUs before this one, and of those after it."""
        others = tuple(mapped.kept(other.content) for other in self.hdus if other is not hdu)
        position = self.hdus.index(hdu)
        return others[:position], others[position:]


def refuse_options(reading: Reading, source: object, holding: str, *options: str) -> None:
    """Refuse those of `options` that were given, since a file `holding` this would ignore them."""
    for option in options:
        if getattr(reading, option) is not None:
            raise UnfitOption(
                f"--{option} does not apply to {source} ({holding}); leave it out.", option=option
            )


def checked_index(index: int, count: int, source: object) -> int:
    if not 0 <= index < count:
        raise InputError(f"{source} has no entry {index}; give --index from 0 to {count - 1}.")
    return index
