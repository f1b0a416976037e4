"""Candidate corrections to a linear estimate.

Where the signal's variance is locally (1 + δ) times its mean, the best estimate changes, to first
order, by √C·(1 − W)·δ·u, with u = ŝ/√C. The gated corrections have that form in each wavelet band,
with functions of the local amplitude of u in the place of δ. The shaped ones are functions of the
estimate's own value, and use what is not Gaussian in the histogram of the map.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from spherefilt.methods.adaptive.start import Start
from spherefilt.sphere import alm, transforms
from spherefilt.sphere.arrays import Array, dot, ratio
from spherefilt.sphere.blur import blurred
from spherefilt.sphere.grids import RectGrid, fast_grid
from spherefilt.wavelets import scale as one_scale
from spherefilt.wavelets.kernels import Scale, low_pass

Family = Literal["linear", "gated", "shaped"]

_DILATION = 3
_DIRECTIONS = 3
_FINEST = 0.9  # of the band limit: from here up, the finest band has everything
_OVERSAMPLING = 1.25  # room for the finer detail that a nonlinear function makes
_STEP = 0.01  # of a probe, for a derivative by finite difference
_KNOTS = 7


@dataclass(frozen=True, eq=False)
class Correction:
    family: Family
    shape: int  # which function of its family; gated ones of one shape tend to weigh alike
    values: Array  # coefficients, to a band limit of their own
    divergence: float  # E[n·(its response to n)], for noise n


def makers(start: Start, threads: int) -> list[Callable[[], Iterator[Correction]]]:
    """The work in pieces, each of which gives some corrections."""
    bands = [_Band(scale, start) for scale in _scales(start.bandlimit)]
    bands = [band for band in bands if band.noise_rms > 0]
    parents = [*bands[1:], *bands[-1:]]
    gated = [partial(_gated, *pair, start, threads) for pair in zip(bands, parents, strict=True)]
    return [*gated, partial(_shaped, start, threads)]


def combined(corrections: Sequence[Correction], weights: Array, start: Start) -> Array:
    total = np.zeros(start.estimate.shape, np.complex128)
    for correction, weight in zip(corrections, weights, strict=True):
        alm.add_to(total, weight * correction.values)
    return total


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

    def analyse(self, values: Array, gain: Array, grid: RectGrid, threads: int) -> Array:
        return one_scale.analyse(alm.scaled(values, gain), self.scale, grid, threads=threads)


def _gated(band: _Band, parent: _Band, start: Start, threads: int) -> Iterator[Correction]:
    grid = _grid(band.scale.bandlimit)
    own_gain = band.whitening / band.noise_rms
    parent_gain = parent.whitening / band.noise_rms * (band.rms / parent.rms)
    local = start.local and start.local.around(band.scale.tile, start.signal, start.noise, grid)

    def gates(estimate: Array) -> Iterator[Array]:
        own = band.analyse(estimate, own_gain, grid, threads)
        nearby = _amplitude(parent.analyse(estimate, parent_gain, grid, threads), 0.3)
        itself = _amplitude(own.copy(), 1)
        nearby += 0.7 * itself
        nearby = blurred(nearby, grid, 2 / band.degree, threads=threads)
        if local:
            nearby /= local.noise_rms
            itself /= local.noise_rms
            own *= local.error
        # The levels are in noise rms; the mean amplitude of noise is 0.8.
        yield _gate(own, nearby, 1.4)
        yield _gate(own, nearby.mean(axis=0), 1.4)
        yield _gate(own, itself, 3.0)
        if local:  # what the gates do on average now changes from place to place
            yield _gate(own, 0.8 * band.rms / band.noise_rms * local.rms / local.noise_rms, 1.4)
            yield own

    # Synthesis is the adjoint of analysis under this measure, so a divergence needs no synthesis.
    measure = grid.areas / (_DIRECTIONS * one_scale.normalisation(band.scale) ** 2)
    colouring = band.colouring * band.noise_rms
    passed = list(gates(start.estimate))
    divergences = np.zeros(len(passed))
    for probe, response in zip(start.probes, start.responses, strict=True):
        adjoint = band.analyse(probe, colouring, grid, threads)
        adjoint *= measure.astype(adjoint.dtype)
        for i, moved in enumerate(gates(start.estimate + _STEP * response)):
            moved -= passed[i]
            divergences[i] += dot(adjoint, moved) / (_STEP * len(start.probes))
    for shape, divergence in enumerate(divergences):
        values = one_scale.synthesise(passed.pop(0), band.scale, grid, threads=threads)
        family: Family = "gated" if shape < 3 else "linear"
        yield Correction(family, shape, alm.scaled(values, colouring), divergence)
    if not local:
        yield _linear(start, band.scale.tile**2 * band.whitening * band.colouring)


def _amplitude(coefficients: Array, factor: float) -> Array:
    """`factor`·|coefficients|, in place. The cap keeps a bright source's rounding errors local."""
    np.abs(coefficients, out=coefficients)
    np.minimum(coefficients, 1e3, out=coefficients)
    coefficients *= factor
    return coefficients


def _gate(coefficients: Array, amplitude: Array, level: float) -> Array:
    """The coefficients where `amplitude` is below `level`, fading smoothly above it."""
    closed = np.square(amplitude)
    closed *= 1 / level**2
    np.square(closed, out=closed)
    closed += 1
    return coefficients / closed


def _shaped(start: Start, threads: int) -> Iterator[Correction]:
    """Smooth steps in the estimate's value, at its quantiles."""
    grid, gain, size = _grid(start.bandlimit), start.gain, start.bandlimit
    colouring = gain * (1 - gain)
    noise_rms = math.sqrt((gain**2 * start.noise) @ alm.multiplicity(size) / (4 * np.pi))
    if noise_rms == 0:
        return
    band = np.sqrt(start.signal * colouring)
    local = start.local and start.local.around(band, start.signal, start.noise, grid)

    def pixels(values: Array) -> Array:
        return transforms.synthesis(values[None], grid, threads=threads)

    def coefficients(values: Array) -> Array:
        return transforms.analysis(values, grid, size, threads=threads)[0]

    def placed(values: Array) -> Array:
        """Weighted by the local error; it is its own adjoint."""
        return (
            coefficients(pixels(values) * local.error.astype(values.real.dtype))
            if local
            else values
        )

    estimate = pixels(start.estimate)
    sensitivity = sum(
        pixels(alm.scaled(placed(probe), colouring)) * pixels(response)
        for probe, response in zip(start.probes, start.responses, strict=True)
    ) * (grid.areas / len(start.probes)).astype(estimate.dtype)
    edges = _quantiles(estimate[0], grid, np.linspace(0.005, 0.995, 2 * _KNOTS + 1)).tolist()
    for shape in range(_KNOTS):
        low, centre, high = edges[2 * shape : 2 * shape + 3]
        width = math.hypot(high - low, noise_rms)
        step = np.tanh((estimate - centre) * (1 / width))
        values = placed(alm.scaled(coefficients(step), width * colouring))
        yield Correction("shaped", shape, values, dot(sensitivity, 1 - np.square(step, out=step)))
    values = placed(alm.scaled(start.estimate, colouring))
    yield Correction("linear", 0, values, float(sensitivity.sum(dtype=np.float64)))


def _linear(start: Start, gain: Array) -> Correction:
    bandlimit = len(gain)
    divergence = alm.dot(alm.resized(start.probes, bandlimit), alm.scaled(start.responses, gain))
    return Correction("linear", 0, alm.scaled(start.estimate, gain), divergence / len(start.probes))


def _quantiles(pixels: Array, grid: RectGrid, shares: Array) -> Array:
    """Quantiles by area, from an even spiral of points."""
    count = min(grid.size, 2**16)
    points = np.arange(count) + 0.5
    where = grid.nearest(np.arccos(1 - 2 * points / count), np.pi * (3 - math.sqrt(5)) * points)
    return np.quantile(pixels[where], shares)


def _grid(bandlimit: int) -> RectGrid:
    return fast_grid(int(_OVERSAMPLING * bandlimit) + 4)
