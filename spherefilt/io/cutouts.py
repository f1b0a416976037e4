"""Datasets moved between a flat patch and the whole grid that it is part of."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from spherefilt.geometry import projections
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Map
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid, HealpixGrid
from spherefilt.io.dataset import Dataset, Layout
from spherefilt.runtime import limits

PLAIN_NOTE = (
    "The image has no place on the sphere, so it is denoised as it is stored, and no option can be "
    "stated in angles."
)


@dataclass(frozen=True, eq=False)
class Frame:
    """An image that is its own grid. With `transposed`, it is handed over with its axes swapped."""

    grid: FlatGrid
    transposed: bool = False
    notes: tuple[str, ...] = ()

    def pixels(self, image: Array) -> Array:
        return (image.T if self.transposed else image).ravel()

    def image(self, pixels: Array) -> Array:
        image = pixels.reshape(self.grid.shape)
        return image.T if self.transposed else image

    def repeat_notes(self, image: Array) -> list[str]:
        return []


@dataclass(frozen=True, eq=False)
class MovedLayout:
    """The layout of a map on the grid `stored`, for the same map on the grid `held`."""

    inner: Layout
    stored: Grid
    held: Grid

    @property
    def container(self) -> str:
        return self.inner.container

    def holds(self, field: Field) -> bool:
        if not (isinstance(field, Map) and field.grid == self.held):
            return False
        return self.inner.holds(_moved_map(field, self.stored))

    def field_only(self, *, signed: bool) -> "MovedLayout":
        return replace(self, inner=self.inner.field_only(signed=signed))

    def write(self, data: Dataset, path: Path, history: str) -> None:
        self.inner.write(moved(data, self.stored), path, history)


def patch_of(data: Dataset) -> FlatGrid | None:
    grid = data.field.grid if isinstance(data.field, Map) else None
    return grid if isinstance(grid, FlatGrid) else None


def sphere_for(patch: FlatGrid) -> Grid | None:
    """The whole grid that has a patch's pixels, unless there is none or it is too fine."""
    sphere = projections.sphere_of(patch)
    return None if isinstance(sphere, HealpixGrid) and sphere.nside > limits.MAX_NSIDE else sphere


def real_bandlimit(data: Dataset) -> int:
    """The band limit in degrees of the real sphere, which a patch does not count in."""
    if not (patch := patch_of(data)) or not patch.projection:
        return data.field.bandlimit
    if sphere := projections.sphere_of(patch):
        return sphere.bandlimit
    return round(np.pi * min(patch.rows / patch.height, patch.columns / patch.width))


def moved(data: Dataset, grid: Grid) -> Dataset:
    """The map and its errors on a grid that shares their pixels. It is still written as it came."""
    field = data.field
    assert isinstance(field, Map)
    if field.grid == grid:
        return data

    def move(values: Array | None) -> Array | None:
        return None if values is None else projections.moved(values, field.grid, grid)

    layout = data.layout
    if isinstance(layout, MovedLayout) and layout.stored == grid:
        layout = layout.inner
    elif layout:
        layout = MovedLayout(layout, field.grid, grid)
    return replace(
        data,
        field=_moved_map(field, grid),
        variance=move(data.variance),
        qu_covariance=move(data.qu_covariance),
        hits=move(data.hits),
        layout=layout,
    )


def on_sphere(data: Dataset) -> Dataset:
    """The dataset on its whole grid, if it has one."""
    patch = patch_of(data)
    return moved(data, sphere) if patch and (sphere := sphere_for(patch)) else data


def cropped(data: Dataset) -> Dataset:
    """A whole HEALPix map as a patch, if it is missing everywhere else."""
    field = data.field
    if not (isinstance(field, Map) and isinstance(field.grid, HealpixGrid)):
        return data
    most = field.grid.size // 32
    if not np.isnan(field.values[0, : most + 1]).any():  # as a rule the first pixels settle it
        return data
    present = ~np.isnan(field.values).all(axis=0)
    if np.count_nonzero(present) > most:
        return data
    found = projections.laid_out(field.grid.nside, np.flatnonzero(present))
    return moved(data, found[0]) if found else data


def _moved_map(field: Map, grid: Grid) -> Map:
    limits.check_memory(grid.size * field.values[:, :1].nbytes, f"A {grid} map")
    return Map(projections.moved(field.values, field.grid, grid), grid, field.kind)
