"""What every kind of noise can say of itself. A new kind is one subclass, in a file of its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.geometry import conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.pixelwise import summed

Structure = TypeVar("Structure", bound=Covariance, covariant=True)


class Standing(NamedTuple):
    """How far a model can be trusted."""

    origin: Literal["given", "estimated", "no floor"] = "given"
    doubt: float = 0.0  # the share of its variance that may be signal instead, or the reverse
    gaussian: bool = True


@dataclass(frozen=True, eq=False)
class NoiseModel(ABC, Generic[Structure]):
    """Additive noise of zero mean. Methods ask it questions, and never which kind it is."""

    covariance: Structure
    standings: tuple[Standing, ...] = (Standing(),)  # for each component, or one for all
    is_measured: bool = False  # from the data's own splits, which leave nothing to check
    draws: Array | None = None  # of the data's own noise, in pixels: (count, components, pixels)
    exposure: Array | None = None  # (1, pixels), if the data are counts with Poisson noise

    @property
    def origin(self) -> str:
        return self.standings[0].origin if self.is_proved else "no floor"

    @property
    def is_proved(self) -> bool:
        """False if it only stands in for noise that the data do not show."""
        return all(each.origin != "no floor" for each in self.standings)

    @property
    def is_gaussian(self) -> bool:
        return all(each.gaussian for each in self.standings)

    @property
    def doubt(self) -> float:
        return max(each.doubt for each in self.standings)

    @property
    def is_white(self) -> bool:
        """Whether it is alike in every coefficient."""
        power = self.spectrum()[:, 2:]
        return self.covariance.is_isotropic and np.allclose(power, power[:, :1], atol=0)

    @property
    def grid(self) -> Grid | None:
        """The grid whose pixels hold the noise, or None if it is defined by its coefficients."""
        return None

    @property
    def variance_map(self) -> Map | None:
        """The variance of each pixel, if it is known to vary."""
        return None

    @property
    def has_quiet_orders(self) -> bool:
        """Whether a filter should weigh the orders of one degree differently."""
        return False

    @property
    def roughness(self) -> Array | float:
        """The relative variance of its power at a degree, beyond that of 2ℓ + 1 like modes."""
        return 0.0

    @property
    def can_be_masked(self) -> bool:
        """Whether `split` is a fair account of it."""
        return True

    @abstractmethod
    def split(self, grid: Grid) -> tuple[PixelVariances, Array]:
        """The noise as independent pixels, and a spectrum (components, L) on top of those."""

    @abstractmethod
    def energies(self, grid: Grid | None, seen: Array | None = None) -> Array:
        """For each component, the expected integral of the square over the `seen` pixels."""

    @abstractmethod
    def variance_beyond(self, grid: Grid) -> Array:
        """The variance beyond the band limit: (components, pixels), or (components, 1) if even."""

    def pixel_variance(self, grid: Grid) -> Array:
        """(components, pixels), for noise that has a `grid` or `draws`."""
        return self.split(grid)[0].pixel_variance()

    def scatter(self, i: int, rows: list[Array], grid: Grid, threads: int) -> Array:
        """The covariance of the sums over pixels of each row times component i of such noise."""

        def products(variance: Array, *pieces: Array) -> Array:
            stacked = np.array(pieces, float)
            return np.einsum("kp,lp->kl", stacked * variance, stacked)

        return summed(products, self.pixel_variance(grid)[i], *rows, threads=threads)

    def probes(self, rng: np.random.Generator, count: int, threads: int) -> Array:
        """The coefficients of at most `count` draws, to measure how a method responds to noise."""
        model = self._probed()
        draws = (model.draw(rng) for _ in range(count))
        return np.stack(
            [conversion.to_harmonics(d, model.bandlimit, threads=threads).values for d in draws]
        )

    def spectrum(self) -> Array:
        """N_ℓ: (components, L)."""
        return self.covariance.spectrum()

    def scaled(self, factor: float) -> Self:
        """The same noise with `factor` times the variance."""
        return replace(self, covariance=self.covariance.scaled(factor))  # type: ignore[arg-type]

    def with_standing(self, standing: Standing) -> Self:
        return replace(self, standings=(standing,))

    def _probed(self) -> Covariance:
        return self.covariance


Noise = NoiseModel[Covariance]
