"""NumPy's .npy files, and arrays in memory. Nothing is ever unpickled."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.geometry.grids import EvenGrid, RectGrid
from spherefilt.io import mapped
from spherefilt.io.dataset import Dataset, Layout, Reading
from spherefilt.io.input_file import InputFile
from spherefilt.io.numpy.forms import ArrayForm, check_numbers, read_array
from spherefilt.io.numpy.shapes import sampling_of
from spherefilt.io.opening import open_plain
from spherefilt.runtime.errors import InputError

TITLE = "NumPy .npy"


class ArrayHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class SelfDescribed(ABC):
    """What may be given in place of an array, and has coordinates or conventions of its own."""

    shape = ()  # by which options know an array

    @abstractmethod
    def read(self, reading: Reading) -> Dataset: ...


@dataclass(frozen=True, eq=False)
class NpyLayout:
    form: ArrayForm

    container = ".npy"

    def holds(self, field: Field) -> bool:
        return self.form.holds(field)

    def field_only(self, *, signed: bool) -> "NpyLayout":
        return NpyLayout(self.form.field_only(signed=signed))

    def write(self, data: Dataset, path: Path, history: str) -> None:
        with path.open("wb") as file:
            np.save(file, self.form.whole_array(data.field), allow_pickle=False)


def recognises(source: InputFile) -> bool:
    return source.head.startswith(b"\x93NUMPY")


def read(source: InputFile) -> Dataset:
    with open_plain(source.path) as file:
        content = mapped.map_file(file, source.path)
        header = read_header(file, content.size, source)
        check_numbers(header.dtype, source)
        values = content[file.tell() :][: header.nbytes].view(header.dtype)
    array = values.reshape(header.shape, order="F" if header.fortran else "C")
    return _dataset(array, source.reading, str(source), TITLE)


def from_array(array: ArrayLike | SelfDescribed, reading: Reading = Reading()) -> Dataset:  # noqa: B008
    """A copy of an array, read by the rules of a .npy file. Masked values are missing."""
    if isinstance(array, SelfDescribed):
        return array.read(reading)
    source = "The array"
    try:
        plain = np.asarray(array)
    except ValueError as error:
        raise InputError(f"{source} is ragged; give rows of one length.") from error
    check_numbers(plain.dtype, source)
    if (mask := getattr(array, "mask", None)) is not None and np.any(mask):
        plain = np.where(mask, np.float32(np.nan), plain)
    return replace(_dataset(plain, reading, source, "NumPy array"), source="array")


def new_layout(data: Dataset) -> Layout | None:
    """A bare array, unless its shape and --grid could not say where the pixels are."""
    if data.field.kind is Kind.VECTOR:
        return None  # its two rows would be read as Q and U
    if isinstance(data.field, Map):
        grid = data.field.grid
        if isinstance(grid, EvenGrid) or (isinstance(grid, RectGrid) and not _is_named(grid)):
            return None
    elif data.field.kind is Kind.COMPLEX:
        return None  # its two rows would be read as E and B
    return NpyLayout(ArrayForm.plain(data.field))


def read_header(file: IO[bytes], size: int, source: object) -> ArrayHeader:
    """The header of a .npy file of `size` bytes, checked to claim no more than there is."""
    formats = np.lib.format
    try:
        major, _ = formats.read_magic(file)
        reader = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
        header = ArrayHeader(*reader(file))
        if min(header.shape, default=0) < 0:
            raise ValueError("a negative length")
    except Exception as error:  # the header is parsed as Python, which fails in many ways
        raise InputError(f"{source} has a damaged NumPy header; save it again.") from error
    if not header.dtype.hasobject and file.tell() + header.nbytes > size:
        raise InputError(
            f"{source} is truncated: its header claims {header.nbytes:,} bytes of data but it "
            f"holds {size - file.tell():,}; get a fresh copy."
        )
    return header


def _dataset(array: Array, reading: Reading, source: str, title: str) -> Dataset:
    field, form, notes = read_array(array, sampling_of(array, reading, source), reading, source)
    return Dataset(field, source, title, notes=tuple(notes), layout=NpyLayout(form))


def _is_named(grid: RectGrid) -> bool:
    if grid.geometry == "CC" and grid.nphi == 2 * grid.ntheta - 1:
        return False  # its last column would be taken to repeat the first
    return grid.phi0 == 0 and grid.geometry in ("GL", "MW", "CC", "F1", "DH")
