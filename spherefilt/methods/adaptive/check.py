"""The check of an estimate against its residual, in the terms of `sure`.

The best estimate has an error E equal to its divergence D, so it leaves the residual R = N − E. If
the residual does not confirm that, or later stages have changed the estimate, E is measured.
"""

import math
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.pixelwise import integral
from spherefilt.methods.adaptive import sure
from spherefilt.methods.adaptive.fit import Fit
from spherefilt.methods.uncertainty import TOO_SMALL
from spherefilt.noise.thresholds import SIGNIFICANT, SURE

_CLOSE = 0.2  # of the error: a smaller discrepancy is not worth measuring
_HARM = 1.12  # of the noise, 0.5 dB: an estimate with more error than this is thrown away
# These keep 95% of the errors that the survey prints within 1.5 dB.
_LOST_IN_NOISE = 0.33  # of the error: with more left to chance, no figure is given
_LEAST_MODES = 380  # an error worth fewer values' noise than this depends too much on the draw


class Verdict(NamedTuple):
    error: float
    caveat: str = ""
    is_harmed: bool = False
    chance: float = 0.0  # the standard deviation of the error's measurement


class Residual(NamedTuple):
    values: Array
    noise: float  # N
    excess: float  # R − N + E, which is zero for the best estimate
    variance: float  # of R − N, from one draw of the noise to the next
    allowed: float  # how large an excess chance, or a doubt in the noise's level, explains


def residual_of(fit: Fit) -> Residual:
    """If the user has set a band limit, it is of what lies within that."""
    obs, values = fit.obs, (fit.data - fit.clean).astype(fit.dtype, copy=False)
    variance = _noise_variance(fit)
    if not obs.whole_band and obs.remainder:
        values -= obs.remainder.values
        variance = variance - fit.noise.variance_beyond(fit.grid)
    noise = _integral(fit, variance, fit.seen)
    excess = _integral(fit, values, values) - noise + fit.error
    scatter = 2 * _scatter(fit, values)
    chance = math.sqrt(scatter + (fit.noise.doubt * noise) ** 2)
    return Residual(values, noise, excess, scatter, max(SIGNIFICANT * chance, _CLOSE * fit.error))


def error_of(fit: Fit) -> Verdict:
    residual, draws = residual_of(fit), fit.noise.draws
    error, variance, doubt = fit.error, residual.variance, fit.noise.doubt * residual.noise
    # A model fitted to splits has an error of its own in N, which SURE would take on whole.
    is_vague = not fit.noise.is_measured and SIGNIFICANT * math.sqrt(variance) > _CLOSE * error
    if fit.gain or draws is not None or is_vague or abs(residual.excess) > residual.allowed:
        if not fit.plan.samples_risk and _gave_back(fit):
            residual, error = residual_of(fit), fit.error
        divergence, scatter = _divergence(fit)
        measured, variance = residual.excess - error + 2 * divergence, variance + scatter
        if measured - math.sqrt(variance) > _HARM * residual.noise:
            return Verdict(measured, is_harmed=True)
        error = sure.blended(error, measured, math.sqrt(variance + doubt**2))
    modes = np.count_nonzero(fit.seen) if fit.obs.is_map else fit.obs.bandlimit**2 * len(fit.data)
    if error > max(math.sqrt(variance) / _LOST_IN_NOISE, _LEAST_MODES * residual.noise / modes):
        return Verdict(error, chance=math.sqrt(variance))
    if (passed := _noise_in_band(fit)) is not None:
        return Verdict(passed)
    return Verdict(max(error, 0), TOO_SMALL, chance=math.sqrt(variance))


def _gave_back(fit: Fit) -> bool:
    """Whether part of the residual was surely signal. If so, the estimate has now got it back."""
    shares = [fit.take(group, [fit.residual(group)]) for group, _ in fit.obs.kind.groups]
    return any(shares)


def _noise_variance(fit: Fit) -> Array:
    """Samples and differences of splits are the data's own noise, and need no model of it."""
    if (draws := fit.noise.draws) is None:
        return fit.noise.variance(fit.obs.data)
    return np.einsum("kcp,kcp->cp", draws, draws) / len(draws)


def _divergence(fit: Fit) -> tuple[float, float]:
    """D, and the variance of SURE beyond that of the residual.

    A probe p that is loud by chance overstates D. So the share β of it that the estimate follows
    is counted at its known energy, as a control variate: D = β·N + p·(response − β·p).
    """
    threads, divergence, variance = fit.obs.threads, 0.0, 0.0
    energies = integral(_noise_variance(fit), fit.seen, fit.areas, threads=threads)
    drawn, followed = (
        integral(fit.probe, each, fit.areas, threads=threads) for each in (fit.probe, fit.response)
    )
    for i, pair in enumerate(zip(fit.probe, fit.response, strict=True)):
        (own, shared), (_, response) = fit.scatter(i, list(pair))
        share = shared / own if own else 0.0
        divergence += followed[i] + share * (energies[i] - drawn[i])
        variance += 8 * max(response - share * shared, 0) + 2 * response  # and the data's own draw
        if fit.noise.draws is not None:
            variance += 2 * (2 * share - 1) ** 2 * own / len(fit.noise.draws)
    return float(divergence), float(variance)


def _noise_in_band(fit: Fit) -> float | None:
    """If the signal ends abruptly, none of it is lost: the error is the noise that has passed.

    That is all the noise up to the last loud degree, and whatever the estimate holds beyond it.
    """
    obs, modes = fit.obs, alm.multiplicity(fit.obs.bandlimit)
    noise = fit.noise.spectrum() * obs.seen_share
    excess = ratio(obs.power - noise, noise)
    within = np.cumsum((excess > SURE**2)[:, ::-1], axis=1)[:, ::-1] > 0
    sums, counts = (np.cumsum(each * modes * ~within, axis=1) for each in (excess, 1))
    if np.any(sums > SURE * np.sqrt(2 * counts / obs.seen_share)) or not within[:, 2:].any():
        return None
    clean = conversion.quadrature(fit.field(fit.clean * fit.seen), obs.bandlimit, obs.threads)
    return float(np.sum(np.where(within, noise, alm.spectrum(clean)) @ modes))


def _integral(fit: Fit, a: Array, b: Array) -> float:
    return float(integral(a, b, fit.areas, threads=fit.obs.threads).sum())


def _scatter(fit: Fit, values: Array) -> float:
    return sum(fit.scatter(i, [row]).item() for i, row in enumerate(values))
