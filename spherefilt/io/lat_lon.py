"""Telling from latitudes and longitudes which grid an image is on, and where on it."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import projections
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import POLAR_GAPS, EvenGrid, RectGrid
from spherefilt.io.cutouts import Frame
from spherefilt.io.dataset import OnlyFlat
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import MAX_BANDLIMIT, check_bandlimit, check_memory

LatLonGrid = RectGrid | EvenGrid

_ROUNDING = 0.05  # the most, in steps, that a written coordinate may be off
_TWO_DECIMALS = 0.0051  # degrees
_SINGLE = 2.0**-15  # degrees: the spacing of single-precision numbers near 360
_GAPS = {**POLAR_GAPS, "GL": (0.75, 0.75)}  # Gaussian rings are nearly evenly spaced
_REMEDY = (
    "regrid it to evenly spaced, Gaussian or equal-area latitudes and evenly spaced longitudes"
)


class Uneven(InputError):
    """The latitudes or the longitudes are not evenly spaced."""


@dataclass(frozen=True, eq=False)
class Placement:
    """The ring of each row of an image, and the place along the ring of each column."""

    grid: LatLonGrid
    rows: Array
    columns: Array
    notes: tuple[str, ...] = ()

    def pixels(self, image: Array) -> Array:
        """The flat map, NaN outside the image. Of a repeated column the first is taken."""
        once, lead = self.grid.nphi, image.shape[:-2]
        pixels = np.full(lead + self.grid.shape, np.nan, image.dtype)
        pixels[..., self.rows[:, None], self.columns[:once]] = image[..., :once]
        return pixels.reshape(*lead, -1)

    def image(self, pixels: Array) -> Array:
        rings = pixels.reshape(pixels.shape[:-1] + self.grid.shape)
        return rings[..., self.rows[:, None], self.columns]

    def repeat_notes(self, image: Array) -> list[str]:
        """A warning if the columns past a whole turn differ from those that they repeat."""
        again = image[:, self.grid.nphi :]
        first = image[:, : again.shape[1]]
        scale = np.abs(first[np.isfinite(first)]).max(initial=0)
        if np.allclose(first, again, rtol=0, atol=1e-5 * scale, equal_nan=True):
            return []
        gap = np.nan_to_num(np.abs(first - again)).max()
        by = f" (by up to {gap:.3g})" if gap else ""
        return [f"The two columns of a repeated longitude differ{by}; the first is used."]


class _Axis(NamedTuple):
    """Ascending angles in degrees, and the straight line through them."""

    angles: Array
    order: slice  # from the file's order to this one, and back
    start: float
    step: float
    tolerance: float


def place(latitudes: Array, longitudes: Array, source: object) -> Placement:
    """The whole grid that these axes, in degrees and in the file's order, are part of."""
    south, east, equal_area, notes = _axes(latitudes, longitudes, source)
    whole = f"{source}, as a whole sphere"
    check_bandlimit(_bandlimit(south, east), whole)
    check_memory(4 * (180 / south.step) * (360 / east.step), f"Reading {whole},")
    grid, rows, columns = _embedded(south, east, equal_area)
    notes += _notes(grid, south, east, rows, columns)
    return Placement(grid, rows[south.order], columns[east.order], notes)


def place_or_frame(
    latitudes: Array, longitudes: Array, source: object, *, flat: bool, transposed: bool
) -> Placement | Frame:
    """With `flat`, a small image is its own grid, with the rows and columns that its file has."""
    south, east, equal_area, _ = _axes(latitudes, longitudes, source)
    too_fine = _bandlimit(south, east) > MAX_BANDLIMIT
    if not (flat or too_fine):
        return place(latitudes, longitudes, source)
    edges = [_edges(south), _edges(east, turn=360)]
    heights = 1 - edges[0] / 90 if equal_area else np.radians(90 - edges[0])
    box = projections.LatLonBox(
        tuple(heights.tolist()), tuple(np.radians(edges[1]).tolist()), equal_area, transposed
    )
    rows, columns = (latitudes.size, longitudes.size)[:: -1 if transposed else 1]
    grid = projections.measured(rows, columns, box)
    if not projections.is_true_to_angles(grid):
        return place(latitudes, longitudes, source)
    if not flat:
        raise OnlyFlat(f"{source} has pixels that are too fine for the largest band limit")
    sphere = None if too_fine else _embedded(south, east, equal_area)[0]
    return Frame(replace(grid, projection=replace(box, sphere=sphere)), transposed)


def seam(longitudes: Array) -> int:
    """The column at which a region starts, if its file has cut it in two to sort it; else 0."""
    if longitudes.size < 3:
        return 0
    steps = np.diff(longitudes, append=longitudes[0])
    steps = steps * np.sign(np.median(steps)) % 360
    usual = np.median(steps)
    (breaks,) = np.nonzero(np.abs(steps - usual) > usual / 2)
    is_cut = breaks.size == 1 and steps[breaks[0]] > usual
    return int(breaks[0] + 1) % longitudes.size if is_cut else 0


def _edges(axis: _Axis, turn: int = 0) -> Array:
    """The outer edges of an axis, in the file's order, and alike in either precision."""
    count, slack = axis.angles.size, min(_SINGLE, axis.step / 200)
    step = _simplest(axis.step, 2 * slack / count)
    middle = float(axis.angles.mean())
    if turn:
        middle = (middle + slack) % turn - slack
    middle = step * _simplest(middle / step, slack / step)
    return (middle + step * count * np.array([-0.5, 0.5]))[axis.order]


def _simplest(value: float, slack: float) -> float:
    """A fraction with a small denominator that is within `slack` of the value."""
    near = (float(Fraction(value).limit_denominator(2**bits)) for bits in range(32))
    return next((each for each in near if abs(each - value) <= slack), value)


def _bandlimit(south: _Axis, east: _Axis) -> int:
    return round(180 / max(south.step, east.step))


def _axes(
    latitudes: Array, longitudes: Array, source: object
) -> tuple[_Axis, _Axis, bool, tuple[str, ...]]:
    """The axes southward and eastward, whether the first is even in area, and notes."""
    if not (np.isfinite(latitudes).all() and np.isfinite(longitudes).all()):
        raise InputError(f"{source} has missing latitudes or longitudes; mend its coordinates.")
    colatitudes, polar_notes = _onto_poles(90 - latitudes.astype(np.float64))
    equal_area = _is_equal_area(colatitudes)
    south = _axis(_by_area(colatitudes) if equal_area else colatitudes, "latitudes", source)
    east = _axis(np.unwrap(longitudes.astype(np.float64), period=360), "longitudes", source)
    if south.angles[0] < -south.tolerance or south.angles[-1] > 180 + south.tolerance:
        raise InputError(
            f"{source}: its latitudes run from {latitudes[0]:g} to {latitudes[-1]:g}, beyond the "
            "poles; mend its coordinates."
        )
    return south, east, equal_area, polar_notes


def _embedded(south: _Axis, east: _Axis, equal_area: bool) -> tuple[LatLonGrid, Array, Array]:
    """The whole grid, and the rings and columns of it that the axes have."""
    nphi, phi0, dphi, first_column = _columns(east)
    exact = None if dphi or equal_area else _exact_rings(south)
    grid: LatLonGrid
    if exact:
        geometry, ntheta, first_row = exact
        grid = RectGrid(geometry, ntheta, nphi, phi0)
    else:
        ntheta, theta0, first_row = _even_rings(south)
        step = _radians(south.step)
        if equal_area:
            theta0 = round(math.acos(min(1 - 2 * theta0 / math.pi, 1)), 9)
            step = round(south.step / 90, 12)
        grid = EvenGrid(ntheta, nphi, theta0, step, phi0, dphi, equal_area)
    rows = first_row + np.arange(south.angles.size)
    columns = (first_column + np.arange(east.angles.size)) % nphi
    return grid, rows, columns


def is_turn(angles: Array, turn: float) -> bool:
    """Whether evenly spaced angles go once round, with or without the first again."""
    if angles.size < 2:
        return False
    span = abs(angles[-1] - angles[0])
    step = span / (angles.size - 1)
    return bool(min(abs(span - turn), abs(span + step - turn)) < 0.1 * step)


def are_radians(latitudes: Array, longitudes: Array) -> bool:
    """Whether axes without units span a whole turn in radians, rather than a few degrees."""
    return is_turn(longitudes, 2 * np.pi) and bool(np.abs(latitudes).max(initial=0) < 3.15)


def axes_of(grid: LatLonGrid) -> tuple[Array, Array]:
    """The latitude of each ring and the longitude of each column, in degrees."""
    step = math.degrees(grid.dphi) if isinstance(grid, EvenGrid) and grid.dphi else 360 / grid.nphi
    latitudes = 90 - np.degrees(grid.rings.theta)
    longitudes = math.degrees(grid.phi0) + step * np.arange(grid.nphi)
    return latitudes.round(12), longitudes.round(12)


def _onto_poles(colatitudes: Array) -> tuple[Array, tuple[str, ...]]:
    """Move end rows of half-size cells, which are labelled by their middles, to their poles."""
    if colatitudes.size < 4:
        return colatitudes, ()
    step = abs(colatitudes[-2] - colatitudes[1]) / (colatitudes.size - 3)
    ends, next_rows = colatitudes[[0, -1]], colatitudes[[1, -2]]
    poles = np.where(ends < next_rows, 0.0, 180.0)
    gaps = np.abs([ends - poles, next_rows - poles])
    is_half = (np.abs(gaps - [[step / 4], [step]]) < _ROUNDING * step).all(axis=0)
    if not is_half.any():
        return colatitudes, ()
    moved = colatitudes.copy()
    moved[[0, -1]] = np.where(is_half, poles, ends)
    return moved, (
        "A row a quarter step from a pole holds half-size cells; it is put on the pole.",
    )


def _by_area(colatitudes: Array) -> Array:
    """The area north of each ring, on a scale that also runs from 0 to 180."""
    return 90 * (1 - np.cos(np.radians(colatitudes)))


def _is_equal_area(colatitudes: Array) -> bool:
    """Whether the rings are even in the sine of latitude, and far less so in latitude."""
    if colatitudes.size < 4 or np.abs(colatitudes - 90).max() > 90 + _TWO_DECIMALS:
        return False

    def unevenness(angles: Array) -> float:
        line, step = np.linspace(angles[0], angles[-1], angles.size, retstep=True)
        return float(np.abs(angles - line).max() / max(abs(step), 1e-9))

    return unevenness(colatitudes) > max(_ROUNDING, 10 * unevenness(_by_area(colatitudes)))


def _axis(angles: Array, name: str, source: object) -> _Axis:
    if angles.size < 2:
        raise InputError(f"{source} has fewer than two {name}, so it holds no map; check the path.")
    order = slice(None, None, 1 if angles[-1] > angles[0] else -1)
    angles, counts = angles[order], np.arange(angles.size)
    step, start = map(float, np.polyfit(counts, angles, 1))
    scatter = float(np.abs(angles - start - step * counts).max())
    if step < 1e-9 or scatter > 1.2 * _ROUNDING * step:
        steps = np.diff(angles)
        raise Uneven(
            f"{source} has unevenly spaced {name}, in steps of {steps.min():.4g}° to "
            f"{steps.max():.4g}°; {_REMEDY}."
        )
    tolerance = min(_ROUNDING * step, max(_TWO_DECIMALS, 4 * scatter))
    return _Axis(angles, order, start, step, tolerance)


def _columns(axis: _Axis) -> tuple[int, float, float | None, int]:
    """nphi, phi0, dphi and the first column. phi0 is within a step east of 0, if dphi is None."""
    nphi = max(1, round(360 / axis.step))
    step = 360 / nphi
    starts = axis.angles - step * np.arange(axis.angles.size)
    halves = round(2 * float(starts.mean()) / step)
    if np.abs(starts - halves * step / 2).max() <= axis.tolerance:
        return nphi, halves % 2 * math.pi / nphi, None, halves // 2
    if np.abs(starts - starts.mean()).max() <= axis.tolerance:
        first, offset = divmod(float(starts.mean()), step)
        return nphi, _radians(offset), None, int(first)
    nphi = max(axis.angles.size, int(360 / axis.step))
    return nphi, _radians(axis.start), _radians(axis.step), 0


def _exact_rings(axis: _Axis) -> tuple[str, int, int] | None:
    """The geometry, ring count and first ring of the exact grid that fits best, if any does."""
    count, fitting = axis.angles.size, []
    is_whole = _is_whole(axis)
    for geometry, (north, south) in _GAPS.items():
        ntheta = round(180 / axis.step + 1 - north - south)
        # A band is put on the grid with both poles, rather than on the same without them.
        if ntheta < count or (ntheta > count and (is_whole or geometry in ("DH", "F2"))):
            continue
        rings = np.degrees(RectGrid(geometry, ntheta, 1).rings.theta)
        first = int(np.abs(rings[: ntheta - count + 1] - axis.angles[0]).argmin())
        error = np.abs(rings[first : first + count] - axis.angles).max()
        if error <= axis.tolerance:
            fitting.append((error, (geometry, ntheta, first)))
    return min(fitting)[1] if fitting else None


def _even_rings(axis: _Axis) -> tuple[int, float, int]:
    """The ring count, first colatitude and first ring once a band is carried on to the poles."""
    above = below = 0
    if not _is_whole(axis):
        above = int((axis.angles[0] + axis.tolerance) / axis.step)
        below = int((180 - axis.angles[-1] + axis.tolerance) / axis.step)
    return above + axis.angles.size + below, _radians(axis.start - above * axis.step), above


def _is_whole(axis: _Axis) -> bool:
    """Whether no more than a step is left at either pole."""
    return bool(max(axis.angles[0], 180 - axis.angles[-1]) <= axis.step + axis.tolerance)


def _radians(degrees: float) -> float:
    """Rounded, so that a grid which is written and read again is equal to itself."""
    return round(math.radians(degrees), 12)


def _notes(
    grid: LatLonGrid, south: _Axis, east: _Axis, rows: Array, columns: Array
) -> tuple[str, ...]:
    notes = []
    latitudes, longitudes = axes_of(grid)
    rings = 90 - latitudes[rows]
    equal_area = isinstance(grid, EvenGrid) and grid.equal_area
    off_south = np.abs((_by_area(rings) if equal_area else rings) - south.angles).max()
    off_east = np.abs((longitudes[columns] - east.angles + 180) % 360 - 180).max()
    if off_south > 2e-3 * south.step or off_east > 2e-3 * east.step:
        notes.append(
            f"The coordinates are up to {max(off_south, off_east):.2g}° off the {grid} grid, "
            "which is taken as rounding."
        )
    if isinstance(grid, EvenGrid):
        notes.append("The grid has no exact transform, so it is fitted by least squares.")
    if rows.size < grid.ntheta or columns.size < grid.nphi:
        notes.append(
            f"The file holds {rows.size}×{min(columns.size, grid.nphi)} pixels of the {grid} "
            "grid; the rest are missing."
        )
    return tuple(notes)
