"""A group of a fit's components as the network needs it: as images whose noise is white.

Other noise is whitened by the gain 1/√N of each mode, and what the network finds is coloured again.
Modes with next to no noise, such as those beyond a band limit, are topped up with noise of our own.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spherefilt.covariance.pixelwise import share_outside, white_power
from spherefilt.geometry import alm, conversion, spectral
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.pixelwise import mapped
from spherefilt.methods.adaptive.fit import STEP, Fit
from spherefilt.methods.adaptive.network import tiled

_FAINTEST = 0.01  # of the noise's mean power: a mode with less is topped up to this
_SEED = 0x63B8_1F4D_A927_C05E


class Whitened:
    """Its gains are those of `spectral`."""

    def __init__(self, fit: Fit, group: slice) -> None:
        self.fit, self.group, self._kind, grid = fit, group, fit.obs.kind.of(group), fit.grid
        self.is_white = fit.obs.is_map and fit.noise.grid is not None
        self._seen = fit.seen[group.start] if fit.obs.is_map else np.ones(grid.size, bool)
        variance = fit.noise.pixel_variance(grid)[group].mean(0) if fit.obs.is_map else np.ones(1)
        self.rms = np.sqrt(variance).astype(fit.dtype)
        if self.is_white:
            return
        power, unit = fit.noise.covariance.diagonal()[group].mean(axis=0), white_power(grid)
        outside = share_outside(grid, fit.obs.bandlimit) * fit.obs.is_map
        beyond = outside and fit.noise.variance_beyond(grid)[group].mean() * unit / outside
        raised = np.maximum(power, _FAINTEST * power.mean())
        raised = np.append(raised, max(alm.degree_mean(raised)[-1], beyond))
        real = np.append(power, beyond) / raised  # the share of the noise that is the data's
        self._whitening = np.sqrt(variance.mean() * unit / raised)
        self._colouring = ratio(real, self._whitening)
        white = np.random.default_rng(_SEED).standard_normal((self._kind.components, grid.size))
        self._added = self.rms * self._filtered(white, np.sqrt(1 - real))

    def change(self, view: int) -> Array:
        """What the network, in one of its views, adds to the estimate."""
        fit, g = self.fit, self.group
        noise = self.noise(view).astype(fit.dtype, copy=False)
        arrays, threads = (fit.data[g], fit.clean[g], noise, fit.seen[g]), fit.obs.threads
        return mapped(lambda d, s, n, seen: (d - s - n) * seen, *arrays, out=noise, threads=threads)

    def noise(self, view: int, step: float = 0, tiles: Array | None = None) -> Array:
        """The noise that it finds in some `tiles`, once `step` times the probe has been added."""
        fit, g, grid, threads = self.fit, self.group, self.fit.grid, self.fit.obs.threads
        data: tiled.Pixels = _Nudged(fit.data[g], fit.probe[g]) if step else fit.data[g]
        clean: tiled.Pixels = _Nudged(fit.clean[g], fit.response[g]) if step else fit.clean[g]
        if not self.is_white:
            residual = self._image((data[:] - clean[:]) * fit.seen[g])
            clean = self._image(clean[:])
            data = clean + residual + self._added
        rms = np.broadcast_to(self.rms * np.hypot(1, step, dtype=fit.dtype), grid.size)
        how = grid, view, threads, tiles, self._kind.spins[0]
        found = np.atleast_2d(tiled.noise_in(data, clean, rms, self._seen, *how))
        if self.is_white:
            return found
        if fit.obs.is_map:
            return self._filtered(found.astype(float), self._colouring)
        sums = conversion.quadrature(Map(found, grid, self._kind), fit.obs.bandlimit, threads)
        return (sums * self._colouring[:-1]).view(float)

    def _image(self, values: Array) -> Array:
        if self.fit.obs.is_map:
            return self._filtered(values, self._whitening)
        white = Harmonics(values.astype(float).view(complex) * self._whitening[:-1], self._kind)
        return conversion.to_map(white, self.fit.grid, threads=self.fit.obs.threads).values

    def _filtered(self, pixels: Array, gain: Array) -> Array:
        field = Map(pixels, self.fit.grid, self._kind)
        return spectral.filtered(field, [gain], self.fit.obs.threads)[0]


@dataclass(frozen=True)
class _Nudged:
    """Values plus a `STEP` in some direction, worked out only where they are asked for."""

    values: Array
    direction: Array

    def __getitem__(self, where: Any) -> Array:
        return self.values[where] + STEP * self.direction[where]
