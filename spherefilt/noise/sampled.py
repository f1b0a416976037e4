"""Noise that is known from maps of it, such as simulations or a half-difference."""

import numpy as np

from spherefilt.covariance.samples import Samples
from spherefilt.geometry.arrays import Array
from spherefilt.noise.coloured import ColouredNoise


class SampledNoise(ColouredNoise[Samples]):
    @property
    def has_quiet_orders(self) -> bool:
        return True

    def probes(self, rng: np.random.Generator, count: int, threads: int) -> Array:
        """The samples themselves: they hold whatever the model misses, such as an uneven level."""
        return self.covariance.values[:count]
