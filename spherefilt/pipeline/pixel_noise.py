"""Noise in each pixel, from an rms or a variance map."""

import numpy as np

from spherefilt.covariance.pixels import PixelNoise
from spherefilt.errors import InputError
from spherefilt.io.dataset import Dataset
from spherefilt.options.schema import Options
from spherefilt.pipeline.inputs import Target, load_beside
from spherefilt.sphere.arrays import Array
from spherefilt.sphere.fields import Kind, Map


def from_options(options: Options, target: Target, threads: int) -> PixelNoise:
    if options.noise_rms:
        if target.grid is None:
            raise InputError(
                "--noise-rms is for each pixel, and there is no grid of pixels here; "
                "use --noise-power."
            )
        variance = per_component(options.noise_rms, target.kind, "--noise-rms")[:, None] ** 2
        noise = PixelNoise(variance, target.grid, target.bandlimit, target.kind, threads=threads)
    else:
        noise = _from_map(load_beside(options.noise_variance, options), target, threads)
    return noise.scaled(0.5) if target.kind is Kind.COMPLEX else noise


def per_component(values: tuple[float, ...], kind: Kind, option: str) -> Array:
    """One value for each component, from one for all, one each, or one for I and one for Q, U."""
    if kind is Kind.IQU and len(values) == 2:
        values = (*values, values[1])
    if len(values) not in (1, kind.components):
        raise InputError(f"{option} has {len(values)} values; give one for these data.")
    return np.resize(np.array(values, float), kind.components)


def _from_map(data: Dataset, target: Target, threads: int) -> PixelNoise:
    field = data.field
    if not isinstance(field, Map) or field.grid != (target.grid or field.grid):
        raise InputError(f"{data.source} is not on the grid of the data; convert it first.")
    if not (field.values >= 0).all():
        raise InputError(f"{data.source} has negative or missing variances; check the column.")
    variance = np.resize(field.values, (target.kind.components, field.grid.size))
    return PixelNoise(variance, field.grid, target.bandlimit, target.kind, threads=threads)
