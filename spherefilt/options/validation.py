"""From raw values to checked `Options`, and back to a command line."""

import glob
import os
import re
import shlex
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from spherefilt import __version__
from spherefilt.methods.table import METHODS
from spherefilt.options import groups
from spherefilt.options.schema import SPECS, Options
from spherefilt.runtime import parsers
from spherefilt.runtime.errors import InputError

CONFIG_VERSION = 1
SPELLINGS = {"realizations": "realisations", "normalisation": "normalization", "l": "bandlimit"}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def canonical(key: object) -> str:
    """The schema's name for a key, however it is spelt."""
    name = re.sub(r"[- ]", "_", str(key).strip().lower())
    return SPELLINGS.get(name, name)


def parse(raw: Mapping[str, Any], allowed: Collection[str], config: Path | None = None) -> Options:
    """Check the values that are not None. Paths in a `config` are relative to it."""
    prefix = f"{config}: " if config else ""
    values: dict[str, Any] = {}
    for key, value in raw.items():
        name = canonical(key)
        if name not in allowed:
            cause = "does not apply here" if name in SPECS else "is unknown"
            raise InputError(f"{prefix}'{key}' {cause}; {parsers.suggestion(name, allowed)}")
        if name in values:
            raise InputError(f"{prefix}'{name}' is given twice; keep one.")
        if value is None:
            continue
        try:
            values[name] = SPECS[name].parse(value)
        except ValueError as error:
            raise InputError(f"{prefix}{key if config else flag_of(name)}: {error}") from None
        if name == "output":
            values["folder"] = str(value).endswith(("/", os.sep))
        if config:
            values[name] = _relative_to(config.parent, values[name])
    options = Options().updated(**{n: v for n, v in values.items() if v is not False})
    for group in groups.EXCLUSIVE:
        if len(both := [flag_of(name) for name in group if name in options.given]) > 1:
            raise InputError(f"{prefix}{both[0]} and {both[1]} exclude each other; give one.")
    return options


def with_config(options: Options, config: Path, allowed: Collection[str]) -> Options:
    """The options of a config file, with `options` winning over them."""
    from spherefilt.io.text.config import read_config

    raw = read_config(config)
    if (version := raw.pop("version", CONFIG_VERSION)) != CONFIG_VERSION:
        raise InputError(
            f"{config} has config version {parsers.shown(version)}, and this spherefilt reads "
            f"version {CONFIG_VERSION}; upgrade it."
        )
    outranked = {name for group in groups.EXCLUSIVE if options.chosen(group) for name in group}
    outranked |= {"folder"} if options.output else set()
    from_file = parse(raw, allowed, config)
    return from_file.only(tuple(from_file.given - outranked)).updated(**options.values())


def refuse(options: Options, names: Collection[str], reason: str) -> None:
    """Raise if any of these options is given. `reason` ends "… has no effect"."""
    if name := options.chosen(tuple(names)):
        raise InputError(f"{flag_of(name)} has no effect {reason}; leave it out.")


def check_method(options: Options, name: str) -> None:
    """Refuse every option that this method would ignore."""
    used = (*METHODS[name].tuning, *METHODS[name].reads)
    optional = (*groups.TUNING, *groups.SIGNAL_MODELS, *groups.NOISE, *groups.BEAM)
    unused = [each for each in (*optional, *groups.UNCERTAINTY) if each not in used]
    refuse(options, unused, f"on the method {name}")
    if not options.chosen(("signal_spectrum", "noise_spectrum")):
        refuse(options, ["spectrum_kind"], "without a spectrum")
    if not options.chosen(("beam", "beam_fwhm", "pixel_window")):
        refuse(options, ["keep_beam"], "without a beam")
    if not options.uncertainty:
        refuse(options, ["uncertainty_draws"], "without --uncertainty")


def history(command: str, inputs: str, options: Options) -> str:
    """The version and the command line that made a result, without what cannot change it."""
    words = [command, inputs] if inputs else [command]
    for name, value in options.values().items():
        if name not in (*groups.RUNNING, *groups.BY_PRODUCTS):
            words += [flag_of(name)] if value is True else [flag_of(name), _word(value)]
    return f"spherefilt {__version__} {shlex.join(words)}"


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
    return glob.has_magic(str(path)) and not path.exists()


def matching(pattern: Path) -> list[Path]:
    """The file of that name, or else those that the pattern matches, in sorted order."""
    if not is_pattern(pattern):
        return [pattern]
    fixed = next(parent for parent in pattern.parents if parent.is_dir())
    if paths := sorted(fixed.glob(str(pattern.relative_to(fixed)))):
        return [path for path in paths if not path.name.startswith(".")] or paths
    raise InputError(f"No file matches {pattern}; check the pattern.")


def _relative_to(folder: Path, value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_relative_to(folder, item) for item in value)
    if isinstance(value, Path) and (not is_builtin(value) or (folder / value).is_file()):
        return folder / value
    return value


def _word(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(_word, value))
    return str(value) if isinstance(value, str | int | float | Path) else "(array)"
