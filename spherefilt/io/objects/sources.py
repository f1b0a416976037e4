"""Telling an object of another library from a plain array or a path."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.io.dataset import Dataset, Reading
from spherefilt.io.numpy.npy import SelfDescribed
from spherefilt.io.objects import from_pyshtools, from_xarray
from spherefilt.runtime.errors import InputError

_READERS = {"xarray": from_xarray.read, "pyshtools": from_pyshtools.read}


@dataclass(frozen=True, eq=False, repr=False)
class _Object(SelfDescribed):
    item: Any
    library: str
    name: str

    def read(self, reading: Reading) -> Dataset:
        return _READERS[self.library](self.item, reading, self.name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """The values of a DataArray that serves as a spectrum, a beam or a covariance."""
        if not hasattr(self.item, "shape"):
            raise InputError(f"{self.name} is no spectrum, beam or covariance; pass an array.")
        return np.array(self.item, dtype)


def as_source(value: Any, number: int = 0) -> Any:
    """An object as a source of data; anything else as it is. `number` is its place in a list."""
    for kind in type(value).__mro__:
        if (library := kind.__module__.partition(".")[0]) in _READERS:
            if getattr(value, "shape", None) == ():  # a number, such as `array.std()`
                return value.item()
            own = value.name if library == "xarray" and hasattr(value, "shape") else None
            name = kind.__name__ + f" {number}" * bool(number) + f" '{own}'" * (own is not None)
            return _Object(value, library, name)
    return value


def placed_like(data: Any, value: Any) -> Any:
    """A bare array with the shape of the object `data` has its pixels in the same places."""
    if isinstance(value, list | tuple):
        return [placed_like(data, each) for each in value]
    source = as_source(data[0] if isinstance(data, list | tuple) and data else data)
    is_bare = isinstance(value, np.ndarray) or getattr(value, "coords", None) == {}
    if not (isinstance(source, _Object) and is_bare and value.ndim > 1):
        return value
    item = source.item
    if hasattr(item, "extend") and item.data.shape == value.shape:
        item = item.copy()
        item.data, item.units = np.ma.filled(np.ma.array(value, dtype=float), np.nan), None
        return item
    for array in (
        getattr(item, "data_vars", {"": item}).values() if source.library == "xarray" else ()
    ):
        if array.shape[-value.ndim :] == value.shape:
            array = array.isel(dict.fromkeys(array.dims[: -value.ndim], 0), drop=True)
            values = value if isinstance(value, np.ndarray) else value.values
            return type(array)(values, array.coords, array.dims, attrs=_placing(array))
    return value


def _placing(array: Any) -> dict[str, str]:
    """The attribute that names a DataArray's projection, if it has one."""
    mapping = (array.encoding | array.attrs).get("grid_mapping")
    return {"grid_mapping": mapping} if mapping else {}
