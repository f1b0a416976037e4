"""Maps on latitude-longitude and HEALPix grids in netCDF files, classic or HDF5-based."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from spherefilt.geometry import projections
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Kind, Map
from spherefilt.io import columns, layers, mapped, meanings
from spherefilt.io.dataset import Caution, Dataset, Layer, Layout, UnfitOption
from spherefilt.io.input_file import InputFile
from spherefilt.io.lat_lon import LatLonGrid, Placement
from spherefilt.io.netcdf import errors, files, vectors
from spherefilt.io.netcdf.attributes import Variables, all_variables, referred, text
from spherefilt.io.netcdf.dates import times_of
from spherefilt.io.netcdf.files import CLASSIC_MAGIC, HDF5_MAGIC, Group, Variable
from spherefilt.io.netcdf.placing import placement_of
from spherefilt.io.netcdf.variables import (
    Image,
    find_images,
    packing_of,
    stored_values,
)
from spherefilt.io.netcdf.writing import Key, NetcdfLayout, NewLayout
from spherefilt.io.opening import damage_reported, is_gzipped, open_plain
from spherefilt.io.packing import INTEGERS_NOTE
from spherefilt.io.slices import choose_slice, takes_all
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

TITLE = "netCDF"

_FRAMES = {name: name for name in ("galactic", "equatorial", "ecliptic")} | {"unknown": ""}


def recognises(source: InputFile) -> bool:
    return source.head.startswith((*CLASSIC_MAGIC, HDF5_MAGIC))


def read(source: InputFile) -> Dataset:
    files.library(f"Reading {source}")
    with open_plain(source.path, files.claimed_end) as file:
        content = mapped.map_file(file, source.path)
    is_plain = not is_gzipped(source.path)  # the library cannot see through gzip
    failures = OSError, RuntimeError, ValueError, AttributeError, LookupError
    with (
        files.lock_reported(source.path, content),
        damage_reported(f"{source} is a truncated or damaged netCDF file", *failures),
    ):
        files.check_whole(content, source)
        with (
            files.opened(source.path)
            if is_plain
            else files.opened_unpacked(content, source.path) as root
        ):
            return _read(root, content, source)


def new_layout(data: Dataset) -> Layout | None:
    field = data.field
    if isinstance(field, Map) and isinstance(field.grid, LatLonGrid) and min(field.grid.shape) > 1:
        return NewLayout(field.grid, field.kind)
    return None


def _read(root: Group, content: Array, source: InputFile) -> Dataset:
    variables = all_variables(root)
    found = find_images(variables, source)
    choices = _choose([image.name for image in found], variables, source)
    choice, width = choices[0], choices[0].kind.components
    images = tuple(found[i] for each in choices for i in each.positions)
    names = tuple(image.name for image in images)
    first = variables[names[0]]
    if any(variables[name].get_dims() != first.get_dims() for name in names):
        raise UnfitOption(
            f"{source}: {', '.join(names)} differ in shape; pick one with --field.", option="field"
        )
    key, slice_notes = _key(first, images[0], source)
    spanned = [axis for axis, at in enumerate(key) if isinstance(at, slice)]
    lead = tuple(first.shape[axis] for axis in spanned if axis not in images[0].axes)
    depth = math.prod(lead)
    placement, grid_notes = placement_of(images[0], variables, source, flat=source.reading.flat)
    notes = [*choice.notes, *slice_notes, *grid_notes]
    packings = tuple(packing_of(variables[name], source) for name in names)
    if any(packing.is_plain_integer for packing in packings):
        notes.append(INTEGERS_NOTE)

    sides = [errors.sides_of(image, variables) for image in images]
    itemsize = max(packing.float_type.itemsize for packing in packings)
    copies = 2 * (len(names) + sum(bool(each.errors) for each in sides)) + 1
    layers.check_room(source.reading, len(names) * depth * placement.grid.size, source)
    check_memory(copies * placement.grid.size * itemsize, f"Reading {source}")

    def pixels(name: str) -> Array:
        """(depth, pixels), from one reading."""
        planes = _planes(variables[name], first, key, images[0].axes, source)
        if isinstance(placement, Placement):
            notes.extend(placement.repeat_notes(planes[0]))
        return np.stack([placement.pixels(plane) for plane in planes])

    held = [pixels(name) for name in names]
    variances, hits = _use_sides(
        dict(zip(names, held, strict=True)), sides, variables, pixels, notes, source
    )
    values = layers.from_columns(held, width)
    # A vector's first row is southward, and files hold the northward component.
    is_negated = choice.kind is Kind.VECTOR and vectors.is_signed(first)
    if is_negated:
        values[::2] *= -1
    if errors.multiplier(first, source) != 1:
        notes.append(Caution(f"{names[0]} is not divided by its standard_error_multiplier."))
    if np.isnan(values).all():
        raise InputError(
            f"{source}: every value of {', '.join(names)} is missing or outside its valid range; "
            "pick another map with --field or --index."
        )
    described = (
        Layer(
            " ".join([name] * (len(choices) > 1) + [str(k)] * (depth > 1)),
            time,
            text(variables[name], "units"),
        )
        for name in names[::width]
        for k, time in enumerate(
            times_of(name, variables, key, images[0].axes, source) if source.reading.stack else [""]
        )
    )
    return Dataset(
        Map(values, placement.grid, choice.kind),
        source=str(source),
        format=TITLE,
        names=names,
        unit=text(first, "units"),
        frame=_FRAMES.get(
            text(root, "coordinate_frame"),
            "" if projections.is_plain(placement.grid) else "geographic",
        ),
        variance=layers.from_columns(variances, width) if variances else None,
        hits=hits,
        meaning=text(first, "standard_name"),
        notes=tuple(dict.fromkeys(notes)),
        layout=NetcdfLayout(
            mapped.kept(content),
            placement,
            choice.kind,
            images,
            packings,
            key,
            lead,
            is_negated,
            tuple(each.errors.name for each in sides if each.errors),
        ),
        layers=tuple(described),
    )


def _use_sides(
    held: dict[str, Array],
    sides: Sequence[errors.Sides],
    variables: Variables,
    pixels: Callable[[str], Array],
    notes: list[str],
    source: InputFile,
) -> tuple[list[Array], Array | None]:
    """Blank what is flagged in the `held` maps, and give their variances or else their hits."""
    variances, hits = [], None
    for (name, values), own in zip(held.items(), sides, strict=True):
        notes += own.notes
        if own.flags:
            present, flags = ~np.isnan(values), own.flags.name
            if (bad := errors.flagged(pixels(flags), variables[flags], present)) is None:
                notes.append(f"{flags} is not used, since it does not say which values are bad.")
            elif count := np.count_nonzero(bad & present):
                values[bad] = np.nan
                notes.append(f"{flags} marks {count:,} values of {name} as bad; they are left out.")
        if own.errors and all(each.errors for each in sides):
            error, meaning = own.errors
            stated = text(variables[error], "units"), text(variables[name], "units")
            variance = meanings.as_variance(pixels(error), meaning, *stated)
            variances.append(variance / errors.multiplier(variables[error], source) ** 2)
            notes.append(meanings.note(error, meaning, name))
        elif own.errors:
            notes.append(f"{own.errors.name} is not used, since another variable has no errors.")
        elif own.hits and len(held) == 1:
            # An analysis has values where nothing was observed, and its counts are no weights.
            if ((counts := pixels(own.hits.name)) > 0)[~np.isnan(values)].all():
                hits = np.nan_to_num(counts if len(counts) > 1 else counts[0])
                notes.append(meanings.note(*own.hits, name))
            else:
                notes.append(f"{own.hits.name} is not used, since it is 0 where {name} has values.")
    return variances, hits


def _planes(
    variable: Variable, like: Variable, key: Key, axes: tuple[int, ...], source: InputFile
) -> Array:
    """The images that `key` picks along the axes of `like`, of which errors may lack some."""
    own, wanted = variable.get_dims(), like.get_dims()
    places = range(len(own)) if own == wanted else [wanted.index(each) for each in own]
    spans = [at if isinstance(at, slice) else slice(at, at + 1) for at in key]
    packing = packing_of(variable, source)
    block = packing.decode(stored_values(variable, packing, tuple(spans[i] for i in places)))
    lacking = [axis for axis in range(like.ndim) if axis not in places]
    block = np.expand_dims(block.transpose(np.argsort(places)), lacking)
    shape = [len(range(length)[span]) for length, span in zip(like.shape, spans, strict=True)]
    block = np.moveaxis(np.broadcast_to(block, shape), axes, range(-len(axes), 0))
    return block.reshape(-1, *block.shape[-len(axes) :])


def _choose(names: Sequence[str], variables: Variables, source: InputFile) -> list[columns.Choice]:
    """The variables that --field names; else the first with data and the most axes.

    T, Q and U are temperature, humidity and wind here, so only full names make Stokes parameters.
    """
    if source.reading.field:
        asked = [names[columns.find(word, names, source)] for word in source.reading.field]
        pairs = dict.fromkeys(vectors.pair_of(name, asked, variables) for name in asked)
        if all(pairs) and (len(pairs) == 1 or source.reading.stack):
            return [_vector(pair, names) for pair in pairs if pair]
        choices = columns.choose_layers(names, source.reading, source)
        if len(asked) == 1 and (pair := vectors.pair_of(asked[0], names, variables)):
            note = f"{asked[0]} is read as a scalar; --field {pair[1]},{pair[0]} reads the vector."
            return [replace(choices[0], notes=(note,))]
        return choices
    wanted = next((group for group in columns.NEW_NAMES.values() if {*group} <= {*names}), None)
    if wanted:
        return [columns.choose(names, wanted, source)]
    aside = {other for name in names for other in referred(name, "ancillary_variables", variables)}
    for name in names:
        modifier = text(variables[name], "standard_name").partition(" ")[2]
        own = variables[name].name
        if meanings.of(own, stated=modifier) or columns.role(own) == "AUXILIARY":
            aside.add(name)
    best = min(names, key=lambda name: (name in aside, -variables[name].ndim))
    pair = vectors.pair_of(best, names, variables)
    choice = _vector(pair, names) if pair else columns.Choice((names.index(best),))
    taken = ", ".join(names[i] for i in sorted(choice.positions))
    note = f"Read {taken} out of {', '.join(names[:20])}; --field picks another."
    return [replace(choice, notes=(note,) * (len(names) > len(choice.positions)) + choice.notes)]


def _vector(pair: tuple[str, str], names: Sequence[str]) -> columns.Choice:
    note = f"{pair[1]} and {pair[0]} are taken as the components of one vector field."
    return columns.Choice(tuple(map(names.index, pair)), Kind.VECTOR, (note,))


def _key(variable: Variable, image: Image, source: InputFile) -> tuple[Key, list[str]]:
    if takes_all(source.reading) and variable.size:
        return (slice(None),) * variable.ndim, []
    others = [axis for axis in range(variable.ndim) if axis not in image.axes]
    position, notes = choose_slice(
        [variable.dimensions[axis] for axis in others],
        [variable.shape[axis] for axis in others],
        source.reading.index,
        f"{source} ({image.name})",
    )
    chosen = dict(zip(others, position, strict=True))
    return tuple(chosen.get(axis, slice(None)) for axis in range(variable.ndim)), notes
