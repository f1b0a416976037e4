"""Which files a resumed run may replace. See `docs/files.md`.

A name proves nothing, since anyone may have written there since. So each path has a note of the
contents that are ours: those about to be published, and those that --overwrite gave up.
"""

import hashlib
import os
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path

from spherefilt.runtime.atomic import supervised
from spherefilt.runtime.tasks import fingerprints

Replaceable = Mapping[Path, str]  # the stamp that each file had when the run began


@dataclass(frozen=True)
class Ownership:
    folder: Path  # of the notes

    def owns(self, path: Path) -> bool:
        try:
            noted = self._note(path).read_text(errors="replace").split()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return path.is_file() and (
            stamp(path) in noted or fingerprints.of_file(path)["sha256"] in noted
        )

    def adopt(self, paths: Iterable[Path]) -> Replaceable:
        """Take these files, as they now are, to be ours."""
        stamps = {path: stamp(path) for path in paths if path.is_file()}
        for path, word in stamps.items():
            self._add(path, word)
        return stamps

    def release(self, paths: Iterable[Path]) -> None:
        for path in paths:
            self._note(path).unlink(missing_ok=True)

    def publishing(self, replaceable: Replaceable) -> AbstractContextManager[None]:
        """Inside the block each output is noted as ours, and only these files are replaced."""
        return supervised(
            lambda path: path.is_file() and replaceable.get(path) == stamp(path),
            lambda path, content: self._add(path, fingerprints.of_file(content)["sha256"]),
        )

    def _add(self, path: Path, word: str) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._note(path).open("a") as note:
            note.write(f"\n{word}")

    def _note(self, path: Path) -> Path:
        name = os.path.realpath(path)
        with suppress(ValueError):  # on another drive
            name = os.path.relpath(name, os.path.realpath(self.folder))
        return self.folder / f"ours-{hashlib.sha256(os.fsencode(name)).hexdigest()[:20]}"


def stamp(path: Path) -> str:
    return ":".join(map(str, fingerprints.status_of(path)))
