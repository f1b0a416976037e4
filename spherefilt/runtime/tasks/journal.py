"""The record of each task, which lets a run go on where it stopped. See `docs/files.md`.

A task has a file of its own, so shards share nothing. One that writes files is recorded before
it starts as well, which keeps a second run from taking the same task.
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
from spherefilt.runtime.tasks.ownership import Ownership, Replaceable, stamp

VERSION = 1
FOLDER = ".spherefilt"
_NO_OPTIONS = {"spherefilt": "version of spherefilt", "input": "input"}  # among the settings

Record = dict[str, Any]


class Task(NamedTuple):
    name: str  # unique in its folder
    item: Any  # what the job's function takes
    source: Path | None = None  # the file that this task alone reads
    outputs: Mapping[str, Path] = {}  # by the option that asks for each, the main one first

    def written(self) -> list[Path]:
        return [path for path in self.outputs.values() if path.exists()]


class Permit(NamedTuple):
    """What a task found when the run began, and so may replace. Anything later is another run's."""

    record: bool = False
    files: Replaceable = {}  # noqa: RUF012 - a Mapping is only read


@dataclass(frozen=True)
class Journal:
    folder: Path  # of the results
    kind: str  # "map", "draw" of a study's noise, "posterior" or "layer"
    settings: dict[str, Any]

    @property
    def ownership(self) -> Ownership:
        return Ownership(self.folder / FOLDER)

    def finished(self, tasks: Sequence[Task]) -> dict[str, Any]:
        """The results that stand, by name. Any made from something else is refused."""
        results = {}
        for task in self.recorded(tasks):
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

    def recorded(self, tasks: Sequence[Task]) -> list[Task]:
        names = {path.name for path in (self.folder / FOLDER).glob(f"{self.kind}-*")}
        return [task for task in tasks if names and self._name(task) in names]

    def replaceable(
        self, tasks: Sequence[Task], summaries: Sequence[Path], *, resume: bool, overwrite: bool
    ) -> Replaceable:
        """Refuse outputs that clash or are not ours, and give the files that may be replaced."""
        outputs = [*summaries, *(path for task in tasks for path in task.outputs.values())]
        check_outputs([*outputs, *map(self._path, tasks[:1])], overwrite=True)
        ours = set(outputs) if overwrite else set()
        if resume and not overwrite:
            ours = set(filter(self.ownership.owns, outputs))
            for task in self.recorded(tasks):  # `finished` has compared their contents
                made = (self._read(task) or {}).get("outputs", {})
                ours.update(path for role, path in task.outputs.items() if role in made)
        check_outputs([path for path in outputs if path not in ours], overwrite=False)
        return self.ownership.adopt(ours)

    def permits(self, tasks: Sequence[Task], files: Replaceable) -> dict[str, Permit]:
        """The permit of each task that has something to replace, by name."""
        recorded = {task.name for task in self.recorded(tasks)}
        return {
            task.name: Permit(task.name in recorded, own)
            for task in tasks
            if (own := {p: files[p] for p in task.outputs.values() if p in files})
            or task.name in recorded
        }

    def forget(self, tasks: Sequence[Task]) -> None:
        for task in self.recorded(tasks):
            self._path(task).unlink(missing_ok=True)

    def tidy(self, tasks: Sequence[Task]) -> None:
        """Clear away what a kill left of these tasks."""
        remove_abandoned(path for task in tasks for path in task.outputs.values())
        if any((self.folder / FOLDER).glob(".*.part")):
            remove_abandoned(map(self._path, tasks))

    def begin(self, task: Task, permit: Permit) -> Record:
        source = task.source and fingerprints.of_file(task.source)
        record = {"version": VERSION, "task": task.name, "settings": self.settings, "input": source}
        if task.outputs:
            self._write(task, record, replace=permit.record)
        return record

    def finish(self, task: Task, permit: Permit, record: Record, result: Any) -> None:
        outputs = {role: fingerprints.of_file(path) for role, path in task.outputs.items()}
        record = {**record, "outputs": outputs, "result": result}
        self._write(task, record, replace=permit.record or bool(outputs))
        self.ownership.release(task.outputs.values())

    def abandon(self, task: Task, permit: Permit, record: Record) -> None:
        """Drop the record of a failed task, unless it published a file or another run took it."""
        made = (p for p in task.written() if permit.files.get(p) != stamp(p))
        if not any(map(self.ownership.owns, made)) and self._read(task) == _as_stored(record):
            self._path(task).unlink(missing_ok=True)

    def _check(self, task: Task, record: Record) -> None:
        then, now = record["settings"], _as_stored(self.settings)
        subject = next(iter(task.written()), self.folder)
        if name := next((n for n in {**then, **now} if then.get(n) != now.get(n)), None):
            what = _NO_OPTIONS.get(name) or flag_of(name)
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
                raise InputError(
                    f"{path} has changed since it was made, or is another file; move it away to "
                    "have it redone."
                )

    def _name(self, task: Task) -> str:
        return f"{self.kind}-{hashlib.sha256(os.fsencode(task.name)).hexdigest()[:20]}.json"

    def _path(self, task: Task) -> Path:
        return self.folder / FOLDER / self._name(task)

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

    def _write(self, task: Task, record: Record, *, replace: bool) -> None:
        try:
            with atomic(self._path(task), overwrite=replace) as temporary:
                temporary.write_text(json.dumps(record))
        except InputError:
            if replace or not self._path(task).exists():
                raise
            subject = next(iter(task.outputs.values()), self.folder)
            raise InputError(
                f"Another run has taken {subject} since this one began; give each its own folder."
            ) from None


def _as_stored(value: Any) -> Any:
    return json.loads(json.dumps(value))
