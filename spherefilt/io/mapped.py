"""Files seen as arrays, and walked through in chunks so that little of them stays in memory."""

import mmap
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO
from weakref import WeakSet

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError, SpherefiltError

CHUNK = 1 << 18  # values handled at a time
_SMALL = 1 << 20  # bytes that are not worth an open file
# Each mapping holds its file open, and a process may have as few as 256 open (macOS's default).
_MOST_MAPPINGS = 64


class _Mapping(mmap.mmap):
    path: Path
    status: os.stat_result


_mappings: WeakSet[_Mapping] = WeakSet()


def chunks(count: int, step: int | None = None) -> Iterator[slice]:
    step = step or CHUNK
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def map_file(file: BinaryIO, path: Path) -> Array:
    """The file's bytes, read-only. They outlive its closing, removal or replacement.

    A small file is read at once, and so is any file while too many are mapped.
    """
    size = os.fstat(file.fileno()).st_size
    try:
        if size <= _SMALL or len(_mappings) >= _MOST_MAPPINGS:
            return _read_whole(file, size, path)
        mapping = _Mapping(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise InputError(f"{path} cannot be mapped into memory: {error.strerror}.") from error
    mapping.path, mapping.status = path.absolute(), path.stat()
    _mappings.add(mapping)
    return np.frombuffer(mapping, np.uint8)


def kept(view: Array) -> Array:
    """A view to be kept, or a copy that lets its file close if it is small or many are open.

    Copying starts at half the limit, so that a long stack's files can still be mapped in turn.
    """
    is_crowded = 2 * len(_mappings) > _MOST_MAPPINGS and _mapping(view) is not None
    if is_crowded and view.nbytes > _SMALL:
        limits.check_memory(view.nbytes, "Keeping the other data of so many files", "give fewer")
    return view.copy() if is_crowded or view.nbytes <= _SMALL else view


def release(view: Array) -> None:
    """Give back the pages of the file behind `view`; they are read again when needed."""
    if (mapping := _mapping(view)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.madvise(mmap.MADV_DONTNEED)


def check_unchanged(view: Array) -> None:
    """Refuse to copy from a file that was rewritten in place since it was read."""
    if (mapping := _mapping(view)) is None:
        return
    before, changed = mapping.status, mapping.size() != len(mapping)
    with suppress(OSError):
        now = mapping.path.stat()
        changed |= os.path.samestat(before, now) and before.st_mtime_ns != now.st_mtime_ns
    if changed:
        raise SpherefiltError(
            f"{mapping.path} changed after it was read, so its other data cannot be copied; "
            "run the job again."
        )


def copy_bytes(view: Array, file: BinaryIO) -> None:
    check_unchanged(view)
    for chunk in chunks(view.size, 8 * CHUNK):
        file.write(view[chunk].data)
        release(view)


def _read_whole(file: BinaryIO, size: int, path: Path) -> Array:
    if size > _SMALL:
        limits.check_memory(size, f"Reading {path}")
    position = file.tell()
    file.seek(0)
    content = file.read()
    file.seek(position)
    return np.frombuffer(content, np.uint8)


def _mapping(view: Array) -> _Mapping | None:
    owner: object = view
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner if isinstance(owner, _Mapping) else None
