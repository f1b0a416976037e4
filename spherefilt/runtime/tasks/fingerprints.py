"""What a result was made from, in a form that can be stored and compared."""

import hashlib
from pathlib import Path
from typing import TypedDict

from spherefilt.runtime.errors import InputError
from spherefilt.runtime.paths import is_builtin


class Fingerprint(TypedDict):
    sha256: str
    status: list[int]  # size and times: while they stand, the file need not be read again


def of_file(path: Path) -> Fingerprint:
    if is_builtin(path):
        return {"sha256": str(path).lower(), "status": []}
    try:
        status = status_of(path)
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
    untouched = path.is_file() and status_of(path) == known["status"]
    return untouched or of_file(path)["sha256"] == known["sha256"]


def status_of(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
