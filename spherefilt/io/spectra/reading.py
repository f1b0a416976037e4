"""Power spectra and beams, from HEALPix FITS, NumPy, or text: CAMB, CLASS, Planck or plain."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.io.spectra.degree_tables import DegreeTable, check_finite, read_degree_table
from spherefilt.io.spectra.headings import (
    Heading,
    Scaling,
    is_relative,
    stated_scaling,
    stated_unit,
)
from spherefilt.runtime.errors import InputError

_SPECTRA = {
    **dict.fromkeys(["tt", "t", "temperature", "power", "spectrum", "powerspectrum"], "TT"),
    **dict.fromkeys(["ee", "e", "gradient"], "EE"),
    **dict.fromkeys(["bb", "b", "curl"], "BB"),
    **dict.fromkeys(["te", "et", "tg", "gt"], "TE"),
}
_UNUSED_SPECTRA = {"tb", "bt", "eb", "be", "tc", "ct", "gc", "cg", "pp", "tp", "ep", "phiphi"}
# Unnamed columns, by their number: CAMB's follow a column of degrees, healpy's stand alone.
_CAMB_ORDER = {1: "TT", 3: "TT EE TE", 4: "TT EE BB TE", 7: "TT EE BB TE"}
_HEALPY_ORDER = {1: "TT", 4: "TT EE BB TE", 6: "TT EE BB TE"}
# Headings that only a beam has, for temperature and for polarisation; then those with the rest.
_ONLY_BEAMS = {"beam", "bl", "bell", "blt", "window", "intbeam"}, {"polbeam", "ble"}
_TEMPERATURE_BEAMS = _ONLY_BEAMS[0] | {"t", "temperature"}
_POLARISED_BEAMS = _ONLY_BEAMS[1] | {"e", "p", "pol", "polarization", "polarisation", "gradient"}
_TITLES = {"cl": "C_ℓ", "dl": "D_ℓ = ℓ(ℓ + 1)·C_ℓ/2π"}


class SpectrumKindUnknown(InputError):
    """A spectrum whose file does not say whether it holds C_ℓ or D_ℓ."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """C_ℓ from ℓ = 0, for those of "TT", "EE", "BB" and "TE" that a file has."""

    columns: dict[str, Array]
    first_degree: int = 0  # the lowest that the file gives; C_ℓ is 0 below it
    unit: str = ""  # of power
    source: str = "array"
    notes: tuple[str, ...] = ()  # assumptions made in reading
    relative: bool = False  # the power of ΔT/T of the CMB


def read_spectrum(path: Path, kind: Scaling | None = None) -> Spectrum:
    """Read a spectrum. `kind` says whether the file holds C_ℓ or D_ℓ, and overrides its header."""
    table = read_degree_table(path, _is_spectrum)
    notes: list[str] = []
    positions = (_by_heading if table.headings else _by_convention)(table, path, notes)
    headings = [table.headings[i] for i in positions.values()] if table.headings else []
    first = table.first_degree
    columns = {name: table.values[i] for name, i in positions.items()}
    factor = np.ones(table.values.shape[1])
    if _scaling(table, headings, kind, path, notes) == "dl":
        degrees = first + np.arange(len(factor))
        factor = ratio(2 * np.pi, degrees * (degrees + 1.0))  # C_ℓ = 2π·D_ℓ/(ℓ(ℓ + 1))
        if first == 0 and any(values[0] for values in columns.values()):
            notes.append("D_ℓ cannot give C_0, which was taken as 0")
    _check_power(columns, first, path)
    if table.degree_name is None and table.container == "text":
        notes.append("with no column of degrees, the first value was taken as ℓ = 0")
    units = {heading.unit for heading in headings if heading.unit.lower() not in ("", "unknown")}
    if len(units) > 1:
        raise InputError(f"{path} mixes the units {', '.join(sorted(units))}; use one for all.")
    return Spectrum(
        {name: np.pad(values * factor, (first, 0)) for name, values in columns.items()},
        first,
        units.pop() if units else stated_unit(table.preamble),
        str(path),
        tuple(notes),
        is_relative(table.preamble) and any(map(_spectrum_name, headings)),
    )


def is_headed_as_beam(path: Path) -> bool:
    beams = set.union(*_ONLY_BEAMS)
    try:
        table = read_degree_table(path, lambda heading: heading.name in beams)
    except InputError:
        return False
    names = {heading.name for heading in table.headings}
    return bool(names & beams) and not any(each.scaling for each in table.headings)


def read_beam(path: Path) -> Array:
    """Amplitudes b_ℓ from ℓ = 0: (1, n) for temperature, or (2, n) with polarisation."""
    names = _TEMPERATURE_BEAMS | _POLARISED_BEAMS
    table = read_degree_table(path, lambda heading: heading.name in names)
    first = table.first_degree
    if first > 2:
        raise InputError(f"{path} starts at ℓ = {first}; a beam must start at ℓ = 0, 1 or 2.")
    beam = table.values[_beam_positions(table, path)]
    if table.blank_above and abs(beam[0, 0] - 1) > 1e-6:
        raise InputError(
            f"{path}: line {table.blank_above} is empty and the next is not 1, so b_0 may be "
            "missing; put it there, or delete the line."
        )
    for values in beam:
        check_finite(values, first, f"{path}: the beam")
        if not 0.1 <= (peak := values.max()) <= 10:
            raise InputError(
                f"{path} peaks at {peak:.3g}, but a beam's amplitude b_ℓ peaks near 1; "
                "normalise it, or check that it is the right file."
            )
    return np.pad(beam, ((0, 0), (first, 0)), mode="edge")


def _spectrum_name(heading: Heading) -> str | None:
    """The spectrum that a heading names. A bare C_ℓ or D_ℓ is that of a scalar."""
    return "TT" if heading.scaling and not heading.name else _SPECTRA.get(heading.name)


def _is_spectrum(heading: Heading) -> bool:
    return _spectrum_name(heading) is not None or heading.name in _UNUSED_SPECTRA


def _by_heading(table: DegreeTable, path: Path, notes: list[str]) -> dict[str, int]:
    """The position of each spectrum, by its heading."""
    positions: dict[str, int] = {}
    for i, heading in enumerate(table.headings):
        if (key := _spectrum_name(heading)) is None:
            continue
        earlier = table.headings[positions.setdefault(key, i)]
        if earlier is not heading and {earlier.scaling, heading.scaling} != {"cl", "dl"}:
            raise InputError(
                f"{path} has two columns for {key}, {earlier.label!r} and {heading.label!r}; "
                "keep one."
            )
    labels = ", ".join(repr(heading.label) for heading in table.headings)
    if not positions and len(table.headings) == 1:
        notes.append(f"the column {labels} was taken as the spectrum")
        return {"TT": 0}
    if positions.keys() <= {"TE"}:
        raise InputError(
            f"{path} has the columns {labels}, and no power spectrum by name; "
            "head the ones to use TT (also for any scalar), EE, BB or TE."
        )
    return positions


def _by_convention(table: DegreeTable, path: Path, notes: list[str]) -> dict[str, int]:
    """The position of each spectrum, by the custom of CAMB or healpy."""
    count, indexed = len(table.values), table.degree_name is not None
    names = (_CAMB_ORDER if indexed else _HEALPY_ORDER).get(count, "").split()
    mentioned = re.findall(r"\b(?:TT|EE|BB|TE)\b", " ".join(table.preamble).upper())
    if mentioned and list(dict.fromkeys(mentioned)) != names:
        names = []
    elif not names and indexed:
        notes.append(f"of {count} unnamed columns the first was taken as TT, and no other used")
        return {"TT": 0}
    if not names:
        raise InputError(
            f"{path} does not say which of its columns is which; "
            "put a line with a name for each above them, such as 'ell TT EE BB TE'."
        )
    if count > 1:
        notes.append(f"the unnamed columns were taken as {' '.join(names)}")
    return {name: i for i, name in enumerate(names)}


def _scaling(
    table: DegreeTable, headings: list[Heading], kind: Scaling | None, path: Path, notes: list[str]
) -> Scaling:
    """Whether the chosen columns hold C_ℓ or D_ℓ."""
    named = {heading.scaling for heading in headings if heading.scaling}
    if len(named) > 1:
        raise InputError(f"{path} mixes columns of C_ℓ and D_ℓ; use one kind for all.")
    stated = named.pop() if named else stated_scaling(table.preamble)
    if kind and stated and kind != stated:
        notes.append(f"read as {_TITLES[kind]}, as asked, though its header says otherwise")
    if chosen := kind or stated:
        return chosen
    if table.container != "text":
        return "cl"
    camb_names = {"tt", "ee", "te"} <= {heading.name for heading in headings}
    if camb_names and table.degree_name in ("L", "l"):
        notes.append(f"read as {_TITLES['dl']}, since it is headed as CAMB's and Planck's are")
        return "dl"
    raise SpectrumKindUnknown(
        f"{path} does not say whether it holds C_ℓ or {_TITLES['dl']}, as CAMB writes; "
        "give --spectrum-kind cl or --spectrum-kind dl."
    )


def _check_power(columns: dict[str, Array], first: int, path: Path) -> None:
    for name, values in columns.items():
        check_finite(values, first, f"{path}: {name}")
        if name != "TE" and (negative := np.flatnonzero(values < 0)).size:
            raise InputError(
                f"{path}: {name} is negative at ℓ = {first + negative[0]} "
                f"({values[negative[0]]:g}), which a power cannot be; "
                "check the names of the columns, or set such values to 0."
            )


def _beam_positions(table: DegreeTable, path: Path) -> list[int]:
    """The position of the temperature beam, and of the polarisation beam if there is one."""
    if not table.headings:
        if len(table.values) > 4:
            raise InputError(f"{path} has too many unnamed columns for a beam; keep ℓ, T and E.")
        # An unnamed second column may also be the error of the first, as in WMAP's files. A beam
        # is near the first at ℓ = 2, where polarisation starts.
        start = table.values[:2, min(2 - table.first_degree, table.values.shape[1] - 1)]
        return [0, 1] if len(start) == 2 and np.isclose(start[1], start[0], rtol=0.5) else [0]
    names = [heading.name for heading in table.headings]
    if not any(heading.scaling for heading in table.headings):
        temperature = [i for i, name in enumerate(names) if name in _TEMPERATURE_BEAMS]
        polarisation = [i for i, name in enumerate(names) if name in _POLARISED_BEAMS]
        if len(temperature) == 1 or len(names) == 1:
            return [*temperature, *polarisation[:1]] or [0]
    labels = ", ".join(repr(heading.label) for heading in table.headings)
    raise InputError(
        f"{path} has the columns {labels}, and no single beam by name; "
        "give amplitudes b_ℓ, headed T, and E for polarisation."
    )
