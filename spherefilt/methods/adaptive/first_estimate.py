"""The estimate that the later stages start from: a Wiener filter, corrected, and the remainder."""

from functools import partial
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, fields
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods.adaptive import linear, remainder
from spherefilt.methods.adaptive.plan import Plan
from spherefilt.methods.adaptive.stages import corrections, histogram, wavelets
from spherefilt.methods.observation import Observation
from spherefilt.runtime import progress

_GROWTH = 1.02  # the most that a degree's amplitude may exceed the data's
_LEAST_ERROR = 0.02  # of the linear error; a smaller difference is lost in its uncertainty


class FirstEstimate(NamedTuple):
    coefficients: Array
    values: Array  # all of it, as the data's `real_values`
    error: float  # as the filter itself expects it
    divergence: Array  # of each component
    power: Array  # the fitted spectrum of the signal
    detail: remainder.Detail | None  # if an estimate by another plan may need it again


def of(obs: Observation, plan: Plan, detail: remainder.Detail | None = None) -> FirstEstimate:
    # The remainder comes first, or a weighted fit would spread the detail of its best pixels.
    if detail is None and (obs.whole_band or plan.weighs_pixels):
        detail = remainder.kept(obs, plan.learnt)
    if plan.weighs_pixels:
        assert detail is not None
        wiener = linear.weighted(obs, detail.pixels, even=plan.even_weights)
    else:
        wiener = linear.isotropic(obs)
    values, divergence, improvement = wiener.values, wiener.divergence, 0.0
    for i, (component, size) in enumerate(
        zip(wiener.components, plan.corrected.tolist(), strict=True)
    ):
        if component is not None and size:
            change, more = _correction(component.below(size), obs, plan)
            alm.add_to(values[i], change)
            divergence[i] += more
            # The best change is orthogonal to the error that it leaves, so the squares subtract.
            improvement += alm.dot(change, change)
    error, power = max(wiener.error - improvement, _LEAST_ERROR * wiener.error), wiener.power
    del wiener, component
    if not plan.weighs_pixels:
        allowed = _GROWTH * np.sqrt(ratio(obs.power, alm.spectrum(values)))
        values = alm.scaled(values, np.minimum(allowed, 1))
    whole = fields.real_values(obs.synthesised(values.copy() if not obs.is_map else values))
    if detail is not None and obs.whole_band:
        whole += detail.pixels
        error, divergence = error + detail.divergence.sum(), divergence + detail.divergence
    detail = detail if plan.runs("even weights") else None
    return FirstEstimate(values, whole, float(error), divergence, power, detail)


def _correction(start: linear.Component, obs: Observation, plan: Plan) -> tuple[Array, float]:
    """The change to one component, and its divergence."""
    makers = wavelets.makers(start, obs.threads) if plan.runs("wavelets") else []
    makers.append(partial(histogram.corrections, start, obs.patch, obs.threads))
    found = [each for i in progress.steps("Adapting", len(makers)) for each in makers[i]()]
    weights = corrections.weights_of(found, start)
    change = start.unit * corrections.combined(found, weights, start.bandlimit)
    return change, start.unit**2 * float(weights @ [each.divergence for each in found])
