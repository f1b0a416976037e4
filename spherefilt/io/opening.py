"""Opening a file of any format, gzipped or not."""

import gzip
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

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
def open_plain(path: Path) -> Iterator[BinaryIO]:
    """The file, or a nameless temporary one with its content if it is gzipped."""
    with ExitStack() as stack:
        with _reading(path):
            file = stack.enter_context(path.open("rb"))
            if file.peek(2).startswith(GZIP_MAGIC):
                unpacked = stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(gzip.GzipFile(fileobj=file), unpacked, 1 << 20)
                unpacked.seek(0)
                file = stack.enter_context(os.fdopen(os.dup(unpacked.fileno()), "rb"))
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
