"""One part of the signal, such as the trend: a field whose strength varies from place to place."""

from dataclasses import dataclass, field

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.grids import Grid
from spherefilt.methods.joint.gravity import tables
from spherefilt.methods.joint.gravity.stripes import Modes

_QUANTILES = 8  # of the strength, that stand for the whole map
# Of the usual strength, allowed everywhere. Against 0.02, this keeps a quarter more of a weak
# signal in a quiet place, for 6% more noise over the ocean.
_FLOOR = 0.1
_WIDTH = 1.9  # of the strength's smoothing, in radians, times the degree that the filter resolves
_EVENT = 3  # times the strength: a layer's local power beyond this is its own
_EMPHASIS = -0.25  # the power of the spectrum that sharpens a field before its strength is taken


@dataclass(eq=False)
class Part:
    """Layers with the covariance S = D·C·D: C is a spectrum, and D² the map `strength`."""

    spectrum: Array
    strength: Array  # (pixels,)
    grid: Grid
    threads: int
    reach: Array | None = None  # for a local part: 1 where it may lie, and falling to 0 beyond
    events: dict[int, Array] = field(default_factory=dict)  # further strength in single layers

    @property
    def mean(self) -> float:
        return float(np.average(self.strength, weights=self.grid.areas))

    @property
    def usual(self) -> float:
        """The mean strength; for a local part, where its power lies."""
        if self.reach is None:
            return self.mean
        return float(np.average(self.strength, weights=self.grid.areas * self.strength))

    def even(self, modes: Modes) -> Array:
        """The variance of each mode, were the strength spread evenly."""
        return self.mean * modes.variances(self.spectrum)

    def margin(self, modes: Modes) -> Array:
        """The part of `even` that the floor has added, and that the data have not shown."""
        return _FLOOR / (1 + _FLOOR) * self.even(modes)

    def covariance(self, layers: Array, wanted: Array | None = None) -> Array:
        """S times coefficients (layers, ·), with zero for the layers that are not `wanted`."""
        spectrum = alm.spread(self.spectrum)
        result = np.zeros_like(layers)
        for i in range(len(layers)) if wanted is None else np.flatnonzero(wanted).tolist():
            amplitude = np.sqrt(self._strength_of(i))
            inner = spectrum * self._coefficients(amplitude * self.pixels(layers[i]))
            result[i] = self._coefficients(amplitude * self.pixels(inner))
        return result

    def coloured(self, white: Array) -> Array:
        """D·√C times white coefficients (layers, ·): a table with the covariance S."""
        layers = alm.scaled(white, np.sqrt(self.spectrum))
        for i, layer in enumerate(layers):
            layers[i] = self._coefficients(np.sqrt(self._strength_of(i)) * self.pixels(layer))
        return tables.tabled(layers)

    def gain(self, noise: Array, modes: Modes) -> Array:
        """The filter's mean gain in each mode. Times the noise, it is the variance of the error.

        Each place is taken to be filtered as if its own strength held everywhere.
        """
        order = np.argsort(self.strength)
        areas, strengths = self.grid.areas[order] / (4 * np.pi), self.strength[order]
        covered = np.cumsum(areas * (1 + strengths / self.mean)) / 2  # half by area, half by power
        groups = np.unique(
            np.minimum(covered * _QUANTILES, _QUANTILES - 1).astype(int), return_inverse=True
        )[1]
        shares, sums = np.bincount(groups, areas), np.bincount(groups, areas * strengths)
        power = modes.variances(self.spectrum)
        return np.asarray(
            sum(a * _gain(s / a * power, noise) for a, s in zip(shares, sums, strict=True))
        )

    def powers(self, found: Array, noise: Array, modes: Modes) -> Array:
        """The local power of each layer of `found`, over the share that the filter passes."""
        even = modes.variances(self.spectrum)
        resolved = np.sqrt(np.sum(modes.counts * _gain(self.usual * even, noise)) / noise.shape[2])
        degree, emphasis = np.arange(len(self.spectrum)), self.spectrum**_EMPHASIS
        bell = np.exp(-degree * (degree + 1) * (_WIDTH / max(resolved, 1)) ** 2 / 2)
        layers = alm.scaled(tables.packed(tables.times(modes.back, found)), emphasis)

        strengths = np.array([self._strength_of(i) for i in range(len(layers))])
        strengths = strengths.clip(_FLOOR * self.usual / 2)
        tried = np.geomspace(strengths.min(), 1.01 * strengths.max(), _QUANTILES)
        weights = (emphasis**2 @ modes.back**2)[..., None] * modes.counts * even / (4 * np.pi)
        passed = [np.sum(weights * _gain(k * even, noise)) / len(layers) for k in tried]
        squares = (self._coefficients(self.pixels(layer) ** 2) for layer in layers)
        powers = np.array([self.pixels(alm.scaled(each, bell)) for each in squares]).clip(0)
        return np.asarray(powers / np.interp(np.log(strengths), np.log(tried), passed))

    def learn(self, powers: Array) -> None:
        """Set the strength to the layers' mean local power; a step's to that of its jump."""
        self.strength = powers.mean(axis=0) if self.reach is None else powers[0] * self.reach
        self.strength += _FLOOR * self.usual * (1 if self.reach is None else self.reach)

    def find_events(self, powers: Array) -> None:
        """Give a layer the local power that is far above both that place's usual and its own."""
        levels = np.quantile(powers / self.strength, 0.9, axis=1).clip(1)
        excess = powers - _EVENT * levels[:, None] * self.strength
        self.events = {i: each.clip(0) for i, each in enumerate(excess) if each.max() > 0}

    def pixels(self, values: Array) -> Array:
        return transforms.synthesis(values[None], self.grid, threads=self.threads)[0]

    def _coefficients(self, pixels: Array) -> Array:
        size = len(self.spectrum)
        return transforms.analysis(pixels[None], self.grid, size, threads=self.threads)[0]

    def _strength_of(self, layer: int) -> Array:
        return self.strength + self.events.get(layer, 0)


def _gain(signal: Array, noise: Array) -> Array:
    return signal / (signal + noise)
