"""The one check of a run's paths, made before any work: no output takes the place of an input."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.runtime.atomic import check_outputs
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.option import flag_of
from spherefilt.runtime.paths import is_builtin, matching, without_columns


def check_paths(options: Options, *outputs: Path | None) -> None:
    """Refuse outputs that are inputs, could not be written, or exist without --overwrite."""
    refuse_clashes(options, outputs)
    check_outputs(outputs, overwrite=options.overwrite)


def refuse_clashes(
    options: Options, outputs: Iterable[Path | None], listed: Iterable[Path] = ()
) -> None:
    """Refuse an output that the run reads, by any name. `listed` are the maps of --list."""
    read = {
        identity: (file, role)
        for name, role in (*_inputs(options), *((path, "--list") for path in listed))
        for file in _files(name)
        for identity in identities(file)
    }
    for path in filter(None, outputs):
        for file, role in filter(None, map(read.get, identities(path))):
            alias = "" if file == path else f", as {file}"
            raise InputError(
                f"{path} is an input ({role}{alias}), and no file can be both an input and an "
                "output, even with --overwrite; write to another name or folder."
            )


def identities(path: Path) -> Iterator[object]:
    """What all the names of one file share, whether they are symbolic links or hard ones."""
    with suppress(OSError, ValueError):  # whoever opens the path says what is wrong with it
        yield os.path.realpath(path)
        if (status := path.stat()).st_ino:
            yield status.st_dev, status.st_ino


def _inputs(options: Options) -> Iterator[tuple[Path, str]]:
    """Every path is read unless its option is known to write, so a new option is covered."""
    yield from ((path, "named in the command") for path in options.arguments)
    for name, value in options.values().items():
        if name not in groups.OUTPUTS:
            values = value if isinstance(value, tuple) else [value]
            yield from ((each, flag_of(name)) for each in values if isinstance(each, Path))


def _files(name: Path) -> list[Path]:
    """The files behind a name, which may be a pattern or FILE:COLUMN."""
    try:
        return [] if is_builtin(name) else [without_columns(each)[0] for each in matching(name)]
    except (OSError, ValueError):
        return []
