"""The linear system of the Wiener filter for noise in pixels.

The data are d = Y·B·s + n on the seen pixels, where
  s is the signal's coefficients, of covariance S = R·Rᵀ;
  B is the beam, and Y synthesis on the data's grid;
  n is the noise, independent between pixels, of covariance N;
  W = M·N⁻¹ is its precision times the mask M.
The estimate ŝ = R·x has the least mean square error when
  (P + Rᵀ·B·Yᵀ·W·Y·B·R)·x = Rᵀ·B·Yᵀ·W·d,
where P is 1, or 0 on the degrees that are left free. S is never inverted, so it may have zeros.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.pixelwise import summed
from spherefilt.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Precision:
    """W: a weight (components, pixels), and the one between Q and U."""

    diagonal: Array
    qu: Array | None
    grid: Grid
    kind: Kind

    @classmethod
    def of(cls, noise: PixelVariances, mask: Array | None, *, quick: bool = False) -> "Precision":
        """With `quick` it is in single precision, if the unit leaves room for that."""
        if not noise.variance.any(axis=1).all():
            raise InputError(
                "A masked map cannot be fitted with no noise; give a small --noise-rms."
            )
        roomy = noise.variance.min() > 1e-20 and noise.variance.max() < 1e20
        variance, dtype = noise.pixel_variance(), np.float32 if quick and roomy else np.float64
        weights = ratio(1.0, noise.variance).astype(dtype)
        weights = weights if mask is None else np.multiply(weights, mask, dtype=dtype)
        diagonal, qu = np.broadcast_to(weights, variance.shape), None
        if noise.qu is not None:
            diagonal = diagonal.copy()
            shared = 1 - ratio(noise.qu**2, variance[-2] * variance[-1])
            diagonal[-2:] = ratio(diagonal[-2:], shared)
            qu = -diagonal[-2] * ratio(noise.qu, variance[-1]).astype(dtype)
        return cls(diagonal, qu, noise.grid, noise.kind)

    def times(self, pixels: Array) -> Array:
        weighted = self.diagonal * pixels
        if self.qu is not None:
            weighted[-2:] += self.qu * pixels[:-3:-1]
        return weighted

    def draw(self, rng: np.random.Generator) -> Array:
        """Gaussian pixels whose covariance is W."""
        return PixelVariances(self.diagonal, self.grid, 1, self.kind, self.qu).draw(rng).values

    @cached_property
    def by_coefficient(self) -> Array:
        """The weight that each harmonic component has in each pixel: E and B have Q's and U's."""
        if not self.kind.has_spin:
            return self.diagonal
        weights = self.diagonal.copy()
        weights[-2:] = weights[-2:].mean(axis=0)
        return weights

    @cached_property
    def contrast(self) -> float:
        """The largest ratio between the weights of two seen places of equal area."""
        rows = self.diagonal / self.grid.brief_areas
        return float(np.max(rows.max(axis=1) / rows.min(axis=1, where=rows > 0, initial=np.inf)))

    def moments(self, threads: int) -> Array:
        """The integrals of ρ², ρ, 1 and 1/ρ over the seen sky, for the weight ρ in a unit of area.

        Each is (components, 1).
        """

        def sums(weights: Array, areas: Array) -> list[Array]:
            density = weights / areas
            powers = density**2, density, density > 0, ratio(1.0, density)
            return [np.sum(each * areas, axis=1, keepdims=True) for each in powers]

        return summed(sums, self.by_coefficient, self.grid.brief_areas, threads=threads)

    def gathered(self, pixels: Array, bandlimit: int, threads: int) -> Array:
        """Yᵀ·pixels."""
        return conversion.adjoint(pixels, self.grid, self.kind, bandlimit, threads=threads)

    def normal(self, values: Array, threads: int) -> Array:
        """Yᵀ·W·Y·values."""
        pixels = conversion.to_map(Harmonics(values, self.kind), self.grid, threads=threads).values
        return self.gathered(self.times(pixels), alm.bandlimit_of(values), threads)

    def mean(self, data: Map) -> Array:
        """The weighted mean of each scalar component, and 0 for Q and U: (components, 1)."""
        means = ratio(np.sum(self.diagonal * data.values, axis=1), self.diagonal.sum(axis=1))
        return (means * self.kind.support(1)[:, 0])[:, None]


@dataclass(frozen=True, eq=False)
class Root:
    """R, lower triangular in the components: an amplitude for each coefficient, and T's in E."""

    own: Array  # (components, ·)
    shared: Array | None = None  # (·)

    def __matmul__(self, x: Array) -> Array:
        out = self.own * x
        if self.shared is not None:
            out[1] += self.shared * x[0]
        return out

    def transposed(self, y: Array) -> Array:
        out = self.own * y
        if self.shared is not None:
            out[0] += self.shared * y[1]
        return out


@dataclass(frozen=True, eq=False)
class System:
    precision: Precision
    root: Root
    beam: Array  # (components, L)
    free: int  # the degrees below this have a flat prior
    threads: int

    @property
    def bandlimit(self) -> int:
        return self.beam.shape[-1]

    def __matmul__(self, x: Array) -> Array:
        seen = self.precision.normal(self._beam * (self.root @ x), self.threads)
        return self._prior * x + self.root.transposed(self._beam * seen)

    def right_side(self, weighted: Array) -> Array:
        """Rᵀ·B·Yᵀ·`weighted`."""
        gathered = self.precision.gathered(weighted, self.bandlimit, self.threads)
        return self.root.transposed(self._beam * gathered)

    def random_side(self, rng: np.random.Generator) -> Array:
        """A right side whose solution is a draw of the estimate's error."""
        white = alm.white(rng, len(self.beam), self.bandlimit)
        return self._prior * white + self.right_side(self.precision.draw(rng))

    @cached_property
    def _beam(self) -> Array:
        return alm.spread(self.beam)

    @cached_property
    def _prior(self) -> Array:
        return alm.spread(np.arange(self.bandlimit) >= self.free) | (self.root.own == 0)
