"""What made a result: as a command line for its header, and as values that a later run compares."""

import hashlib
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spherefilt.options import groups
from spherefilt.options.schema import SCHEMA, Options
from spherefilt.runtime.option import flag_of
from spherefilt.runtime.paths import is_builtin, matching, without_columns
from spherefilt.runtime.tasks import fingerprints
from spherefilt.runtime.version import __version__


def history(command: str, inputs: str | list[str], options: Options) -> str:
    """The version and the command line that made a result, without what cannot change it."""
    words = [command, *filter(None, [inputs] if isinstance(inputs, str) else inputs)]
    for name, value in options.values().items():
        if name not in (*groups.RUNNING, *groups.BY_PRODUCTS):
            words += [flag_of(name)] if value is True else [flag_of(name), _word(value)]
    return f"spherefilt {__version__} {shlex.join(words)}"


def fingerprint(options: Options, inputs: Sequence[Path] = ()) -> dict[str, Any]:
    """Every option that can change a result, and any inputs that all the tasks share.

    A file stands for its name and its content.
    """
    values = {
        name: _plain(value)
        for name, value in options.values().items()
        if name not in (*groups.RUNNING, *groups.BY_PRODUCTS) and value != SCHEMA[name].default
    }
    if inputs:  # as one hash, since every task's record holds it
        values["input"] = hashlib.sha256(repr(_plain(tuple(inputs))).encode()).hexdigest()
    return {"spherefilt": __version__, **values}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path) and is_builtin(value):
        return str(value)
    if isinstance(value, Path):
        return [
            [p.name, fingerprints.of_file(without_columns(p)[0])["sha256"]] for p in matching(value)
        ]
    return value


def _word(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_word, value))
    return str(value) if isinstance(value, str | int | float | Path) else "(array)"
