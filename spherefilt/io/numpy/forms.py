"""Fields from the arrays that users hold, and back."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io import layers, mapped
from spherefilt.io.coefficients import choose_components, settle_coefficients
from spherefilt.io.columns import Choice, choose
from spherefilt.io.dataset import Reading, UnfitOption
from spherefilt.io.input_file import checked_index, refuse_options
from spherefilt.io.numpy.packings import CosinesAndSines
from spherefilt.io.numpy.shapes import Sampling
from spherefilt.io.pixel_conventions import Order, blank_missing, float_type, marked, nested_nside
from spherefilt.io.slices import JOINT_HINT, takes_all
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_bandlimit, check_memory


@dataclass(frozen=True, eq=False)
class ArrayForm:
    """How an array held its field."""

    sampling: Sampling
    kind: Kind
    dtype: np.dtype[Any]  # to write: floats in place of integers
    lead: tuple[int, ...]  # the axes before those of the sampling
    nested: int = 0
    marker: float = math.nan
    fortran: bool = False
    whole: Array | None = None  # the array, if the field is only a part of it
    part: tuple[Any, ...] = ()  # the index of that part

    @classmethod
    def plain(cls, field: Field) -> "ArrayForm":
        """Native precision and RING order, with leading axes for several layers or components."""
        dtype, lead = field.values.dtype, [layers.count(field), field.kind.components]
        if isinstance(field, Harmonics):
            sampling = Sampling(None, field.values.shape[1:])
        else:
            sampling = Sampling(field.grid, field.grid.shape)
            if field.kind is Kind.COMPLEX:
                dtype, lead[1] = np.result_type(dtype, np.complex64), 1
        return cls(sampling, field.kind, dtype, tuple(length for length in lead if length > 1))

    def holds(self, field: Field) -> bool:
        if field.kind is not self.kind:
            return False
        if isinstance(field, Map):
            return field.grid == self.sampling.grid
        if self.sampling.packing:
            return field.bandlimit == self.sampling.packing.bandlimit
        return self.sampling.grid is None and field.values.shape[1:] == self.sampling.shape

    def field_only(self, *, signed: bool) -> "ArrayForm":
        if isinstance(packing := self.sampling.packing, CosinesAndSines):
            packing = replace(packing, signed=signed)
        return replace(self, sampling=replace(self.sampling, packing=packing), whole=None)

    def array(self, field: Field) -> Array:
        """The field in this form; a view of its values if nothing has to change."""
        values, sampling = field.values, self.sampling
        if self.nested:
            values = np.empty_like(field.values)
            for chunk in mapped.chunks(values.shape[1]):
                values[:, chunk] = field.values[:, Order(self.nested).places(chunk)]
        if isinstance(field, Map):
            values = marked(values, self.marker)
            if field.kind is Kind.COMPLEX:
                pairs = np.stack([values[::2], values[1::2]], axis=-1)
                values = pairs.view(np.result_type(values, np.complex64))
            if sampling.repeats_column:
                rings = values.reshape(-1, sampling.shape[-1] - 1)
                values = np.concatenate([rings, rings[:, :1]], axis=1)
        if sampling.packing:
            values = np.stack([sampling.packing.packed(row) for row in values])
        values = values.reshape(self.lead + sampling.shape)
        return np.asarray(values, self.dtype, order="F" if self.fortran else "C")

    def whole_array(self, field: Field) -> Array:
        """The array that was read, with `field` in the place of the one that it held."""
        if self.whole is None:
            return self.array(field)
        mapped.check_unchanged(self.whole)
        whole = self.whole.astype(self.dtype)
        whole[self.part] = self.array(field)
        return whole


def check_numbers(dtype: np.dtype[Any], source: object) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{source} holds Python objects, which are never unpickled; save an array of numbers."
        )
    if dtype.kind not in "biufc":
        raise InputError(f"{source} holds {dtype}, not numbers; save a real or complex array.")


def read_array(
    array: Array, sampling: Sampling, reading: Reading, source: object, kind: Kind | None = None
) -> tuple[Field, ArrayForm, list[str]]:
    """The field, the way back to the array, and notes. `kind` is that of the whole, if known."""
    notes, grid, packing = list(sampling.notes), sampling.grid, sampling.packing
    if isinstance(packing, CosinesAndSines):
        packing = replace(packing, normalization=reading.normalization or packing.normalization)
        sampling = replace(sampling, packing=packing)
    else:
        refuse_options(reading, source, "no real coefficients", "normalization")
    nested = 0
    if isinstance(grid, HealpixGrid):
        nested = nested_nside(reading.ordering or "RING", grid.nside, source)
        if reading.ordering is None:
            notes.append(f"Taken as {grid} in RING order; give --ordering nested if it is not.")
    else:
        refuse_options(reading, source, str(grid or "coefficients"), "ordering")
        sized = grid or packing
        check_bandlimit(sized.bandlimit if sized else alm.bandlimit_of(array), source)
    part: tuple[Any, ...]
    part, choice = _choose(array, sampling, reading, source, kind)
    notes += choice.notes
    if array.dtype.kind in "biu":
        notes.append("The integers are read and written as floats.")

    entry = array[part]
    lead = entry.shape[: entry.ndim - len(sampling.shape)]
    stacked = lead[: sum(isinstance(at, slice) for at in part)]
    layers.check_room(reading, entry.size, source)
    stack = entry.reshape(math.prod(stacked), -1, *sampling.shape)
    rows = [layer[position] for layer in stack for position in choice.positions]
    if choice.positions != tuple(range(stack.shape[1])):
        several = len(choice.positions) > 1
        lead = (*stacked, len(choice.positions)) if several else stacked
        part = (*part, list(choice.positions) if several else choice.positions[0])
    real = float_type(array.dtype)
    is_complex = np.iscomplexobj(array)
    check_memory(len(rows) * rows[0].size * real.itemsize * (1 + is_complex), f"Reading {source}")

    field: Field
    if grid is None:
        if packing:
            rows = [packing.unpacked(row, source) for row in rows]
            notes.append(packing.note)
        values = np.array(rows, np.result_type(real, np.complex64), order="C")
        notes += settle_coefficients(values, source)
        field, marker = Harmonics(values, choice.kind), math.nan
    else:
        rows = [half for row in rows for half in (row.real, row.imag)] if is_complex else rows
        values, marker = _pixels(rows, sampling, Order(nested), real)
        field = Map(values, grid, Kind.COMPLEX if is_complex else choice.kind)
        if is_complex and math.isnan(values.min()):
            pairs = values.reshape(-1, 2, grid.size)
            np.copyto(pairs, np.nan, where=np.isnan(pairs).any(axis=1, keepdims=True))
    dtype = array.dtype if array.dtype.kind in "fc" else real
    whole = mapped.kept(array) if len(part) > len(stacked) else None
    form = ArrayForm(sampling, field.kind, dtype, lead, nested, marker, np.isfortran(array))
    return field, replace(form, whole=whole, part=part), notes


def _choose(
    array: Array, sampling: Sampling, reading: Reading, source: object, kind: Kind | None
) -> tuple[tuple[int | slice, ...], Choice]:
    """The entry that --index picks along the leading axes, or all layers; and their components."""
    lead = array.shape[: array.ndim - len(sampling.shape)]
    part: tuple[int | slice, ...] = ()
    may_be_polarised = not (sampling.packing or (sampling.grid and np.iscomplexobj(array)))
    if not lead:
        refuse_options(reading, source, "one field", "index")
    elif takes_all(reading) and array.size:
        # The only axis of a lone array holds its layers, unless its file says otherwise.
        is_free = reading.stack > 1 or math.prod(lead[:-1]) > 1
        is_stokes = kind.components == lead[-1] if kind else is_free
        part = (slice(None),) * (
            len(lead) - (may_be_polarised and lead[-1] in (2, 3) and is_stokes)
        )
    elif reading.index is not None:
        axis = next((axis for axis, length in enumerate(lead) if length > 1), 0)
        part = (0,) * axis + (checked_index(reading.index, lead[axis], source),)
    while len(lead) > len(part) + 1 and lead[len(part)] == 1:
        part += (0,)
    rest = lead[len(part) :]
    if math.prod(rest) == 1:
        refuse_options(reading, source, "an array with no named fields", "field")
        return part, Choice((0,))
    if rest not in ((2,), (3,)) or not may_be_polarised:
        remedy = (
            f"give --index from 0 to {rest[0] - 1}, or --grid if it is a single map. {JOINT_HINT}"
        )
        raise UnfitOption(
            f"{source} has shape {array.shape}: {math.prod(rest)} fields of "
            f"{sampling.grid or 'coefficients'}; "
            f"{remedy if reading.index is None else 'save the one that you want by itself.'}",
            option="grid",
        )
    stated = kind is not None and kind.components == rest[0]
    if kind is None or not stated:
        kind = Kind.QU if rest == (2,) else Kind.IQU
    if sampling.grid:
        names = kind.pixel_names
        choice = choose(names, reading.field, source)
    else:
        names = kind.harmonic_names
        choice = choose_components(names, reading.field, source)
    if not stated and choice.kind is not Kind.SCALAR:
        note = f"The leading axis is taken as {', '.join(names)} (COSMO); --index picks one entry."
        if part and takes_all(reading):
            note = (
                f"The axis of {rest[0]} within each layer is taken as {', '.join(names)} (COSMO)."
            )
        choice = replace(choice, notes=(note,))
    return part, choice


def _pixels(
    rows: list[Array], sampling: Sampling, order: Order, dtype: np.dtype[Any]
) -> tuple[Array, float]:
    """The components as flat native floats with NaN where missing, and the array's marker."""
    assert sampling.grid is not None
    values, marker = np.empty((len(rows), sampling.grid.size), dtype), math.nan
    width = math.prod(sampling.shape[1:]) - sampling.repeats_column
    for chunk in mapped.chunks(sampling.shape[0], max(1, mapped.CHUNK // width)):
        places = order.places(slice(chunk.start * width, chunk.stop * width))
        for target, row in zip(values, rows, strict=True):
            run = (row[chunk, :-1] if sampling.repeats_column else row[chunk]).astype(dtype).ravel()
            if (met := blank_missing(run)) is not None and not math.isnan(met):
                marker = met
            target[places] = run
        mapped.release(rows[0])
    return values, marker
