"""The error in a mask's holes: that of filling the same holes in a simulated Gaussian sky."""

from dataclasses import replace

import numpy as np

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.methods import signal_spectrum
from spherefilt.methods.adaptive import linear
from spherefilt.methods.observation import Observation


class Holes:
    def __init__(self, obs: Observation, signal: Array) -> None:
        """`signal` is the sharp sky's spectrum."""
        self._obs = obs = obs.up_to(size) if (size := signal.shape[1]) != obs.bandlimit else obs
        self._wiener = linear.under_mask(obs, Isotropic(signal, obs.kind))
        self._amplitudes = np.sqrt(signal) * (
            np.arange(size) >= signal_spectrum.unfiltered_degrees(obs)
        )

    def error(self, rng: np.random.Generator) -> Array:
        """In every pixel."""
        obs, threads = self._obs, self._obs.threads
        assert isinstance(obs.data, Map)
        sky = alm.scaled(alm.white(rng, obs.kind.components, obs.bandlimit), self._amplitudes)
        shown = sky if obs.beam is None else alm.scaled(sky, obs.beam[:, : obs.bandlimit])
        values = obs.synthesised(shown).values
        values += replace(obs.settled_noise, draws=None).draw(obs.data, rng, float, threads)
        data = replace(obs.data, values=values * obs.seen)
        filled = conversion.quadrature(obs.updated(data=data).whole, obs.bandlimit, threads)
        return obs.synthesised(
            sky - self._wiener.rough_estimate(data, filled, 1e-3, holes=True)
        ).values
