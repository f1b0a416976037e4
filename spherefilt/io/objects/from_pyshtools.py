"""pyshtools' SHGrid, and its SHCoeffs, SHGravCoeffs and SHMagCoeffs."""

from functools import partial
from typing import Any

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.geometry.grids import RectGrid
from spherefilt.io.coefficients import settle_coefficients
from spherefilt.io.dataset import Dataset, Gravity, Reading
from spherefilt.io.input_file import refuse_options
from spherefilt.io.numpy.forms import read_array
from spherefilt.io.numpy.npy import NpyLayout
from spherefilt.io.numpy.shapes import Sampling
from spherefilt.io.objects.origin import Origin
from spherefilt.io.stokes.files import GRAVITY_NOTE
from spherefilt.io.stokes.normalizations import factors
from spherefilt.runtime.errors import InputError

_ROUNDING = 1e-12  # an imaginary part that is this much smaller than the real one is none


def read(item: Any, reading: Reading, source: str) -> Dataset:
    options = "field", "index", "grid", "ordering", "normalization"
    refuse_options(reading, source, "it states its own conventions", *options)
    unit = getattr(item, "units", None) or ""
    dataset = partial(Dataset, source=source, format="pyshtools", unit=unit)
    if hasattr(item, "extend") and hasattr(item, "data"):
        geometry = "GL" if item.grid == "GLQ" else "CC" if item.extend else "DH"
        sampling = Sampling(RectGrid(geometry, item.nlat, item.nlon - item.extend), item.data.shape)
        field, form, notes = read_array(item.data, sampling, reading, source)
        origin = Origin("pyshtools", item, _grid, NpyLayout(form))
        return dataset(field, notes=tuple(notes), layout=origin)
    if not hasattr(item, "csphase") or np.ndim(getattr(item, "coeffs", ())) != 3:
        raise InputError(f"{source} is no single field; pass an SHGrid or SHCoeffs made from it.")
    field, variance = _harmonics(item, source)
    notes = settle_coefficients(field.values, source)
    if gravity := Gravity(item.gm, item.r0, "") if hasattr(item, "gm") else None:
        notes.append(GRAVITY_NOTE)
    origin = Origin("pyshtools", item, _coefficients)
    return dataset(field, variance=variance, gravity=gravity, notes=tuple(notes), layout=origin)


def _scale(item: Any, bandlimit: int, source: str) -> tuple[Array, Array, Array]:
    """ℓ, m and f, where a_ℓm is f·(C − iS), or f times a complex coefficient."""
    degrees, orders = alm.degrees_and_orders(bandlimit)
    scale = factors(item.normalization, degrees, orders, source) * float(item.csphase) ** orders
    if item.kind == "complex":  # pyshtools has C − iS = √2 times it, in every normalisation
        scale = scale * np.where(orders, np.sqrt(2), 1)
    return degrees, orders, scale


def _harmonics(item: Any, source: str) -> tuple[Harmonics, Array | None]:
    """The coefficients, and their variance if the object has errors."""
    degrees, orders, scale = _scale(item, item.lmax + 1, source)
    first, second = item.coeffs[:, degrees, orders]
    errors = np.zeros((2, 1)) if item.errors is None else item.errors[:, degrees, orders]
    own, other = np.abs(errors * scale) ** 2
    if item.kind == "real":
        field = Harmonics((scale * (first - 1j * np.where(orders, second, 0)))[None])
        variance = own + np.where(orders, other, 0)
    else:
        # Order −m is in the second plane, and is (−1)^m times the conjugate in a real field.
        mirrored = np.where(orders, (-1.0) ** orders * second, first).conj()
        parts = scale * np.stack([first + mirrored, (first - mirrored) / 1j]) / 2
        field, variance = Harmonics(parts, Kind.COMPLEX), (own + np.where(orders, other, own)) / 4
        if np.abs(parts[1]).max() <= _ROUNDING * np.abs(parts[0]).max():
            field, variance = Harmonics(parts[:1]), 2 * variance
    if not np.isfinite(variance).all():
        raise InputError(f"{source} has errors that are NaN or infinite; mend them, or drop them.")
    return field, np.tile(variance, (len(field.values), 1)) if variance.any() else None


def _grid(origin: Origin, data: Dataset) -> Any:
    if not origin.holds(data.field):
        raise InputError(f"The result is not on the grid of {data.source}; use `values`.")
    item = origin.original.copy()
    item.data = np.array(origin.inner.form.array(data.field))
    return item


def _coefficients(origin: Origin, data: Dataset) -> Any:
    item, field = origin.original.copy(), data.field
    degrees, orders, scale = _scale(item, field.bandlimit, data.source)
    values = field.values / scale
    if origin.is_field_only:  # an uncertainty, √E|δa|², which C and S share equally
        item.errors = item.error_kind = None
        spread = np.linalg.norm(values, axis=0)
        if item.kind == "real":
            spread /= np.sqrt(np.where(orders, 2, 1))
        planes = spread, spread
    elif item.kind == "real":
        planes = values[0].real, -values[0].imag
    else:
        real, imaginary = values[0], values[1:].sum(axis=0)
        planes = real + 1j * imaginary, (-1.0) ** orders * (real.conj() + 1j * imaginary.conj())
    item = item.pad(field.bandlimit - 1)
    item.coeffs = np.zeros(item.coeffs.shape, np.result_type(item.coeffs, float))
    item.coeffs[:, degrees, orders] = planes[0], np.where(orders, planes[1], 0)
    return item
