"""The times of a variable's maps, from a CF time coordinate."""

from contextlib import suppress

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.netcdf.attributes import Variables, distance, referred, text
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
    listed = referred(name, "coordinates", variables)
    coordinates = [
        path
        for path, each in variables.items()
        if path in listed or each.dimensions == (each.name,) or _rank(each) == 0
    ]
    times = np.array("")
    for path in sorted(
        coordinates, key=lambda path: (_rank(variables[path]), distance(name, path))
    ):
        own = variables[path].get_dims()
        if set(own) <= set(dimensions) and (found := _dates(path, variables, source)).size:
            found = found.transpose(np.argsort([dimensions.index(d) for d in own]))
            times = found.reshape([len(d) if d in own else 1 for d in dimensions])
            break
    times = np.broadcast_to(times, [variable.shape[axis] for axis in others])
    return list(map(str, np.ravel(times[tuple(key[axis] for axis in others)])))


def _rank(variable: Variable) -> int:
    """0 for CF's time itself; last come other stated times, such as the start of a forecast."""
    return {"time": 0, "": 1}.get(text(variable, "standard_name"), 2)


def _dates(path: str, variables: Variables, source: object) -> Array:
    """The middles of the bounds, or else the values. Empty unless the calendar can place them."""
    variable = variables[path]
    unit, calendar = text(variable, "units"), text(variable, "calendar") or "standard"
    bounds = [variables[name] for name in referred(path, "bounds", variables)]
    for each in (*(b for b in bounds if b.shape == (*variable.shape, 2)), variable):
        if is_numeric(each) and " since " in unit:
            with suppress(ValueError, OverflowError, TypeError, AttributeError):
                packing = packing_of(each, source)
                numbers = (
                    stored_values(each, packing).astype(float) * packing.scale + packing.offset
                )
                middles = numbers.reshape(int(variable.size), -1).mean(axis=1)
                dates = library(source).num2date(middles, unit, calendar.lower())
                stamps = [date.isoformat(timespec="seconds") for date in dates]
                return np.reshape(stamps, variable.shape)
    return np.array([])
