"""The questions that methods ask of noise. `independent` and `correlated` answer them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm, conversion, fields
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.pixelwise import integral, summed
from spherefilt.geometry.seen import SeenField

Structure = TypeVar("Structure", bound=Covariance, covariant=True)


class Standing(NamedTuple):
    """How far a model can be trusted."""

    origin: Literal["given", "weighted", "corrected", "lowered", "estimated", "no floor"] = "given"
    doubt: float = 0.0  # the share of its variance that may be signal instead, or the reverse
    gaussian: bool = True
    colour: Literal["white", "beam-shaped", "correlated", "striped"] = "white"  # if it is estimated
    # What a filter's error has over the one that it reckons from this model, in units of the
    # model's variance: the quantiles −2σ, −σ, 0, σ and 2σ, if `doubt` does not tell them.
    excess: Sequence[float] | None = None
    may_hide: bool = False  # whether at some scale most of what it leaves may well be noise too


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
        """The grid between whose pixels the noise is independent, if there is one."""
        return None

    @property
    def variance_map(self) -> Map | None:
        """The variance of each pixel, if it varies and is worth weighing the pixels by."""
        return None

    @property
    def has_quiet_orders(self) -> bool:
        """Whether a filter should weigh the orders of one degree differently."""
        return False

    @property
    def can_be_split(self) -> bool:
        """Whether `split` is a fair account of it."""
        return True

    @abstractmethod
    def split(self, grid: Grid) -> tuple[PixelVariances, Array]:
        """The noise as independent pixels, and a spectrum (components, L) on top of those."""

    @abstractmethod
    def pixel_variance(self, grid: Grid) -> Array:
        """(components, pixels), or (components, 1) if it is even."""

    @abstractmethod
    def variance_beyond(self, grid: Grid) -> Array:
        """The part of `pixel_variance` that lies beyond the band limit."""

    @abstractmethod
    def in_pixels(self, data: Field, bandlimit: int) -> "Noise | None":
        """The same noise as independent pixels of the data, at any band limit, if it may be so."""

    @abstractmethod
    def times(self, factors: Map) -> "Noise":
        """The same noise with the variance of each pixel multiplied by a factor."""

    @abstractmethod
    def _pixels(self, like: Map, rng: np.random.Generator, dtype: Any, threads: int) -> Array:
        """A draw."""

    def as_held_by(self, data: SeenField) -> "Noise":
        """The model with what only the data can say: how much of it their remainder holds."""
        return self

    def spectrum(self) -> Array:
        """N_ℓ: (components, L)."""
        return self.covariance.spectrum()

    def energies(self, grid: Grid | None, seen: Array | None = None) -> Array:
        """For each component, the expected integral of the square over the `seen` pixels.

        With no grid it is that of the coefficients.
        """
        if grid is None:
            return self.spectrum() @ alm.multiplicity(self.covariance.bandlimit)
        seen = np.broadcast_to(True, grid.size) if seen is None else seen
        return integral(self.pixel_variance(grid), seen, grid.brief_areas, threads=1)

    def variance(self, like: Field) -> Array:
        """The variance of each of the `real_values` of data that are held like these."""
        if isinstance(like, Map):
            return self.pixel_variance(like.grid)
        return ratio(self.covariance.diagonal().repeat(2, axis=1), fields.measure(like))

    def draw(self, like: Field, rng: np.random.Generator, dtype: Any, threads: int) -> Array:
        """The `real_values` of a draw, held like these data. It is a measured one if any is."""
        if self.draws is not None:
            return self.draws[0].astype(dtype)
        if isinstance(like, Map):
            return self._pixels(like, rng, dtype, threads)
        return fields.real_values(Harmonics(self.probes(rng, 2, threads)[-1])).astype(dtype)

    def scatter(self, like: Field, i: int, rows: list[Array], threads: int) -> Array:
        """The covariance of the sums of each row times the `real_values` of component i."""

        def products(variance: Array, *pieces: Array) -> Array:
            stacked = np.array(pieces, float)
            return np.einsum("kp,lp->kl", stacked * variance, stacked)

        return summed(products, self.variance(like)[i], *rows, threads=threads)

    def probes(self, rng: np.random.Generator, count: int, threads: int) -> Array:
        """The coefficients of at most `count` draws, to measure how a method responds to noise.

        A filter that weighs each coefficient by itself responds to their variances alone.
        """
        model: Covariance = self.covariance
        if model.is_isotropic:
            model = Isotropic(model.spectrum(), model.kind)
        elif self.grid is None:
            model = Diagonal(model.diagonal(), model.kind)
        draws = (model.draw(rng) for _ in range(count))
        return np.stack(
            [conversion.to_harmonics(d, model.bandlimit, threads=threads).values for d in draws]
        )

    def scaled(self, factor: float) -> Self:
        """The same noise with `factor` times the variance."""
        return replace(self, covariance=self.covariance.scaled(factor))  # type: ignore[arg-type]

    def with_standing(self, standing: Standing) -> Self:
        return replace(self, standings=(standing,))


Noise = NoiseModel[Covariance]
