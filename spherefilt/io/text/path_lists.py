"""Text files that name one input on each line."""

import glob
import os
from pathlib import Path

from spherefilt.io.text.decoding import read_text
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.parsers import file_name

MAX_BYTES = 2**26


def read_paths(path: Path) -> list[Path]:
    """The paths or patterns in a list, without its blank lines and "#" comments."""
    lines = (line.strip() for line in read_text(path, limit=MAX_BYTES).split("\n"))
    names = (file_name(_unquoted(line)) for line in lines if line and line[0] != "#")
    paths = [_located(name, path) for name in names]
    if not paths:
        raise InputError(f"{path} names no file; write one path on each line.")
    return paths


def _unquoted(line: str) -> str:
    return line[1:-1] if len(line) > 2 and line[0] == line[-1] in "\"'" else line


def _located(name: str, listing: Path) -> Path:
    """A relative path is sought beside the list, and else from the working folder."""
    beside, here = listing.parent / name, Path(name)
    if not _names_a_file(here):
        return beside
    if _names_a_file(beside) and beside.resolve() != here.resolve():
        raise InputError(f"{listing}: {name} may be {beside} or ./{here}; give its full path.")
    return here


def _names_a_file(path: Path) -> bool:
    return os.path.exists(path) or any(glob.iglob(str(path)))  # noqa: PTH110, PTH207 - never raise
