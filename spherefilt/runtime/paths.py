"""What a name given as an input may mean: a file, a pattern, FILE:COLUMN, or the built-in Earth."""

import glob
import re
from pathlib import Path

from spherefilt.runtime.errors import InputError


def is_builtin(path: Path) -> bool:
    """Whether this names the shipped Earth rather than a file."""
    return bool(re.fullmatch(r"earth(:.*)?", str(path), re.IGNORECASE)) and not path.is_file()


def without_columns(path: Path) -> tuple[Path, tuple[str, ...] | None]:
    """The file and the names in FILE:NAME[,NAME]."""
    stem, _, names = str(path).rpartition(":")
    if path.exists() or is_builtin(path) or not Path(stem).is_file():
        return path, None
    return Path(stem), tuple(names.split(","))


def is_pattern(path: Path) -> bool:
    return glob.has_magic(str(path)) and not without_columns(path)[0].exists()


def matching(pattern: Path) -> list[Path]:
    """The file of that name, or else those that the pattern matches, in sorted order."""
    if not is_pattern(pattern):
        return [pattern]
    fixed = next(parent for parent in pattern.parents if parent.is_dir())
    if paths := sorted(fixed.glob(str(pattern.relative_to(fixed)))):
        return [path for path in paths if not path.name.startswith(".")] or paths
    raise InputError(f"No file matches {pattern}; check the pattern.")
