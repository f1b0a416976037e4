"""How files order pixels and mark the missing ones."""

import math
from dataclasses import dataclass
from typing import Any

import ducc0
import numpy as np

from spherefilt.geometry import projections
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid, HealpixGrid
from spherefilt.io.dataset import OnlyFlat, UnfitOption
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import MAX_NSIDE, check_nside

UNSEEN = -1.6375e30  # HEALPix's missing pixel
_FINEST_PATCH = 2**24  # the nside whose pixel numbers a float still holds


@dataclass(frozen=True, eq=False)
class Order:
    """Where a file's values go in a map."""

    nested: int = 0  # the nside, if the file is in NESTED order
    listed: Array | None = None  # a partial file's pixels, in its own numbering

    def places(self, chunk: slice) -> slice | Array:
        """The map's pixels that a run of the file's values belongs to."""
        if not self.nested:
            return chunk if self.listed is None else self.listed[chunk]
        pixels = np.arange(chunk.start, chunk.stop) if self.listed is None else self.listed[chunk]
        base = ducc0.healpix.Healpix_Base(self.nested, "NEST")
        return base.nest2ring(pixels.astype(np.int64, copy=False))


def nside_of(count: int) -> int:
    """The nside of a map of `count` pixels, or 0 if no HEALPix map has so many."""
    nside = math.isqrt(count // 12)
    return nside if 12 * nside**2 == count else 0


def check_resolution(nside: int, source: object, *, listed: bool) -> None:
    """Refuse too large an nside. That of `listed` pixels is left to `healpix_grid`."""
    if not listed or nside > _FINEST_PATCH:
        check_nside(nside, source)


def healpix_grid(nside: int, order: Order, source: object, *, flat: bool) -> tuple[Grid, Order]:
    """With `flat`, listed pixels that lie together go on a patch. Others go on the whole sphere."""
    if order.listed is not None and order.listed.size < nside**2 and (flat or nside > MAX_NSIDE):
        pixels = order.places(slice(0, order.listed.size))
        assert not isinstance(pixels, slice)
        if (found := projections.laid_out(nside, pixels)) and flat:
            return found[0], Order(listed=found[1])
        if found:
            raise OnlyFlat(f"{source} has nside {nside}, above {MAX_NSIDE}")
    check_nside(nside, f"{source} (its pixels make no small patch)" if flat else source)
    return HealpixGrid(nside), order


def nested_nside(ordering: str, nside: int, source: object, *, listed: bool = False) -> int:
    """`Order.nested` for a spelling of RING or NESTED."""
    check_resolution(nside, source, listed=listed)
    if ordering.upper() == "RING":
        return 0
    if ordering.upper() not in ("NEST", "NESTED"):
        raise InputError(
            f"{source}: '{ordering}' is no HEALPix ordering; give --ordering ring or nested."
        )
    if nside & (nside - 1):
        raise UnfitOption(
            f"{source}: NESTED order needs an nside that is a power of two, not {nside}; "
            "give --ordering ring if the map is in RING order.",
            option="ordering",
        )
    return nside


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 if it holds all values of the type, or each part of a complex one; else float64."""
    single = np.can_cast(dtype, np.complex64)
    return np.dtype(np.float32 if single else np.float64)


def blank_missing(values: Array, bad: float | None = None) -> float | None:
    """Set UNSEEN, `bad` and infinite values to NaN, in place. Return the marker that was met."""
    low, high = float(values.min()), float(values.max())
    if low > UNSEEN / 2 and high < math.inf and bad is None:
        return None
    markers = [(math.nan, ~np.isfinite(values))]
    markers.append((UNSEEN, (values > 1.00001 * UNSEEN) & (values < 0.99999 * UNSEEN)))
    if bad is not None:
        with np.errstate(over="ignore"):
            markers.append((bad, (values == bad) | (values == np.float32(bad))))
    met = None
    for marker, missing in markers:
        if missing.any():
            values[missing], met = np.nan, marker
    return met


def marked(values: Array, marker: float) -> Array:
    """The values with `marker` for NaN."""
    if math.isnan(marker) or not math.isnan(values.min()):
        return values
    return np.where(np.isnan(values), marker, values)
