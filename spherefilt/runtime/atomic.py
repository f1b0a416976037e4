"""Outputs appear whole and together or not at all, and replace a file only when asked to."""

import os
import shutil
import signal
import stat
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from spherefilt.runtime.errors import InputError, SpherefiltError

MayReplace = Callable[[Path], bool]
Announce = Callable[[Path, Path], None]


class _Written(NamedTuple):
    """A file that waits for its name."""

    path: Path  # as the user gave it
    target: Path  # with links followed
    temporary: Path
    may_replace: MayReplace


class _Group(NamedTuple):
    files: list[_Written]
    cleanup: ExitStack


_unfinished: set[Path] = set()
_naming = threading.RLock()  # held while a group is named, so that no thread ends the process
_group: ContextVar[_Group | None] = ContextVar("group", default=None)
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
def together() -> Iterator[_Group]:
    """The files that `atomic` writes in the block are named as it ends, in the order of writing.

    If anything fails, none is, and the old files stay. A block inside another is part of that one.
    """
    if (group := _group.get()) is not None:
        yield group
        return
    with ExitStack() as cleanup:
        group = _Group([], cleanup)
        cleanup.callback(_group.reset, _group.set(group))
        yield group
        with _stops_held(), _naming, cleanup, ExitStack() as undo:
            for file in group.files:
                with _blamed(file.path):
                    _name(file, None if file is group.files[-1] else undo)
            undo.pop_all()


@contextmanager
def atomic(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden path to write to, which becomes `path` if the block succeeds.

    It lies in a folder of its own, so whatever a writer puts beside it is removed with it.
    """
    allowed, announce = _supervisor.get()
    may_replace = (lambda _: True) if overwrite else allowed
    check_outputs([path], overwrite=may_replace(path))
    target = _followed(path)
    workshop = target.with_name(f"{_mark(target)}.{os.urandom(6).hex()}.part")
    temporary = workshop / ".new.part"
    with together() as group, _blamed(path):
        _unfinished.add(workshop)
        group.cleanup.callback(_remove, workshop)
        workshop.mkdir(parents=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        announce(path, temporary)
        group.files.append(_Written(path, target, temporary, may_replace))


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
    """Remove what this process is writing, as it is about to end. No more is named."""
    _naming.acquire()
    for workshop in list(_unfinished):
        _remove(workshop)


def remove_abandoned(paths: Iterable[Path]) -> None:
    """Remove what killed processes had written toward these paths."""
    marks = {target.with_name(_mark(target)) for target in map(_followed, paths)}
    for folder in {mark.parent for mark in marks}:
        for temporary in folder.glob(".*.part"):
            if folder / temporary.name.rsplit(".", 2)[0] in marks:
                _remove(temporary)


def _name(file: _Written, undo: ExitStack | None) -> None:
    """Give the file its name, and tell `undo` how to take that back."""
    path, target, temporary, may_replace = file
    if may_replace(path) and target.is_file():
        with suppress(OSError):  # a file system without permissions
            temporary.chmod(target.stat().st_mode & 0o777)
        if undo:
            old = temporary.with_name(".old.part")
            try:
                old.hardlink_to(target)
            except OSError:  # a file system without hard links
                target.replace(old)
            undo.callback(old.replace, target)
        temporary.replace(target)
    elif not _claim(temporary, target):
        raise _exists(path)
    elif undo:
        undo.callback(target.unlink)


@contextmanager
def _stops_held() -> Iterator[None]:
    """Ctrl-C and SIGTERM take effect after the block. Only the main thread can arrange that."""
    heard: list[int] = []
    try:
        with ExitStack() as handlers:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                        handlers.callback(signal.signal, number, handler)
                        signal.signal(number, lambda number, _: heard.append(number))
            yield
    finally:
        for stop in heard:
            signal.raise_signal(stop)


@contextmanager
def _blamed(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SpherefiltError(f"{path} could not be written: {_reason(error)}.") from error


def _remove(temporary: Path) -> None:
    shutil.rmtree(temporary, ignore_errors=True)
    with suppress(OSError):  # a plain file
        temporary.unlink()
    _unfinished.discard(temporary)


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
