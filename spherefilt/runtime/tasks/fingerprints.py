"""What a result was made from, in a form that can be stored and compared."""

import hashlib
from pathlib import Path
from typing import Any, TypedDict

from spherefilt import __version__
from spherefilt.options import groups
from spherefilt.options.schema import SPECS, Options
from spherefilt.options.validation import is_builtin, matching, without_columns
from spherefilt.runtime.errors import InputError


class Fingerprint(TypedDict):
    sha256: str
    status: list[int]  # size and times: while they stand, the file need not be read again


def of_file(path: Path) -> Fingerprint:
    if is_builtin(path):
        return {"sha256": str(path).lower(), "status": []}
    try:
        status = _status(path)
        with path.open("rb") as file:
            return {"sha256": hashlib.file_digest(file, "sha256").hexdigest(), "status": status}
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}; check the path.") from None


def matches(path: Path, known: Fingerprint) -> bool:
    """Whether the file has the content that it had, even if it was copied or touched since."""
    if not is_builtin(path) and not path.is_file():
        return False
    untouched = path.is_file() and _status(path) == known["status"]
    return untouched or of_file(path)["sha256"] == known["sha256"]


def of_options(options: Options) -> dict[str, Any]:
    """Every option that can change a result. A file stands for its name and its content."""
    values = {
        name: _plain(value)
        for name, value in options.values().items()
        if name not in (*groups.RUNNING, *groups.BY_PRODUCTS) and value != SPECS[name].default
    }
    return {"spherefilt": __version__, **values}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return [[p.name, of_file(without_columns(p)[0])["sha256"]] for p in matching(value)]
    return value


def _status(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
