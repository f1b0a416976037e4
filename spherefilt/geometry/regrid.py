"""Weights such as masks, moved from one grid to another without ringing."""

import math

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid

_OUTLINE = 1024  # points of a patch, from which its extent is taken
_MARGIN = 1.25  # what lies outside those points


def resampled(values: Array, source: Grid, target: Grid) -> Array:
    """Each target pixel takes the mean of the source pixels in it, or else the nearest one.

    A pixel that holds any zero becomes zero, so that nothing masked is ever let through. So does
    one that the source does not cover.
    """
    if source == target:
        return values
    nearest = source.holders(target)
    out = np.stack([row[nearest] for row in values], dtype=np.result_type(values, np.float32))
    np.copyto(out, 0, where=nearest < 0)
    if isinstance(target, FlatGrid) and not isinstance(source, FlatGrid):
        pixels, *angles = source.around(*_cap(target))
        values, holder = values[:, pixels], target.nearest(*angles)
    else:
        holder = target.holders(source)
    if (holder < 0).any():
        values, holder = values[:, holder >= 0], holder[holder >= 0]
    if len(holder) > target.size:
        reached = np.arange(target.size)
    else:
        reached, holder = np.unique(holder, return_inverse=True)
    counts = np.bincount(holder)
    held = np.flatnonzero(counts)
    for row, given in zip(out, values, strict=True):
        row[reached[held]] = np.bincount(holder, given)[held] / counts[held]
        row[reached[holder[given == 0]]] = 0
    return out


def area_ratio(source: Grid, target: Grid) -> float:
    """The area on the real sphere of a target pixel, over that of a source pixel there."""
    if isinstance(target, FlatGrid) and not isinstance(source, FlatGrid):
        ring = np.argmin(np.abs(source.rings.theta - _cap(target)[0]))
        return float(target.ring_areas[0] * target.share / source.ring_areas[ring])
    return source.size / target.size * target.share / source.share


def _cap(patch: FlatGrid) -> tuple[float, float, float]:
    """The colatitude, longitude and radius of a cap that holds the patch."""
    theta, phi = patch.cells(_OUTLINE).angles()
    points = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    points = points[:, np.isfinite(points).all(axis=0)]
    x, y, z = centre = points.mean(axis=1) / (np.linalg.norm(points.mean(axis=1)) or 1)
    radius = _MARGIN * np.arccos(np.clip(centre @ points, -1, 1)).max()
    pixel = math.hypot(patch.height / patch.rows, patch.width / patch.columns)
    return math.atan2(math.hypot(x, y), z), math.atan2(y, x), min(radius + pixel, math.pi)
