"""Whole fields, from pixels to coefficients and back, with each component at its own spin."""

import math

import numpy as np

from spherefilt.geometry import alm, arrays, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Kind, Map
from spherefilt.geometry.grids import Grid
from spherefilt.runtime import progress
from spherefilt.runtime.errors import InputError

_ROOT_4PI = math.sqrt(4 * math.pi)


def to_harmonics(
    field: Field, bandlimit: int | None = None, *, threads: int, steps: int = transforms.FIT_STEPS
) -> Harmonics:
    """The coefficients with ℓ < `bandlimit`, zero above what the field holds."""
    bandlimit = bandlimit or field.bandlimit
    if isinstance(field, Harmonics):
        return Harmonics(alm.resized(field.values, bandlimit), field.kind)
    held = min(bandlimit, field.bandlimit)
    parts = []
    for group, spin in field.kind.groups:
        pixels = field.values[group]
        mean = float(pixels.mean(dtype=np.float64))
        if not math.isfinite(mean):
            raise InputError(
                "The map has missing pixels, so it has no harmonic coefficients; "
                "fill them first with 'spherefilt denoise --inpaint'."
            )
        # A constant would sway a fit, and a dominant one would use up single precision.
        dominant = abs(mean) > pixels[0, ::101].std(dtype=np.float64)
        offset = mean if not spin and (dominant or transforms.is_iterative(field.grid, held)) else 0
        centred = pixels - offset if offset else pixels
        with progress.task("Transforming to harmonics"):
            part = transforms.analysis(
                centred, field.grid, held, spin=spin, threads=threads, steps=steps
            )
        part[0, 0] += offset * _ROOT_4PI
        parts.append(part)
    return Harmonics(alm.resized(_joined(parts), bandlimit), field.kind)


def to_map(field: Harmonics, grid: Grid, *, threads: int) -> Map:
    """The field at the pixels of `grid`."""
    pixels = np.empty((field.kind.components, grid.size), field.values.real.dtype)
    for group, spin in field.kind.groups:
        with progress.task("Transforming to pixels"):
            transforms.synthesis(
                field.values[group], grid, spin=spin, threads=threads, out=pixels[group]
            )
    return Map(pixels, grid, field.kind)


def like(field: Field, model: Field, *, threads: int) -> Field:
    """The field held as `model` is: on its grid, or as coefficients of its band limit."""
    if isinstance(model, Map):
        return field if isinstance(field, Map) else to_map(field, model.grid, threads=threads)
    return to_harmonics(field, model.bandlimit, threads=threads)


def add(total: Field, part: Field, *, threads: int) -> None:
    """Add one field to another in place, however each is held."""
    np.add(total.values, like(part, total, threads=threads).values, out=total.values)


def quadrature(pixels: Field, bandlimit: int, threads: int) -> Array:
    """The coefficients, without the fit to HEALPix that inflates the finest degrees' noise."""
    if not isinstance(pixels, Map) or not pixels.grid.has_equal_pixels:
        return to_harmonics(pixels, bandlimit, threads=threads).values
    sums = adjoint(pixels.values, pixels.grid, pixels.kind, bandlimit, threads=threads)
    return np.multiply(sums, 4 * math.pi / pixels.grid.size, out=sums)


def adjoint(pixels: Array, grid: Grid, kind: Kind, bandlimit: int, *, threads: int) -> Array:
    """The adjoint of `to_map`, on plain arrays."""
    return _joined(
        [
            transforms.adjoint(pixels[group], grid, bandlimit, spin=spin, threads=threads)
            for group, spin in kind.groups
        ]
    )


def energy(field: Field) -> float:
    """The integral of the squared field over the sphere, leaving out missing pixels."""
    if isinstance(field, Harmonics):
        return alm.dot(field.values, field.values)
    total = _ring_energies(field.values, field.grid) @ field.grid.ring_areas
    if math.isnan(total):
        total = _ring_energies(np.nan_to_num(field.values), field.grid) @ field.grid.ring_areas
    return float(total)


def seen_share(field: Field) -> float:
    """The share of the sphere that is not missing, as a mean over the components."""
    if isinstance(field, Harmonics):
        return 1.0
    return float(np.average(np.isfinite(field.values).mean(axis=0), weights=field.grid.areas))


def _ring_energies(pixels: Array, grid: Grid) -> Array:
    if len(grid.shape) == 2:
        rings = pixels.reshape(-1, *grid.shape)
        return np.einsum("crp,crp->r", rings, rings, dtype=np.float64)
    mean = arrays.dot(pixels, pixels) / grid.size  # the pixels of HEALPix are all of one area
    return mean * grid.rings.nphi


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
