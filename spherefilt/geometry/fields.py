"""Fields on the sphere, held as pixels or as harmonic coefficients."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid


class Kind(Enum):
    """What the real components of a field mean. Polarisation follows the COSMO convention."""

    SCALAR = "scalar"
    COMPLEX = "complex"  # the real and the imaginary part
    QU = "QU"  # Q, U as pixels; E, B as coefficients
    IQU = "IQU"  # I, Q, U as pixels; T, E, B as coefficients

    @property
    def spins(self) -> tuple[int, ...]:
        """The spin of each component."""
        return {"scalar": (0,), "complex": (0, 0), "QU": (2, 2), "IQU": (0, 2, 2)}[self.value]

    @property
    def components(self) -> int:
        return len(self.spins)

    @property
    def groups(self) -> list[tuple[slice, int]]:
        """The components that transform together, each with its spin."""
        scalars = self.spins.count(0)
        groups = [(slice(i, i + 1), 0) for i in range(scalars)]
        return [*groups, (slice(scalars, None), 2)] if 2 in self.spins else groups

    @property
    def pixel_names(self) -> tuple[str, ...]:
        return self.harmonic_names if 2 not in self.spins else tuple(self.value)

    @property
    def harmonic_names(self) -> tuple[str, ...]:
        names = {"scalar": ("",), "complex": ("real", "imaginary"), "QU": "EB", "IQU": "TEB"}
        return tuple(names[self.value])

    def support(self, bandlimit: int) -> Array:
        """Whether each component has a degree ℓ: (components, L). Spin 2 has none below 2."""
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
