"""An estimate's error: whether its size can be trusted, and a linear filter's in each pixel."""

import math
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import ratio
from spherefilt.geometry.fields import Field, Harmonics, Kind, Map
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.noise.inference.posterior import Quantiles
from spherefilt.runtime import progress

TOO_SMALL = "it is too small to be measured in a map of this size"
_IN_DOUBT = "one map cannot tell all of its noise from its sky; give the noise to settle it"
_UNKNOWN = "the noise is unknown; give it with an option such as --noise-rms"
_RANGE = 2.0  # standard deviations on either side, which hold 95% of a Gaussian
_DOUBT = 0.35  # of the error, about 1.3 dB: with more in doubt, no figure is given
# Of the error: the most that a doubt in the noise may move it, which is 1.5 dB, and the most that
# hidden noise may well add. With more, only a range is given.
_VAGUE, _HIDDEN = 0.41, 2.0
_SEED = 0x6C1F_08B3_D57E_294A


def judged(estimate: Estimate, obs: Observation) -> Estimate:
    """The estimate with an error that can be trusted, or else with none and the reason."""
    if obs.mask is not None and estimate.draw_error and not estimate.caveat:
        estimate = _with_simulated_error(estimate, obs)
    added = excess(estimate, obs)
    caveat = _noise_caveat(estimate, added) or estimate.caveat or _model_caveat(estimate, obs)
    if estimate.error is None:
        caveat = caveat or "this method cannot tell it here"
    has_range = estimate.error_range or estimate.caveat in ("", TOO_SMALL)
    has_range = has_range and caveat in (estimate.caveat, _IN_DOUBT, _UNKNOWN)
    error = None if caveat or estimate.error is None else estimate.error + float(added.median)
    span = _range(estimate, added) if has_range else None
    return replace(estimate, error=error, caveat=caveat, error_range=span)


def excess(estimate: Estimate, obs: Observation) -> Quantiles:
    """What a doubt in the noise adds to the error, or NaN if that is unknown."""
    if (noise := estimate.noise) is None or not noise.doubt:
        return Quantiles(*np.zeros(5))
    # A level in doubt is set on the high side, so some of that is likely to be lost signal.
    steps = np.arange(-2, 3) + 0.5
    shares = np.array([each.excess or each.doubt * steps for each in noise.standings])
    if isinstance(obs.data, Map) and obs.whole_band:
        energies = noise.energies(obs.data.grid, obs.seen)
    else:
        energies = noise.energies(None) * obs.seen_share[:, 0]
    return Quantiles(*np.sum(energies[:, None] * np.where(np.isinf(shares), np.nan, shares), 0))


def _range(estimate: Estimate, added: Quantiles) -> tuple[float, float] | None:
    """The method's own range, or its one figure, widened by chance or by the doubt in the noise."""
    below, above = estimate.error_range or (estimate.error, estimate.error)
    if below is None or above is None:
        return None
    chance, measured = _RANGE * estimate.chance, below / estimate.error if estimate.error else 1
    low = np.maximum(below + np.minimum(added.least, added.median - chance * measured), 0)
    high = above + np.maximum(added.most, added.median + chance)
    return (float(low), float(high)) if low < high else None


def _with_simulated_error(estimate: Estimate, obs: Observation) -> Estimate:
    """No formula holds near the edges of a mask, so the error of a few simulations is taken."""
    assert estimate.draw_error and obs.mask is not None
    rng, errors = np.random.default_rng(_SEED), []
    for _ in range(min(8, max(2, 2**16 // obs.bandlimit**2))):
        error = conversion.like(
            Harmonics(estimate.draw_error(rng), obs.kind), obs.data, threads=obs.threads
        )
        errors.append(conversion.energy(replace(error, values=error.values * (obs.mask > 0))))
    if np.std(errors) > _DOUBT * np.mean(errors):
        return replace(
            estimate, caveat="it varies too much from one draw of the models to the next"
        )
    return replace(estimate, error=float(np.mean(errors)))


def _noise_caveat(estimate: Estimate, added: Quantiles) -> str:
    if (noise := estimate.noise) is None:
        return ""
    if not noise.is_proved:
        return _UNKNOWN
    if not noise.is_gaussian or math.isinf(noise.doubt):
        return "the data do not look like the noise model; check it, or give a better one"
    # How a colour goes on at the scales that the sky fills is a guess, unless a header gives it.
    is_guessed = any(each.colour == "correlated" and each.excess for each in noise.standings)
    # A level that was found in the data follows their chance scatter, which then does no harm.
    spread = math.sqrt(max(((added.high - added.low) / 2) ** 2 - estimate.chance**2, 0))
    error = math.inf if estimate.error is None else estimate.error + added.median
    is_vague = spread > _VAGUE * error or added.most - added.median > _HIDDEN * error
    return _IN_DOUBT if is_vague or (is_guessed and estimate.error is not None) else ""


def _model_caveat(estimate: Estimate, obs: Observation) -> str:
    """If the data have the power P and not S + N, the error is off by (1 − W)²·(P − S − N)."""
    if obs.signal is None or estimate.noise is None or not estimate.error:
        return ""
    size, beam = obs.trusted_degrees(2.4), 1 if obs.beam is None else obs.beam
    noise = estimate.noise.spectrum()
    total = obs.signal.spectrum() * beam**2 + noise
    modes = alm.multiplicity(obs.bandlimit) * (np.arange(obs.bandlimit) < size)
    weights = ratio(noise, total) ** 2 * modes
    excess = np.sum(weights * (obs.power - total * obs.seen_share))
    chance = math.sqrt(np.sum(ratio(2 * (weights * total) ** 2 * obs.seen_share, modes)))
    if abs(excess) < _DOUBT * estimate.error + 3 * chance:
        return ""
    return "the data's spectrum is not that of the signal and noise models; check them"


def simulated(estimate: Estimate, data: Field, draws: int, threads: int) -> Field:
    """From `draws` simulated errors, which fix it to 1/√(2·draws), or exactly if it is even."""
    assert estimate.draw_error is not None
    kind = data.kind
    even = estimate.isotropic and kind in (Kind.SCALAR, Kind.COMPLEX)
    if even and estimate.error is not None and isinstance(data, Map):
        level = np.sqrt(estimate.error / (4 * np.pi * kind.components))
        return Map(np.full_like(data.values, level), data.grid, kind)
    rng, total = np.random.default_rng(_SEED), np.zeros(data.values.shape)
    for _ in progress.steps("Simulating errors", draws):
        error = conversion.like(Harmonics(estimate.draw_error(rng), kind), data, threads=threads)
        total += np.abs(error.values) ** 2 / draws
    if isinstance(data, Harmonics):
        total = alm.spread(alm.degree_mean(total)) if estimate.isotropic else total
        return Harmonics(np.sqrt(total).astype(data.values.dtype), kind)
    if estimate.isotropic:
        total[:] = np.average(total, axis=1, weights=data.grid.areas)[:, None]
    return Map(np.sqrt(total).astype(data.values.dtype), data.grid, kind)
