"""Fields on the sphere, held as pixels or as harmonic coefficients."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.flat import FlatGrid
from spherefilt.geometry.grids import Grid


class Kind(Enum):
    """What the real components of a field mean. Polarisation follows the COSMO convention."""

    SCALAR = "scalar"
    COMPLEX = "complex"  # the real and the imaginary part
    QU = "QU"  # Q, U as pixels; E, B as coefficients
    IQU = "IQU"  # I, Q, U as pixels; T, E, B as coefficients
    VECTOR = "vector"  # southward and eastward as pixels; gradient and curl as coefficients
    VECTOR_IMAGES = "vector images"
    QU_IMAGES = "QU images"  # Q and U on a patch, each transformed as a scalar
    IQU_IMAGES = "IQU images"

    @property
    def spins(self) -> tuple[int, ...]:
        """The spin of each component."""
        spins = {"QU": (2, 2), "IQU": (0, 2, 2), "vector": (1, 1)}
        return spins.get(self.value, (0,) * len(self.pixel_names))

    @property
    def has_spin(self) -> bool:
        """Whether the last two components are a pair that turns with the axes."""
        return self.spins[-1] > 0

    @property
    def components(self) -> int:
        return len(self.spins)

    @property
    def groups(self) -> list[tuple[slice, int]]:
        """The components that transform together, each with its spin."""
        scalars = self.spins.count(0)
        groups = [(slice(i, i + 1), 0) for i in range(scalars)]
        return [*groups, (slice(scalars, None), self.spins[-1])] if self.has_spin else groups

    @property
    def pixel_names(self) -> tuple[str, ...]:
        names = {"scalar": ("",), "complex": ("real", "imaginary"), "vector": ("south", "east")}
        return names.get(word := self.value.split()[0], tuple(word))

    @property
    def harmonic_names(self) -> tuple[str, ...]:
        return tuple({"QU": "EB", "IQU": "TEB", "vector": "EB"}.get(self.value, self.pixel_names))

    def of(self, group: slice) -> "Kind":
        """The kind of one of the `groups`, or of any two images."""
        spins = self.spins[group]
        return {0: Kind.COMPLEX, 1: Kind.VECTOR, 2: Kind.QU}[spins[0]] if spins[1:] else Kind.SCALAR

    def on(self, grid: Grid | None) -> "Kind":
        """The kind that methods see on this grid. The cosine modes of a patch have no spin."""
        images = isinstance(grid, FlatGrid) and self.has_spin
        return Kind(f"{self.value} images") if images else self

    def support(self, bandlimit: int) -> Array:
        """Whether each component has a degree ℓ: (components, L). Spin s has none below s."""
        return np.arange(bandlimit) >= np.array(self.spins)[:, None]


@dataclass(frozen=True, eq=False)
class Map:
    """Pixels (components, grid.size), in native float32 or float64. NaN marks a missing one."""

    values: Array
    grid: Grid
    kind: Kind = Kind.SCALAR

    @property
    def bandlimit(self) -> int:
        return self.grid.bandlimit


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Coefficients (components, L·(L + 1)/2), in native complex64 or complex128."""

    values: Array
    kind: Kind = Kind.SCALAR

    @property
    def bandlimit(self) -> int:
        return alm.bandlimit_of(self.values)


Field = Map | Harmonics


def real_values(field: Field) -> Array:
    """A view of the pixels, or of the real and imaginary parts of the coefficients."""
    return np.ascontiguousarray(field.values).view(field.values.real.dtype)


def with_real_values(field: Field, values: Array) -> Field:
    """The inverse of `real_values`."""
    if isinstance(field, Map):
        return Map(values, field.grid, field.kind)
    return Harmonics(np.ascontiguousarray(values).view(np.result_type(values, 1j)), field.kind)


def measure(field: Field) -> Array:
    """The weight of each of the `real_values` in an integral over the sphere, or one for all."""
    if isinstance(field, Map):
        return field.grid.brief_areas
    weights = np.full((field.values.shape[-1], 2), 2.0)  # m > 0 stands for −m too
    weights[: field.bandlimit] = 1, 0
    return weights.ravel()
