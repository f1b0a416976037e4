"""The coordinates saved beside an array: they give its grid, or are checked against it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.io.lat_lon import Placement, are_radians, place
from spherefilt.io.numpy.shapes import Sampling
from spherefilt.io.pixel_conventions import float_type
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

_LATITUDES = ("lat", "lats", "latitude", "latitudes")
_COLATITUDES = ("theta", "thetas", "colat", "colatitude")
_LONGITUDES = ("lon", "lons", "long", "longitude", "longitudes", "phi", "phis")
COORDINATE_NAMES = frozenset(_LATITUDES + _COLATITUDES + _LONGITUDES)


@dataclass(frozen=True)
class Axes:
    """Where the last two axes of an array lie on a whole grid."""

    placement: Placement
    transposed: bool  # longitude comes before latitude

    @property
    def sampling(self) -> Sampling:
        grid = self.placement.grid
        return Sampling(grid, grid.shape, self.placement.notes)

    def spread(self, array: Array, source: object) -> Array:
        """The array on the whole grid, north first and eastward, with NaN where it has no value."""
        images, grid = array.swapaxes(-1, -2) if self.transposed else array, self.placement.grid
        dtype = array.dtype if array.dtype.kind in "fc" else float_type(array.dtype)
        check_memory(2 * images[..., 0, 0].size * grid.size * dtype.itemsize, f"Reading {source}")
        pixels = self.placement.pixels(images.astype(dtype, copy=False))
        return pixels.reshape(*array.shape[:-2], *grid.shape)

    def gathered(self, whole: Array) -> Array:
        """The inverse of `spread`."""
        images = self.placement.image(whole.reshape(*whole.shape[:-2], -1))
        return np.ascontiguousarray(images.swapaxes(-1, -2) if self.transposed else images)


def find_axes(arrays: Mapping[str, Array], shape: tuple[int, ...], source: object) -> Axes | None:
    """The place of an array of this shape, if it comes with both coordinates as axes or meshes."""
    north = next((name for name in arrays if name.lower() not in _LONGITUDES), None)
    east = next((name for name in arrays if name.lower() in _LONGITUDES), None)
    if north is None or east is None or len(shape) < 2 or not all(shape):
        return None
    latitudes, longitudes, last = (
        arrays[north].astype(float),
        arrays[east].astype(float),
        shape[-2:],
    )
    if latitudes.shape == longitudes.shape == last:
        if is_curvilinear(arrays, shape):
            return None
        if transposed := bool(np.ptp(latitudes, axis=1).max() > 1e-5):
            latitudes, longitudes = latitudes.T, longitudes.T
        latitudes, longitudes = latitudes[:, 0], longitudes[0]
    elif (lengths := latitudes.shape + longitudes.shape) in (last, last[::-1]):
        transposed = lengths != last
    else:
        return None
    is_phi = east.lower().startswith("phi") and np.abs(longitudes).max() < 6.3
    if is_phi or are_radians(latitudes, longitudes):
        latitudes, longitudes = np.degrees(latitudes), np.degrees(longitudes)
    if north.lower() in _COLATITUDES:
        latitudes = 90 - latitudes
    return Axes(place(latitudes, longitudes, source), transposed)


def is_curvilinear(arrays: Mapping[str, Array], shape: tuple[int, ...]) -> bool:
    """Whether a coordinate changes along both axes of the image, so that rows are no parallels."""
    meshes = (each for each in arrays.values() if each.ndim == 2 and each.shape == shape[-2:])
    return any(m.size and min(np.ptp(m, axis=k).max() for k in (0, 1)) > 1e-5 for m in meshes)


def check_coordinates(arrays: Mapping[str, Array], sampling: Sampling, source: object) -> list[str]:
    """Refuse axes or meshes, in degrees or radians, that put the pixels elsewhere. Return notes."""
    notes = []
    for name, array in arrays.items():
        if isinstance(sampling.grid, FlatGrid):
            notes.append(f"{name} is not used.")
            continue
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
