"""The Wiener filter for a map with a mask or uneven noise, set up once and solved many times."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from spherefilt.covariance.base import Covariance, pooled
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.methods.observation import Observation
from spherefilt.methods.wiener import quick, solver
from spherefilt.methods.wiener.preconditioner import Preconditioner
from spherefilt.methods.wiener.system import Precision, Root, System

_ALIKE = 100.0  # the contrast in precision up to which a quick solve converges
DRAW_TOLERANCE = 0.03  # relative: well below the scatter of any number of draws that is affordable


class PixelFilter:
    """The filter for a signal whose coefficients are uncorrelated but for T and E.

    Coloured noise is estimated along with the beamed signal, as one field that is then shared out.
    """

    def __init__(
        self, obs: Observation, precision: Precision, coloured: Array, signal: Covariance, free: int
    ) -> None:
        kind, size = obs.kind, obs.bandlimit
        beam = np.ones((kind.components, size)) if obs.beam is None else obs.beam
        self._share: Array | None = None
        if coloured.any():
            signal, self._share, self._unshared = _with_noise(signal, beam, coloured, free)
            beam = np.ones_like(beam)
        self._signal, self._precision, self._beam, self._free = signal, precision, beam, free
        self._is_large, self._threads = obs.is_large, obs.threads

    @cached_property
    def system(self) -> System:
        root = _root(self._signal, self._precision, self._free)
        return System(self._precision, root, self._beam, self._free, self._threads)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self.system)

    def estimate(self, data: Map, *, tolerance: float, max_iterations: int) -> solver.Solution:
        system = self.system
        # A free mean is set aside, or it would be all that a relative tolerance measures.
        mean = system.precision.mean(data) * bool(system.free)
        right_side = system.right_side(system.precision.times(data.values - mean))
        solution = solver.solve(system, self._preconditioner, right_side, tolerance, max_iterations)
        solution.values[:, :1] += ratio(mean, system.beam[:, :1]) * math.sqrt(4 * math.pi)
        return solution._replace(values=self._shared(solution.values))

    def rough_estimate(
        self, data: Map, filled: Array, tolerance: float, *, holes: bool = False
    ) -> Array:
        """An estimate that is good on the seen sky, and in the `holes` too unless the map is large.

        `filled` is the coefficients of the data with no holes, from which a quick solve starts.
        That does on a large map, and on any whose seen pixels are alike.
        """
        if not self._is_large and (holes or self._precision.contrast > _ALIKE):
            return self.estimate(data, tolerance=1e-3 if holes else 0.01, max_iterations=200).values
        model = self._precision, self._signal.spectrum() * self._beam**2, self._free
        beamed = quick.estimate(data, filled, *model, tolerance, self._threads)
        return self._shared(alm.scaled(beamed, ratio(1.0, self._beam), out=beamed))

    def draw_error(self, rng: np.random.Generator, *, max_iterations: int) -> solver.Solution:
        system, side = self.system, self.system.random_side(rng)
        solution = solver.solve(system, self._preconditioner, side, DRAW_TOLERANCE, max_iterations)
        extra = 0 if self._share is None else self._unshared.draw(rng).values
        return solution._replace(values=self._shared(solution.values) + extra)

    def _shared(self, values: Array) -> Array:
        return values if self._share is None else alm.mixed(values, self._share)


def by_degree(signal: Isotropic, beam: Array, noise: Array, free: int) -> tuple[Array, Isotropic]:
    """For isotropic noise: the filter S·B·(B·S·B + N)⁺ at each degree, and its error."""
    s, b, eye = signal.matrices(), beam.T[:, :, None], np.eye(len(beam))
    total = b * s * b.mT + noise.T[:, :, None] * eye
    scale = ratio(1.0, np.sqrt(np.diagonal(total, axis1=1, axis2=2)))[:, :, None]
    gain = (s * b.mT) @ (
        scale * np.linalg.pinv(scale * total * scale.mT, hermitian=True) * scale.mT
    )
    error = s - gain @ (b * s)
    support = signal.kind.support(signal.bandlimit).T[:free, :, None]
    gain[:free] = ratio(eye * support, b[:free])
    error[:free] = gain[:free] ** 2 * noise.T[:free, :, None]
    power = np.maximum(np.diagonal(error, axis1=1, axis2=2).T, 0)
    return gain, Isotropic(power, signal.kind, None if signal.te is None else error[:, 0, 1])


def _with_noise(
    signal: Covariance, beam: Array, noise: Array, free: int
) -> tuple[Isotropic, Array, Isotropic]:
    signal = signal if isinstance(signal, Isotropic) else Isotropic(signal.spectrum(), signal.kind)
    te = None if signal.te is None else signal.te * beam[0] * beam[1]
    total = replace(signal, power=signal.power * beam**2 + noise, te=te)
    return total, *by_degree(signal, beam, noise, free)


def _root(signal: Covariance, precision: Precision, free: int) -> Root:
    kind, size = signal.kind, signal.bandlimit
    variance = pooled(signal.diagonal(), kind).copy()
    shared = None
    if isinstance(signal, Isotropic) and signal.te is not None:
        shared = ratio(signal.te, np.sqrt(signal.power[0])) * (np.arange(size) >= free)
        shared = alm.spread(shared)
        variance[1] = np.maximum(variance[1] - shared**2, 0)
    if free:  # any amplitude is right for a free degree; one like its neighbours' converges best
        nearby = signal.spectrum()[:, free : free + 4].max(axis=1, initial=0)
        amplitude = np.maximum(nearby, ratio(4 * np.pi, precision.diagonal.sum(axis=1)))
        is_free = alm.spread(np.arange(size) < free)
        variance = np.where(is_free, amplitude[:, None] * alm.spread(kind.support(size)), variance)
    return Root(np.sqrt(variance), shared)
