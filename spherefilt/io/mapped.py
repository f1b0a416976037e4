"""Files seen as arrays, and walked through in chunks so that little of them stays in memory."""

import mmap
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.runtime.errors import InputError, SpherefiltError

CHUNK = 1 << 18  # values handled at a time


class _Mapping(mmap.mmap):
    path: Path
    status: os.stat_result


def chunks(count: int, step: int | None = None) -> Iterator[slice]:
    step = step or CHUNK
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def map_file(file: BinaryIO, path: Path) -> Array:
    """The file's bytes, read-only. They outlive its closing, removal or replacement."""
    try:
        mapping = _Mapping(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise InputError(f"{path} cannot be mapped into memory: {error.strerror}.") from error
    mapping.path, mapping.status = path.absolute(), path.stat()
    return np.frombuffer(mapping, np.uint8)


def kept(view: Array) -> Array:
    """A copy of a small view, so that keeping it does not keep its file open."""
    return view.copy() if view.nbytes <= 1 << 20 else view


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


def _mapping(view: Array) -> _Mapping | None:
    owner: object = view
    while isinstance(owner, np.ndarray | memoryview):
        owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
    return owner if isinstance(owner, _Mapping) else None
