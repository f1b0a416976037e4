"""Opening netCDF files safely. netCDF4 is imported only once one is met."""

import math
import re
import struct
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io import mapped
from spherefilt.io.unpacking import LOOKAHEAD, temporary_folder_blamed
from spherefilt.runtime.errors import InputError

Group = Any  # netCDF4.Dataset or netCDF4.Group
Variable = Any  # netCDF4.Variable

CLASSIC_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"

_HEAP = re.compile(rb"GCOL\x01.{7}\0{4}", re.DOTALL)  # an HDF5 global heap with 8-byte lengths
_HEAP_REACH = 1 << 24  # bytes searched at either end of a file, where heaps are written
_TYPE_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], 1))


def library(subject: object) -> Any:
    """The netCDF4 module. `subject` names the file that needs it."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "numpy.ndarray size changed")
            import netCDF4
    except ImportError as error:
        raise InputError(
            f"{subject} needs the netCDF4 package; install it with "
            'pip install ".[netcdf]" in a checkout of spherefilt.'
        ) from error
    return netCDF4


@contextmanager
def opened(path: Path, mode: str = "r", **options: object) -> Iterator[Group]:
    """A file whose variables give and take their values as stored."""
    with _plain_name(path.absolute()) as name, library(path).Dataset(name, mode, **options) as root:
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
        yield root


@contextmanager
def opened_unpacked(content: Array, source: Path) -> Iterator[Group]:
    """`opened` on a temporary file with the content of a gzipped one."""
    with ExitStack() as stack:
        with temporary_folder_blamed(source):
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "copy.nc"
            save(content, path)
        yield stack.enter_context(opened(path))


@contextmanager
def lock_reported(path: Path, content: Array) -> Iterator[None]:
    """If an HDF5 file cannot be read because a program is writing it, say so."""
    try:
        yield
    except InputError as error:
        if "fresh copy" in str(error) and (cause := _lock(path, content[:12].tobytes())):
            raise InputError(f"{path} {cause}.") from error
        raise


def _lock(path: Path, head: bytes) -> str:
    """Why HDF5, which reports every failure alike, may not open a sound file; or ""."""
    if not head.startswith(HDF5_MAGIC):
        return ""
    with suppress(ImportError), path.open("rb") as file:  # Windows refuses to open it at all
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return "is locked by a program that has it open for writing; close it there first"
        except OSError:
            return "is on a file system without locks; set HDF5_USE_FILE_LOCKING=FALSE"
    if head[8:9] == b"\3" and any(head[11:]):  # the consistency flags of the newest superblock
        return "is marked as open for writing; close it there, or run 'h5clear -s' on it"
    return ""


@contextmanager
def _plain_name(path: Path) -> Iterator[Path]:
    """The path, or a link to it: the library takes \\ for /, and cannot pass on stray bytes."""
    encoding = sys.getfilesystemencoding()
    if "\\" not in (name := path.as_posix()) and name.encode(encoding, "ignore") == bytes(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder) / "link.nc").symlink_to(path)
        yield link


def save(content: Array, path: Path) -> None:
    with path.open("wb") as file:
        mapped.copy_bytes(content, file)


def claimed_end(file: BinaryIO) -> int:
    """The length that a file's header gives it."""
    head = file.read(LOOKAHEAD)
    if head.startswith(CLASSIC_MAGIC):
        return _ClassicHeader(np.frombuffer(head, np.uint8)).end_of_data()
    # The third address in HDF5's superblock, whose layout depends on its version.
    size, first = (head[13], 24 + 4 * head[8]) if head[8] < 2 else (head[9], 12)
    return int.from_bytes(head[first + 2 * size : first + 3 * size], "little")


def check_whole(content: Array, source: object) -> None:
    """Refuse a classic file that is shorter than its header says: the library would read zeros."""
    if content[:4].tobytes() not in CLASSIC_MAGIC:
        _check_heaps(content, source)
        return
    try:
        claimed = _ClassicHeader(content).end_of_data()
    except (EOFError, LookupError) as error:
        raise InputError(
            f"{source} is truncated or has a damaged netCDF header; get a fresh copy."
        ) from error
    if claimed > content.size:
        raise InputError(
            f"{source} is truncated: its header claims {claimed:,} bytes but it holds "
            f"{content.size:,}; get a fresh copy."
        )


def _check_heaps(content: Array, source: object) -> None:
    """Refuse a heap whose objects do not fill it: it has no checksum, and HDF5 loops for ever."""
    for part in {0, max(0, content.size - _HEAP_REACH)}:
        for heap in _HEAP.finditer(content.data, part, part + _HEAP_REACH):
            at, end = heap.end(), heap.start() + int.from_bytes(heap[0][8:], "little")
            while at + 16 <= end <= content.size:
                number, size = struct.unpack_from("<H6xQ", content.data, at)
                step = 16 + size + -size % 8 if number else size  # object 0 is the free space
                if not 0 < step <= end - at:
                    raise InputError(
                        f"{source} is a damaged netCDF file (the HDF5 heap at byte "
                        f"{heap.start():,} is broken); get a fresh copy."
                    )
                at += step
    mapped.release(content)


class _ClassicHeader:
    """A walk through the header of a CDF-1, CDF-2 or CDF-5 file."""

    def __init__(self, content: Array) -> None:
        self.content, self.at = content, 4
        self.count_size = 8 if content[3] == 5 else 4
        self.offset_size = 4 if content[3] == 1 else 8

    def end_of_data(self) -> int:
        records = self._number()
        lengths = [self._number() for _ in self._named_items()]
        self._skip_attributes()
        ends, by_record = [0], []
        for _ in self._named_items():
            shape = [lengths[self._number()] for _ in range(self._count(1024))]
            self._skip_attributes()
            nbytes = _TYPE_SIZES[self._number(4)] * math.prod(filter(None, shape))
            self._number()
            end = self._number(self.offset_size) + nbytes
            if shape and not shape[0]:
                by_record.append((end, nbytes))
            else:
                ends.append(end)
        padding = 4 if len(by_record) > 1 else 1
        stride = sum(nbytes + -nbytes % padding for _, nbytes in by_record)
        return max(ends + [end + (records - 1) * stride for end, _ in by_record if records])

    def _named_items(self) -> Iterator[None]:
        self._number(4)
        for _ in range(self._count(1 << 20)):
            self._skip(self._count(256))
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_items():
            self._skip(_TYPE_SIZES[self._number(4)] * self._number())

    def _count(self, most: int) -> int:
        if (count := self._number()) > most:
            raise EOFError
        return count

    def _number(self, size: int = 0) -> int:
        start = self.at
        self._skip(size or self.count_size)
        return int.from_bytes(self.content[start : self.at].tobytes(), "big")

    def _skip(self, nbytes: int) -> None:
        self.at += nbytes + -nbytes % 4
        if self.at > self.content.size:
            raise EOFError
