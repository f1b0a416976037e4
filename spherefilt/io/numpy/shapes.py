"""Telling from an array's shape which grid it is on, or that it holds coefficients."""

import math
from dataclasses import dataclass, replace

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid, RectGrid, named_grid
from spherefilt.io.cutouts import PLAIN_NOTE
from spherefilt.io.dataset import OnlyFlat, Reading, UnfitOption
from spherefilt.io.numpy.packings import Packing, SignedOrders, packing_of
from spherefilt.io.pixel_conventions import UNSEEN, nside_of
from spherefilt.runtime.errors import InputError

_GEOMETRIES = {"gl": "GL", "mw": "MW", "cc": "CC", "fejer1": "F1", "f1": "F1", "dh": "DH"}
_CHOICES = "--grid healpix, gl, mw, cc, fejer1, dh, flat or alm"
_AS_FLAT = "--grid flat takes it as a flat image"
_NARROWEST = 8  # a narrower array is more likely a table than an image; tables have 3 to 7 columns


@dataclass(frozen=True)
class Sampling:
    """What the last axes of an array mean."""

    grid: Grid | None  # None for coefficients
    shape: tuple[int, ...]
    notes: tuple[str, ...] = ()
    packing: Packing | None = None  # of coefficients that are not in healpy's order

    @property
    def repeats_column(self) -> bool:
        """Whether the last column is the first again, at longitude 360°."""
        return self.grid is not None and math.prod(self.shape) > self.grid.size


class _NoSphere(OnlyFlat):
    def __init__(self, array: Array, source: object) -> None:
        InputError.__init__(
            self,
            f"{source} has shape {array.shape}, which fits no grid on the whole sphere, and what "
            f"was asked for needs one; {_advice(array)}.",
        )


def could_be_field(shape: tuple[int, ...], is_complex: bool) -> bool:
    """Whether some --grid could make a field of such an array."""
    if len(shape) != 1:
        return len(shape) > 1 and shape[-1] > 1
    length = shape[0]
    flat = length > 100 and any(_flat_grid(name, length) for name in _GEOMETRIES)
    return bool(nside_of(length) or (is_complex and _is_triangular(length)) or flat)


def sampling_of(array: Array, reading: Reading, source: object) -> Sampling:
    """The sampling that --grid, or else the shape, gives. A shape of no sphere is a flat image."""
    if array.size == 0 or array.ndim == 0:
        raise InputError(f"{source} has shape {array.shape}, so it holds no map.")
    if reading.bare and array.shape[-2:] == reading.bare.shape:
        return Sampling(reading.bare, reading.bare.shape)
    name = reading.grid and reading.grid.strip().lower()
    if name == "flat" and array.ndim > 1 and min(array.shape[-2:]) > 1:
        return _flat(array, reading, source, PLAIN_NOTE)
    _refuse_table(array, source)
    packing = packing_of(array, stated=name == "alm")
    if packing and name in (None, "alm"):
        return Sampling(None, packing.shape, packing=packing)
    if isinstance(packing, SignedOrders) and packing.bandlimit > 2:
        raise UnfitOption(
            f"{source} holds s2fft's coefficients, not pixels: it is zero wherever |m| > ℓ; "
            "leave --grid out.",
            option="grid",
        )
    if name is not None:
        return _named(array, name, source)
    length = array.shape[-1]
    coefficients = np.iscomplexobj(array) and _is_triangular(length)
    if array.ndim > 1 and array.shape[-2] > 1:
        if coefficients and array.shape[-2] <= 3:
            return _coefficients(array, source)
        if sampling := _rectangle(array, source):
            return replace(sampling, notes=tuple(f"{n[:-1]}; {_AS_FLAT}." for n in sampling.notes))
        if _is_image(array, reading) and not coefficients:
            note = f"{PLAIN_NOTE} If it is a whole sphere: {_advice(array)}."
            return _flat(array, reading, source, note)
    if nside_of(length) and coefficients:
        raise InputError(
            f"{source}: {length} complex values fit both a HEALPix map and coefficients; "
            "give --grid healpix or --grid alm."
        )
    if nside_of(length):
        return Sampling(HealpixGrid(nside_of(length)), (length,))
    if coefficients:
        return _coefficients(array, source)
    advice = _advice(array) + f"; {_AS_FLAT}" * (array.ndim > 1)
    raise InputError(f"{source} has shape {array.shape}, which fits no grid; {advice}.")


def _advice(array: Array) -> str:
    """How an array of no known shape may yet be read as a sphere."""
    if array.ndim == 1:
        return "a HEALPix map has 12·nside² values, and a flattened grid needs --grid"
    rows, length = array.shape[-2:]
    if (nside_of(array.shape[0]) and length <= 3) or rows >= 2 * length - 2:
        return "transpose it so that pixels or longitudes run along the last axis"
    if nside_of(length):
        return "give --grid healpix if each row is a HEALPix map"
    return "if its rows are rings from north to south, give --grid gl, mw, cc, fejer1 or dh"


def _is_image(array: Array, reading: Reading) -> bool:
    """Whether the last two axes are an image: no table, and no HEALPix map in each row."""
    rows, length = array.shape[-2:]
    picks_rows = array.ndim == 2 and (reading.index is not None or reading.stack == 1)
    if nside_of(length) and (picks_rows or reading.ordering or length > _NARROWEST * rows):
        return False
    return min(rows, length) >= _NARROWEST


def _flat(array: Array, reading: Reading, source: object, note: str) -> Sampling:
    if not reading.flat:
        raise _NoSphere(array, source)
    return Sampling(FlatGrid.plain(*array.shape[-2:]), array.shape[-2:], (note,))


def _refuse_table(array: Array, source: object) -> None:
    """Refuse rows or columns that start with a degree and an order, each pair of them once."""
    for table in (array, array.T) if array.ndim == 2 and array.dtype.kind in "fc" else ():
        if len(table) < 3 or not 3 <= table.shape[1] <= _NARROWEST:
            continue
        pairs = table[:, :2].real
        if not (np.isfinite(pairs).all() and (pairs == np.rint(pairs)).all()):
            continue
        ordered = any((np.abs(m) <= ell).all() for ell, m in (pairs.T, pairs.T[::-1]))
        if ordered and len(np.unique(pairs, axis=0)) == len(pairs):
            raise InputError(
                f"{source} is a table of coefficients, each with its ℓ and m, which is read only "
                "from text; save real ones with numpy.savetxt, as rows of ℓ m C S."
            )


def _rectangle(array: Array, source: object) -> Sampling | None:
    ntheta, nphi = shape = array.shape[-2:]
    if nphi == 2 * ntheta - 2:
        note = f"A {ntheta}×{nphi} array is taken to run from the north pole to the south pole."
        return Sampling(RectGrid("CC", ntheta, nphi), shape, (note,))
    if nphi == 2 * ntheta and ntheta % 2 == 0 and _starts_at_pole(array):
        note = (
            "The first row is constant, so the grid is taken as Driscoll-Healy, from the north "
            "pole; give --grid fejer1 if it is cell-centred."
        )
        return Sampling(RectGrid("DH", ntheta, nphi), shape, (note,))
    if nphi == 2 * ntheta:
        note = (
            f"A {ntheta}×{nphi} array is taken as cell-centred, north first, with longitude "
            "from 0; give --grid dh or gl if it is not."
        )
        return Sampling(RectGrid("F1", ntheta, nphi), shape, (note,))
    if nphi == 2 * ntheta - 1:
        raise InputError(
            f"{source}: a {ntheta}×{nphi} array fits several grids; give --grid mw "
            "(McEwen-Wiaux), gl (Gauss-Legendre) or cc (both poles, with a repeated last column); "
            f"{_AS_FLAT}."
        )
    return None


def _starts_at_pole(array: Array) -> bool:
    """Whether the first row is constant though the next is not, unlike a mask or a zonal field."""
    rows = array[(0,) * (array.ndim - 2)][:2].real.astype(np.float64)
    if not np.isfinite(rows).all() or rows.min() < UNSEEN / 2 or array.dtype.kind == "b":
        return False
    first, second = np.ptp(rows, axis=1)
    rounding = 8 * np.finfo(array.dtype if array.dtype.kind in "fc" else float).eps
    return bool(second > rounding * np.abs(rows).max() and first <= 1e-4 * second)


def _named(array: Array, name: str, source: object) -> Sampling:
    length = array.shape[-1]
    if name == "alm":
        if np.iscomplexobj(array) and _is_triangular(length):
            return Sampling(None, (length,))
    elif name.partition(":")[0] == "healpix":
        grid = HealpixGrid(nside_of(length))
        if grid.nside and name in ("healpix", f"healpix:{grid.nside}"):
            return Sampling(grid, (length,))
    elif name == "flat":
        pass  # it has no two axes
    elif name not in _GEOMETRIES:
        raise InputError(f"'{name}' is no grid for {source}; give {_CHOICES}.")
    elif (flat := _flat_grid(name, length)) and (array.ndim == 1 or 4 * array.shape[-2] < length):
        return Sampling(flat, (length,))
    elif array.ndim > 1 and min(array.shape[-2:]) > 1 and not _are_healpix_rows(array):
        return _named_rectangle(array, _GEOMETRIES[name])
    raise UnfitOption(
        f"{source} has shape {array.shape} and type {array.dtype.name}, which do not fit "
        f"--grid {name}; leave the option out, or name another grid.",
        option="grid",
    )


def _named_rectangle(array: Array, geometry: str) -> Sampling:
    ntheta, nphi = shape = array.shape[-2:]
    if geometry == "DH" and ntheta % 2 and nphi in (ntheta, 2 * ntheta - 1):
        geometry, repeats = "CC", True  # pyshtools extends its grids to the south pole and 360°
    elif geometry == "CC" and nphi == 2 * ntheta - 1:
        repeats = True
    else:
        # With both ends of the circle, the count of columns is one more than is usual.
        usual = 2 * ntheta - 1 if geometry in ("GL", "MW") else nphi - nphi % 2
        repeats = nphi == usual + 1 and _closes(array) and not _closes(array[..., :-1])
    notes = ("The last column is taken to repeat the first, at 360°.",) if repeats else ()
    if repeats and not _closes(array):
        notes = (
            "The last column is taken to be at 360° and is ignored; it differs from the first.",
        )
    return Sampling(RectGrid(geometry, ntheta, nphi - repeats), shape, notes)


def _closes(array: Array) -> bool:
    first, last = array[..., 0].astype(complex), array[..., -1].astype(complex)
    scale = np.abs(first[np.isfinite(first)]).max(initial=0)
    return bool(np.allclose(first, last, rtol=0, atol=1e-6 * scale, equal_nan=True))


def _are_healpix_rows(array: Array) -> bool:
    return array.shape[-2] <= 3 and nside_of(array.shape[-1]) > 1


def _coefficients(array: Array, source: object) -> Sampling:
    length, bandlimit = array.shape[-1], alm.bandlimit_of(array)
    if math.isqrt(length) ** 2 == length and array[..., :bandlimit].imag.any():
        raise InputError(
            f"{source}: {length} complex values may be L² coefficients with m from −ℓ to ℓ, which "
            "are not read; give --grid alm if they are in healpy's order."
        )
    note = f"Taken as coefficients in healpy's order, with lmax = mmax = {bandlimit - 1}."
    return Sampling(None, (length,), (note,))


def _is_triangular(length: int) -> bool:
    return math.isqrt(8 * length + 1) ** 2 == 8 * length + 1


def _flat_grid(name: str, length: int) -> Grid | None:
    """The usual grid of this name with `length` pixels, if there is one."""
    near = math.isqrt(length // (8 if name == "dh" else 2))
    grids = (named_grid(name.replace("f1", "fejer1"), n) for n in (near, near + 1) if n)
    return next((grid for grid in grids if grid.size == length), None)
