"""Text files that name one input on each line."""

import glob
import os
import re
from pathlib import Path

from spherefilt.io.text.decoding import read_text
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.parsers import file_name

MAX_BYTES = 2**26

# Empty lines, comments, Markdown's fences, and the line that tells Excel a separator.
_NO_PATH = re.compile(r"[\s,;\"]*|#.*|```\w*|sep=.?")


def read_paths(path: Path) -> list[Path]:
    """The paths or patterns in a list, without its blank lines and "#" comments."""
    lines = (line.strip() for line in read_text(path, limit=MAX_BYTES).split("\n"))
    cells = (_first_cell(line, path) for line in lines if not _NO_PATH.fullmatch(line))
    names = (file_name(_unquoted(cell)) for cell in cells)
    paths = [_located(name, path) for name in names]
    if not paths:
        raise InputError(f"{path} names no file; write one path on each line.")
    return paths


def _first_cell(line: str, listing: Path) -> str:
    """The line without a spreadsheet's empty columns, unless a file's name ends so."""
    cell = line.rstrip(",; \t")
    return line if cell == line or _names_a_file(_located(line, listing)) else cell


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
