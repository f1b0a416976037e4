"""Covariance files: one NumPy array, or an .npz file with a block for each degree."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.opening import first_bytes, is_gzipped
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError

_DAMAGE = (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def read_covariance(path: Path) -> Array | Sequence[Array]:
    """A matrix or its diagonal, or blocks that are read as they are needed."""
    if not first_bytes(path).startswith((b"\x93NUMPY", b"PK")):
        raise InputError(f"{path} is not a NumPy file; save the covariance as .npy or .npz.")
    if is_gzipped(path):
        raise InputError(f"{path} is gzipped; unpack it, or use numpy.savez_compressed.")
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            limits.check_memory(80 * loaded.size, f"Checking {path}")
            return _numbers(np.array(loaded), path)
        largest = max((entry.file_size for entry in loaded.zip.infolist()), default=0)
        limits.check_memory(10 * largest, f"Checking {path}")
        if len(loaded.files) == 1:
            return _numbers(loaded[loaded.files[0]], path)
    except InputError:
        raise
    except _DAMAGE as error:
        raise _unreadable(path, error) from error
    return _Blocks(loaded, path)


class _Blocks(Sequence[Array]):
    def __init__(self, archive: Any, path: Path) -> None:
        self._archive, self._path = archive, path
        numbers = [re.search(r"\d{1,9}$", name) for name in archive.files]
        self._names = {int(number[0]): number.string for number in numbers if number}
        if not numbers or sorted(self._names) != list(range(len(numbers))):
            raise InputError(
                f"{path}: the blocks' names must end in their degrees 0, 1, 2, … with none left "
                "out, as numpy.savez(path, *blocks) names them."
            )

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, degree: Any) -> Any:
        if degree not in self._names:
            raise IndexError(degree)
        try:
            block = self._archive[self._names[degree]]
        except _DAMAGE as error:
            raise _unreadable(self._path, error) from error
        return np.atleast_2d(_numbers(block, self._path))


def _numbers(array: Array | bytes, path: Path) -> Array:
    if isinstance(array, bytes):
        raise InputError(f"{path} holds files that are not arrays; save it with numpy.savez.")
    if array.dtype.kind not in "iufc":
        raise InputError(f"{path} holds {array.dtype} values; a covariance needs numbers.")
    return np.asarray(array, array.dtype.newbyteorder("=") if array.dtype.kind in "fc" else float)


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is damaged or holds a pickle ({error}); save plain arrays again.")
