"""The wavelet transform of a dataset, filtering in the wavelet domain, and the way back."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from spherefilt.geometry import conversion
from spherefilt.geometry.arrays import Array
from spherefilt.io.dataset import Dataset
from spherefilt.io.native.wavelet_file import Decomposition
from spherefilt.methods.filters import Filter
from spherefilt.options.schema import Options
from spherefilt.pipeline.converting import faithful_harmonics
from spherefilt.pipeline.filtering import apply_filter
from spherefilt.pipeline.inputs import Target, bandlimit_for
from spherefilt.runtime import limits
from spherefilt.runtime.errors import InputError
from spherefilt.wavelets import scale as one_scale
from spherefilt.wavelets.settings import WAVELET_SETTINGS
from spherefilt.wavelets.transform import Transform


def decompose(data: Dataset, options: Options, threads: int) -> Decomposition:
    target = Target.of(data, bandlimit_for(data, options))
    transform = Transform.of(target.bandlimit, **options.settings_of(WAVELET_SETTINGS))
    band = 16 * target.bandlimit**2 * transform.wavelets.directions * target.kind.components
    limits.check_memory(band + 3 * data.field.values.nbytes, f"Transforming {data.source}")
    field = faithful_harmonics(data, target.bandlimit, threads)
    bands = partial(transform.analyse, field, threads=threads)
    return Decomposition(transform, target.kind, bands, target.grid, data.unit, data.frame)


def filtered(data: Decomposition, gain: Filter, source: str, threads: int) -> Decomposition:
    """The coefficients convolved with a filter, scale by scale."""
    transform = data.transform
    if gain.bandlimit < transform.wavelets.bandlimit:
        raise InputError(
            f"The filter ends at L = {gain.bandlimit}, short of the {transform.wavelets.bandlimit} "
            f"of {source}; transform with -L {gain.bandlimit}, or design a longer filter."
        )
    operator = partial(apply_filter, gain, kind=data.kind, source=source)

    def bands() -> Iterator[Array]:
        for scale, band in zip(transform.scales, data.bands(), strict=True):
            yield one_scale.convolve(band, scale, transform.grid(scale), operator, threads=threads)

    return replace(data, bands=bands)


def recompose(data: Decomposition, threads: int) -> Dataset:
    """The field with these coefficients, on the grid that it came from."""
    field = data.transform.synthesise(data.bands(), data.kind, threads=threads)
    restored = conversion.to_map(field, data.grid, threads=threads) if data.grid else field
    return Dataset(restored, source="wavelet coefficients", unit=data.unit, frame=data.frame)
