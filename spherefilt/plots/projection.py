"""Fields as images: the whole sphere in Mollweide's projection, or a patch on its own."""

import math
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.conversion import to_map
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.grids import EvenGrid, RectGrid

ROWS, COLUMNS = 450, 900
_SYNTHESIS_GRID = RectGrid("F1", 640, 1280)  # finer than the image, whatever the band limit
_PATCH_SHARE = 0.25  # of the sphere, above which a bounding box is no patch

Box = tuple[float, float, float, float]  # west, east, south and north, in degrees


@dataclass(frozen=True, eq=False)
class Picture:
    """Images (components, rows, columns), south first and eastward. `box` is set for a patch."""

    images: Array
    shown: Array  # the image pixels that lie on the sphere
    box: Box | None


def project(field: Field, *, threads: int) -> Picture:
    """Sample the field at each image pixel."""
    if isinstance(field, Harmonics):
        field = to_map(field, _SYNTHESIS_GRID, threads=threads)
    x, y = np.meshgrid(_centres(COLUMNS), _centres(ROWS))
    if box := _patch(field):
        west, east, south, north = np.radians(box)
        longitude = west + (east - west) * (x + 1) / 2
        latitude = south + (north - south) * (y + 1) / 2
        shown = np.ones(x.shape, bool)
    else:
        # Beyond the ellipse the rim is repeated, so that clipping leaves a clean edge.
        longitude = np.pi * np.clip(x / np.sqrt(1 - y**2), -0.9999, 0.9999)
        angle = 2 * np.arcsin(y)
        latitude = np.arcsin((angle + np.sin(angle)) / np.pi)
        shown = x**2 + y**2 <= 1
    pixels = field.grid.nearest(np.pi / 2 - latitude, longitude)
    return Picture(field.values[:, pixels].astype(np.float64), shown, box)


def _centres(count: int) -> Array:
    """The centres of `count` cells from −1 to 1."""
    return (2 * np.arange(count) + 1) / count - 1


def _patch(field: Map) -> Box | None:
    """The box around the pixels that are present, if it is a small part of the sphere."""
    grid, present = field.grid, np.isfinite(field.values[0])
    if not 0 < np.count_nonzero(present) < grid.size / 2:
        return None
    theta, nphi, phi0, start = grid.rings
    pixels, start = np.flatnonzero(present), start.astype(np.intp)
    ring = np.searchsorted(start, pixels, side="right") - 1
    spacing = grid.dphi if isinstance(grid, EvenGrid) and grid.dphi else 2 * np.pi / nphi[ring]
    phi = np.unique(np.mod(phi0[ring] + (pixels - start[ring]) * spacing, 2 * np.pi))
    gaps = np.diff(phi, append=phi[0] + 2 * np.pi)
    margin = 1.5 * np.pi / len(theta)
    width = min(2 * np.pi - gaps.max() + 2 * margin, 2 * np.pi)
    west = phi[(gaps.argmax() + 1) % len(phi)] - margin
    west -= 2 * np.pi * (west + width / 2 > np.pi)
    north = min(np.pi / 2 - theta[ring[0]] + margin, np.pi / 2)
    south = max(np.pi / 2 - theta[ring[-1]] - margin, -np.pi / 2)
    if width * (math.sin(north) - math.sin(south)) > _PATCH_SHARE * 4 * np.pi:
        return None
    return math.degrees(west), math.degrees(west + width), math.degrees(south), math.degrees(north)
