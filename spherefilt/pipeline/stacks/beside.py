"""Options that may have a value for each layer of a stack, in place of one for all."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spherefilt.geometry.fields import Map
from spherefilt.io import layers
from spherefilt.io.dataset import Dataset
from spherefilt.options.schema import Options
from spherefilt.pipeline import inputs
from spherefilt.pipeline.stacks.stack import Stack
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.option import flag_of
from spherefilt.runtime.paths import is_pattern

log = logging.getLogger(__name__)

_MAPS = ("mask", "noise_variance", "noise_hits", "exposure")
_LEVELS = ("noise_rms", "noise_power")
_BEAMS = ("beam", "beam_fwhm")


def by_layer(stack: Stack, options: Options) -> list[dict[str, Any]]:
    """For each layer, the options that are its own."""
    found: dict[str, Sequence[Any]] = {}
    for name, value in options.values().items():
        if name in _MAPS:
            found[name] = _maps(name, stack, options)
        elif name in _BEAMS:
            found[name] = _beams(name, value, stack)
        elif name in _LEVELS and len(value) > stack.layers[0].field.kind.components:
            found[name] = [(each,) for each in _counted(name, value, stack)]
        elif name in _LEVELS and stack.mixes_units:
            log.warning(
                f"the layers differ in unit, and {flag_of(name)} is taken in the unit of each; if "
                "that is not meant, give a value for each, or leave it out"
            )
    return [{n: each[k] for n, each in found.items() if each} for k in range(len(stack.layers))]


def _maps(name: str, stack: Stack, options: Options) -> Sequence[Dataset]:
    """A map for each layer, from a file of layers or a pattern; none if one serves for all."""
    sources, field = inputs.sample_sources((getattr(options, name),)), stack.layers[0].field
    if not isinstance(field, Map) or isinstance(sources[0], Dataset):
        return []
    if sources[1:]:
        _check_order(name, stack)
    count = len(sources) + (field.kind.components > 1)  # a lone axis of 3 is then I, Q, U
    wholes = [inputs.load_weights(each, options, field.grid, stack=count) for each in sources]
    maps = [layer for each in wholes for layer in layers.split(each)]
    if len(maps) == 1 or (
        name == "exposure" and not sources[1:] and len(maps) != len(stack.layers)
    ):
        return []
    _counted(name, maps, stack)
    log.info(f"{flag_of(name)} has a map for each layer, and they are taken in order")
    return maps


def _beams(name: str, value: Any, stack: Stack) -> Sequence[Any]:
    """A beam for each layer, from a list, a pattern, or one that serves for all."""
    beams = inputs.beam_sources(value)
    if len(beams) == 1:
        if isinstance(value, Path) and is_pattern(value):
            log.warning(f"{value} matches only {beams[0]}, which is taken for every layer")
            return beams * len(stack.layers)
        return []
    _counted(name, beams, stack)
    if not isinstance(value, tuple):
        _check_order(name, stack)
        log.info(f"{flag_of(name)} has a file for each layer, in alphabetical order")
    return beams


def _check_order(name: str, stack: Stack) -> None:
    files = [each.source for each in stack.files]
    if files != sorted(files, key=Path):
        raise InputError(
            f"{flag_of(name)} is a pattern, whose files go with the layers in alphabetical order; "
            "name the stack's files in that order."
        )


def _counted(name: str, values: Sequence[Any], stack: Stack) -> Sequence[Any]:
    if len(values) != len(stack.layers):
        column = " (FILE:NAME picks a column)" if name in _MAPS else ""
        raise InputError(
            f"{flag_of(name)} gives {len(values):,} for {len(stack.layers):,} layers; give one for "
            f"all{column}, or one for each."
        )
    return values
