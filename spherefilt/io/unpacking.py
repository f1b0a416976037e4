"""Unpacking a gzipped file into the temporary folder, no further than its headers claim."""

import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spherefilt.runtime.errors import InputError, SpherefiltError

# Reads the header at a file's position, and gives the position at which its data end.
Claim = Callable[[BinaryIO], int]

LOOKAHEAD = 1 << 24  # bytes unpacked beyond the last claim, in which the next header must end
_STEP = 1 << 20
_BEST_RATIO = 1032  # of deflate
_USUAL_RATIO = 20  # more than data reach


def unpacked(read: Callable[[int], bytes], path: Path, claim: Claim | None = None) -> BinaryIO:
    """A nameless file with what `read` gives. FITS and .npy files need no `claim`."""
    packed_size = path.stat().st_size
    with temporary_folder_blamed(path), tempfile.TemporaryFile() as file:
        end = 0.0
        while _filled(file, read, end + LOOKAHEAD):
            if (claimed := _next_end(file, int(end), claim)) <= end:
                # The checksum comes last, and is worth reaching unless it is absurdly far.
                steps = range(0, _USUAL_RATIO * packed_size, _STEP)
                all(read(_STEP) for _ in steps)
                break
            if (end := claimed) < math.inf:
                _check_claim(int(end), file.seek(0, os.SEEK_END), packed_size, path)
        file.flush()
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        return os.fdopen(os.dup(file.fileno()), "rb")


@contextmanager
def temporary_folder_blamed(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        folder = " ".join(filter(None, ["the temporary folder", tempfile.tempdir]))
        raise SpherefiltError(
            f"{path} cannot be unpacked, since {folder} is full or unusable "
            f"({error.strerror or error}); set TMPDIR to a folder with room, or gunzip the file."
        ) from error


def _filled(file: BinaryIO, read: Callable[[int], bytes], size: float) -> bool:
    """Lengthen the file to `size`; False if the content ends first."""
    while file.seek(0, os.SEEK_END) < size:
        if not file.write(read(_STEP)):
            return False
    return True


def _next_end(file: BinaryIO, start: int, claim: Claim | None) -> float:
    """Where the part from `start` ends: at once if it has no header, never if none can say."""
    file.seek(start)
    magic = file.read(8)
    if start:
        claim = _fits_end if magic == b"XTENSION" else None
    elif not (claim := claim or {b"SIMPLE": _fits_end, b"\x93NUMPY": _npy_end}.get(magic[:6])):
        return math.inf
    file.seek(start)
    try:
        with warnings.catch_warnings(action="ignore"):
            return int(claim(file)) if claim else start
    except Exception:  # the format's reader names the damage
        return start


def _check_claim(end: int, held: int, packed_size: int, path: Path) -> None:
    if end > _BEST_RATIO * packed_size:
        raise InputError(
            f"{path} is truncated: its header claims {end:,} bytes, more than a gzip file of "
            f"{packed_size:,} can hold; get a fresh copy."
        )
    if end - held > (free := shutil.disk_usage(tempfile.gettempdir()).free):
        raise OSError(f"{end:,} bytes are needed and {free + held:,} are free")


def _fits_end(file: BinaryIO) -> int:
    from astropy.io import fits

    size = fits.Header.fromfile(file).data_size_padded
    return int(file.tell() + size)


def _npy_end(file: BinaryIO) -> int:
    formats = np.lib.format
    is_first = formats.read_magic(file)[0] == 1
    reader = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    shape, _, dtype = reader(file)
    return file.tell() + math.prod(shape) * dtype.itemsize * (dtype.kind in "biufc")
