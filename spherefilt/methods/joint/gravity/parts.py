"""One part of the signal, such as the trend: a field whose strength varies from place to place."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.grids import Grid
from spherefilt.methods.joint.gravity import tables
from spherefilt.methods.joint.gravity.stripes import Modes

_TOLERANCE = 2e-4  # of the mean squared misfit, in units of each mode's variance
_QUANTILES = 8  # of the strength, that stand for the whole map
_FLOOR = 0.02  # of the mean strength, allowed everywhere so that an event can happen anywhere
_WIDTH = 1.9  # of the strength's smoothing, in radians, times the degree that the filter resolves
_EVENT = 6  # times the strength: a layer's local power beyond this is its own
_EMPHASIS = -0.25  # the power of the spectrum that sharpens a field before its strength is taken


@dataclass(eq=False)
class Part:
    """Layers with the covariance S = D·C·D: C is a spectrum, and D² the map `strength`."""

    spectrum: Array
    strength: Array  # (pixels,)
    grid: Grid
    threads: int
    events: dict[int, Array] | None = None  # further strength in single layers, once sought

    @property
    def mean(self) -> float:
        return float(np.average(self.strength, weights=self.grid.areas))

    def solve(
        self, data: Array, noise: Array, modes: Modes, steps: int
    ) -> Iterator[tuple[Array, Array]]:
        """Each iterate of a and of S·a, by conjugate gradients on (V·S·Vᵀ + N)·a = y.

        y is `data` and N the diagonal `noise`, both in the modes V. S·a is the Wiener estimate of
        the signal, and N·a of the noise. The preconditioner is the inverse for an even strength.
        The layers are solved side by side, until each one's mean squared misfit is small.
        """
        inverse = 1 / (self.mean * modes.variances(self.spectrum) + noise)
        pull, found, misfit = np.zeros_like(data), np.zeros_like(data), data.copy()
        direction = inverse * misfit
        norm = tables.dots(misfit, direction)
        for _ in range(steps):
            busy = norm > _TOLERANCE * modes.counts.sum()
            signal = self._covariance(direction, modes, busy)
            image = signal + noise * direction
            length = busy * ratio(norm, tables.dots(direction, image))
            pull += length * direction
            found += length * signal
            misfit -= length * image
            yield pull, found
            if not busy.any():
                return
            scaled = inverse * misfit
            previous, norm = norm, tables.dots(misfit, scaled)
            direction = scaled + ratio(norm, previous) * direction

    def gain(self, noise: Array, modes: Modes) -> Array:
        """The filter's mean gain in each mode. Times the noise, it is the variance of the error.

        Each place is taken to be filtered as if its own strength held everywhere.
        """
        order = np.argsort(self.strength)
        covered = np.cumsum(self.grid.areas[order]) / (4 * np.pi)
        groups = np.minimum(covered * _QUANTILES, _QUANTILES - 1).astype(int)
        strengths = np.bincount(groups, (self.strength * self.grid.areas)[order], _QUANTILES)
        power = modes.variances(self.spectrum)
        signals = (each * _QUANTILES / (4 * np.pi) * power for each in strengths)
        return np.asarray(sum(_gain(signal, noise) for signal in signals)) / _QUANTILES

    def learn(self, found: Array, noise: Array, modes: Modes) -> None:
        """Set the strength to the local power of `found`, over the share that the filter passes."""
        size, even = len(self.spectrum), modes.variances(self.spectrum)
        resolved = np.sqrt(np.sum(modes.counts * _gain(self.mean * even, noise)) / noise.shape[2])
        degree, emphasis = np.arange(size), self.spectrum**_EMPHASIS
        bell = np.exp(-degree * (degree + 1) * (_WIDTH / max(resolved, 1)) ** 2 / 2)
        layers = alm.scaled(tables.packed(tables.times(modes.back, found)), emphasis)

        strengths = np.array([self._strength_of(i) for i in range(len(layers))])
        tried = np.geomspace(strengths.min(), 1.01 * strengths.max(), _QUANTILES)
        weights = (emphasis**2 @ modes.back**2)[..., None] * modes.counts * even / (4 * np.pi)
        passed = [np.sum(weights * _gain(k * even, noise)) / len(layers) for k in tried]
        squares = (self._coefficients(self._pixels(layer) ** 2, size) for layer in layers)
        powers = np.array([self._pixels(alm.scaled(each, bell)) for each in squares]).clip(0)
        powers /= np.interp(np.log(strengths), np.log(tried), passed)

        self.strength = powers.mean(axis=0)
        self.strength += _FLOOR * self.mean
        if self.events is None:  # only once: a knot of stripes would grow with each search
            self.events = _events(powers, self.strength)

    def _strength_of(self, layer: int) -> Array:
        return self.strength + (self.events or {}).get(layer, 0)

    def _covariance(self, table: Array, modes: Modes, wanted: Array) -> Array:
        """V·S·Vᵀ times the `wanted` layers of a table of modes, and zero for the others."""
        size, spectrum = len(table), alm.spread(self.spectrum)
        layers = tables.packed(tables.times(modes.forth.mT, table))
        layers[~wanted] = 0
        for i in np.flatnonzero(wanted):
            amplitude = np.sqrt(self._strength_of(int(i)))
            inner = spectrum * self._coefficients(amplitude * self._pixels(layers[i]), size)
            layers[i] = self._coefficients(amplitude * self._pixels(inner), size)
        return tables.times(modes.forth, tables.tabled(layers))

    def _pixels(self, values: Array) -> Array:
        return transforms.synthesis(values[None], self.grid, threads=self.threads)[0]

    def _coefficients(self, pixels: Array, size: int) -> Array:
        return transforms.analysis(pixels[None], self.grid, size, threads=self.threads)[0]


def _events(powers: Array, strength: Array) -> dict[int, Array]:
    """The local power that stands far above both that place's usual and that layer's."""
    usual = np.quantile(powers / strength, 0.9, axis=1).clip(1)
    excess = (power - _EVENT * each * strength for power, each in zip(powers, usual, strict=True))
    return {i: each.clip(0) for i, each in enumerate(excess) if each.max() > 0}


def _gain(signal: Array, noise: Array) -> Array:
    return signal / (signal + noise)
