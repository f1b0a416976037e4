"""Which variable of a netCDF file holds the errors of a map, and on what scale."""

import math
from typing import NamedTuple

from spherefilt.io.columns import error_power
from spherefilt.io.netcdf.attributes import Variables, referred, scopes, text
from spherefilt.io.netcdf.files import Variable
from spherefilt.io.netcdf.variables import Image, is_numeric
from spherefilt.io.units import conversion_factor, power_factor
from spherefilt.runtime.errors import InputError


class Errors(NamedTuple):
    """variance = (factor·values)^power, in the square of the map's unit."""

    name: str
    power: int
    factor: float


def errors_of(
    image: Image, variables: Variables, source: object
) -> tuple[Errors | None, list[str]]:
    """The errors of a map, if one variable holds them, and notes on any that are left unused."""
    own, usable, notes = variables[image.name], [], []
    for name, power in _candidates(image, variables).items():
        other = variables[name]
        if factor := _unit_factor(text(other, "units"), text(own, "units"), power):
            multiple = _multiplier(other, source) ** (2 / power)
            usable.append(Errors(name, power, factor / multiple))
        else:
            notes.append(
                f"{name} is not used as the errors of {image.name}, since its unit "
                f"'{text(other, 'units')}' does not convert to '{text(own, 'units')}'."
            )
    if len(usable) > 1:
        notes.append(
            f"{' and '.join(errors.name for errors in usable)} may each be the errors of "
            f"{image.name}, so none is used; --noise-variance takes a variance."
        )
    return usable[0] if len(usable) == 1 else None, notes


def _candidates(image: Image, variables: Variables) -> dict[str, int]:
    """With their powers: the listed errors, or else the nearest that are named after the map."""
    own = variables[image.name]
    spatial = {own.get_dims()[axis] for axis in image.axes}
    fitting = {
        name: other
        for name, other in variables.items()
        if other is not own and is_numeric(other)
        if spatial <= set(other.get_dims()) <= set(own.get_dims())
    }
    listed = [n for n in referred(image.name, "ancillary_variables", variables) if n in fitting]
    # A bare name counts only if it is listed: sigma is also a density and a vertical axis.
    ranks = [
        {n: 2 for n in listed if text(fitting[n], "standard_name").endswith(" standard_error")},
        {n: error_power(fitting[n].name) for n in listed},
    ]
    for scope in scopes(image.name):
        if variables.get(scope + own.name, own) is not own:
            break  # errors from here up are those of a namesake
        near = (name for name in fitting if scopes(name)[0] == scope)
        ranks.append({name: error_power(fitting[name].name, own.name) for name in near})
    best = next((rank for rank in ranks if any(rank.values())), {})
    return {name: power for name, power in best.items() if power}


def _unit_factor(unit: str, map_unit: str, power: int) -> float | None:
    factor = (conversion_factor if power == 2 else power_factor)(unit, map_unit)
    # A variance often bears the unit of its map, unsquared.
    is_alike = unit.lower() in ("", map_unit.lower()) or (power == 1 and not map_unit)
    return factor or (1.0 if is_alike else None)


def _multiplier(variable: Variable, source: object) -> float:
    """How many standard errors the values are (CF appendix C)."""
    stated = text(variable, "standard_error_multiplier")
    try:
        multiplier = float(stated or 1)
    except ValueError:
        multiplier = math.nan
    if not 0 < multiplier < math.inf:
        raise InputError(
            f"{source}: {variable.name} has standard_error_multiplier = {stated}; set it to a "
            "positive number."
        )
    return multiplier
