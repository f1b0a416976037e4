"""Pixels with so much noise that they show next to nothing of the sky.

A few of them would outweigh all the rest in a spectrum and in the risk. So the map is denoised as
if they were masked, and what they do tell is then added by a Wiener filter, as Bayes's rule has it.
"""

from dataclasses import replace

import numpy as np

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Map
from spherefilt.geometry.pixelwise import integral, sample
from spherefilt.methods import signal_spectrum
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.wiener.masked import PixelFilter
from spherefilt.methods.wiener.system import Precision
from spherefilt.noise.inference.estimation import core_share

_LOUD = 30.0  # times the variance that nine tenths of the seen pixels stay under
_SOURCE = 4.0  # in noise rms: a loud pixel that stands out so far from its surroundings is signal
_SEED = 0x19C4_7E52_B0A3_6DF8


def set_aside(obs: Observation) -> tuple[Observation, Map | None]:
    """The observation without them, and by what factor each pixel's variance was lowered."""
    noise = obs.noise or obs.noise_pattern
    if not isinstance(obs.data, Map) or not noise or not noise.variance_map:
        return obs, None
    variance, chosen = noise.pixel_variance(obs.data.grid), sample(obs.data.grid.size)
    seen = variance[:, chosen][:, obs.seen[:, chosen].all(axis=0)]
    usual, high = np.quantile(seen if seen.size else variance, [0.5, 0.9], axis=1, keepdims=True)
    if not (loud := ((variance > _LOUD * high) & obs.seen).any(axis=0)).any():
        return obs, None
    level = 1 if obs.noise else core_share(obs, slice(0, 1), variance[0])
    misses = (obs.data.values - _masked(obs, loud).whole.values) ** 2 / (level * variance)
    loud &= (misses < _SOURCE**2).all(axis=0)
    if not loud.any() or misses[:, loud].mean() > 2:  # the signal in them is as strong as the noise
        return obs, None
    factors = replace(obs.data, values=np.where(loud, usual / variance, 1))
    lowered = {"noise" if obs.noise else "noise_pattern": noise.times(factors)}
    return _masked(obs, loud).updated(**lowered), factors


def put_back(estimate: Estimate, obs: Observation, factors: Map, power: Array) -> Estimate:
    """The estimate with what they tell of a signal of this spectrum, and with their error."""
    assert estimate.noise is not None and estimate.error is not None
    noise = estimate.noise.times(replace(factors, values=1 / factors.values))
    loud = factors.values != 1
    white, threads = noise.split(factors.grid)[0], obs.threads
    obs = obs.updated(beam=None, bandlimit=power.shape[1])
    free = signal_spectrum.unfiltered_degrees(obs)
    precision = Precision.of(white, obs.mask, quick=obs.is_large)
    wiener = PixelFilter(obs, precision, np.zeros(1), Isotropic(power, obs.kind), free)

    def filtered(values: Array) -> Array:
        data = replace(factors, values=values * loud)
        return wiener.rough_estimate(data, 0 * obs.alm, 1e-3, holes=True)

    change = filtered(obs.data.values - estimate.like(obs.data, threads=threads).values)
    conversion.add(estimate.field, obs.harmonics(change), threads=threads)
    probe = white.draw(np.random.default_rng(_SEED)).values * loud
    response = obs.synthesised(filtered(probe)).values
    error = integral(probe, response, factors.grid.brief_areas, threads=threads).clip(0).sum()
    return replace(estimate, noise=noise, error=estimate.error + float(error))


def _masked(obs: Observation, pixels: Array) -> Observation:
    mask = (obs.seen & ~pixels).astype(np.float32)
    return obs.updated(data=replace(obs.data, values=obs.data.values * mask), mask=mask)
