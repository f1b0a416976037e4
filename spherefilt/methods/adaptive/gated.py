"""Corrections that shrink wavelet coefficients where their surroundings are quiet.

Where the signal's variance is locally (1 + δ) times its mean, the best estimate changes, to first
order, by √C·(1 − W)·δ·u, with u = ŝ/√C. These corrections have that form in each wavelet band,
with functions of the local amplitude of u in the place of δ.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.blur import blurred
from spherefilt.methods.adaptive.corrections import CHUNK, Correction, Family, roomy_grid
from spherefilt.methods.adaptive.linear import Start
from spherefilt.runtime.chunks import in_chunks
from spherefilt.wavelets import scale as one_scale
from spherefilt.wavelets.kernels import Scale, low_pass

T = TypeVar("T")

_DILATION = 3
_DIRECTIONS = 3
_FINEST = 0.9  # of the band limit: from here up, the finest band has everything
_STEP = 0.01  # of a probe, for a derivative by finite difference
_GATES = 3  # the shapes after these are linear in the estimate


def makers(start: Start, threads: int) -> list[Callable[[], Iterator[Correction]]]:
    """For each band, a function that gives its corrections."""
    bands = [_Band(scale, start) for scale in _scales(start.bandlimit)]
    bands = [band for band in bands if band.noise_rms > 0]
    pairs = zip(bands, [*bands[1:], *bands[-1:]], strict=True)
    return [partial(_corrections, band, parent, start, threads) for band, parent in pairs]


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

    def __init__(self, scale: Scale, start: Start) -> None:
        self.scale = scale
        size = scale.bandlimit
        gain, root = start.gain[:size], np.sqrt(start.signal[:size])
        self.whitening, self.colouring = ratio(1.0, root), root * (1 - gain)
        modes = scale.tile**2 * alm.multiplicity(size) / (4 * np.pi)
        norm = one_scale.normalisation(scale)
        self.rms = norm * math.sqrt(modes @ gain)
        self.noise_rms = norm * math.sqrt(modes @ (gain * (1 - gain)))
        self.degree = np.average(np.arange(size), weights=scale.tile**2)


def _corrections(band: _Band, parent: _Band, start: Start, threads: int) -> Iterator[Correction]:
    gates = _Gates(band, parent, start, threads)
    view, colouring = gates.view(start.estimate), band.colouring * band.noise_rms
    divergences = sum(
        gates.changes(
            view, gates.view(start.estimate + _STEP * response), gates.analyse(probe, colouring)
        )
        for probe, response in zip(start.probes, start.responses, strict=True)
    ) / np.array(_STEP * len(start.probes))
    for shape, divergence in enumerate(divergences):
        family: Family = "gated" if shape < _GATES else "linear"
        yield Correction(
            family, shape, alm.scaled(gates.synthesise(view, shape), colouring), divergence
        )
    if not start.local:
        yield _linear(start, band.scale.tile**2 * band.whitening * band.colouring)


class _View(NamedTuple):
    """An estimate as one band sees it, in noise rms: (directions, pixels)."""

    own: Array
    nearby: Array  # the local mean amplitude, of this band and of the next coarser one


class _Gates:
    """The nonlinear functions of one band. None of their values is held longer than it must be."""

    def __init__(self, band: _Band, parent: _Band, start: Start, threads: int) -> None:
        self._band, self._parent, self._threads = band, parent, threads
        self._grid = grid = roomy_grid(band.scale.bandlimit)
        tile = band.scale.tile
        self._local = start.local and start.local.around(tile, start.signal, start.noise, grid)
        # Under a mask, what the gates do on average changes from place to place.
        self._shapes = range(_GATES + 2 if self._local else _GATES)

    def analyse(self, values: Array, gain: Array, band: _Band | None = None) -> Array:
        scale = (band or self._band).scale
        return one_scale.analyse(alm.scaled(values, gain), scale, self._grid, threads=self._threads)

    def view(self, estimate: Array) -> _View:
        band, parent = self._band, self._parent
        own = self.analyse(estimate, band.whitening / band.noise_rms)
        like_own = band.rms / parent.rms / band.noise_rms
        nearby = self.analyse(estimate, parent.whitening * like_own, parent)

        def blend(chunk: slice) -> None:
            nearby[:, chunk] = 0.3 * _amplitude(nearby[:, chunk]) + 0.7 * _amplitude(own[:, chunk])

        self._in_chunks(blend)
        return _View(
            own, blurred(nearby, self._grid, 2 / band.degree, threads=self._threads, out=nearby)
        )

    def changes(self, before: _View, after: _View, probe: Array) -> Array:
        """For each shape, the product of a probe with the change in what the gate passes.

        Synthesis is the adjoint of analysis under this measure, so none is needed.
        """
        ring_areas = self._grid.ring_areas.astype(probe.dtype)
        measure = self._grid.per_pixel(ring_areas)
        measure /= _DIRECTIONS * one_scale.normalisation(self._band.scale) ** 2

        def products(chunk: slice) -> list[float]:
            weights = probe[:, chunk] * measure[chunk]
            moves = (
                self._passed(after, s, chunk) - self._passed(before, s, chunk) for s in self._shapes
            )
            return [float(np.einsum("dp,dp->", weights, move)) for move in moves]

        return np.sum(self._in_chunks(products), axis=0)

    def synthesise(self, view: _View, shape: int) -> Array:
        passed = np.empty_like(view.own)
        self._in_chunks(lambda chunk: np.copyto(passed[:, chunk], self._passed(view, shape, chunk)))
        return one_scale.synthesise(
            passed, self._band.scale, self._grid, threads=self._threads, spoil=True
        )

    def _passed(self, view: _View, shape: int, chunk: slice) -> Array:
        """The coefficients where an amplitude is below a level, fading smoothly above it."""
        own, local = view.own[:, chunk], self._local
        # The levels are in noise rms; the mean amplitude of noise is 0.8.
        if shape == 0:
            excess = view.nearby[:, chunk] * (1 / 1.4)
        elif shape == 1:
            excess = view.nearby[:, chunk].mean(axis=0) * (1 / 1.4)
        elif shape == 2:
            excess = _amplitude(own) * (1 / 3)
        else:
            assert local
            typical = 0.8 * self._band.rms / self._band.noise_rms * local.rms[chunk]
            excess = typical / 1.4 * (shape == _GATES)
        if local:
            own, excess = own * local.error[chunk], excess / local.noise_rms[chunk]
        excess *= excess
        excess *= excess
        excess += 1
        return own / excess

    def _in_chunks(self, work: Callable[[slice], T]) -> list[T]:
        return in_chunks(work, self._grid.size, CHUNK, threads=self._threads)


def _amplitude(coefficients: Array) -> Array:
    """The cap keeps a bright source's rounding errors local."""
    return np.abs(coefficients).clip(0, 1e3)


def _linear(start: Start, gain: Array) -> Correction:
    bandlimit = len(gain)
    divergence = alm.dot(alm.resized(start.probes, bandlimit), alm.scaled(start.responses, gain))
    return Correction("linear", 0, alm.scaled(start.estimate, gain), divergence / len(start.probes))
