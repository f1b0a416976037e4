"""What all files of harmonic coefficients share: choosing components and checking values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.io.columns import Choice, find
from spherefilt.io.dataset import Dataset, UnfitOption
from spherefilt.runtime.errors import InputError

_KINDS = (Kind.IQU, Kind.QU, Kind.COMPLEX)


def choose_components(names: Sequence[str], wanted: Sequence[str] | None, source: object) -> Choice:
    """The `wanted` components; by default T, E, B or E, B if so named, else the first."""
    if not wanted:
        for kind in _KINDS:
            if set(kind.harmonic_names) == set(names):
                return Choice(tuple(map(names.index, kind.harmonic_names)), kind)
        note = f"Read {names[0]} out of {', '.join(names)}; --field picks others."
        return Choice((0,), notes=(note,) if len(names) > 1 else ())
    positions = tuple(find(word, names, source) for word in wanted)
    taken = [names[i] for i in positions]
    if len(taken) == 1:
        return Choice(positions)
    for kind in _KINDS:
        if sorted(kind.harmonic_names) == sorted(taken):
            return Choice(tuple(map(names.index, kind.harmonic_names)), kind)
        if len(set(taken) - set("TEB")) == len(taken) == kind.components:
            note = f"{', '.join(taken)} are taken as {', '.join(kind.harmonic_names)}."
            return Choice(positions, kind, (note,))
    raise UnfitOption(
        f"{source}: {', '.join(taken)} do not make one field; give --field one name, E,B or T,E,B.",
        option="field",
    )


def cut(data: Dataset, bandlimit: int | None) -> Dataset:
    """Coefficients without their degrees from `bandlimit` up, so that a header states the new one.

    Maps stay as they are, and so do arrays, which keep their shape.
    """
    field = data.field
    if not (isinstance(field, Harmonics) and bandlimit) or getattr(data.layout, "form", None):
        return data
    return replace(
        data,
        field=replace(field, values=alm.resized(field.values, bandlimit)),
        variance=None if data.variance is None else alm.resized(data.variance, bandlimit),
    )


def settle_coefficients(values: Array, source: object) -> list[str]:
    """Refuse missing coefficients, and make those with m = 0 real, in place. Return notes."""
    parts = values.view(values.real.dtype)
    if not (-1e30 < parts.min() <= parts.max() < np.inf):
        missing = ~np.isfinite(parts) | (np.abs(parts / 1.6375e30 + 1) < 1e-5)
        if missing.any():
            raise InputError(
                f"{source} has coefficients that are NaN, infinite or UNSEEN; compute them "
                "again from a map whose missing pixels are filled or zero."
            )
    zonal = values[:, : alm.bandlimit_of(values)]
    dropped = np.abs(zonal.imag).max() > 1e-5 * np.abs(zonal.real).max()
    zonal.imag = 0
    return ["The imaginary parts at m = 0 are dropped: a real field has none."] if dropped else []
