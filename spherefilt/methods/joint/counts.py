"""Counts in several bands: the denoised sum of the others is the exposure of each.

What is left to estimate is then the band's share of them, which is smooth where they are alike.
That sum holds none of the band's own noise, so the error is measured as it is for one map.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.methods.adaptive.beam import poisson
from spherefilt.methods.joint.blending import blended
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.noise.counts import counting_noise

_LEAST = 0.1  # of the others' median rate: a band may shine where they are dark


def estimate_of(
    obs: Observation, others: list[Observation], adaptive: Callable[[Observation], Estimate]
) -> Estimate:
    """It is never negative, and has the total that the band would have alone."""

    def denoised(counts: Array, exposure: Array) -> Estimate:
        assert isinstance(obs.data, Map)
        data, seen = replace(obs.data, values=counts), exposure > 0
        noise = counting_noise(data, exposure, obs.bandlimit)
        mask = None if seen.all() else seen.astype(np.float32)
        return adaptive(replace(obs, data=data, mask=mask, noise=noise, beam=None))

    depth = sum(_expected(each) for each in others) + np.zeros(obs.data.values.shape)
    summed = denoised(np.sum([each.data.values for each in others], axis=0), depth)
    rate = ratio(summed.field.values, depth)
    typical = np.median(rate[depth > 0])
    rate = np.where(depth > 0, np.maximum(rate, _LEAST * typical), typical)
    joint = denoised(obs.data.values, rate * _expected(obs))
    alone = adaptive(replace(obs, beam=None))
    # Pixels beside a bright source may have been passed over, for their low exposure.
    total, kept = (np.sum(x.field.values, where=obs.seen, dtype=float) for x in (alone, joint))
    field = replace(joint.field, values=joint.field.values * float(total / (kept or 1)))
    estimate = blended(replace(joint, field=field, noise=alone.noise), alone, obs)
    return estimate if obs.beam is None or obs.keep_beam else poisson.removed(estimate, obs)


def _expected(obs: Observation) -> Array:
    """The counts that a band would have from an even sky."""
    exposure = obs.settled_noise.exposure
    assert exposure is not None
    return exposure * (obs.data.values.sum(dtype=float) / exposure.sum(dtype=float))
