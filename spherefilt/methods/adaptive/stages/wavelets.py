"""Corrections that shrink wavelet coefficients where their surroundings are quiet.

Where the signal's variance is locally (1 + δ) times its mean, the best estimate changes, to first
order, by √C·(1 − W)·δ·u, with u = ŝ/√C. These corrections have that form in each wavelet band,
with functions of the local amplitude of u in the place of δ. Each is a gate, which
passes the quiet coefficients, so that they can be taken off (compare Şendur and Selesnick 2002).
"""

import math
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.methods.adaptive.linear import Component
from spherefilt.methods.adaptive.stages.corrections import CHUNK, Correction, Family, roomy_grid
from spherefilt.runtime.chunks import in_chunks
from spherefilt.wavelets import scale as one_scale
from spherefilt.wavelets.kernels import Scale, low_pass

T = TypeVar("T")

_DILATION = _DIRECTIONS = 3  # on the Earth these beat finer bands, and one direction
_FINEST = 0.9  # of the band limit: from here up, the finest band has everything
_STEP = 0.01  # of a probe, for a derivative by finite difference
_MEAN_AMPLITUDE = 0.8  # of a Gaussian of unit rms
_QUIET_NEARBY = 1.4  # the mean amplitude, in noise rms, at which a gate is half shut
_QUIET_OWN = 3.0  # the same for one coefficient
_PARENT_SHARE = 0.3  # of the nearby amplitude, from the next coarser band


class Gate(IntEnum):
    """The amplitude that decides whether a place is quiet. The last two ignore the data."""

    NEARBY = 0
    NEARBY_ANY_DIRECTION = 1
    OWN = 2
    TYPICAL = 3  # what the noise leads one to expect there
    OPEN = 4


def makers(linear: Component, threads: int) -> list[Callable[[], Iterator[Correction]]]:
    """For each band, a function that gives its corrections."""
    bands = [_Band(scale, linear) for scale in _scales(linear.bandlimit)]
    bands = [band for band in bands if band.noise_rms > 0]
    pairs = zip(bands, [*bands[1:], *bands[-1:]], strict=True)
    return [partial(_corrections, band, parent, linear, threads) for band, parent in pairs]


def _scales(bandlimit: int) -> Iterator[Scale]:
    """Tiles counted down from the band limit, so that every band limit is served alike."""
    finer, reach = np.ones(bandlimit), _FINEST * bandlimit
    while reach > 3:
        coarser = low_pass(np.arange(math.ceil(reach)) / reach, _DILATION)
        square = finer - np.pad(coarser, (0, len(finer) - len(coarser)))
        yield Scale(0, np.sqrt(np.maximum(square, 0)), _DIRECTIONS)
        finer, reach = coarser, reach / _DILATION


class _Band:
    """A wavelet band of u, with the rms of its noise and of all of it."""

    def __init__(self, scale: Scale, linear: Component) -> None:
        self.scale = scale
        size = scale.bandlimit
        gain, root = linear.gain[:size], np.sqrt(linear.signal[:size])
        self.whitening, self.colouring = ratio(1.0, root), root * (1 - gain)
        modes = scale.tile**2 * alm.multiplicity(size) / (4 * np.pi)
        norm = one_scale.normalisation(scale)
        self.rms = norm * math.sqrt(modes @ gain)
        self.noise_rms = norm * math.sqrt(modes @ (gain * (1 - gain)))
        self.degree = np.average(np.arange(size), weights=scale.tile**2)


def _corrections(
    band: _Band, parent: _Band, linear: Component, threads: int
) -> Iterator[Correction]:
    gates = _Gates(band, parent, linear, threads)
    view, colouring = gates.view(linear.estimate), band.colouring * band.noise_rms
    divergences = sum(
        gates.changes(
            view, gates.view(linear.estimate + _STEP * response), gates.analyse(probe, colouring)
        )
        for probe, response in zip(linear.probes, linear.responses, strict=True)
    ) / np.array(_STEP * len(linear.probes))
    for gate, divergence in zip(gates.gates, divergences, strict=True):
        family: Family = "wavelet" if gate < Gate.TYPICAL else "linear"
        yield Correction(
            family, gate, alm.scaled(gates.synthesise(view, gate), colouring), divergence
        )
    if not linear.local:
        yield _linear(linear, band.scale.tile**2 * band.whitening * band.colouring)


class _View(NamedTuple):
    """An estimate as one band sees it, in noise rms: (directions, pixels)."""

    own: Array
    nearby: Array  # the local mean amplitude, of this band and of the next coarser one


class _Gates:
    """The nonlinear functions of one band. None of their values is held longer than it must be."""

    def __init__(self, band: _Band, parent: _Band, linear: Component, threads: int) -> None:
        self._band, self._parent, self._threads = band, parent, threads
        self._grid = grid = roomy_grid(band.scale.bandlimit)
        tile = band.scale.tile
        self._local = linear.local and linear.local.around(tile, linear.signal, linear.noise, grid)
        # Under uneven noise, what the gates do on average changes from place to place.
        self.gates = [gate for gate in Gate if self._local or gate < Gate.TYPICAL]

    def analyse(self, values: Array, gain: Array, band: _Band | None = None) -> Array:
        scale = (band or self._band).scale
        return one_scale.analyse(alm.scaled(values, gain), scale, self._grid, threads=self._threads)

    def view(self, estimate: Array) -> _View:
        band, parent = self._band, self._parent
        own = self.analyse(estimate, band.whitening / band.noise_rms)
        like_own = band.rms / parent.rms / band.noise_rms
        nearby = self.analyse(estimate, parent.whitening * like_own, parent)

        def blend(chunk: slice) -> None:
            coarser, finer = _amplitude(nearby[:, chunk]), _amplitude(own[:, chunk])
            nearby[:, chunk] = _PARENT_SHARE * coarser + (1 - _PARENT_SHARE) * finer

        self._in_chunks(blend)
        return _View(
            own, blurred(nearby, self._grid, 2 / band.degree, threads=self._threads, out=nearby)
        )

    def changes(self, before: _View, after: _View, probe: Array) -> Array:
        """For each gate, the product of a probe with the change in what it passes.

        Synthesis is the adjoint of analysis under this measure, so none is needed.
        """
        ring_areas = self._grid.ring_areas.astype(probe.dtype)
        measure = self._grid.per_pixel(ring_areas)
        measure /= _DIRECTIONS * one_scale.normalisation(self._band.scale) ** 2

        def products(chunk: slice) -> list[float]:
            weights = probe[:, chunk] * measure[chunk]
            moves = (
                self._passed(after, s, chunk) - self._passed(before, s, chunk) for s in self.gates
            )
            return [float(np.einsum("dp,dp->", weights, move)) for move in moves]

        return np.sum(self._in_chunks(products), axis=0)

    def synthesise(self, view: _View, gate: Gate) -> Array:
        passed = np.empty_like(view.own)
        self._in_chunks(lambda chunk: np.copyto(passed[:, chunk], self._passed(view, gate, chunk)))
        return one_scale.synthesise(
            passed, self._band.scale, self._grid, threads=self._threads, spoil=True
        )

    def _passed(self, view: _View, gate: Gate, chunk: slice) -> Array:
        """The coefficients w where an amplitude a is below a level a₀: w/(1 + (a/a₀)⁴)."""
        coefficients = view.own[:, chunk]
        loudness = self._loudness(view, gate, chunk)
        if self._local:
            coefficients = coefficients * self._local.error[chunk]
            loudness = loudness / self._local.noise_rms[chunk]
        denominator = np.square(np.square(loudness, out=loudness), out=loudness)
        denominator += 1
        return coefficients / denominator

    def _loudness(self, view: _View, gate: Gate, chunk: slice) -> Array:
        """a/a₀, in a new array."""
        match gate:
            case Gate.NEARBY:
                return view.nearby[:, chunk] * (1 / _QUIET_NEARBY)
            case Gate.NEARBY_ANY_DIRECTION:
                return view.nearby[:, chunk].mean(axis=0) * (1 / _QUIET_NEARBY)
            case Gate.OWN:
                return _amplitude(view.own[:, chunk]) * (1 / _QUIET_OWN)
        assert self._local
        rms = self._band.rms / self._band.noise_rms * self._local.rms[chunk]
        return _MEAN_AMPLITUDE * rms / _QUIET_NEARBY if gate is Gate.TYPICAL else np.zeros_like(rms)

    def _in_chunks(self, work: Callable[[slice], T]) -> list[T]:
        return in_chunks(work, self._grid.size, CHUNK, threads=self._threads)


def _amplitude(coefficients: Array) -> Array:
    """The cap keeps a bright source's rounding errors local."""
    return np.abs(coefficients).clip(0, 1e3)


def _linear(linear: Component, gain: Array) -> Correction:
    bandlimit = len(gain)
    divergence = alm.dot(alm.resized(linear.probes, bandlimit), alm.scaled(linear.responses, gain))
    return Correction(
        "linear", 0, alm.scaled(linear.estimate, gain), divergence / len(linear.probes)
    )
