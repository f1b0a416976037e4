"""xarray's DataArray and Dataset. They pass through a temporary netCDF file, both ways, so that
they mean just what their files do.
"""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.io.dataset import Dataset, Reading
from spherefilt.io.input_file import InputFile, refuse_options
from spherefilt.io.netcdf import files, maps
from spherefilt.io.numpy import npy
from spherefilt.io.objects.origin import Origin
from spherefilt.runtime.errors import InputError

_RANGES = ("valid_range", "valid_min", "valid_max")
_OF_VALUES = ("units", "actual_range", *_RANGES)
_LINKS = ("grid_mapping", "bounds")  # attributes that xarray may have moved to `encoding`


@dataclass(frozen=True)
class _Copy(InputFile):
    """A temporary file, which messages call by the name of its object."""

    name: str = ""

    def __str__(self) -> str:
        return self.name


def read(item: Any, reading: Reading, source: str) -> Dataset:
    is_array = not hasattr(item, "data_vars")
    if is_array and not _has_coordinates(item):
        data = npy.from_array(item.values, reading)
        return replace(data, layout=Origin("xarray", item, _from_values, data.layout))
    refuse_options(reading, source, "it has coordinates", "grid", "ordering", "normalization")
    if is_array:
        if reading.field != (item.name,):
            refuse_options(reading, source, "one variable", "field")
        reading = replace(reading, field=(_name(item),))
    files.library(f"Reading {source}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "object.nc"
        try:
            _storable(item.to_dataset(name=_name(item)) if is_array else item).to_netcdf(
                path, engine="netcdf4"
            )
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{source} holds something that netCDF cannot ({error}); drop or convert it, or "
                "pass the `values` alone."
            ) from error
        data = maps.read(_Copy(path, reading, source))
        inner: Any = data.layout
        inner = replace(inner, content=np.array(inner.content))  # which lets go of the file
        data = replace(data, layout=Origin("xarray", item, _from_file, inner))
    return data


def _has_coordinates(array: Any) -> bool:
    """Whether anything but its shape says where the pixels are. A lone index only counts them."""
    return any(
        "grid_mapping_name" in each.attrs
        or (
            each.dtype.kind in "iuf"
            and (each.dims != (name,) or array.ndim > 1)
            and not set(each.dims).isdisjoint(array.dims[-2:])
        )
        for name, each in array.coords.items()
    )


def _name(array: Any) -> str:
    """The name of a DataArray's variable in the file."""
    usable = isinstance(array.name, str) and array.name.isidentifier()
    return array.name if usable and array.name not in array.coords else "values"


def _storable(dataset: Any) -> Any:
    """A shallow copy that is saved without loss, whatever packing its own file had."""
    dataset = dataset.copy()
    dataset.attrs = _plain(dataset.attrs)
    dataset.encoding = {}
    for variable in dataset.variables.values():
        encoding, attributes = variable.encoding, _plain(variable.attrs)
        for key in set(_RANGES) & set(attributes):
            # xarray leaves a range as it was stored, even after unpacking or arithmetic.
            ends = np.asarray(attributes[key])
            if not encoding or encoding.get("scale_factor", 1) < 0 or "_Unsigned" in encoding:
                del attributes[key]
            elif ends.dtype.kind in "iu" and {"scale_factor", "add_offset"} & set(encoding):
                ends = ends + {"valid_min": -0.5, "valid_max": 0.5}.get(key, np.array([-0.5, 0.5]))
                attributes[key] = ends * encoding.get("scale_factor", 1)
                attributes[key] += encoding.get("add_offset", 0)
        variable.attrs = {key: encoding[key] for key in _LINKS if key in encoding} | attributes
        variable.encoding = {}
    return dataset


def _plain(attributes: dict[Any, Any]) -> dict[str, Any]:
    """The attributes that are text or numbers."""
    return {
        key: value
        for key, value in attributes.items()
        if isinstance(key, str) and key.isidentifier() and not isinstance(value, bool)
        if isinstance(value, str | int | float | np.number)
        or (
            isinstance(value, list | tuple | np.ndarray)
            and all(type(x) in (int, float) or isinstance(x, np.number) for x in value)
        )
    }


def _from_values(origin: Origin, data: Dataset) -> Any:
    form = origin.inner.form
    values = form.whole_array(data.field) if origin.holds(data.field) else None
    if values is None or values.shape != origin.original.shape:
        raise InputError("The result has another shape than its DataArray; use `values`.")
    return origin.original.copy(data=np.array(values)).drop_encoding()


def _from_file(origin: Origin, data: Dataset) -> Any:
    import xarray

    item = origin.original
    if not origin.holds(data.field):
        raise InputError(f"The result is not on the grid of {data.source}; use `values`.")
    with tempfile.TemporaryDirectory() as folder:
        origin.write(data, path := Path(folder) / "object.nc", "")
        written = xarray.load_dataset(
            path, engine="netcdf4", decode_times=False, decode_timedelta=False, decode_coords=False
        )
    names = [image.name for image in origin.inner.images]
    first = written[names[0]]
    # An uncertainty has only the layer that was denoised.
    places = zip(first.dims, origin.inner.key, strict=True)
    item = item.isel({dim: [at] for dim, at in places if first.sizes[dim] != item.sizes[dim]})
    if not hasattr(item, "data_vars"):
        return _refilled(item, first)
    item = item[names] if origin.is_field_only else item
    return item.assign({name: _refilled(item[name], written[name]) for name in names})


def _refilled(old: Any, new: Any) -> Any:
    """`old` with the values of `new`, and without what is no longer true of them."""
    result = old.copy(data=new.values)
    untrue = _plain(old.attrs).keys() - new.attrs.keys()
    result.attrs = {key: value for key, value in old.attrs.items() if key not in untrue}
    result.attrs |= {key: new.attrs[key] for key in _OF_VALUES if key in new.attrs}
    result.encoding = {key: old.encoding[key] for key in _LINKS if key in old.encoding}
    if {"scale_factor", "add_offset"} & set(old.attrs):  # it was packed, and its range still is
        result.attrs = {key: value for key, value in result.attrs.items() if key not in _RANGES}
    return result
