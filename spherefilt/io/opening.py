"""Opening a file of any format, gzipped or not."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from spherefilt.io.unpacking import Claim, unpacked
from spherefilt.runtime.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"


def first_bytes(path: Path, count: int = 4096) -> bytes:
    """The start of a file, seen through gzip if it is compressed."""
    with _reading(path), path.open("rb") as file:
        if file.peek(2).startswith(GZIP_MAGIC):
            return gzip.GzipFile(fileobj=file).read(count)
        return file.read(count)


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == GZIP_MAGIC


@contextmanager
def open_plain(path: Path, claim: Claim | None = None) -> Iterator[BinaryIO]:
    """The file, or a nameless temporary one with its content if it is gzipped."""

    def read(count: int) -> bytes:
        with _reading(path):
            return stream.read(count)

    with ExitStack() as stack:
        with _reading(path):
            file: BinaryIO = stack.enter_context(path.open("rb"))
            is_packed = is_gzipped(path)
        if is_packed:
            stream = gzip.GzipFile(fileobj=file)
            file = stack.enter_context(unpacked(read, path, claim))
        yield file


@contextmanager
def damage_reported(fault: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turn a library's errors of these kinds into a refusal that starts with `fault`."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{fault} ({cause}); get a fresh copy.") from error


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{path} is a truncated or damaged gzip file; get a fresh copy."
        ) from error
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist; check the path.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
