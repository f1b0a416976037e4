"""The record of each task, which lets a run go on where it stopped. See `docs/files.md`.

A task has a file of its own, so shards share nothing. One that writes files is recorded before
it starts as well, which marks whatever it leaves behind as ours to replace.
"""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from spherefilt.runtime.atomic import atomic, check_outputs, remove_abandoned
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.option import flag_of
from spherefilt.runtime.tasks import fingerprints

VERSION = 1
FOLDER = ".spherefilt"

Record = dict[str, Any]


class Task(NamedTuple):
    name: str  # unique in its folder
    item: Any  # what the job's function takes
    source: Path | None = None  # the file that this task alone reads
    outputs: Mapping[str, Path] = {}  # by the option that asks for each, the main one first

    def written(self) -> list[Path]:
        return [path for path in self.outputs.values() if path.exists()]


@dataclass(frozen=True)
class Journal:
    folder: Path  # of the results
    kind: str  # "map" or "draw"
    settings: dict[str, Any]

    def finished(self, tasks: Sequence[Task]) -> dict[str, Any]:
        """The results that stand, by name. Any made from something else is refused."""
        results = {}
        for task in tasks:
            record = self._read(task)
            if record is None or (task.outputs and not task.written()):
                continue
            self._check(task, record)
            made = record.get("outputs", {})
            if "result" in record and all(
                r in made and p.exists() for r, p in task.outputs.items()
            ):
                results[task.name] = record["result"]
        return results

    def has(self, task: Task) -> bool:
        return self._path(task).exists()

    def forget(self, tasks: Sequence[Task]) -> None:
        for task in tasks:
            self._path(task).unlink(missing_ok=True)

    def prepare(self, tasks: Sequence[Task], *, overwrite: bool) -> None:
        """Refuse outputs that clash or are not ours, and clear away what a kill left of ours."""
        outputs = [path for task in tasks for path in task.outputs.values()]
        new = [path for task in tasks if not self.has(task) for path in task.outputs.values()]
        check_outputs(new, overwrite=overwrite)
        check_outputs([*outputs, *map(self._path, tasks[:1])], overwrite=True)
        remove_abandoned([*outputs, *map(self._path, tasks)])

    def begin(self, task: Task) -> Record:
        source = task.source and fingerprints.of_file(task.source)
        record = {"version": VERSION, "task": task.name, "settings": self.settings, "input": source}
        if task.outputs:
            self._write(task, record)
        return record

    def finish(self, task: Task, record: Record, result: Any) -> None:
        outputs = {role: fingerprints.of_file(path) for role, path in task.outputs.items()}
        self._write(task, {**record, "outputs": outputs, "result": result})

    def _check(self, task: Task, record: Record) -> None:
        then, now = record["settings"], json.loads(json.dumps(self.settings))
        subject = next(iter(task.written()), self.folder)
        if name := next((n for n in {**then, **now} if then.get(n) != now.get(n)), None):
            what = f"version of {name}" if name == "spherefilt" else flag_of(name)
            raise InputError(
                f"{subject} was made with another {what}, so it cannot be resumed; repeat the "
                "first run's options and files, or start afresh with --overwrite and no --resume."
            )
        if task.source and not fingerprints.matches(task.source, record["input"]):
            raise InputError(
                f"{task.source} is not the file that {subject} was made from; delete "
                f"{' and '.join(map(str, task.written()))} to have it redone."
            )
        made = record.get("outputs", {})
        for role, path in task.outputs.items():
            if role in made and path.exists() and not fingerprints.matches(path, made[role]):
                raise InputError(f"{path} has changed since it was made; delete it to redo it.")

    def _path(self, task: Task) -> Path:
        key = hashlib.sha256(os.fsencode(task.name)).hexdigest()[:20]
        return self.folder / FOLDER / f"{self.kind}-{key}.json"

    def _read(self, task: Task) -> Record | None:
        path = self._path(task)
        try:
            record = json.loads(path.read_bytes())
            version = record["version"]
        except FileNotFoundError:
            return None
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{path} is damaged; delete it to have its task redone.") from None
        if version != VERSION:
            raise InputError(f"{path} was written by a later spherefilt; upgrade to resume it.")
        return record

    def _write(self, task: Task, record: Record) -> None:
        with atomic(self._path(task), overwrite=True) as temporary:
            temporary.write_text(json.dumps(record))
