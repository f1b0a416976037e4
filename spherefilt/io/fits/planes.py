"""The leading axes of a FITS image: which of its planes hold the field, and what they are."""

import math
from dataclasses import replace

from spherefilt.geometry.fields import Kind
from spherefilt.io import columns
from spherefilt.io.dataset import SignNote
from spherefilt.io.fits.files import (
    Header,
    keyword,
    polarisation_convention,
)
from spherefilt.io.fits.tables import number
from spherefilt.io.input_file import InputFile, refuse_options
from spherefilt.io.slices import choose_slices

_LABELS = {"STOKES": {1: "I", 2: "Q", 3: "U", 4: "V"}, "COMPLEX": {1: "REAL", 2: "IMAG"}}

Position = tuple[int, ...]  # of a plane, along the leading axes in NumPy's order


def shape_of(header: Header) -> tuple[int, ...]:
    axes = range(min(int(number("NAXIS", header) or 0), 32), 0, -1)
    return tuple(int(number(f"NAXIS{n}", header) or 0) for n in axes)


def chosen_planes(
    header: Header,
    wanted: tuple[str, ...] | None,
    source: InputFile,
    notes: list[str],
    *,
    banded: bool,
) -> tuple[tuple[Position, ...], tuple[str, ...], Kind]:
    """The planes of the field, layer after layer; the names of their components; and its kind."""
    lengths = list(shape_of(header)[:-2])
    numbers = range(len(lengths) + 2, 2, -1)
    types = [keyword(f"CTYPE{n}", header).upper() for n in numbers]
    if types and not types[-1]:
        types[-1] = "BANDS" if banded or "BANDSHDU" in header else _third_axis(header)
    titles = [name or f"axis {n}" for name, n in zip(types, numbers, strict=True)]
    axis = next((i for i, name in enumerate(types) if name in _LABELS), None)
    # As for arrays, --index picks along an unnamed axis of components if there is no other.
    # A lone file must have its layers along that axis.
    reading = source.reading
    is_taken = reading.index is not None or reading.stack == 1
    picks_component = is_taken and math.prod(lengths[:-1]) == 1
    if axis is not None:
        names = _labels(header, numbers[axis])
    elif lengths and not types[-1] and lengths[-1] in (2, 3) and not picks_component:
        axis, names = len(lengths) - 1, list("IQU"[-lengths[-1] :])
        notes.append(f"The third axis is taken as {', '.join(names)}, as pixell takes it.")
    if axis is None:
        refuse_options(replace(source.reading, field=wanted), source, "unnamed planes", "field")
        positions, slice_notes = choose_slices(titles, lengths, reading, source)
        notes += slice_notes
        return tuple(positions), (), Kind.SCALAR
    lengths[axis] = 1
    positions, slice_notes = choose_slices(titles, lengths, reading, source)
    choice = columns.choose(names, wanted, source)
    notes += [*slice_notes, *choice.notes]
    planes = tuple((*at[:axis], i, *at[axis + 1 :]) for at in positions for i in choice.positions)
    return planes, tuple(names[plane[axis]] for plane in planes), choice.kind


def _third_axis(header: Header) -> str:
    """A title for an axis without CTYPE3, if its other keywords show that it is not Stokes."""
    title = keyword("CNAME3", header) or keyword("AXCOLS1", header) or keyword("CUNIT3", header)
    _, value, step = _linear(header, 3)
    return title or ("" if value in (0, 1, 2) and step == 1 else "axis 3")


def _linear(header: Header, n: int) -> tuple[float, float, float]:
    """CRPIX, CRVAL and CDELT of an axis, with pixell's defaults."""
    found = (number(f"{name}{n}", header) for name in ("CRPIX", "CRVAL", "CDELT"))
    reference, value, step = (1.0 if x is None else x for x in found)
    return (
        reference,
        value,
        number(f"CD{n}_{n}", header) or step * (number(f"PC{n}_{n}", header) or 1),
    )


def _labels(header: Header, n: int) -> list[str]:
    reference, value, step = _linear(header, n)
    labels = _LABELS[keyword(f"CTYPE{n}", header).upper()]
    codes = (round(value + step * (i + 1 - reference)) for i in range(header[f"NAXIS{n}"]))
    return [labels.get(code, f"PLANE{i + 1}") for i, code in enumerate(codes)]


def is_iau(headers: tuple[Header, Header], source: InputFile, notes: list[str]) -> bool:
    convention = polarisation_convention(headers, source)
    if "STOKES" not in (keyword(name, headers[0]).upper() for name in headers[0]["CTYPE*"]):
        if convention == "IAU":
            notes.append(
                SignNote(
                    "POLCCONV is IAU but no axis is STOKES, so as in pixell U is not negated; set "
                    "CTYPE3 to STOKES if it should be."
                )
            )
        return False
    if convention != "COSMO":
        cause = "POLCCONV is IAU" if convention else "A STOKES axis without POLCCONV means IAU"
        notes.append(SignNote(f"{cause}: U is negated on reading, and again on writing."))
    return convention != "COSMO"


def cut(old: Header, planes: tuple[Position, ...]) -> tuple[Header, tuple[Position, ...]]:
    """The header of an image of only these planes, and their positions in it."""
    header, moved = old.copy(), []
    for axis, along in enumerate(zip(*planes, strict=True)):
        n, kept = len(planes[0]) + 2 - axis, sorted(set(along))
        header[f"NAXIS{n}"] = len(kept)
        if kept[0] and keyword(f"CTYPE{n}", header):
            header[f"CRPIX{n}"] = _linear(header, n)[0] - kept[0]
        moved.append([kept.index(position) for position in along])
    return header, tuple(zip(*moved, strict=True)) or planes
