"""NumPy's .npz archives of named arrays.

Those written here gain the entry "spherefilt": JSON text with the grid, ordering, kind, unit and
frame of the arrays that it names, and their history.
"""

import json
import math
import re
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.geometry.grids import POLAR_GAPS, EvenGrid, HealpixGrid, RectGrid
from spherefilt.io import columns, layers
from spherefilt.io.coefficients import choose_components
from spherefilt.io.dataset import Dataset, Layout, Reading, UnfitOption
from spherefilt.io.input_file import InputFile, refuse_options
from spherefilt.io.numpy.coordinates import (
    COORDINATE_NAMES,
    Axes,
    check_coordinates,
    find_axes,
    is_curvilinear,
)
from spherefilt.io.numpy.forms import ArrayForm, check_numbers, read_array
from spherefilt.io.numpy.npy import ArrayHeader, read_header
from spherefilt.io.numpy.packings import packing_of
from spherefilt.io.numpy.shapes import Sampling, could_be_field, sampling_of
from spherefilt.io.opening import open_plain
from spherefilt.io.pixel_conventions import nside_of
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

TITLE = "NumPy .npz"

_RECORD = "spherefilt"
_GRIDS = {"healpix": HealpixGrid, "rectangular": RectGrid, "even": EvenGrid}
_FLAT = {"type": "flat"}
_NOT_FIELDS = COORDINATE_NAMES | {"time", "ell"}

Record = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class NpzLayout:
    form: ArrayForm
    names: tuple[str, ...]  # one array, or one for each component
    entries: Mapping[str, bytes | None]  # all of them, in order; None for those of the field
    compression: int = zipfile.ZIP_STORED
    history: tuple[str, ...] = ()
    axes: Axes | None = None

    container = ".npz"

    def holds(self, field: Field) -> bool:
        return self.form.holds(field)

    def field_only(self, *, signed: bool) -> "NpzLayout":
        coordinates = {f"{name}.npy" for name in COORDINATE_NAMES if self.axes}
        entries = {
            name: content
            for name, content in self.entries.items()
            if content is None or name.lower() in coordinates
        }
        return replace(self, form=self.form.field_only(signed=signed), entries=entries)

    def write(self, data: Dataset, path: Path, history: str) -> None:
        whole = self.form.whole_array(data.field)
        if self.axes:
            whole = self.axes.gathered(whole)
        arrays = dict(zip(self.names, whole if len(self.names) > 1 else [whole], strict=True))
        arrays[_RECORD] = np.array(
            json.dumps(self._record(data, history), default=lambda x: x.item())
        )
        with zipfile.ZipFile(path, "w", self.compression) as archive:
            for name, content in {**self.entries, f"{_RECORD}.npy": None}.items():
                entry = zipfile.ZipInfo(name)  # undated, so that equal runs give equal files
                entry.compress_type = self.compression
                with archive.open(entry, "w", force_zip64=True) as file:
                    if content is None:
                        np.save(file, arrays[name.removesuffix(".npy")], allow_pickle=False)
                    else:
                        file.write(content)

    def _record(self, data: Dataset, history: str) -> Record:
        grid: Any = self.form.sampling.grid
        label = next((label for label, cls in _GRIDS.items() if isinstance(grid, cls)), None)
        return {
            "version": 1,
            "names": self.names,
            "shape": self.form.sampling.shape,
            "grid": {"type": label, **asdict(grid)} if label else grid and _FLAT,
            "ordering": ("NESTED" if self.form.nested else "RING") if label == "healpix" else None,
            "kind": self.form.kind.value if self.form.whole is None else None,
            "unit": data.unit,
            "frame": data.frame,
            "history": [*self.history, history] if history else self.history,
        }


def recognises(source: InputFile) -> bool:
    return source.head.startswith(b"PK") and source.head[2:4] in (b"\x03\x04", b"\x05\x06")


def read(source: InputFile) -> Dataset:
    try:
        with open_plain(source.path) as file, zipfile.ZipFile(file) as archive:
            check_memory(2 * sum(e.file_size for e in archive.infolist()), f"Reading {source}")
            return _read(archive, source)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise InputError(
            f"{source} is a truncated, damaged or encrypted archive ({error}); get a fresh copy."
        ) from error


def new_layout(data: Dataset) -> Layout | None:
    if data.field.kind is Kind.VECTOR:
        return None  # only netCDF names its components
    name = "map" if isinstance(data.field, Map) else "alm"
    return NpzLayout(ArrayForm.plain(data.field), (name,), {f"{name}.npy": None})


def _read(archive: zipfile.ZipFile, source: InputFile) -> Dataset:
    headers = _headers(archive, source)
    record = _record(archive, source) if _RECORD in headers else {}
    headers.pop(_RECORD, None)
    names, choice = _choose(headers, record, source)
    chosen = tuple(names[i] for i in choice.positions)
    if not set(chosen) <= set(record.get("names", ())):
        record = {"history": record.get("history", ())}

    array, reading = _load(archive, chosen, headers, source), source.reading
    recorded_kind = Kind(record["kind"]) if record.get("kind") else None
    kind = choice.kind if len(chosen) > 1 else recorded_kind
    if not _picks_within(reading, headers):
        reading = replace(reading, field=None)
    coordinates = {
        name: _load(archive, (name,), headers, source)
        for name, header in headers.items()
        if name.lower() in COORDINATE_NAMES - {n.lower() for n in chosen}
        and header.dtype.kind in "iuf"
    }
    shape = headers[chosen[0]].shape
    axes = None if reading.grid else find_axes(coordinates, shape, source)
    if axes:
        array, sampling = axes.spread(array, source), axes.sampling
    elif reading.grid is None and "grid" in record and record["grid"] != _FLAT:
        sampling = _recorded_sampling(record, array, source)
    else:
        if record.get("grid") == _FLAT or is_curvilinear(coordinates, shape):
            reading = replace(reading, grid=reading.grid or "flat")
        sampling = sampling_of(array[0] if len(chosen) > 1 else array, reading, source)
    if isinstance(sampling.grid, HealpixGrid):
        reading = replace(reading, ordering=reading.ordering or record.get("ordering"))
    if len(chosen) > 1:
        refuse_options(reading, source, "an array for each component", "index")
        reading = reading if kind is Kind.SCALAR else replace(reading, stack=0)
        if kind is Kind.COMPLEX and sampling.grid:
            raise InputError(f"{source} holds real and imaginary parts; save one complex array.")
    field, form, notes = read_array(array, sampling, reading, source, kind)
    if axes is None:
        notes += check_coordinates(coordinates, sampling, source)

    errors = {}
    for attribute, positions in columns.errors_of(names, choice).items():
        group = tuple(names[i] for i in positions)
        shapes = {headers[name].shape for name in group}
        # One map may serve every entry of a stack.
        shared = shapes == {shape[-len(sampling.shape) :]}
        if isinstance(field, Map) and (shared or shapes == {shape}):
            found = _load(archive, group, headers, source)
            found = axes.spread(found, source) if axes else found
            picks = Reading(ordering=reading.ordering) if shared and not group[1:] else reading
            values = read_array(found, sampling, picks, source, kind)[0].values
            depth = layers.count(field)
            values = np.tile(values, (depth, 1)) if shared and not group[1:] else values
            if attribute == "variance" and values.shape == field.values.shape:
                for name, owner, rows in zip(
                    group, chosen, np.split(values, len(group)), strict=True
                ):
                    if columns.error_power(name) == 2:
                        rows *= rows
                        notes.append(columns.error_note(name, owner, 2))
                errors[attribute] = values
            elif attribute != "variance" and len(values) == depth:
                errors[attribute] = values.squeeze()
    if "variance" not in errors:
        level = _noise_level(archive, headers, chosen, field, notes, source)
        errors |= {} if level is None else {"variance": level}

    entries = {
        name: None if name.removesuffix(".npy") in chosen else archive.read(name)
        for name in archive.namelist()
        if name != f"{_RECORD}.npy"
    }
    compression = archive.getinfo(f"{chosen[0]}.npy").compress_type
    return Dataset(
        field,
        source=str(source),
        format=TITLE,
        names=chosen,
        unit=str(record.get("unit", "")),
        frame=str(record.get("frame", "")),
        variance=errors.get("variance"),
        qu_covariance=errors.get("qu_covariance"),
        hits=errors.get("hits"),
        notes=(*choice.notes, *notes),
        layout=NpzLayout(
            form, chosen, entries, compression, tuple(record.get("history", ())), axes
        ),
    )


def _noise_level(
    archive: zipfile.ZipFile,
    headers: Mapping[str, ArrayHeader],
    chosen: tuple[str, ...],
    field: Field,
    notes: list[str],
    source: InputFile,
) -> Array | None:
    """The variance of each pixel, from an error of one number, or of one for each component."""
    for name, (shape, _, dtype) in headers.items():
        bare = columns.role(name) in ("VARIANCE", "SIGMA")
        owned = any(columns.error_power(name, owner) for owner in (*chosen[:1], "noise"))
        if name in chosen or not (bare or owned) or not (power := columns.error_power(name)):
            continue
        # Beside a mean, it is the spread of the data themselves.
        statistic = re.sub(r"(?i)(?:std|var|sigma).*", "mean", name) in headers.keys() - {
            name,
            *chosen,
        }
        one_each = shape == field.values.shape[:1] and field.kind is not Kind.COMPLEX
        fits = (math.prod(shape) == 1 or one_each) and dtype.kind in "iuf"
        if isinstance(field, Map) and fits and not statistic:
            level = _load(archive, (name,), headers, source).astype(float).reshape(-1, 1)
            if ((level > 0) & (level < 1e150)).all():
                notes.append(columns.error_note(name, "every pixel", power))
                share = 0.5 if field.kind is Kind.COMPLEX else 1  # of a complex value's variance
                return np.full(field.values.shape, share * level**power)
        notes.append(f"{name} is not used as the noise level; --noise-rms gives one.")
    return None


def _headers(archive: zipfile.ZipFile, source: InputFile) -> dict[str, ArrayHeader]:
    headers = {}
    for entry in archive.infolist():
        if entry.filename.endswith(".npy"):
            with archive.open(entry) as file:
                name = entry.filename.removesuffix(".npy")
                headers[name] = read_header(file, entry.file_size, f"{source} ({name})")
    if not headers:
        raise InputError(f"{source} is a zip archive with no NumPy arrays; unpack it first.")
    return headers


def _picks_within(reading: Reading, headers: Mapping[str, ArrayHeader]) -> bool:
    """Whether --field names components along the leading axis of the only array."""
    words = {word.upper() for word in reading.field or ()}
    return (
        len(headers) == 1
        and not words & {name.upper() for name in headers}
        and words <= set("IQUTEB")
    )


def _choose(
    headers: Mapping[str, ArrayHeader], record: Record, source: InputFile
) -> tuple[list[str], columns.Choice]:
    """The arrays that may be fields, and those of them that are read."""
    wanted = None if _picks_within(source.reading, headers) else source.reading.field
    asked = {word.upper() for word in wanted or ()} | {n.upper() for n in record.get("names", ())}
    names = [
        name
        for name, (shape, _, dtype) in headers.items()
        if len(headers) == 1
        or name.upper() in asked
        or (
            dtype.kind in "biufc"
            and name.lower() not in _NOT_FIELDS
            and could_be_field(shape, dtype.kind == "c")
        )
    ]
    if not names:
        listed = ", ".join(f"{name} {header.shape}" for name, header in list(headers.items())[:12])
        raise InputError(f"{source} has no array shaped like a map, among {listed}.")
    is_layers = record.get("kind") == "scalar" and len(record["names"]) > 1
    if not wanted and set(record.get("names", ())) <= set(names):
        wanted = None if is_layers and not source.reading.stack else record.get("names")
    if {"E", "B"} <= set(names):
        return names, choose_components(names, wanted, source)
    reading = replace(source.reading, field=wanted)
    first, *others = columns.choose_layers(names, reading, source)
    if not others or first.kind is not Kind.SCALAR:
        return names, columns.choose(names, wanted, source)
    return names, replace(first, positions=tuple(each.positions[0] for each in (first, *others)))


def _load(
    archive: zipfile.ZipFile,
    names: tuple[str, ...],
    headers: Mapping[str, ArrayHeader],
    source: InputFile,
) -> Array:
    """One array, or several of one shape stacked."""
    if len({headers[name].shape for name in names}) > 1:
        raise UnfitOption(
            f"{source}: {', '.join(names)} differ in shape; pick one with --field.", option="field"
        )
    arrays = []
    for name in names:
        check_numbers(headers[name].dtype, f"{source} ({name})")
        with archive.open(f"{name}.npy") as file:
            arrays.append(np.lib.format.read_array(file, allow_pickle=False))
    return arrays[0] if len(arrays) == 1 else np.stack(arrays)


def _record(archive: zipfile.ZipFile, source: InputFile) -> Record:
    try:
        with archive.open(f"{_RECORD}.npy") as file:
            record = json.loads(str(np.lib.format.read_array(file, allow_pickle=False)))
        texts = [*record["names"], *record["history"], record["ordering"] or ""]
        if record["version"] != 1 or not all(isinstance(text, str) for text in texts):
            raise ValueError
        Kind(record["kind"] or "scalar")
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{source}: its '{_RECORD}' entry is damaged or from a newer version; remove the "
            "entry, or upgrade spherefilt."
        ) from error
    return record


def _recorded_sampling(record: Record, array: Array, source: InputFile) -> Sampling:
    try:
        shape = array.shape[-len(record["shape"]) :]
        if record["grid"] is None:
            grid = None
            if len(shape) > 1 and (packing := packing_of(array, stated=True)):
                return Sampling(None, packing.shape, packing=packing)
            fits = np.iscomplexobj(array) and shape == (alm.count(alm.bandlimit_of(array)),)
        else:
            fields = dict(record["grid"])
            grid = _GRIDS[fields.pop("type")](**fields)
            if isinstance(grid, HealpixGrid):
                fits = shape == grid.shape and grid.nside == nside_of(shape[0])
            else:
                fits = shape in (grid.shape, (grid.size,), (grid.ntheta, grid.nphi + 1))
                fits &= fields.get("geometry", "GL") in ("GL", *POLAR_GAPS)
    except (IndexError, KeyError, TypeError, ValueError):
        fits = False
    if not fits or not array.size:
        raise InputError(
            f"{source}: an array of shape {array.shape} does not fit the grid in its '{_RECORD}' "
            "entry; give --grid."
        )
    return Sampling(grid, shape)
