"""The layers of a stack as vectors of modes, cut into bands, and their prediction of each other."""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Map
from spherefilt.methods.joint import factors
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.noise.model import Noise

_FIRST, _PER_OCTAVE = 16, 2  # the degree at which the first band ends, and how many follow
_RUNS = 16  # the parts in which the pixels of all the layers are multiplied
_ECHO = 0.6  # with more of the others' noise than this in a prediction, whose it is is unknown


class Layers:
    """Each layer is a real vector: its coefficients by degree, then the pixels' remainder.

    The bands are slices of it. They leave out the mean and the degrees that are to be kept.
    """

    def __init__(self, observations: list[Observation]) -> None:
        self._first = first = observations[0]
        degrees, orders = alm.degrees_and_orders(size := first.bandlimit)
        self._order = np.argsort(degrees, kind="stable")
        self._degrees = np.repeat(degrees[self._order], 2)
        self._measure = np.repeat(np.where(orders[self._order], 2.0, 1.0), 2)
        lowest = min(max(first.keep_below, 1), size)
        count = max(1, 1 + round(_PER_OCTAVE * math.log2(size / max(_FIRST, 1.5 * lowest))))
        edges = [lowest, *(round(size / 2 ** (i / _PER_OCTAVE)) for i in reversed(range(count)))]
        self.bands = [slice(2 * alm.count(a), 2 * alm.count(b)) for a, b in pairwise(edges)]
        self._fades = _fades(self.bands, self._degrees)
        seen = float(np.mean([each.seen_share for each in observations]))
        self.modes = seen * np.diff(np.square(edges))
        self._in_pixels = isinstance(first.data, Map) and first.whole_band
        if isinstance(first.data, Map) and self._in_pixels:
            self.bands.append(slice(len(self._measure), None))
            self._fades.append((self.bands[-1], np.ones(1)))
            self._measure = np.r_[self._measure, first.data.grid.areas]
            # Half, for the unequal areas of pixels.
            self.modes = np.r_[self.modes, seen * (first.data.grid.size - size**2) / 2]
        self.modes = np.maximum(self.modes, 1)
        shape = len(observations), first.kind.components, len(self._measure)
        # They serve only to predict, and whatever a prediction misses is denoised with the rest.
        self.values = np.empty(shape, np.float32)
        self._zeros = partial(np.zeros, shape[1:], first.data.values.real.dtype)
        for row, obs in zip(self.values, observations, strict=True):
            row[:] = self.vector_of(obs)
        self._lacking = np.zeros((*shape[:2], len(self.bands)))  # over each layer's power

    def vector_of(self, obs: Observation) -> Array:
        """The data, with any holes filled."""
        obs = replace(obs)  # what it caches goes with it
        vector = self._zeros()
        values = np.ascontiguousarray(obs.alm[:, self._order])
        vector[:, : len(self._degrees)] = values.view(values.real.dtype)
        if self._in_pixels:
            vector[:, len(self._degrees) :] = obs.whole.values - obs.synthesised(obs.alm).values
        return vector

    def packed(self, estimate: Estimate) -> Array:
        return self.vector_of(replace(self._first, data=estimate.field, mask=None))

    def unpacked(self, vector: Array) -> Field:
        """The field of a vector: pixels if it has a remainder, and else coefficients."""
        first, (pairs, pixels) = self._first, np.hsplit(vector, [len(self._degrees)])
        values = np.empty((len(vector), len(self._order)), np.result_type(vector, np.complex64))
        values[:, self._order] = np.ascontiguousarray(pairs).view(values.dtype)
        if not self._in_pixels:
            return first.harmonics(values)
        field = first.synthesised(values)
        return replace(field, values=field.values + pixels)

    def fit(self) -> None:
        """Learn `weights` (components, bands, layers, layers), and `overall` ones for all modes.

        `unique` (layers, components, bands) is in proportion to the power that is not shared.
        """
        count, components, _ = self.values.shape
        self.weights = np.empty((components, len(self.bands), count, count))
        self.unique = np.empty((count, components, len(self.bands)))
        pooled = np.zeros((count, count))
        for i, j in np.ndindex(components, len(self.bands)):
            covariance, modes = self._covariance(i, self.bands[j]), float(self.modes[j])
            covariance[np.diag_indices(count)] *= 1 + self._lacking[:, i, j]
            self.weights[i, j], self.unique[:, i, j] = factors.regression(covariance, modes)
            if self.weights[i, j].any():
                powers = np.diag(covariance)
                pooled += covariance * modes / np.exp(np.log(powers[powers > 0]).mean())
        self.overall, _ = factors.regression(pooled, self.modes.sum())

    def fill(self, layer: int, obs: Observation) -> None:
        """Put the others' prediction into a layer's holes.

        That lacks the layer's own part, which `fit` counts in, or it would take them for exact.
        """
        guess = self.predicted(layer)
        left = self.vector_of(self.rest(obs, guess))
        self.values[layer] = guess + left
        own = ratio(self.powers(left), self.powers(guess + left))
        self._lacking[layer] = own * (ratio(1.0, obs.seen_share) - 1).clip(0)

    def discount(self, unseen: Array) -> None:
        """Take a layer's own noise out of its prediction, to which the others' fillings return it.

        With `unseen` Uᵢⱼ, the share of layer i that lies in j's holes, r = Σⱼ Bᵢⱼ·Uᵢⱼ·Bⱼᵢ of it
        comes back, and the prediction p becomes (p − r·d)/(1 − r).
        """
        returned = np.einsum("cbij,ij,cbji->cbi", self.weights, unseen, self.weights)[..., None]
        self.weights -= returned * np.eye(len(unseen))
        self.weights /= 1 - returned

    def predicted(self, layer: int) -> Array:
        """What the other layers say of this one. Each band's weights fade into the next's."""
        vector = self._zeros()
        for i, j in np.ndindex(self.weights.shape[:2]):
            weights, (reach, fade) = self.weights[i, j, layer].astype("f4"), self._fades[j]
            vector[i, reach] += fade * (weights @ self.values[:, i, reach])
        return vector

    def seen(self, obs: Observation, vector: Array) -> Field:
        """A vector, held and masked as a layer's data are."""
        field = conversion.like(self.unpacked(vector), obs.data, threads=obs.threads)
        return replace(field, values=field.values * obs.seen)

    def rest(self, obs: Observation, guess: Array) -> Observation:
        """The observation of what a guess leaves of a layer."""
        values = obs.data.values - self.seen(obs, guess).values
        return replace(obs, data=replace(obs.data, values=values))

    def unshared(self, layer: int, obs: Observation) -> Observation | None:
        """What the others do not predict of a layer, or None if their noise would swamp its own.

        It is scaled by 1/√(1 + echo), so that it holds as much noise in each band as the layer.
        """
        echoes = self.echoes(layer, self.unique)
        if echoes[:, -2:].max() > _ECHO:
            return None
        guess = self.predicted(layer)
        left = self.vector_of(self.rest(obs, guess))
        return self.rest(obs, guess + self.scaled(left, 1 - (1 + echoes) ** -0.5))

    def powers(self, vector: Array) -> Array:
        """The mean square of a mode: (components, bands)."""
        return self.products(vector, vector) / self.modes

    def levels(self, noise: Noise) -> Array:
        """The same for some noise. Beyond the band limit it is taken to go on."""
        power = noise.spectrum()[:, self._degrees]
        bands = [band if band.stop else self.bands[-2] for band in self.bands]
        return np.stack([ratio(power[:, b].sum(1), np.array(b.stop - b.start)) for b in bands], 1)

    def echoes(self, layer: int, levels: Array) -> Array:
        """The others' noise in a layer's prediction, over its own, given the `levels` of all."""
        brought = np.einsum("cbl,lcb->cb", self.weights[:, :, layer] ** 2, levels)
        return ratio(brought, levels[layer])

    def products(self, a: Array, b: Array) -> Array:
        """The integral of the product of two vectors: (components, bands)."""
        product = a * self._measure * b
        return np.stack([product[:, band].sum(axis=1) for band in self.bands], axis=1)

    def scaled(self, vector: Array, gains: Array) -> Array:
        """The vector times a gain for each component and band, and zero outside them."""
        result = np.zeros_like(vector)
        for (reach, fade), gain in zip(self._fades, gains.T, strict=True):
            result[:, reach] += vector[:, reach] * fade * gain[:, None]
        return result

    def unlike(self, vector: Array, other: Array) -> Array:
        """The part of a vector that is not a multiple of the other, degree by degree."""
        count, result = len(self._degrees), np.zeros_like(vector)
        groups = np.r_[self._degrees, np.full(vector.shape[1] - count, self._degrees[-1] + 1)]
        for out, a, b in zip(result, vector, other, strict=True):
            sums = (np.bincount(groups, each * b * self._measure) for each in (a, b))
            out[self.bands[0].start :] = (a - ratio(*sums)[groups] * b)[self.bands[0].start :]
        return result

    def _covariance(self, component: int, band: slice) -> Array:
        """Every degree is given the same say, or the lowest few would have it all."""
        values, scale = self.values[:, component, band], np.sqrt(self._measure[band])
        if not band.stop:  # the pixels, of which a copy in double precision would be large
            parts = (values[:, run] * scale[run] for run in _runs(values.shape[1]))
            return sum((part @ part.T for part in parts), np.zeros((len(values), len(values))))
        values = values * scale
        if values.size:
            degrees = self._degrees[band] - self._degrees[band.start]
            shares = ratio(1.0, np.einsum("lm,lm->l", values, values))
            power = np.bincount(degrees, np.einsum("l,lm,lm->m", shares, values, values))
            values *= np.sqrt(ratio(np.bincount(degrees), power))[degrees]
        return values @ values.T


def _runs(count: int) -> list[slice]:
    return [slice(k * count // _RUNS, (k + 1) * count // _RUNS) for k in range(_RUNS)]


def _fades(bands: list[slice], degrees: Array) -> list[tuple[slice, Array]]:
    """For each band, a tent from the middle of the band before to that of the next."""
    middles = [(band.start + band.stop) // 2 for band in bands]
    ends = [bands[0].start, *middles, bands[-1].stop]
    reaches = map(slice, ends, ends[2:])
    centres = degrees[np.minimum(middles, len(degrees) - 1)]
    tents = zip(reaches, np.eye(len(bands)), strict=True)
    return [(reach, np.interp(degrees[reach], centres, row).astype("f4")) for reach, row in tents]
