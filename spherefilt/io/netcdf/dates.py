"""The times of a variable's maps, from a CF time coordinate."""

from contextlib import suppress

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.netcdf.attributes import Variables, referred, text
from spherefilt.io.netcdf.files import Variable, library
from spherefilt.io.netcdf.variables import is_numeric, packing_of, stored_values


def times_of(
    name: str,
    variables: Variables,
    key: tuple[int | slice, ...],
    axes: tuple[int, ...],
    source: object,
) -> list[str]:
    """A time or "" for each map that `key` picks. The map's own `axes` have none."""
    variable = variables[name]
    others = [axis for axis in range(variable.ndim) if axis not in axes]
    dimensions = [variable.get_dims()[axis] for axis in others]
    coordinates = [each for each in variables.values() if each.dimensions == (each.name,)]
    coordinates += [variables[each] for each in referred(name, "coordinates", variables)]
    times = np.array("")
    for each in coordinates:
        own = each.get_dims()
        if len(own) < 2 and set(own) <= set(dimensions) and (found := _dates(each, source)).size:
            times = found.reshape([len(d) if d in own else 1 for d in dimensions])
            break
    times = np.broadcast_to(times, [variable.shape[axis] for axis in others])
    return list(map(str, np.ravel(times[tuple(key[axis] for axis in others)])))


def _dates(variable: Variable, source: object) -> Array:
    """Empty unless the variable holds times that its calendar can place."""
    unit, calendar = text(variable, "units"), text(variable, "calendar") or "standard"
    if is_numeric(variable) and " since " in unit:
        with suppress(ValueError, OverflowError, TypeError, AttributeError):
            packing = packing_of(variable, source)
            numbers = stored_values(variable, packing).ravel() * packing.scale + packing.offset
            dates = library(source).num2date(numbers, unit, calendar.lower())
            return np.array([date.isoformat(timespec="seconds") for date in dates])
    return np.array([])
