"""From raw values to checked `Options`."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from spherefilt.methods.table import METHODS, Use
from spherefilt.options import groups
from spherefilt.options.schema import SCHEMA, Options
from spherefilt.runtime import parsers
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.option import flag_of
from spherefilt.runtime.paths import is_builtin, is_pattern

CONFIG_VERSION = 1
SPELLINGS = {"realizations": "realisations", "normalisation": "normalization", "l": "bandlimit"}

_FLAT_METHODS = ("adaptive", "smooth", "wiener")
_WHOLE_SPHERE_OPTIONS = (
    "filter",
    "signal_template",
    "signal_samples",
    "signal_covariance",
    "noise_covariance",
)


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
            cause = "does not apply here" if name in SCHEMA else "is unknown"
            raise InputError(f"{prefix}'{key}' {cause}; {parsers.suggestion(name, allowed)}")
        if name in values:
            raise InputError(f"{prefix}'{name}' is given twice; keep one.")
        if value is None:
            continue
        try:
            values[name] = SCHEMA[name].parse(value)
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
    if not {"joint", "output"} <= {*allowed}:  # else a config may yet add --joint to the command
        check_one_beam(options)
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
    return from_file.only(from_file.given - outranked).updated(**options.values())


def refuse(options: Options, names: Collection[str], reason: str) -> None:
    """Raise if any of these options is given. `reason` ends "… has no effect"."""
    if name := options.chosen(tuple(names)):
        raise InputError(f"{flag_of(name)} has no effect {reason}; leave it out.")


def check_method(options: Options, name: str) -> None:
    """Refuse every option that this method would ignore."""
    method = METHODS[name]
    if options.draws and Use.POSTERIOR not in method.uses:
        raise InputError(f"The method {name} has no posterior for --draws; use adaptive or wiener.")
    used = {*method.settings, *(each for use in method.uses for each in groups.BY_USE[use])}
    optional = (*groups.SETTINGS, *(each for names in groups.BY_USE.values() for each in names))
    refuse(options, [each for each in optional if each not in used], f"on the method {name}")
    if not options.chosen(("signal_spectrum", "noise_spectrum")):
        refuse(options, ["spectrum_kind"], "without a spectrum")
    if not options.chosen(groups.BEAM_MODELS):
        refuse(options, ["keep_beam"], "without a beam")
    if not options.chosen(("uncertainty", "draws")):
        refuse(options, ["uncertainty_draws"], "without --uncertainty or --draws")


def check_one_beam(options: Options) -> None:
    """Refuse a beam for each layer where there are no layers."""
    for name in () if options.joint else ("beam", "beam_fwhm"):
        value = getattr(options, name)
        if isinstance(value, tuple) or (isinstance(value, Path) and is_pattern(value)):
            raise InputError(
                f"{flag_of(name)} is a list or a pattern, which only 'denoise --joint' takes, for "
                "the layers of a stack; give one beam."
            )


def check_splits(options: Options) -> None:
    """Refuse what the splits leave no use for. A variance or a hit count still weighs them."""
    models = [name for name in groups.NOISE_MODELS if name != "noise_variance"]
    refuse(options, [*models, *groups.COUNTS], "with --splits, which measures the noise")
    if not options.draws:
        refuse(options, groups.TASKS, "with --splits and no --draws, which is one task")


def check_joint(options: Options) -> None:
    """Refuse what a stack leaves no use for."""
    paper = () if has_gravity_filter(options) else ("filter",)
    refuse(options, (*groups.SIGNAL_MODELS, *paper), "with --joint, which learns the signal")
    if options.draws:
        refuse(options, groups.TASKS, "with --joint and --draws, as each draw needs every layer")
    if options.splits:
        raise InputError(
            "--splits and --joint exclude each other; give --splits for maps of the very same sky, "
            "and --joint for maps that differ."
        )
    if options.method not in (None, "adaptive"):
        raise InputError(f"--joint has its own method; leave out --method {options.method}.")
    check_method(options, "adaptive")


def has_gravity_filter(options: Options) -> bool:
    """Whether --filter, a path or a filter, was learnt from gravity. It then implies a stack."""
    if not isinstance(options.filter, Path):
        return hasattr(options.filter, "learnt")
    from spherefilt.io.native.container import kind_of

    return kind_of(options.filter) == "gravity"


def check_gravity(options: Options, *, as_water: bool = True) -> None:
    unused = (*groups.NOISE, *groups.COUNTS, *groups.OBSERVATION, *groups.SETTINGS)
    reason = "on a stack of gravity fields, whose noise and signal are learnt from the months"
    refuse(options, (*unused, "despike", "inpaint"), reason)
    refuse(options, groups.TASKS, "on a stack of gravity fields, which is one task")
    if options.filter is not None:
        refuse(options, (*groups.BANDLIMIT, "keep_below"), "with a saved gravity filter")
    if not options.draws:
        refuse(options, ["seed"], "without --draws")
    if not as_water:
        refuse(options, ["baseline"], "unless the output is water, in one file that ends in .nc")


def check_design(options: Options, *, has_sources: bool) -> None:
    """A filter is learnt from gravity fields, or built from models."""
    if options.joint:
        models = ("method", "isotropic", "like", *groups.MODELS, *groups.BEAM_MODELS)
        refuse(options, models, "with --joint, which learns from the months")
    elif has_sources or options.list:
        raise InputError(
            "A filter is learnt from files only with --joint, for monthly gravity fields; add it, "
            "or name models with options such as --signal-samples."
        )


def check_counts(options: Options) -> None:
    """Refuse what goes with Gaussian noise alone, if the options say that the data are counts."""
    if options.noise == "gaussian":
        refuse(options, ["exposure"], "with --noise gaussian")
    elif options.chosen(groups.COUNTS) and (obstacle := against_counts(options)):
        raise InputError(
            f"{obstacle}, so it does not go with counts; leave it out, or leave out "
            "--noise poisson and --exposure."
        )


def against_counts(options: Options) -> str | None:
    """An option that cannot be honoured for counts, and why, if one is given."""
    if name := options.chosen((*groups.NOISE, *groups.SIGNAL_MODELS, "despike")):
        return f"{flag_of(name)} takes the noise as Gaussian"
    name = options.chosen(groups.BANDLIMIT) or ("keep_below" if options.keep_below else None)
    return name and f"{flag_of(name)} cuts at a degree, which can make a rate negative"


def can_be_flat(options: Options) -> bool:
    """Whether all that the options ask for can be done on a patch, as a flat image."""
    return _needing_sphere(options) is None


def check_flat(options: Options, source: str) -> None:
    """Refuse what cannot be done on a patch."""
    if need := _needing_sphere(options):
        raise InputError(
            f"{need} needs the whole sphere, and {source} is a flat image of a patch; use the "
            "method adaptive, smooth or wiener, with spectra or the noise in each pixel as models."
        )


def _needing_sphere(options: Options) -> str | None:
    if name := options.chosen(_WHOLE_SPHERE_OPTIONS):
        return flag_of(name)
    method = method_for(options, uneven=True)
    return None if method in _FLAT_METHODS else f"The method {method}"


def method_for(options: Options, *, uneven: bool) -> str:
    """The method named, or else the default. `uneven` data have a mask or a variance map."""
    if options.method:
        return options.method
    if not options.chosen(groups.SIGNAL_MODELS):
        return "adaptive"
    return "wiener" if (uneven or options.draws) and "isotropic" not in options.given else "optimal"


def _relative_to(folder: Path, value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_relative_to(folder, item) for item in value)
    if isinstance(value, Path) and (not is_builtin(value) or (folder / value).is_file()):
        return folder / value
    return value
