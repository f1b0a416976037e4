"""Outputs appear whole or not at all, and replace a file only when asked to."""

import os
import shutil
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from spherefilt.runtime.errors import InputError, SpherefiltError

MayReplace = Callable[[Path], bool]
Announce = Callable[[Path, Path], None]

_unfinished: set[Path] = set()
_supervisor: ContextVar[tuple[MayReplace, Announce]] = ContextVar(
    "supervisor", default=(lambda path: False, lambda path, content: None)
)


def check_outputs(paths: Iterable[Path | None], *, overwrite: bool) -> None:
    """Refuse, before any work, outputs that could not be written. None is skipped."""
    seen: set[Path] = set()
    folders: set[Path] = set()
    for path in filter(None, paths):
        try:
            target = _checked_target(path, overwrite)
        except (OSError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{path} cannot be written: {_reason(error)}.") from error
        if target in seen:
            raise InputError(f"{path} is named for two outputs; give each its own name.")
        if target in folders or not seen.isdisjoint(target.parents):
            raise InputError(f"{path} and another output use one name for a file and a folder.")
        seen.add(target)
        folders.update(target.parents)


@contextmanager
def atomic(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes `path` if the block succeeds.

    It lies in a folder of its own, so whatever a writer puts beside it is removed with it.
    """
    may_replace, announce = _supervisor.get()
    check_outputs([path], overwrite=overwrite or may_replace(path))
    target = _followed(path)
    workshop = target.with_name(f"{_mark(target)}.{os.urandom(6).hex()}.part")
    temporary = workshop / ".new.part"
    _unfinished.add(workshop)
    try:
        workshop.mkdir(parents=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        announce(path, temporary)
        if overwrite or may_replace(path):
            with suppress(OSError):  # no old file, or a file system without permissions
                temporary.chmod(target.stat().st_mode & 0o777)
            temporary.replace(target)
        elif not _claim(temporary, target):
            raise _exists(path)
    except OSError as error:
        raise SpherefiltError(f"{path} could not be written: {_reason(error)}.") from error
    finally:
        _remove(workshop)
        _unfinished.discard(workshop)


@contextmanager
def supervised(may_replace: MayReplace, announce: Announce) -> Iterator[None]:
    """Inside the block, `announce(path, content)` comes before a file gets its name, and
    `may_replace(path)` can allow what `overwrite` does not.
    """
    token = _supervisor.set((may_replace, announce))
    try:
        yield
    finally:
        _supervisor.reset(token)


def remove_unfinished() -> None:
    """Remove what this process is writing, as it is about to end."""
    for workshop in list(_unfinished):
        _remove(workshop)


def remove_abandoned(paths: Iterable[Path]) -> None:
    """Remove what killed processes had written toward these paths."""
    marks = {target.with_name(_mark(target)) for target in map(_followed, paths)}
    for folder in {mark.parent for mark in marks}:
        for temporary in folder.glob(".*.part"):
            if folder / temporary.name.rsplit(".", 2)[0] in marks:
                _remove(temporary)


def _remove(temporary: Path) -> None:
    shutil.rmtree(temporary, ignore_errors=True)
    with suppress(OSError):  # a plain file
        temporary.unlink()


def _mark(target: Path) -> str:
    """How the hidden names for one target start."""
    return f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}"


def _checked_target(path: Path, overwrite: bool) -> Path:
    target = _followed(path)
    with suppress(FileNotFoundError, NotADirectoryError):
        mode = target.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path} is a folder; give the name of a file.")
        if not stat.S_ISREG(mode):
            raise InputError(f"{path} is not an ordinary file; give another name.")
        if not overwrite:
            raise _exists(path)
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"{path} cannot be written: {folder} is not a folder.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: the folder {folder} is read-only.")
    return target


def _claim(temporary: Path, target: Path) -> bool:
    """Give the file its name, unless another process has taken that name meanwhile."""
    try:
        target.hardlink_to(temporary)
    except FileExistsError:
        return False
    except OSError:  # a file system without hard links
        try:
            target.touch(exist_ok=False)
        except FileExistsError:
            return False
        temporary.replace(target)
    return True


def _followed(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _exists(path: Path) -> InputError:
    return InputError(f"{path} exists; give another name, or --overwrite to replace it.")


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
