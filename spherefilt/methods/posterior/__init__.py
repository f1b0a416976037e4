"""What the sky may be, given the data: the estimate, plus an error that is drawn at random.

A linear filter draws its own error exactly. For a nonlinear one, `adapted` does it.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, real_values
from spherefilt.geometry.pixelwise import sample
from spherefilt.methods import uncertainty
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.posterior import scales
from spherefilt.methods.posterior.adapted import AdaptedError, Whites

_SEED = 0x4E1B_9D37_60CA_F285


class Posterior:
    """All that it gives is held as the observation's data are."""

    def __init__(self, estimate: Estimate, obs: Observation, *, holes: bool) -> None:
        """`obs` has a beam only if the estimate has had it removed. `holes` are to be filled."""
        assert estimate.noise is not None
        self._estimate, self._obs, self._noise = estimate, obs, estimate.noise
        self._mean = estimate.like(obs.data, threads=obs.threads)
        self.adapted = None
        if estimate.draw_error is None:
            error = estimate.error and estimate.error + float(
                uncertainty.excess(estimate, obs).median
            )
            known = replace(
                estimate, field=self._mean, error=error if math.isfinite(error or 0) else None
            )
            self.adapted = AdaptedError(known, obs, holes=holes)

    def generator(self, seed: int, number: int) -> np.random.Generator:
        """It depends on the data too, so that the draws of two maps are independent."""
        values = real_values(self._obs.data)
        mark = zlib.crc32(np.frexp(values[:, sample(values.shape[1])])[0].astype("<f2").tobytes())
        return np.random.default_rng([_SEED, mark, number, seed])

    def draw(self, rng: np.random.Generator, whites: Whites | None = None) -> Field:
        mean, error = self._mean, self._error(rng, whites)
        if self._noise.exposure is None:
            return replace(mean, values=mean.values + error)
        # Expected counts are log-normal, of the same mean and variance, and so never negative.
        assert self.adapted is not None
        variance, rate = self.adapted.rough_variance, mean.values.clip(0)
        spread = np.log1p(ratio(variance, rate**2))
        return replace(
            mean, values=rate * np.exp(error * np.sqrt(ratio(spread, variance)) - spread / 2)
        )

    def deviation(self, count: int) -> Field:
        """The error's rms in each pixel or coefficient, from `count` simulations if need be."""
        if self.adapted is None:
            return uncertainty.simulated(self._estimate, self._obs.data, count, self._obs.threads)
        variance = self.adapted.variance(np.random.default_rng(_SEED), count)
        return replace(self._mean, values=np.sqrt(variance).astype(self._mean.values.dtype))

    def spectra(self) -> tuple[Array, Array]:
        """Those of the estimate and of one error, on the seen sky: (components, L)."""
        obs, error = self._obs, self._error(np.random.default_rng(_SEED), None, doubted=False)
        fields = self._mean, replace(self._mean, values=error * obs.seen)
        size = scales.bandlimit_of(obs)
        mean, error = (alm.spectrum(scales.coefficients(x, size, obs.threads)) for x in fields)
        return mean / obs.seen_share, error / obs.seen_share

    def _error(
        self, rng: np.random.Generator, whites: Whites | None, *, doubted: bool = True
    ) -> Array:
        obs, noise = self._obs, self._noise
        if self.adapted is not None:
            return self.adapted.draw(rng, whites, doubted=doubted)
        assert self._estimate.draw_error is not None
        error = obs.synthesised(self._estimate.draw_error(rng))
        if doubted and 0 < noise.doubt < math.inf:
            # Part of what was taken for noise may be signal: on average, half of the doubt.
            share = noise.doubt * max(rng.standard_normal(), 0) * math.sqrt(math.pi / 2)
            lost = conversion.to_harmonics(
                noise.covariance.draw(rng), obs.bandlimit, threads=obs.threads
            )
            conversion.add(
                error, replace(lost, values=lost.values * math.sqrt(share)), threads=obs.threads
            )
        return error.values


class JointPosterior:
    """For the layers of a stack, whose errors are correlated as far as they share their sky."""

    def __init__(self, layers: Sequence[Posterior]) -> None:
        self._layers, self._errors = layers, [each.adapted for each in layers if each.adapted]
        powers, axes = np.linalg.eigh(scales.correlations([x.scales for x in self._errors]))
        roots = axes * np.sqrt(powers.clip(0))[..., None, :] @ axes.mT
        self._roots = (roots / np.linalg.norm(roots, axis=-1, keepdims=True)).astype(np.float32)

    def draw(self, seed: int, number: int) -> list[Field]:
        rng = self._layers[0].generator(seed, number)

        @cache
        def mixed(band: int) -> Array:
            own = np.stack([each.white(rng, band) for each in self._errors], axis=1)
            return self._roots[:, band] @ own

        def whites(layer: int, band: int) -> Array:
            return mixed(band)[:, layer]

        return [each.draw(rng, partial(whites, i)) for i, each in enumerate(self._layers)]
