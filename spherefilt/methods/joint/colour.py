"""Noise that is correlated across the sky but not between layers, as in a radio cube.

What the other layers do not predict of a channel is a draw of its noise, and such draws give the
noise's colour as samples from the user would. But a layer's own sky, such as a month's weather, is
not predicted either. So the draws count as noise only if they are like smoothed white noise:
Gaussian, alike in colour, and with a spectrum that levels off toward coarse scales.
"""

import math
from dataclasses import replace

import numpy as np

from spherefilt.covariance.fitting import fit_spectrum
from spherefilt.covariance.uncorrelated import Diagonal, Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.pixelwise import sample
from spherefilt.methods.joint.layers import Layers
from spherefilt.methods.observation import Observation
from spherefilt.noise import measured
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.inference.pixel_tests import core_variance
from spherefilt.noise.model import Noise, Standing
from spherefilt.runtime import progress

_FEWEST, _MOST = 3, 16  # draws: the least that have a median, and as many as are worth holding
_FEW_MODES = 16  # fix a power to 35%, and fewer say nothing
_ALIKE = 1.2  # a ratio of powers that may be chance, or signal that does little harm
# The degree below which half of the variance lies, over that for an eighth. It is 2 for white
# noise, 2.3 behind a Gaussian beam, and 4 for a spectrum of 1/ℓ, which is flatter than any sky's.
_RED = 3.0


def can_judge(observations: list[Observation]) -> bool:
    first, blind = observations[0], sum(not each.noise for each in observations)
    return first.is_map and first.kind.components == 1 and first.whole_band and blind >= _FEWEST


def of_layers(layers: Layers, observations: list[Observation]) -> dict[int, Noise]:
    """The noise of the layers that come with none, if together they prove that it has a colour."""
    if not can_judge(observations):
        return {}
    blind = [i for i, each in enumerate(observations) if not each.noise]
    if len(powers := _unshared_powers(layers, observations, blind)) < _FEWEST:
        return {}
    levels = _levels(powers, layers.modes)
    # Signal only adds power, so the best draws have the least of it for their level.
    excess = {i: float(powers[i] @ layers.modes) / levels[i] for i in levels}
    alike = sum(each < _ALIKE * min(excess.values()) for each in excess.values())
    best = sorted(excess, key=excess.__getitem__)[: np.clip(alike, _FEWEST, _MOST)]
    if (noise := _of_draws([_draw(layers, i, observations[i], levels[i]) for i in best])) is None:
        return {}
    usual, colour = float(np.median(list(levels.values()))), layers.levels(noise)[0]
    leeway, noises = 1 + 3 * np.sqrt(2 / layers.modes), {}
    # No layer has more noise than power. The faintest bands are left out, as holes leak into them.
    telling = colour * layers.modes >= np.mean(colour * layers.modes) / 2
    for i in blind:
        whole = layers.powers(layers.values[i])[0] / observations[i].seen_share.item()
        room = float(np.min((ratio(whole, colour) * leeway)[telling]))
        if (level := levels.get(i, usual)) < 2 * room:  # or its noise has another colour
            noises[i] = noise.scaled(min(level, room))
    return noises


def _unshared_powers(
    layers: Layers, observations: list[Observation], blind: list[int]
) -> dict[int, Array]:
    """For each layer that shows it, the power in each band that the others do not predict."""
    powers = {}
    for step in progress.steps("Measuring the noise's colour", len(blind)):
        obs = observations[i := blind[step]]
        if (left := layers.unshared(i, obs)) is not None:
            powers[i] = layers.powers(layers.vector_of(left))[0] / obs.seen_share.item()
    return {i: power for i, power in powers.items() if power[layers.modes > _FEW_MODES].all()}


def _levels(powers: dict[int, Array], modes: Array) -> dict[int, float]:
    """Each layer's power over that of the median layer, for the median mode."""
    shares = ratio(np.array(list(powers.values())), np.median(list(powers.values()), axis=0))
    levels = np.quantile(shares, 0.5, axis=1, weights=modes, method="inverted_cdf")
    return dict(zip(powers, levels.tolist(), strict=True))


def _of_draws(fields: list[Observation]) -> Noise | None:
    """The model of these draws, unless they are white, patchy, or red as a sky is."""
    like = fields[0]
    assert isinstance(like.data, Map)
    draws = np.stack([np.where(each.seen, each.data.values, np.nan) for each in fields])
    seen = replace(like.data, values=1.0 * np.isfinite(draws).any(axis=0))
    noise = measured.of_pixels(draws, seen, like.bandlimit, like.threads)
    if not isinstance(noise, CorrelatedNoise):
        return None
    model = noise.covariance
    # The geometric mean over each degree leaves stripes out, which may be as red as they like.
    variance = model.diagonal()[0]
    power = np.exp(alm.degree_mean(np.log(variance.clip(1e-30 * variance.max()))))
    if (gains := _plateau(power, may_be_white=not model.is_isotropic)) is None:
        return None
    even = (draws / np.sqrt(noise.pixel_variance(seen.grid))).ravel()[sample(draws.size)]
    core, chance = core_variance(even)
    if (tails := float(np.nanmean(even**2)) / core) > _ALIKE:
        return None
    if np.isnan(draws).any():  # the edges of holes leak power to fine scales, unless filled
        filled = np.mean([each.power[0] / each.seen_share.item() for each in fields], axis=0)
        modes = len(fields) * alm.multiplicity(len(filled)) * (np.arange(len(filled)) > 0)
        gains = np.minimum(gains, ratio(fit_spectrum(filled, modes), model.spectrum()[0]))
    if model.is_isotropic:
        model = Isotropic(model.spectrum() * gains, model.kind)
    else:
        model = Diagonal(model.diagonal() * alm.spread(gains[None]), model.kind)
    doubt = math.hypot(chance, tails - 1, 1 - model.energy() / noise.covariance.energy())
    standing = Standing("estimated", doubt, colour="correlated")
    return replace(noise, covariance=model, draws=None, standings=(standing,))


def _draw(layers: Layers, layer: int, obs: Observation, level: float) -> Observation:
    """What a layer does not share, without its mean and at a level of 1."""
    left = layers.unshared(layer, obs)
    assert left is not None
    values = (left.data.values - left.data.values[obs.seen].mean()) * obs.seen / math.sqrt(level)
    return replace(left, data=replace(left.data, values=values))


def _plateau(power: Array, *, may_be_white: bool) -> Array | None:
    """Gains that hold a spectrum level toward coarse scales, or None if it is white or a sky's.

    Behind a Gaussian beam, the degrees that hold the variance from an eighth to a half have two
    thirds of the plateau's power. More than that plateau may well be signal.
    """
    modes = alm.multiplicity(len(power))
    energy = np.cumsum(power * modes * (np.arange(len(power)) > 0))
    low, middle = np.searchsorted(energy, energy[-1] * np.array([1 / 8, 1 / 2])) + 1
    if middle > _RED * low or low**2 < _FEW_MODES or middle >= len(power):
        return None
    typical, fine = (np.average(power[s], weights=modes[s]) for s in np.s_[low:middle, middle:])
    if typical < _ALIKE * fine and not may_be_white:
        return None
    return np.minimum(ratio(1.5 * typical, power), 1)
