"""The methods of a study, each with one setting of its parameters."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from spherefilt.methods.table import METHODS
from spherefilt.options import groups, validation
from spherefilt.options.schema import SCHEMA, Options
from spherefilt.runtime import parsers
from spherefilt.runtime.errors import InputError

DEFAULT_METHODS = ("adaptive", "optimal", "threshold", "smooth")
MAX_VARIANTS = 10_000


@dataclass(frozen=True)
class Variant:
    method: str
    knows: str
    settings: tuple[tuple[str, Any], ...]

    @property
    def parameters(self) -> str:
        return " ".join(f"{name}={_text(value)}" for name, value in self.settings)

    def entry(self) -> dict[str, Any]:
        """The entry of a config's `methods` that gives this variant."""
        return {"method": self.method, "knows": self.knows, **dict(self.settings)}


def expand(options: Options) -> list[Variant]:
    """Every variant that `methods` names. A list in an entry is swept."""
    variants: dict[Variant, None] = {}
    for entry in options.methods or DEFAULT_METHODS:
        variants.update(dict.fromkeys(_variants(_as_mapping(entry), options)))
        _check_count(len(variants))
    read = {name for variant in variants for name in METHODS[variant.method].settings}
    validation.refuse(options, set(groups.SETTINGS) - read, "on these methods")
    if all(variant.knows != "signal model" for variant in variants):
        validation.refuse(options, groups.SIGNAL_MODELS, "on these methods")
    return list(variants)


def _as_mapping(entry: Any) -> dict[str, Any]:
    if isinstance(entry, dict):
        return {validation.canonical(key): value for key, value in entry.items()}
    method, *settings = entry.split(":")
    pairs = (setting.partition("=") for setting in settings)
    return {"method": method, **{validation.canonical(k): v or True for k, _, v in pairs}}


def _variants(entry: dict[str, Any], study: Options) -> Iterator[Variant]:
    try:
        name = SCHEMA["method"].parse(entry.pop("method", ""))
    except ValueError as error:
        raise InputError(f"methods: {error}") from None
    method = METHODS[name]
    shared = study.only(method.settings).values()
    if set(method.one_of) & set(entry):
        shared = {key: value for key, value in shared.items() if key not in method.one_of}
    entry = {"knows": _default_knowledge(name, study), **shared, **entry}
    if entry.keys().isdisjoint((*method.sweep, *method.one_of)):
        entry.update(method.sweep)
    axes = [value if isinstance(value, list) else [value] for value in entry.values()]
    if not all(axes):
        raise InputError(f"methods: {name} has an empty list; give at least one value.")
    _check_count(math.prod(map(len, axes)))
    for values in itertools.product(*axes):
        try:
            raw = dict(zip(entry, values, strict=True))
            settings = validation.parse(raw, ("knows", *method.settings)).values()
        except InputError as error:
            raise InputError(f"methods: {name}: {error}") from None
        if (knows := settings.pop("knows", method.knows[0])) not in method.knows:
            raise InputError(
                f"methods: {name} cannot be told {parsers.shown(knows)}; "
                f"use one of: {', '.join(method.knows)}."
            )
        yield Variant(name, knows, tuple(settings.items()))


def _default_knowledge(name: str, study: Options) -> list[str]:
    """A signal model if one is given and of use; else the row's first, or all for adaptive."""
    method = METHODS[name]
    if "signal model" in method.knows and study.chosen(groups.SIGNAL_MODELS):
        return ["signal model"]
    return list(method.knows if name == "adaptive" else method.knows[:1])


def _check_count(count: int) -> None:
    if count > MAX_VARIANTS:
        raise InputError(
            f"methods: the lists give {count:,} settings, and the limit is {MAX_VARIANTS:,}; "
            "shorten them."
        )


def _text(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()
