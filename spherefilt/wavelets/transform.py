"""The whole wavelet transform, one scale at a time, so that only one need be in memory."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Kind
from spherefilt.geometry.grids import Grid, fast_grid, named_grid
from spherefilt.runtime import progress
from spherefilt.wavelets import scale as one_scale
from spherefilt.wavelets.kernels import Scale, Wavelets


@dataclass(frozen=True)
class Transform:
    """Wavelets, and the grids that their coefficients are sampled on.

    A band holds one scale's coefficients as (components, directions, pixels). The components of a
    polarised field are T, E and B, each taken as a scalar.
    """

    wavelets: Wavelets
    sampling: str = "gl"  # or "mw"
    full_resolution: bool = False
    oversampling: int = 1  # of each scale's grid, as far as the full band limit

    @classmethod
    def of(
        cls,
        bandlimit: int,
        *,
        dilation: float,
        j_min: int,
        directions: int | None,
        sampling: str,
        full_resolution: bool,
    ) -> "Transform":
        return cls(Wavelets(bandlimit, dilation, j_min, directions or 1), sampling, full_resolution)

    @property
    def scales(self) -> list[Scale]:
        return self.wavelets.scales

    def grid(self, scale: Scale) -> Grid:
        bandlimit = self.wavelets.bandlimit
        if not self.full_resolution:
            bandlimit = min(bandlimit, self.oversampling * scale.bandlimit)
        return fast_grid(bandlimit) if self.sampling == "gl" else named_grid("mw", bandlimit)

    def analyse(self, field: Harmonics, *, threads: int) -> Iterator[Array]:
        """The band of each scale in turn."""
        for position in progress.steps("Wavelet scales", len(self.scales)):
            yield self._band(field, self.scales[position], threads)

    def synthesise(self, bands: Iterable[Array], kind: Kind, *, threads: int) -> Harmonics:
        """The field whose bands these are."""
        total = np.zeros((kind.components, alm.count(self.wavelets.bandlimit)), np.complex128)
        bands = iter(bands)
        for scale in self.scales:
            self._add(total, next(bands), scale, threads)
        return Harmonics(total, kind)

    def _band(self, field: Harmonics, scale: Scale, threads: int) -> Array:
        grid = self.grid(scale)
        band = np.empty((len(field.values), scale.directions, grid.size), field.values.real.dtype)
        for component, maps in zip(field.values, band, strict=True):
            one_scale.analyse(component, scale, grid, threads=threads, out=maps)
        return band

    def _add(self, total: Array, band: Array, scale: Scale, threads: int) -> None:
        for component, maps in zip(total, band, strict=True):
            part = one_scale.synthesise(maps, scale, self.grid(scale), threads=threads)
            alm.add_to(component, part)
