"""Fields as images: the whole sphere in Mollweide's projection, or a patch on its own."""

import math
from dataclasses import dataclass

import numpy as np
from ducc0.healpix import ang2vec, vec2ang

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.conversion import to_map
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import EvenGrid, RectGrid
from spherefilt.geometry.projections import is_small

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
    # For a patch that has no box: the latitude and longitude of each image pixel, in degrees.
    graticule: tuple[Array, Array] | None = None


def project(field: Field, *, threads: int) -> Picture:
    """Sample the field at each image pixel."""
    if isinstance(field, Harmonics):
        field = to_map(field, _SYNTHESIS_GRID, threads=threads)
    x, y = np.meshgrid(_centres(COLUMNS), _centres(ROWS))
    grid = field.grid
    if isinstance(grid, FlatGrid) and not grid.projection:
        return _as_it_is(field, grid)
    box = _bounds(grid) if isinstance(grid, FlatGrid) else _patch(field)
    if isinstance(grid, FlatGrid) and not box:
        return _from_above(field, grid) if is_small(grid) else _as_it_is(field, grid)
    if box:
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
    pixels = grid.nearest(np.pi / 2 - latitude, longitude)
    return Picture(_sampled(field, pixels), shown, box)


def _bounds(grid: FlatGrid) -> Box | None:
    """The box around a patch, unless it is too near a pole or too wide to look right in one."""
    assert grid.projection
    theta, phi = np.degrees(grid.projection.angles(*np.meshgrid(*[np.linspace(0, 1, 33)] * 2)))
    middle = (phi[16, 16] + 180) % 360 - 180
    east = (phi - middle + 180) % 360 - 180
    widths = np.sin(np.radians(theta))
    if not (np.ptp(east) < 90 and widths.max() < 1.5 * widths.min()):
        return None
    return middle + east.min(), middle + east.max(), 90 - theta.max(), 90 - theta.min()


def _from_above(field: Map, grid: FlatGrid) -> Picture:
    """A patch in the plane that touches its middle, with north up and east to the right."""
    assert grid.projection
    angles = grid.projection.angles(*np.meshgrid(*[np.linspace(0, 1, 33)] * 2))
    directions = ang2vec(np.stack(angles, axis=-1))
    phi = angles[1][16, 16]
    east = np.array([-math.sin(phi), math.cos(phi), 0])
    axes = np.stack([east, np.cross(directions[16, 16], east)])
    x, y = np.meshgrid(*[_centres(ROWS) * np.abs(directions @ axes.T).max()] * 2)
    seen = np.stack([x, y], axis=-1) @ axes
    seen += np.sqrt(np.maximum(1 - x**2 - y**2, 0))[..., None] * directions[16, 16]
    theta, phi = np.moveaxis(vec2ang(seen), -1, 0)
    return _with_graticule(field, grid.nearest(theta, phi), theta, phi)


def _as_it_is(field: Map, grid: FlatGrid) -> Picture:
    """A wide image, or one with no coordinates, in its own pixels."""
    scale = COLUMNS / max(grid.height, grid.width)
    sides = (max(16, round(side * scale)) for side in (grid.height, grid.width))
    down, across = np.meshgrid(*((_centres(count) + 1) / 2 for count in sides), indexing="ij")
    nowhere = np.full(down.shape, np.nan)
    theta, phi = grid.projection.angles(down, across) if grid.projection else (nowhere, nowhere)
    if np.nansum(np.sin(np.diff(phi))) < 0:  # eastward, like every picture
        across, theta, phi = across[:, ::-1], theta[:, ::-1], phi[:, ::-1]
    rows, columns = (down * grid.rows).astype(int), (across * grid.columns).astype(int)
    return _with_graticule(field, rows * grid.columns + columns, theta, phi)


def _with_graticule(field: Map, pixels: Array, theta: Array, phi: Array) -> Picture:
    graticule = 90 - np.degrees(theta), np.degrees(phi)
    return Picture(_sampled(field, pixels), np.ones(pixels.shape, bool), None, graticule)


def _sampled(field: Map, pixels: Array) -> Array:
    return np.where(pixels >= 0, field.values[:, pixels], np.nan).astype(np.float64)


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
