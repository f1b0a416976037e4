"""Checking the coordinates saved beside an array against the grid that it is read on."""

from collections.abc import Mapping

import numpy as np

from spherefilt.errors import InputError
from spherefilt.io.array_shapes import Sampling
from spherefilt.sphere.arrays import Array

_LATITUDES = ("lat", "lats", "latitude", "latitudes")
_COLATITUDES = ("theta", "thetas", "colat", "colatitude")
_LONGITUDES = ("lon", "lons", "long", "longitude", "longitudes", "phi", "phis")
NAMES = frozenset(_LATITUDES + _COLATITUDES + _LONGITUDES)


def check_coordinates(arrays: Mapping[str, Array], sampling: Sampling, source: object) -> list[str]:
    """Refuse axes or meshes, in degrees or radians, that put the pixels elsewhere. Return notes."""
    notes = []
    for name, array in arrays.items():
        axis = int(name.lower() in _LONGITUDES)
        if array.shape == sampling.shape and array.ndim == 2:
            array = array[0] if axis else array[:, 0]
        if not sampling.grid or len(sampling.shape) != 2 or array.shape != (sampling.shape[axis],):
            notes.append(f"{name} is not used; the grid is taken from the array's shape.")
            continue
        rings = sampling.grid.rings
        if axis:
            step = 2 * np.pi / int(rings.nphi[0])
            expected = rings.phi0[0] + step * np.arange(array.size)
            centred = _agree(array, expected + step / 2, step)
            if centred:
                notes.append(f"{name} starts half a cell east of 0; that shift is ignored.")
            agrees = centred or _agree(array, expected, step)
        else:
            expected = np.pi / 2 - rings.theta if name.lower() in _LATITUDES else rings.theta
            agrees = _agree(array, expected, np.pi / array.size)
        if not agrees:
            remedy = (
                "roll the columns to run eastward from longitude 0"
                if axis
                else "put the northern row first, or name the grid with --grid"
            )
            raise InputError(
                f"{source}: {name} runs from {array[0]:g} to {array[-1]:g}, which does not fit "
                f"the {sampling.grid} grid; {remedy}."
            )
    return notes


def _agree(angles: Array, expected: Array, step: float) -> bool:
    """Whether the angles are those expected, to a small part of a step and whole turns aside."""
    if not np.isfinite(angles).all():
        return False
    gaps = (angles.astype(np.float64) * unit - expected for unit in (1, np.pi / 180))
    return any(np.abs((gap + np.pi) % (2 * np.pi) - np.pi).max() < step / 20 for gap in gaps)
