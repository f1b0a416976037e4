"""The default method, and the one route that it takes for every observation.

It estimates the sky as the beam shows it, and removes the beam last. `plan` decides what runs.
"""

import logging
from dataclasses import replace

import numpy as np

from spherefilt.geometry import conversion
from spherefilt.geometry.fields import Field, Map
from spherefilt.methods.adaptive import check, counts, first_estimate, loud_pixels
from spherefilt.methods.adaptive.beam import blind, gaussian, poisson
from spherefilt.methods.adaptive.fit import Fit
from spherefilt.methods.adaptive.plan import Plan, nothing_but, plan_for, prepared
from spherefilt.methods.adaptive.stages import (
    e_and_b,
    even_weights,
    faint_sky,
    learnt_prior,
    sources,
    stripes,
)
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.signal_spectrum import ERASED
from spherefilt.noise.inference import checking
from spherefilt.noise.inference.estimation import WILD
from spherefilt.runtime import progress
from spherefilt.runtime.threads import single_blas

log = logging.getLogger(__name__)

_VAGUE = 0.25  # of the variance: with more doubt in the noise, removing a beam may blow it up

# In the order in which they run. Each changes a `Fit`, or says why it had nothing to offer.
_STAGES = {
    "even weights": even_weights.improve,
    "faint sky": faint_sky.improve,
    "stripes": stripes.improve,
    "E and B": e_and_b.improve,
    "network": learnt_prior.improve,
    "sources": sources.improve,
}


def run(obs: Observation, *, no_network: bool) -> Estimate:
    # Its products are small, and on a busy machine BLAS's threads would mostly wait for each other.
    with single_blas():
        obs = prepared(obs, network=not no_network)
        if obs.noise and obs.noise.exposure is not None:
            estimate = counts.estimate_of(obs, network=not no_network)
            return estimate if obs.beam is None else poisson.removed(estimate, obs)
        return _estimate_of(obs, network=not no_network)


def _estimate_of(obs: Observation, *, network: bool) -> Estimate:
    """Pixels that would spoil the rest are set aside first, and put back last."""
    quiet, loudness = loud_pixels.set_aside(obs)
    calm = quiet.without_spikes(WILD)
    noise = checking.with_tails_checked(quiet, calm.trusted_noise().as_held_by(calm))
    unproved = [each.origin == "no floor" for each in noise.standings]
    if all(unproved):
        stages = nothing_but("the map proves no noise")
        if obs.beam is None:  # its error is whatever noise there is, which the `excess` bounds
            own = (0.0, 0.0) if obs.whole_band else None
            return Estimate(_as_given(obs), noise, stages=stages, error_range=own)
        return Estimate(_unfiltered(obs), noise, stages=stages.then("beam"))
    blurred, plan = plan_for(calm.updated(noise=noise, beam=None), network=network)
    fit = _fitted(blurred, plan)
    verdict = check.error_of(fit) if plan.runs("check") else check.Verdict(fit.error)
    error, caveat, is_harmed, chance = verdict
    if is_harmed:
        beam = "" if obs.beam is None else ", with its beam"
        log.warning(f"filtering would add to the error of this map, so it is left as it is{beam}")
        return Estimate(
            _as_given(obs), noise, stages=nothing_but("the check found that it does harm")
        )

    estimate = Estimate(fit.result(), noise, error, caveat=caveat, stages=fit.plan.stages())
    estimate = replace(estimate, spectrum=fit.first.power, network_weight=fit.trust, chance=chance)
    if fit.steady is not None:
        estimate = replace(estimate, probed=(fit.field(fit.probe), fit.field(fit.steady)))
    if loudness is not None:
        estimate = loud_pixels.put_back(estimate, obs, loudness, fit.first.power)
    is_vague = noise.doubt > _VAGUE or any(each.may_hide for each in noise.standings)
    is_guessed = noise.origin == "lowered" or (obs.noise is None and is_vague)
    if obs.beam is not None and is_guessed:
        field = blind.removed(estimate.field, calm, noise.spectrum())
        stages = fit.plan.stages().then("beam")
        estimate = replace(estimate, field=field, stages=stages, spectrum=None, caveat=ERASED)
    elif obs.beam is not None:
        estimate = gaussian.removed(estimate, fit, obs)
    if any(unproved):
        estimate.field.values[unproved] = _unfiltered(calm).values[unproved]
    if calm is not quiet:
        # They were sought before the noise was known, and some may be chance where it is loud.
        spikes = quiet.data.values - calm.data.values
        spikes *= np.abs(spikes) > WILD / 2 * np.sqrt(noise.variance(obs.data))
        conversion.add(estimate.field, replace(obs.data, values=spikes), threads=obs.threads)
    return estimate


def _fitted(obs: Observation, plan: Plan) -> Fit:
    with progress.task("Filtering"):
        fit = Fit(obs, plan, first_estimate.of(obs, plan))
    for name, improve in _STAGES.items():
        if fit.plan.runs(name) and (reason := improve(fit)):
            fit.plan = fit.plan.without(name, reason)
    return fit


def _unfiltered(obs: Observation) -> Field:
    given = _as_given(obs)
    return given if obs.beam is None else blind.removed(given, obs)


def _as_given(obs: Observation) -> Field:
    """A copy of the data, with any holes filled and any band limit applied."""
    if isinstance(obs.whole, Map) and obs.whole_band:
        return replace(obs.whole, values=obs.whole.values.copy())
    return obs.harmonics(obs.alm.copy())
