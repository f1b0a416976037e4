"""What a netCDF file's variables mean: coordinates and maps, by CF or by their names."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.netcdf import healpix
from spherefilt.io.netcdf.attributes import Variables, distance, referred, text
from spherefilt.io.netcdf.files import Variable, library
from spherefilt.io.packing import Packing
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

_NAMES = {
    "latitude": r"(.*_|[xg]|co)?lat(itude)?s?(_?\d+)?|colat",
    "longitude": r"(.*_|[xg])?lon(g|gitude)?s?(_?\d+)?",
}
_DEGREES = r"(?>degrees|degree|degs|deg|°)[_ ]?"  # atomic, or the plural would say south
_UNITS = {"latitude": _DEGREES + "(n|north|s|south)", "longitude": _DEGREES + "(e|east|w|west)"}
_BARE = {"y": "latitude", "x": "longitude"}
_BOUNDS = re.compile(r".*_(bnds|bounds|vertices)", re.IGNORECASE)
_REGRID = "regrid it to a latitude-longitude grid, for example with cdo remapcon"
# The attributes with which CF names the variables that say where and when a value is.
PLACING = ("coordinates", "grid_mapping", "bounds", "climatology", "cell_measures", "formula_terms")


@dataclass(frozen=True)
class Image:
    """A variable that holds maps."""

    name: str
    # A latitude and a longitude; or a HEALPix mapping, and the index of its cells if it has one.
    coordinates: tuple[str, ...]
    axes: tuple[int, ...]  # those of latitude and longitude among its own, or that of the cells
    is_plain: bool = False  # then its axes are its rows and columns, whatever its coordinates

    @property
    def is_healpix(self) -> bool:
        return len(self.axes) == 1


def is_numeric(variable: Variable) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.dtype.kind in "iuf"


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
        if is_numeric(variable) and variable.ndim and not _BOUNDS.fullmatch(name)
    }
    roles = {name: role for name, variable in numeric.items() if (role := _role(variable))}
    along: dict[str, dict[object, list[str]]] = {"latitude": {}, "longitude": {}}
    for name, role in roles.items():
        if (axis := _varying_axis(numeric[name], source)) is not None:
            along[role].setdefault(numeric[name].get_dims()[axis], []).append(name)
    mappings = [name for name, variable in variables.items() if healpix.is_mapping(variable)]
    indices = [name for name in numeric if mappings and healpix.is_index(numeric[name])]
    images = []
    for name in (name for name in numeric if name not in roles and name not in indices):
        dimensions = numeric[name].get_dims()
        lat, lon = ([i for i, d in enumerate(dimensions) if d in along[role]] for role in along)
        if len(lat) == len(lon) == 1 and lat != lon:
            choices = along["latitude"][dimensions[lat[0]]], along["longitude"][dimensions[lon[0]]]
            names = tuple(_best(name, among, variables) for among in choices)
            images.append(Image(name, names, (lat[0], lon[0])))
        elif mapping := healpix.mapping_of(name, variables, mappings):
            images += _on_cells(name, mapping, indices, variables, source)
    meshes = [numeric[n] for n in roles if numeric[n].ndim > 1]
    curved = any(_varying_axis(mesh, source) is None for mesh in meshes)
    images = [
        image
        for image in images
        if not (is_bare(variables[image.coordinates[0]]) and curved)  # x and y only count cells
    ]
    if images:
        return images
    if cause := _other_kind(variables):
        raise InputError(f"{source} {cause}.")
    placing = {n for name in variables for key in PLACING for n in referred(name, key, variables)}
    listing = along["latitude"].keys() & along["longitude"].keys()  # of scattered points
    for name in (name for name in numeric if name not in roles and name not in placing):
        dimensions = numeric[name].get_dims()
        axes = [i for i, d in enumerate(dimensions) if _is_horizontal(d, variables)][-2:]
        if len(axes) == 2 and not listing & set(dimensions):
            own = tuple(n for n in roles if set(numeric[n].get_dims()) <= set(dimensions))
            images.append(Image(name, own, tuple(axes), is_plain=True))
    if not images:
        raise InputError(f"{source} {_describe(numeric, roles)}.")
    return images


def _is_horizontal(dimension: Any, variables: Variables) -> bool:
    """Whether a dimension can be a side of an image: CF marks those of time and of height."""
    own = (
        v for v in variables.values() if (v.name, v.get_dims()) == (dimension.name, (dimension,))
    )
    is_marked = any(
        text(v, "axis").upper() in ("T", "Z")
        or text(v, "positive").lower() in ("up", "down")
        or " since " in text(v, "units")
        for v in own
    )
    return len(dimension) > 1 and not is_marked and dimension.name.lower() != "time"


def _on_cells(
    name: str, mapping: str, indices: list[str], variables: Variables, source: object
) -> list[Image]:
    """The variable as a HEALPix map, if one of its axes has an index or the length of the grid."""
    dimensions = variables[name].get_dims()
    if own := [index for index in indices if variables[index].get_dims()[0] in dimensions]:
        stated = [i for i in own if text(variables[i], "standard_name") == "healpix_index"]
        index = _best(name, stated or own, variables)
        return [Image(name, (mapping, index), (dimensions.index(variables[index].get_dims()[0]),))]
    size = healpix.grid_of(variables[mapping], source)[0].size
    axes = [axis for axis, length in enumerate(variables[name].shape) if length == size]
    return [Image(name, (mapping,), (axis,)) for axis in axes[-1:]]


def counts_toward(side: str, variable: Variable) -> bool:
    """Whether a coordinate grows to the "west" or the "south"."""
    title = rf"^{side}(ward)? l\w+itude|(positive|degrees)[ _]{side}|{side}[ -]positive"
    unit = text(variable, "units").lower()
    if any(re.fullmatch(pattern, unit) for pattern in _UNITS.values()):
        return bool(re.fullmatch(f"{_DEGREES}({side}|{side[0]})", unit))
    said = text(variable, "long_name").lower()
    return text(variable, "positive").lower() == side or bool(re.search(title, said))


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


def is_bare(variable: Variable) -> bool:
    """Whether only the name x or y suggests that this is a longitude or a latitude."""
    said = " ".join(text(variable, key) for key in ("units", "long_name", "standard_name"))
    return variable.name.lower() in _BARE and not re.search("itude|degrees?_", said.lower())


def _best(owner: str, coordinates: list[str], variables: Variables) -> str:
    """A bare x or y comes last; before it the nearest group's, and a dimension's own variable."""

    def rank(name: str) -> tuple[bool, int, bool, int]:
        one = variables[name]
        return is_bare(one), distance(owner, name), one.dimensions != (one.name,), one.ndim

    return min(coordinates, key=rank)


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


def coordinate(variable: Variable, source: object) -> Array:
    values = _values(variable, source)
    if values.ndim == 1:
        return values
    return values[0] if _varying_axis(variable, source) == 1 else values[:, 0]


def _other_kind(variables: Variables) -> str:
    """What a file without maps says that it holds, and the remedy; "" if it does not say."""
    for variable in variables.values():
        kind = (text(variable, "cdi_grid_type") or text(variable, "grid_type")).lower()
        if kind == "spectral":
            return (
                "holds a climate model's spectral coefficients; turn them into a map with "
                "'cdo sp2gp IN OUT'"
            )
        if "reduced" in kind:
            return (
                "holds a reduced Gaussian grid; fill it out with 'cdo setgridtype,regular IN OUT'"
            )
        if variable.dimensions[-2:] == ("degree", "order"):
            return (
                "holds spherical harmonic coefficients as pyshtools saves them; write them as text "
                "with SHCoeffs.from_netcdf(IN).convert('4pi', csphase=1).to_file('OUT.txt')"
            )
        if kind == "unstructured":
            return f"holds an unstructured grid; {_REGRID}"
        if healpix.is_mapping(variable):
            return (
                f"has the HEALPix mapping {variable.name}, but no variable with all its cells; "
                "mend its resolution, or list the cells in a coordinate named healpix_index"
            )
    return ""


def _describe(numeric: Variables, roles: Mapping[str, str]) -> str:
    lat, lon = ([numeric[n] for n in roles if roles[n] == role] for role in _NAMES)
    if any(a.dimensions == b.dimensions for a in lat for b in lon):
        return f"holds an unstructured grid or scattered points; {_REGRID}"
    listed = ", ".join(f"{n}({', '.join(v.dimensions)})" for n, v in list(numeric.items())[:12])
    return (
        f"has no variable with two horizontal axes, among {listed or 'none'}; check the path, or "
        f"{_REGRID}"
    )
