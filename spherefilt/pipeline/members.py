"""Whether the splits of a map, or the layers of a stack, belong together."""

import math
from collections.abc import Sequence

import numpy as np

from spherefilt.geometry import fields
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.io.dataset import Dataset
from spherefilt.noise.inference import agreement
from spherefilt.pipeline.inputs import grid_of
from spherefilt.runtime.errors import InputError

_LEAST_VALUES = 1024  # that all splits must have, to be held against each other


def is_blank(data: Dataset) -> bool:
    """Whether it is missing or the same everywhere, and so holds neither sky nor noise."""
    values = fields.real_values(data.field)
    return not np.any(np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))


def check_grids(first: Dataset, other: Dataset, plural: str) -> None:
    if grid_of(first) != grid_of(other):
        raise InputError(
            f"{first.source} ({grid_of(first)}) and {other.source} ({grid_of(other)}) are on "
            f"different grids: {_difference(first, other)}. Put the {plural} on one, for example "
            "with 'spherefilt convert --to' or the reproject package."
        )


def check_splits(maps: Sequence[Dataset], known: Array) -> None:
    """Refuse the split that is not one. `known` is where each has a value that is seen."""
    names = [each.source for each in maps]
    for i, shared in enumerate(np.asarray(known.all(axis=0))):
        if len(maps) < 3 or shared.sum() < _LEAST_VALUES or not isinstance(maps[0].field, Map):
            return
        values = np.array([each.field.values[i, shared] for each in maps], float)
        if (odd := agreement.without_the_sky(values)) is not None:
            raise InputError(
                f"{names[odd]} does not show the sky that the other splits have in common; it may "
                "be noise alone, such as a half-difference, or another sky. Leave it out."
            )
        if pair := agreement.sharing_noise(values):
            raise InputError(
                f"{names[pair[0]]} and {names[pair[1]]} have more in common than the other splits "
                "do, as when one holds the other's data or their beam is sharper; give splits with "
                "independent noise and one beam."
            )


def _difference(first: Dataset, other: Dataset) -> str:
    if not (isinstance(first.field, Map) and isinstance(other.field, Map)):
        return "they hold coefficients of other degrees, or only one holds pixels"
    a, b = first.field.grid, other.field.grid
    if isinstance(a, FlatGrid) != isinstance(b, FlatGrid):
        return "one is a patch, and the other a grid of the whole sphere"
    if isinstance(a, FlatGrid) and isinstance(b, FlatGrid) and not (a.projection and b.projection):
        return "without coordinates, images must have one shape and none may have any"
    sides = [math.degrees(math.sqrt(4 * math.pi * g.share / g.size)) for g in (a, b)]
    if not math.isclose(*sides, rel_tol=1e-3):
        return f"their pixels are {sides[0]:.4g}° and {sides[1]:.4g}° wide"
    (theta, phi), (other_theta, other_phi) = (np.array(g.angles())[:, 0] for g in (a, b))
    along = math.sin((theta + other_theta) / 2) * math.remainder(phi - other_phi, 2 * math.pi)
    apart = math.degrees(math.hypot(theta - other_theta, along))
    return (
        f"their first pixels lie {apart:.4g}° ({apart / sides[0]:.3g} pixels) apart, or their "
        "axes are turned"
    )
