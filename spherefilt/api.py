"""The Python interface. Keyword options are the command line's, with "_" for "-"."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Unpack

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Kind, Map
from spherefilt.io import cutouts, formats, layers
from spherefilt.io.coefficients import cut
from spherefilt.io.dataset import Dataset
from spherefilt.io.native import container, filter_file, gravity_file, wavelet_file
from spherefilt.io.objects.origin import given_back
from spherefilt.io.objects.sources import as_source, placed_like
from spherefilt.methods import filters
from spherefilt.options import records, validation
from spherefilt.options.keywords import KEYWORDS, documented
from spherefilt.options.schema import SCHEMA, Options
from spherefilt.pipeline import decomposing, draws, filtering, inputs, patches, reporting, splits
from spherefilt.pipeline.denoising import Denoiser
from spherefilt.pipeline.stacks.files import denoised_stack, write_folder
from spherefilt.pipeline.stacks.gravity.denoising import designed
from spherefilt.pipeline.stacks.stack import Stack
from spherefilt.runtime import parsers, threads
from spherefilt.runtime.errors import InputError

if TYPE_CHECKING:
    from spherefilt import api_options

_MAPS = [name for name, option in SCHEMA.items() if option.metavar in ("MAP", "GLOB")]


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """A map or a set of harmonic coefficients, which remembers how its file held it."""

    _dataset: Dataset
    _history: str = ""
    # Both are None unless `denoise` sets them; "| Any" spares its callers a check for that.
    report: dict[str, Any] | Any = None  # what --report writes
    uncertainty: "Data | Any" = None  # with uncertainty=True
    _others: tuple[Dataset, ...] = ()  # of a stack that came from several sources
    _asked: int | None = None  # the band limit that was asked for, at which coefficients are saved
    _signed: bool = True  # False for an uncertainty
    draws: "Sequence[Data] | Any" = None  # with draws=True; each is made when it is asked for

    @property
    def values(self) -> Array:
        """Pixels, or coefficients in healpy's order; I, Q, U lie along a leading axis.

        Data from NumPy keep their layout. Other maps are in RING order, or north first, on the
        whole sphere. An image with no place there, such as a gnomonic one, is as its file has it.
        The layers of a stack lie along the first axis. A vector is eastward, then northward.
        """
        return self._array([cutouts.on_sphere(each) for each in (self._dataset, *self._others)])

    @property
    def patch(self) -> Array | None:
        """The pixels of a cutout that is held flat, without the rest of the sphere; else None.

        An image is as its file has it. HEALPix pixels lie in the lattice of their face.
        """
        is_flat = cutouts.patch_of(self._dataset)
        return self._array([self._dataset, *self._others]) if is_flat else None

    @property
    def bandlimit(self) -> int:
        """The largest L that the data hold."""
        return cutouts.real_bandlimit(self._dataset)

    @property
    def unit(self) -> str:
        """Empty if there is none, or if the layers of a stack differ in it."""
        units = {each.unit for each in (self._dataset, *self._others)} - {""}
        return units.pop() if len(units) == 1 else ""

    def to_xarray(self) -> Any:
        """The data as the DataArray or Dataset that they came from; a list if from several.

        Coordinates, attributes, the order of dimensions and names are the original's.
        """
        return self._given_back("xarray")

    def to_pyshtools(self) -> Any:
        """The data as the pyshtools object that they came from; a list if from several.

        The class, normalisation, phase and grid are the original's, and so are any `errors`.
        An `uncertainty` has the standard deviation of each coefficient in its place.
        """
        return self._given_back("pyshtools")

    def _array(self, datasets: Sequence[Dataset]) -> Array:
        arrays = [formats.to_array(_east_and_north(each, signed=self._signed)) for each in datasets]
        if len(arrays) == 1:
            return arrays[0]
        if all(layers.count(each.field) == 1 for each in datasets):
            return np.stack(arrays)
        axes = max(each.ndim for each in arrays)
        return np.concatenate([np.array(each, copy=None, ndmin=axes) for each in arrays])

    def _given_back(self, library: str) -> Any:
        items = [given_back(each, library) for each in self._saved()]
        return items if self._others else items[0]

    def _saved(self) -> list[Dataset]:
        return [cut(each, self._asked) for each in (self._dataset, *self._others)]

    def __repr__(self) -> str:
        return f"<spherefilt.Data from {self._dataset.source}, L = {self.bandlimit}>"


@dataclass(frozen=True, eq=False, repr=False)
class Filter:
    """One of the paper's filters, or one learnt from gravity fields, for the option `filter`."""

    _filter: filters.Filter | gravity_file.GravityFilter
    _history: str = ""

    @property
    def bandlimit(self) -> int:
        return self._filter.bandlimit

    @property
    def error_rms(self) -> float | None:
        """The expected rms of the error that it leaves; for gravity, in cm of water."""
        return reporting.rms(self._filter.expected_error())


@dataclass(frozen=True, eq=False, repr=False)
class WaveletCoefficients:
    """Arrays that may be edited in place before `inverse_wavelet_transform`.

    `scaling` is (rings, longitudes) and `scales[j]` is (directions, rings, longitudes). Polarised
    data have a further leading axis, for (T,) E, B.
    """

    scaling: Array
    scales: dict[int, Array]
    _origin: wavelet_file.Decomposition
    _history: str = ""


class _Xarray(Protocol):
    def to_netcdf(self) -> Any: ...


class _Pyshtools(Protocol):
    def expand(self) -> Any: ...


Input = Data | Array | str | os.PathLike[str] | _Xarray | _Pyshtools


@documented
def read(
    source: Input, **options: "Unpack[api_options.Read]"
) -> Data | Filter | WaveletCoefficients:
    """Read a map or coefficients as `Data`, or one of our files as `Filter` or wavelets.

    `source` is a path, `Data`, or an object or array of a kind that `denoise` lists.

    >>> spherefilt.read("earth:64").bandlimit
    64
    """
    checked = _checked(options, "read")
    source = _source(source)
    kind = container.kind_of(source) if isinstance(source, Path) else ""
    if kind == "filter":
        return Filter(filter_file.read_filter(source))
    if kind == "gravity":
        return Filter(gravity_file.read_gravity_filter(source))
    if kind == "wavelets":
        return _in_memory(wavelet_file.read_wavelets(source), "")
    return Data(inputs.load_anywhere(source, checked))


def write(
    item: Data | Filter | WaveletCoefficients,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> None:
    """Write atomically. `Data` keep the format, ordering and header that they came with.

    A stack from several sources is written into the folder `path`, under their names.
    """
    how: dict[str, Any] = {"history": item._history, "overwrite": overwrite}
    if isinstance(item, Data) and item._others:
        write_folder(item._saved(), Path(path), **how)
    elif isinstance(item, Data):
        formats.write(item._saved()[0], Path(path), **how)
    elif isinstance(item, WaveletCoefficients):
        wavelet_file.write_wavelets(_decomposition(item), Path(path), **how)
    elif isinstance(item._filter, gravity_file.GravityFilter):
        gravity_file.write_gravity_filter(item._filter, Path(path), **how)
    else:
        filter_file.write_filter(item._filter, Path(path), **how)


@documented
def denoise(source: Input | Sequence[Input], **options: "Unpack[api_options.Denoise]") -> Data:
    """Remove the noise from a file, an array or `Data`.

    With no option, the noise and the signal are both estimated from the map. The result's `values`
    have the array's layout, and its `report` says what was done. Bad input, or an option that the
    method would ignore, raises `InputError`. None stands for an option that is not given.
    With splits=True, `source` is a list of two or more maps of one sky, or a pattern. With
    joint=True it is a list, a pattern, or a file or an array with layers along its leading axis.

    An `Input` is a path, `Data`, an array, or an object of xarray or pyshtools. An object is read
    by its own coordinates and conventions, and the result's `to_xarray` or `to_pyshtools` gives
    one like it. The last axes of an array are one of:

        (12·nside²,)     HEALPix, in RING order unless ordering="nested"
        (n + 1, 2n)      rings with both poles
        (n, 2n)          cell-centred rings, or grid="dh"
        (n, 2n − 1)      rings that need grid="mw", "gl" or "cc"
        (L·(L + 1)/2,)   complex coefficients in healpy's order
        any other two    a flat image, which grid="flat" also makes of the shapes above

    Rings run from north to south, and eastward from longitude 0. A leading axis of 2 is Q, U and
    one of 3 is I, Q, U. NaN marks a missing pixel. A spectrum or a beam starts at ℓ = 0.

    >>> noisy = numpy.random.default_rng(0).normal(5, 1, size=12 * 8**2)
    >>> spherefilt.denoise(noisy, noise_rms=1).values.shape
    (768,)
    """
    beside = {name: placed_like(source, options.get(name)) for name in _MAPS if name in options}
    checked = _checked({**options, **beside}, "denoise")
    for name in "uncertainty", "draws":
        if isinstance(getattr(checked, name), Path):
            raise InputError(f"Pass {name}=True, and write the result's `{name}` yourself.")
    if checked.joint or validation.has_gravity_filter(checked):
        return _denoised_stack(source, checked)
    denoiser = Denoiser(checked, _threads(checked))
    if checked.splits:
        sources = source if isinstance(source, list | tuple) else [source]
        result = denoiser(*splits.load(list(map(_source, sources)), checked))
    else:
        result = denoiser(patches.load_to_denoise(_source(source), checked))
    history = records.history("denoise", result.noisy.source, checked)
    spread = None
    if result.uncertainty is not None:
        errors = formats.derived(result.clean, result.uncertainty, signed=False)
        spread = Data(errors, history, _asked=checked.asked_bandlimit, _signed=False)
    clean = Data(result.clean, history, result.report, spread, _asked=checked.asked_bandlimit)
    if not (sampler := result.sampler):
        return clean
    return _with_draws(
        clean, checked, lambda *which: [formats.derived(result.clean, sampler.draw(*which))]
    )


@documented
def design_filter(
    source: Input | Sequence[Input] | None = None, **options: "Unpack[api_options.DesignFilter]"
) -> Filter:
    """Build the `optimal` or `optimal-block` filter from a signal and a noise model.

    A model is a path, `Data` or an array: a spectrum from ℓ = 0, or a map as `denoise` lists.
    With joint=True, the filter is learnt instead from `source`, a stack of monthly gravity fields.

    >>> gain = spherefilt.design_filter(signal_template="earth:16", noise_power=3e4)
    >>> spherefilt.denoise("earth:16", filter=gain).bandlimit
    16
    """
    checked = _checked(options, "design_filter")
    validation.check_design(checked, has_sources=source is not None)
    if checked.joint:
        stack = _stack([] if source is None else source, checked)
        made = records.history("design-filter", stack.name, checked)
        return Filter(designed(stack, checked, _threads(checked)), made)
    gain, _, _ = filtering.design(checked, _threads(checked))
    return Filter(gain, records.history("design-filter", "", checked))


@documented
def wavelet_transform(
    source: Input, **options: "Unpack[api_options.WaveletTransform]"
) -> WaveletCoefficients:
    """The scale-discretised wavelet coefficients of a file, an array or `Data`.

    `denoise` lists the layouts of an array. The result's `scaling` is (rings, longitudes), and its
    `scales[j]` is (directions, rings, longitudes).

    >>> spherefilt.wavelet_transform("earth:16", directions=3).scales[4].shape[0]
    3
    """
    checked = _checked(options, "wavelet_transform")
    data = inputs.load(_source(source), checked)
    bands = decomposing.decompose(data, checked, _threads(checked))
    if gain := filtering.load_filter(checked.filter):
        bands = decomposing.filtered(bands, gain, data.source, _threads(checked))
    return _in_memory(bands, records.history("transform", data.source, checked))


@documented
def inverse_wavelet_transform(
    coefficients: WaveletCoefficients, **options: "Unpack[api_options.InverseWaveletTransform]"
) -> Data:
    """The field with these coefficients, on the grid that it came from.

    >>> wavelets = spherefilt.wavelet_transform("earth:16")
    >>> wavelets.scales[4][:] = 0
    >>> coarse = spherefilt.inverse_wavelet_transform(wavelets)
    """
    count = _threads(_checked(options, "inverse_wavelet_transform"))
    return Data(decomposing.recompose(_decomposition(coefficients), count), coefficients._history)


def _stack(source: Input | Sequence[Input], options: Options) -> Stack:
    given = _unwrapped(source)
    sources = [parsers.source(each) for each in (given if isinstance(given, list) else [given])]
    return Stack.load(inputs.sample_sources(tuple(sources)), options)


def _denoised_stack(source: Input | Sequence[Input], options: Options) -> Data:
    validation.check_joint(options)
    stack = _stack(source, options)
    result = denoised_stack(stack, options, _threads(options), as_water=bool(options.baseline))
    history, spread = records.history("denoise", stack.name, options), None
    if options.uncertainty:
        first, *others = result.datasets("uncertainty")
        spread = Data(first, history, None, None, tuple(others), options.asked_bandlimit, False)
    first, *others = result.datasets("output")
    clean = Data(first, history, result.report, spread, tuple(others), options.asked_bandlimit)
    return _with_draws(clean, options, result.drawn) if options.draws else clean


def _with_draws(
    clean: Data, options: Options, drawn: Callable[[int, int], Iterable[Dataset]]
) -> Data:
    def draw(number: int) -> Data:
        first, *others = drawn(options.seed, number)
        return Data(
            first, f"{clean._history} (draw {number})", None, None, tuple(others), clean._asked
        )

    return replace(clean, draws=draws.Lazy(draw, range(draws.count(options))))


def _east_and_north(data: Dataset, *, signed: bool) -> Dataset:
    """A vector's components as files have them; they are held southward, then eastward."""
    if not (isinstance(field := data.field, Map) and field.kind is Kind.VECTOR):
        return data
    south, east = field.values[::2], field.values[1::2]
    values = np.stack([east, -south if signed else south], axis=1)
    return data.with_field(replace(field, values=values.reshape(field.values.shape)))


def _checked(options: Mapping[str, Any], function: str) -> Options:
    plain = {name: _unwrapped(value) for name, value in options.items()}
    return validation.parse(plain, KEYWORDS[function])


def _unwrapped(value: Any, number: int = 0) -> Any:
    if isinstance(value, list | tuple):
        return [_unwrapped(item, place) for place, item in enumerate(value, 1)]
    if isinstance(value, Filter):
        return value._filter
    if isinstance(value, Data) and value._others:
        return [value._dataset, *value._others]
    return value._dataset if isinstance(value, Data) else as_source(value, number)


def _source(source: Input | Sequence[Input]) -> Any:
    return parsers.source(_unwrapped(source))


def _threads(options: Options) -> int:
    return options.threads or threads.available()


def _in_memory(data: wavelet_file.Decomposition, history: str) -> WaveletCoefficients:
    arrays = {}
    for scale, band in zip(data.transform.scales, data.bands(), strict=True):
        directions = () if scale.j is None else (scale.directions,)
        band = band.reshape(len(band), *directions, *data.transform.grid(scale).shape)
        if data.kind is Kind.COMPLEX:
            band = band[:1] + 1j * band[1:]
        arrays[scale.j] = band[0] if len(band) == 1 else band
    scales = {j: band for j, band in arrays.items() if j is not None}
    return WaveletCoefficients(arrays[None], scales, replace(data, bands=list), history)


def _decomposition(coefficients: WaveletCoefficients) -> wavelet_file.Decomposition:
    origin, bands = coefficients._origin, []
    for scale in origin.transform.scales:
        band = coefficients.scaling if scale.j is None else coefficients.scales[scale.j]
        parts = np.stack([band.real, band.imag]) if origin.kind is Kind.COMPLEX else band
        bands.append(parts.reshape(origin.kind.components, scale.directions, -1))
    return replace(origin, bands=lambda: bands)
