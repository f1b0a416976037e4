"""Where flat images lie on the sphere, and how far they may be taken as flat."""

import math
from dataclasses import dataclass
from itertools import product

import ducc0
import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.faces import unfolded
from spherefilt.geometry.flat import FlatGrid, Projection
from spherefilt.geometry.grids import Grid, HealpixGrid

_WIDEST = math.radians(30)  # the side of a square patch; an oblong may be half as long again
_DISTORTION = 0.15
_EMPTINESS = 32  # the most pixels in a box for each that is listed, unless the box is tiny
_TINY = 2**16


@dataclass(frozen=True)
class LatLonBox:
    """Parallels and meridians. Each pair holds the outer edges of the first and last pixels."""

    latitudes: tuple[float, float]  # their sines, if `equal_area`
    longitudes: tuple[float, float]
    equal_area: bool = False
    transposed: bool = False  # whether each row is a meridian
    sphere: Grid | None = None  # the whole grid that has these pixels

    def angles(self, down: Array, across: Array) -> tuple[Array, Array]:
        down, across = (across, down) if self.transposed else (down, across)
        (first, last), (start, end) = self.latitudes, self.longitudes
        height = first + (last - first) * down
        latitude = np.arcsin(np.clip(height, -1, 1)) if self.equal_area else height
        theta = np.clip(np.pi / 2 - latitude, 0, np.pi)
        return theta, np.mod(start + (end - start) * across, 2 * np.pi)

    def places(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        (first, last), (start, end) = self.latitudes, self.longitudes
        down = ((np.cos(theta) if self.equal_area else np.pi / 2 - theta) - first) / (last - first)
        across = 0.5 + (np.mod(phi - (start + end) / 2 + np.pi, 2 * np.pi) - np.pi) / (end - start)
        return (across, down) if self.transposed else (down, across)


@dataclass(frozen=True)
class FaceBox:
    """A box in the lattice of a HEALPix face, which goes on into its neighbours. Rows follow x."""

    sphere: HealpixGrid
    face: int
    corner: tuple[int, int]
    shape: tuple[int, int]

    def pixels(self, x: Array, y: Array) -> Array:
        """The RING pixel at each row and column, or −1 where the lattice has none."""
        return unfolded(self.sphere.nside, self.face, x + self.corner[0], y + self.corner[1])

    def angles(self, down: Array, across: Array) -> tuple[Array, Array]:
        nside = self.sphere.nside
        x, y = (
            np.clip(place * length, 0, length - 1).astype(np.int64) + start
            for place, length, start in zip((down, across), self.shape, self.corner, strict=True)
        )
        pixels = unfolded(nside, self.face, x, y)
        if (gap := pixels < 0).any():  # the face's own corner stands in
            pixels[gap] = unfolded(nside, self.face, *np.clip([x[gap], y[gap]], 0, nside - 1))
        angles = _base(nside).pix2ang(pixels)
        return angles[..., 0], angles[..., 1]

    def places(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        nside = self.sphere.nside
        places = _in_lattice(
            nside, self.face, _base(nside).pix2xyf(self.sphere.nearest(theta, phi))
        )
        places = (places - self.corner + 0.5) / self.shape
        return places[..., 0], places[..., 1]


def measured(rows: int, columns: int, projection: Projection) -> FlatGrid:
    """The grid of an image, with the sides that its middle pixel gives."""
    steps = _steps(projection, np.array([0.5]), np.array([0.5]), 0.5 / rows, 0.5 / columns)
    height, width = np.linalg.norm(steps[0], axis=0).tolist()
    return FlatGrid(rows, columns, height, width, projection)


def pixel_steps(grid: FlatGrid) -> Array:
    """How far south and east (rows) a step down and across (columns) goes, in the middle."""
    assert grid.projection
    middle = np.array([0.5])
    steps = _steps(grid.projection, middle, middle, 0.5 / grid.rows, 0.5 / grid.columns)[0]
    (theta,), (phi,) = grid.projection.angles(middle, middle)
    south = np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)
    return np.array([south, (-np.sin(phi), np.cos(phi), 0)]) @ steps / grid.shape


def laid_out(nside: int, pixels: Array) -> tuple[FlatGrid, Array] | None:
    """The least box around RING pixels and their places in it; None unless they make a patch."""
    side = math.sqrt(math.pi / 3) / nside
    if not 0 < pixels.size * side**2 <= _WIDEST**2 or nside < 2:
        return None
    cells = _base(nside).pix2xyf(pixels.astype(np.int64, copy=False))
    best: tuple[FlatGrid, Array] | None = None
    for face in np.flatnonzero(np.bincount(cells[:, 2])).tolist():
        places = _in_lattice(nside, face, cells)
        if np.isnan(places).any():
            continue
        x, y = places.astype(np.int64).T
        corner = int(x.min()), int(y.min())
        rows, columns = int(np.ptp(x)) + 1, int(np.ptp(y)) + 1
        if best is None or rows * columns < best[0].size:
            box = FaceBox(HealpixGrid(nside), face, corner, (rows, columns))
            grid = FlatGrid(rows, columns, rows * side, columns * side, box)
            best = grid, (x - corner[0]) * columns + y - corner[1]
    if best and is_small(best[0]) and best[0].size <= max(_TINY, _EMPTINESS * pixels.size):
        return best
    return None


def is_small(grid: FlatGrid) -> bool:
    sides = grid.height, grid.width
    fits = math.prod(sides) <= 1.001 * _WIDEST**2 and max(sides) <= 1.501 * _WIDEST
    return fits and min(grid.shape) > 1


def distortion(grid: FlatGrid) -> float:
    """The most, as a fraction, that a length on the sky differs from that on the flat image."""
    assert grid.projection
    down, across = (each.ravel() for each in np.meshgrid(*[np.linspace(0.1, 0.9, 5)] * 2))
    # Whole pixels, for a projection that knows only their centres.
    reach = [max(1, length // 12) / length for length in grid.shape]
    steps = _steps(grid.projection, down, across, *reach) / [grid.height, grid.width]
    if not np.isfinite(steps).all():
        return math.inf
    return float(np.abs(np.linalg.svd(steps, compute_uv=False) - 1).max())


def is_true_to_angles(grid: FlatGrid) -> bool:
    """Whether an angle on the sky is about the same number of pixels all over the image."""
    return bool(grid.projection) and is_small(grid) and distortion(grid) <= _DISTORTION


def is_plain(grid: Grid | None) -> bool:
    """Whether the grid is an image with no coordinates."""
    return isinstance(grid, FlatGrid) and not grid.projection


def sphere_of(grid: Grid) -> Grid | None:
    """The whole grid that has these pixels, if there is one."""
    return getattr(grid.projection, "sphere", None) if isinstance(grid, FlatGrid) else grid


def members(grid: FlatGrid) -> Array:
    """For each pixel, its index in `sphere_of(grid)`, or −1."""
    if isinstance(grid.projection, FaceBox):
        return grid.projection.pixels(*np.divmod(np.arange(grid.size), grid.columns))
    sphere = sphere_of(grid)
    assert sphere
    return sphere.nearest(*grid.angles())


def share_pixels(one: Grid, other: Grid) -> bool:
    """Whether two grids have the same pixels wherever both have any."""
    if one == other or ((sphere := sphere_of(one)) and sphere == sphere_of(other)):
        return True
    if not (isinstance(one, FlatGrid) and isinstance(other, FlatGrid)):
        return False
    if not (one.projection and other.projection):
        return one.shape == other.shape
    if isinstance(other.projection, FaceBox):
        return False
    # Two neighbours at each end and in the middle, so that pixels of another size do not pass.
    row, column = np.meshgrid(
        *(np.clip([0, 1, n // 2 - 1, n // 2, n - 2, n - 1], 0, n - 1) + 0.5 for n in one.shape)
    )
    angles = one.projection.angles(row / one.rows, column / one.columns)
    found = np.stack(other.projection.places(*angles), axis=-1) * other.shape
    on_sky = np.isfinite(found).all(axis=-1)
    centred = on_sky.any() and (np.abs(found[on_sky] % 1 - 0.5) < 0.1).all()
    return bool(centred and abs(np.linalg.norm(found[3, 3] - found[2, 2]) - math.sqrt(2)) < 0.2)


def moved(values: Array, source: Grid, target: Grid) -> Array:
    """Values on another grid that shares their pixels; NaN where they have none."""
    if source == target or is_plain(source) or is_plain(target):
        return values
    if not isinstance(target, FlatGrid):
        assert isinstance(source, FlatGrid)
        pixels = members(source)
        whole = np.full((*values.shape[:-1], target.size), np.nan, values.dtype)
        whole[..., pixels[pixels >= 0]] = values[..., pixels >= 0]
        return whole
    pixels = source.nearest(*target.angles()) if isinstance(source, FlatGrid) else members(target)
    return np.where(pixels >= 0, values[..., pixels], np.nan)


def _base(nside: int) -> ducc0.healpix.Healpix_Base:
    return ducc0.healpix.Healpix_Base(nside, "RING")


def _in_lattice(nside: int, face: int, cells: Array) -> Array:
    """The inverse of `unfolded`, from (x, y, face) to (x, y). NaN where it does not reach."""
    places = np.full((*cells.shape[:-1], 2), np.nan)
    for corner in product((-nside, 0, nside), repeat=2):
        probes = unfolded(nside, face, *np.add(corner, [[0, 0], [1, 0], [0, 1]]).T)
        if probes[0] >= 0:
            found = _base(nside).pix2xyf(probes)
            own, turn = cells[..., 2] == found[0, 2], found[1:, :2] - found[0, :2]
            places[own] = (cells[own][:, :2] - found[0, :2]) @ turn.T + corner
    return places


def _steps(projection: Projection, down: Array, across: Array, dy: float, dx: float) -> Array:
    """How the direction changes down and across the image: (places, 3, 2)."""

    def direction(y: float, x: float) -> Array:
        theta, phi = projection.angles(down + y, across + x)
        return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])

    along_rows = (direction(dy, 0) - direction(-dy, 0)) / (2 * dy)
    return np.stack([along_rows, (direction(0, dx) - direction(0, -dx)) / (2 * dx)]).T
