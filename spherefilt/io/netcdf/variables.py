"""What a netCDF file's variables mean: coordinates, maps and errors, by CF or by their names."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.columns import error_power
from spherefilt.io.lat_lon import Placement, are_radians, is_turn, place
from spherefilt.io.netcdf.files import Group, Variable, library
from spherefilt.io.packing import Packing
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

Variables = Mapping[str, Variable]  # by path from the root group

_NAMES = {
    "latitude": r"(.*_|[xg]|co)?lat(itude)?s?(_?\d+)?|colat",
    "longitude": r"(.*_|[xg])?lon(g|gitude)?s?(_?\d+)?",
}
_UNITS = {"latitude": r"deg(rees?)?[_ ]?n(orth)?", "longitude": r"deg(rees?)?[_ ]?e(ast)?"}
_BARE = {"y": "latitude", "x": "longitude"}
_BOUNDS = re.compile(r".*_(bnds|bounds|vertices)", re.IGNORECASE)
_REGRID = "regrid it to a latitude-longitude grid, for example with cdo remapcon"


@dataclass(frozen=True)
class Image:
    """A variable that runs along a latitude and a longitude, and the names of those two."""

    name: str
    latitude: str
    longitude: str
    axes: tuple[int, int]  # those of latitude and longitude among its own


def all_variables(group: Group, prefix: str = "") -> dict[str, Variable]:
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, child in group.groups.items():
        found |= all_variables(child, f"{prefix}{name}/")
    return found


def text(variable: Variable | Group, name: str) -> str:
    """An attribute, whatever the case of its name; "" if there is none."""
    names = (key for key in variable.ncattrs() if key.lower() == name)
    return next((str(variable.getncattr(key)).strip() for key in names), "")


def packing_of(variable: Variable, source: object) -> Packing:
    def numbers(name: str) -> Array:
        found = np.ravel(variable.getncattr(name) if name in variable.ncattrs() else [])
        if found.dtype.kind in "SU":
            words = (
                re.fullmatch(r"\s*([-+]?[\d.]+(e[-+]?\d+)?)f?\s*", str(x), re.I) for x in found
            )
            return np.array([float(word[1]) for word in words if word])
        return found.view(dtype) if found.dtype == stored else found

    stored = dtype = np.dtype(variable.dtype).newbyteorder("=")
    if stored.kind == "i" and text(variable, "_unsigned").lower() == "true":
        dtype = np.dtype(f"u{stored.itemsize}")
    scale = float(next(iter(numbers("scale_factor")), 1))
    offset = float(next(iter(numbers("add_offset")), 0))
    if not (scale and math.isfinite(scale) and math.isfinite(offset)):
        raise InputError(
            f"{source}: {variable.name} has scale_factor {scale:g} and add_offset {offset:g}; "
            "mend these attributes."
        )
    markers = [*numbers("_FillValue").tolist(), *numbers("missing_value").tolist()]
    if not numbers("_FillValue").size and stored.itemsize > 1 and stored == dtype:
        markers.append(library(source).default_fillvals[stored.str[1:]])
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        markers = [int(x) for x in markers if limits.min <= x <= limits.max and x == int(x)]

    valid, both = [-math.inf, math.inf], numbers("valid_range")
    ends = (both[:1], both[1:]) if both.size == 2 else (numbers("valid_min"), numbers("valid_max"))
    for side, end in enumerate(ends):
        if end.size and end.dtype.kind == "f" and dtype.kind != "f":
            # A range in floats on packed integers is in unpacked units, as in NCEP's reanalysis.
            packed = np.rint((float(end[0]) - offset) / scale)
            valid[side if scale > 0 else 1 - side] = float(packed)
        elif end.size:
            valid[side] = float(end[0])
    if valid[0] >= valid[1]:
        valid = [-math.inf, math.inf]
    return Packing(dtype, scale, offset, tuple(markers), (valid[0], valid[1]))


def stored_values(variable: Variable, packing: Packing, key: object = ...) -> Array:
    """Part of a variable, in the type of its packing."""
    return np.asarray(variable[key]).astype(packing.dtype, copy=False)


def find_images(variables: Variables, source: object) -> list[Image]:
    """The variables that can be read as maps. There is at least one."""
    numeric = {
        name: variable
        for name, variable in variables.items()
        if isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"
        if variable.ndim and not _BOUNDS.fullmatch(name)
    }
    roles = {name: role for name, variable in numeric.items() if (role := _role(variable))}
    along: dict[str, dict[object, str]] = {"latitude": {}, "longitude": {}}
    # A dimension's own variable comes first, and a bare x or y last.
    for name in sorted(roles, key=lambda name: _rank(numeric[name])):
        if (axis := _varying_axis(numeric[name], source)) is not None:
            along[roles[name]].setdefault(numeric[name].get_dims()[axis], name)
    images = []
    for name, variable in numeric.items():
        dimensions = variable.get_dims()
        lat, lon = ([i for i, d in enumerate(dimensions) if d in along[role]] for role in along)
        if name not in roles and len(lat) == len(lon) == 1 and lat != lon:
            names = along["latitude"][dimensions[lat[0]]], along["longitude"][dimensions[lon[0]]]
            images.append(Image(name, *names, (lat[0], lon[0])))
    meshes = [numeric[n] for n in roles if numeric[n].ndim > 1]
    curved = any(_varying_axis(mesh, source) is None for mesh in meshes)
    images = [
        image
        for image in images
        if not (_is_bare(numeric[image.latitude]) and curved)  # x and y only count the cells
    ]
    if not images:
        raise InputError(f"{source} {_describe(numeric, roles)}.")
    return images


def placement_of(image: Image, variables: Variables, source: object) -> tuple[Placement, list[str]]:
    pair = variables[image.latitude], variables[image.longitude]
    latitudes, longitudes = (_coordinate(variable, source) for variable in pair)
    units, notes = [text(variable, "units").lower() for variable in pair], []
    if not any(units) and are_radians(latitudes, longitudes):
        units = ["rad", "rad"]
        notes.append("The coordinates have no units, and are taken as radians.")
    latitudes, longitudes = (
        np.degrees(angles) if unit.startswith("rad") else angles
        for angles, unit in zip((latitudes, longitudes), units, strict=True)
    )
    if "colat" in pair[0].name.lower():
        latitudes = 90 - latitudes
    if _is_bare(pair[1]):
        if not units[1] and not is_turn(longitudes, 360):
            raise InputError(
                f"{source} has x and y axes that do not go round the sphere and have no units; "
                "if they are angles, set their units to degrees_east and degrees_north."
            )
        notes.append(f"{image.longitude} and {image.latitude} are taken as longitude and latitude.")
    placement = place(latitudes, longitudes, source)
    return placement, [*notes, *placement.notes]


def error_of(name: str, variables: Variables) -> tuple[str, int] | None:
    """The one variable that holds the errors of `name`, and the power that makes it a variance."""
    own, found = variables[name], []
    listed = text(own, "ancillary_variables").split()
    for path, other in variables.items():
        if other is own or other.get_dims() != own.get_dims():
            continue
        is_listed = other.name in listed
        stated = is_listed and text(other, "standard_name").endswith(" standard_error")
        # A bare name counts only if it is listed: sigma is also a density and a vertical axis.
        power = 2 if stated else error_power(other.name, None if is_listed else own.name)
        same_unit = text(other, "units").lower() in ("", text(own, "units").lower())
        if power == 1 or (power == 2 and same_unit):
            found.append((path, power))
    return found[0] if len(found) == 1 else None


def _role(variable: Variable) -> str:
    """Whether this is a "latitude" or a "longitude"; empty for any other variable."""
    name, unit = variable.name.lower(), text(variable, "units").lower()
    standard = text(variable, "standard_name").lower()
    if standard.startswith(("grid_", "projection_")) or not re.match("deg|rad|°|$", unit):
        return ""
    for role in _NAMES:
        titled = role in (standard, text(variable, "long_name").lower())
        if titled or re.fullmatch(_UNITS[role], unit) or re.fullmatch(_NAMES[role], name):
            return role
    return _BARE.get(name, "") if variable.ndim == 1 else ""


def _is_bare(variable: Variable) -> bool:
    """Whether only the name x or y suggests that this is a longitude or a latitude."""
    said = " ".join(text(variable, key) for key in ("units", "long_name", "standard_name"))
    return variable.name.lower() in _BARE and not re.search("itude|degrees?_", said.lower())


def _rank(variable: Variable) -> tuple[bool, bool, int]:
    return _is_bare(variable), variable.dimensions != (variable.name,), variable.ndim


def _values(variable: Variable, source: object) -> Array:
    check_memory(64.0 * math.prod(variable.shape), f"Reading {variable.name} of {source}")
    packing = packing_of(variable, source)
    # A coordinate's valid range is often that of the other convention for longitudes.
    plain = Packing(packing.dtype, packing.scale, packing.offset)
    values = plain.decode(stored_values(variable, plain)).astype(np.float64)
    return np.where(np.abs(values) < 1e4, values, np.nan)


def _varying_axis(variable: Variable, source: object) -> int | None:
    """The one axis along which a coordinate changes; None for a curvilinear mesh."""
    if variable.ndim == 1:
        return 0
    if variable.ndim > 2 or not (mesh := _values(variable, source)).size:
        return None
    return next((axis for axis in (0, 1) if np.ptp(mesh, axis=1 - axis).max() < 1e-5), None)


def _coordinate(variable: Variable, source: object) -> Array:
    values = _values(variable, source)
    if values.ndim == 1:
        return values
    return values[0] if _varying_axis(variable, source) == 1 else values[:, 0]


def _describe(numeric: Variables, roles: Mapping[str, str]) -> str:
    lat, lon = ([numeric[n] for n in roles if roles[n] == role] for role in _NAMES)
    if any(variable.ndim > 1 for variable in lat):
        return f"holds a curvilinear grid, whose rows are not parallels; {_REGRID}"
    if any(a.dimensions == b.dimensions for a in lat for b in lon):
        return f"holds an unstructured grid or scattered points; {_REGRID}"
    listed = ", ".join(f"{n}({', '.join(v.dimensions)})" for n, v in list(numeric.items())[:12])
    return (
        f"has no variable along both a latitude and a longitude, among {listed or 'none'}; give "
        f"its coordinates the units degrees_north and degrees_east, or {_REGRID}"
    )
