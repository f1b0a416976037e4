"""Writing a map into a copy of the netCDF file that it came from, or into a new one."""

import logging
import math
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.io import layers, mapped
from spherefilt.io.columns import NEW_NAMES
from spherefilt.io.dataset import Dataset
from spherefilt.io.lat_lon import LatLonGrid, axes_of
from spherefilt.io.netcdf.attributes import all_variables, referred, stored, text
from spherefilt.io.netcdf.files import Group, Variable, opened, save
from spherefilt.io.netcdf.placing import Place
from spherefilt.io.netcdf.variables import PLACING, Image, packing_of, stored_values
from spherefilt.io.opening import damage_reported
from spherefilt.io.packing import Packing
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_FILL = 9.969209968386869e36  # netCDF's default for floats
_VALID = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned", *_VALID)
# The library rounds all that is written to a variable with one of these, its marks too.
_DIGITS, _QUANTIZE = "least_significant_digit", "_Quantize"
_ABOUT_OLD_VALUES = ("standard_name", "actual_range")
_OF_INPUT = "Describes the input of spherefilt, not its result."

Key = tuple[int | slice, ...]  # picks one map, or all, out of a variable


@dataclass(frozen=True, eq=False)
class NetcdfLayout:
    """A file, and the slice of its variables that holds the field."""

    content: Array  # the file's bytes
    placement: Place
    kind: Kind
    images: tuple[Image, ...]
    packings: tuple[Packing, ...]
    key: Key
    lead: tuple[int, ...] = ()  # the lengths of the axes along which it takes every layer
    is_negated: bool = False  # whether the file holds minus the first component of each vector
    errors: tuple[str, ...] = ()  # the variables that hold the errors of the images
    is_field_only: bool = False

    container = ".nc"

    def holds(self, field: Field) -> bool:
        grid = self.placement.grid
        return isinstance(field, Map) and (field.grid, field.kind) == (grid, self.kind)

    def field_only(self, *, signed: bool) -> "NetcdfLayout":
        return replace(self, is_field_only=True, is_negated=self.is_negated and signed)

    def write(self, data: Dataset, path: Path, history: str) -> None:
        planes = {}
        spanned = [axis for axis, at in enumerate(self.key) if isinstance(at, slice)]
        held = layers.by_column(data.field, math.prod(self.lead))
        if self.is_negated:
            held[::2] = [-rows for rows in held[::2]]
        for image, rows in zip(self.images, held, strict=True):
            like = np.dtype((rows.dtype, self.placement.image(rows[0]).shape))
            block = np.fromiter(map(self.placement.image, rows), like, len(rows))
            block = block.reshape(*self.lead, *block.shape[1:])
            axes = [spanned.index(axis) for axis in image.axes]
            planes[image.name] = np.moveaxis(block, range(-len(axes), 0), axes)
        with _reporting(data.source):
            if self.is_field_only or not self._write_in_place(planes, path):
                self._write_as_floats(planes, path, data.source)
            with opened(path, "r+") as root:
                _append_history(root, history)
                for name, plane in planes.items():
                    _update_range(root[name], plane)
                for name in () if self.is_field_only else self.errors:
                    if _OF_INPUT not in (comment := text(root[name], "comment")):
                        root[name].comment = storable(f"{comment} {_OF_INPUT}".strip())
                    log.info(f"{data.source}: {name} is copied, and still describes the input.")
                first = root[self.images[0].name]
                if data.unit != text(first, "units"):
                    for name in planes:
                        root[name].units = storable(data.unit)

    def _write_in_place(self, planes: Mapping[str, Array], path: Path) -> bool:
        """Change only the field's values in a copy of the file, if their packing holds them."""
        save(self.content, path)
        with opened(path, "r+") as root:  # the library heeds these as they were on opening
            for name in planes:
                if any(key.startswith(_QUANTIZE) for key in root[name].ncattrs()):
                    return False
                if _DIGITS in root[name].ncattrs():
                    root[name].delncattr(_DIGITS)
        with opened(path, "r+") as root:
            for (name, plane), packing in zip(planes.items(), self.packings, strict=True):
                variable = root[name]
                for key, part in _parts(plane, self.key):
                    packed = packing.encode(part, stored_values(variable, packing, key))
                    if packed is None:
                        return False
                    variable[key] = packed.astype(variable.dtype)
        return True

    def _write_as_floats(self, planes: Mapping[str, Array], path: Path, source: str) -> None:
        """Copy the file variable by variable, since the type of one cannot be changed."""
        with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
            save(self.content, copy := Path(folder) / "original.nc")
            with opened(copy) as old, opened(path, "w", format=old.data_model) as new:
                self._copy(old, new, planes, source)

    def _copy(self, old: Group, new: Group, planes: Mapping[str, Array], source: str) -> None:
        variables, cuts, key = all_variables(old), {}, self.key
        if self.is_field_only:
            pairs = zip(old[self.images[0].name].get_dims(), key, strict=True)
            cuts = {dimension: at for dimension, at in pairs if isinstance(at, int)}
            key = tuple(0 if isinstance(at, int) else at for at in key)
            variables = self._with_coordinates(variables)
        _copy_groups(old, new, cuts)
        for name, variable in variables.items():
            packing = packing_of(variable, source) if name in planes else None
            copy = _copy_variable(variable, new, cuts, packing, source)
            for place, part in _parts(planes[name], key) if packing else ():
                copy[place] = _filled(part)
            if self.is_field_only:
                untrue = {"ancillary_variables", *(_ABOUT_OLD_VALUES if packing else ())}
                for attribute in untrue & set(copy.ncattrs()):
                    copy.delncattr(attribute)
            elif packing and (dropped := [key for key in _VALID if key in variable.ncattrs()]):
                log.info(
                    f"{source}: {name} is written as floats, without its {' and '.join(dropped)}, "
                    "so that no value is clipped or rounded."
                )

    def _with_coordinates(self, variables: Mapping[str, Variable]) -> dict[str, Variable]:
        """The field's variables and those that say where and when it is."""
        first = self.images[0].name
        names = {name for image in self.images for name in (image.name, *image.coordinates)}
        axes = {(dimension,) for dimension in variables[first].get_dims()}
        names |= {
            n for n, v in variables.items() if v.dimensions == (v.name,) and v.get_dims() in axes
        }
        named = names
        while named:  # a coordinate names its bounds, which may name formula terms
            named = {n for name in named for key in PLACING for n in referred(name, key, variables)}
            named -= names
            names = names | named
        return {name: variable for name, variable in variables.items() if name in names}


@dataclass(frozen=True)
class NewLayout:
    """A CF file with latitude falling and longitude rising."""

    grid: LatLonGrid
    kind: Kind
    signed: bool = True

    container = ".nc"

    def holds(self, field: Field) -> bool:
        return isinstance(field, Map) and (field.grid, field.kind) == (self.grid, self.kind)

    def field_only(self, *, signed: bool) -> "NewLayout":
        return replace(self, signed=signed)

    def write(self, data: Dataset, path: Path, history: str) -> None:
        with created(path, data.source, history) as root:
            root.coordinate_frame = data.frame or "unknown"
            axes = [("lat", "latitude", "degrees_north"), ("lon", "longitude", "degrees_east")]
            for (name, title, unit), angles in zip(axes, axes_of(self.grid), strict=True):
                root.createDimension(name, angles.size)
                axis = root.createVariable(name, "f8", (name,))
                axis.setncatts({"standard_name": title, "units": unit})
                axis[:] = angles
            names, rows = NEW_NAMES.get(self.kind, ("signal",)), list(data.field.values)
            if self.kind is Kind.VECTOR:
                names, rows = ("u", "v"), [rows[1], -rows[0] if self.signed else rows[0]]
            for name, row in zip(names, rows, strict=True):
                variable = root.createVariable(name, row.dtype, ("lat", "lon"), fill_value=_FILL)
                variable[:] = _filled(row.reshape(self.grid.shape))
                if data.unit:
                    variable.units = storable(data.unit)


@contextmanager
def created(path: Path, source: str, history: str) -> Iterator[Group]:
    """A new CF file."""
    path.touch()  # the library blames permissions for any failure to create a file
    with _reporting(source), opened(path, "w", format="NETCDF4") as root:
        root.Conventions = "CF-1.8"
        _append_history(root, history)
        yield root


@contextmanager
def _reporting(source: str) -> Iterator[None]:
    """Turn the library's failures, such as a full disk, into those of any other file."""
    try:
        yield
    except (RuntimeError, AttributeError, UnicodeError) as error:
        if isinstance(error, UnicodeError) or "illegal characters" in str(error):
            raise InputError(
                f"{source} has a name that netCDF does not allow, so it cannot be copied; get a "
                "fresh copy, or write a .fits or .npz file."
            ) from error
        raise OSError(str(error)) from error


def _copy_groups(old: Group, new: Group, cuts: Mapping[Any, int]) -> None:
    new.setncatts({name: stored(old, name) for name in old.ncattrs()})
    for name, dimension in old.dimensions.items():
        length = 1 if dimension in cuts else len(dimension)
        new.createDimension(name, None if dimension.isunlimited() else length)
    for name, child in old.groups.items():
        _copy_groups(child, new.createGroup(name), cuts)


def _copy_variable(
    old: Variable, root: Group, cuts: Mapping[Any, int], packing: Packing | None, source: str
) -> Variable:
    """A copy with one entry along each dimension in `cuts`; as floats if `packing` is given."""
    if old.dtype is not str and not isinstance(old.datatype, np.dtype):
        raise InputError(
            f"{source}: {old.name} has a user-defined type, which cannot be copied; remove that "
            "variable, or write a .fits or .npz file."
        )
    left_out = ("_FillValue", _QUANTIZE, *((*_PACKING, _DIGITS) if packing else ()))
    attributes = {key: stored(old, key) for key in old.ncattrs() if not key.startswith(left_out)}
    dtype, fill = old.dtype, getattr(old, "_FillValue", None)
    if packing:
        dtype, fill = packing.float_type, _FILL
        if "missing_value" in attributes:
            attributes["missing_value"] = dtype.type(_FILL)
    filters = old.filters() or {}
    options = {name: filters[name] for name in ("zlib", "complevel", "shuffle") if name in filters}
    group = root if old.group().parent is None else root[old.group().path]
    dtype = dtype if dtype is str else dtype.newbyteorder("=")
    new = group.createVariable(old.name, dtype, old.dimensions, fill_value=fill, **options)
    new.setncatts(attributes)
    new.set_auto_maskandscale(False)
    new.set_auto_chartostring(False)
    for taken, put in _blocks(old, cuts):
        with damage_reported(f"{source}: {old.name} is damaged", RuntimeError):
            block = stored_values(old, packing, taken) if packing else old[taken]
        new[put] = _filled(packing.decode(block)) if packing else block
    return new


def _blocks(variable: Variable, cuts: Mapping[Any, int]) -> Iterator[tuple[Any, Any]]:
    """Parts of a variable that are small enough to hold, and where each goes in its copy."""
    if not variable.ndim:
        yield ..., ...
        return
    spans = [(cuts[d], 1) if d in cuts else (0, len(d)) for d in variable.get_dims()]
    taken = [slice(start, start + length) for start, length in spans]
    put = [slice(0, length) for _, length in spans]
    if size := math.prod(length for _, length in spans[1:]):
        first, count = spans[0]
        for run in mapped.chunks(count, max(1, 16 * mapped.CHUNK // size)):
            yield (slice(first + run.start, first + run.stop), *taken[1:]), (run, *put[1:])


def _parts(plane: Array, key: Key) -> Iterator[tuple[Key, Array]]:
    """The values that `key` picks, in parts that are small enough to copy, each with its key."""
    axis = next(i for i, at in enumerate(key) if isinstance(at, slice))
    for run in mapped.chunks(len(plane), max(1, mapped.CHUNK * len(plane) // plane.size)):
        yield (*key[:axis], run, *key[axis + 1 :]), plane[run]


def _filled(values: Array) -> Array:
    return np.where(np.isnan(values), _FILL, values)


def _update_range(variable: Variable, plane: Array) -> None:
    """Keep actual_range true; GMT scales its colours by it."""
    old = np.ravel(getattr(variable, "actual_range", []))
    if old.size == 2 and old.dtype.kind in "iuf" and not np.isnan(plane).all():
        ends = [np.nanmin(plane), np.nanmax(plane), *(old if variable.size > plane.size else ())]
        variable.actual_range = np.array([min(ends), max(ends)], np.result_type(old, np.float32))


def _append_history(root: Group, history: str) -> None:
    if history:
        name = next((name for name in root.ncattrs() if name.lower() == "history"), "history")
        old = stored(root, name) if name in root.ncattrs() else []
        lines = [x if isinstance(x, bytes) else str(x).encode() for x in np.ravel(old).tolist()]
        root.setncattr(name, b"\n".join([*(line.rstrip() for line in lines), storable(history)]))


def storable(words: str) -> bytes:
    """UTF-8, without the stray bytes of a file name. Bytes are stored as plain characters."""
    return words.encode(errors="backslashreplace")
