"""Layers that share structure: each is predicted from the others, and what is left is denoised.

    estimate = p + adaptive(d − p)

The prediction p holds none of the layer's own noise. So d − p has just that noise, on top of what
the others could not tell, and the layer's noise model, mask and error hold as they do for one map.
For Gaussian layers this is the Wiener filter of the whole stack. If they share nothing, p is 0.
`sharp` does the same for layers behind beams, and `counts` for counts.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods.joint import counts, floors, sharp
from spherefilt.methods.joint.blending import blended
from spherefilt.methods.joint.layers import Layers
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.methods.table import METHODS
from spherefilt.noise.model import Noise
from spherefilt.runtime import progress

log = logging.getLogger(__name__)

_FILLINGS = 3  # how often the holes are filled anew from the other layers
_RETURNED = 0.25  # of a layer's noise: if more would come back to it through them, they are not
_TOO_WELL = 0.8  # of a layer's noise: a prediction that leaves less has foreseen some of it
_RARE = 4.5  # in a small map it must also be short by this many times what chance does
_DROWNED = 20.0  # with this many times a layer's noise, a prediction can save under 5% of its error
_CHANCE = 3.0  # how many times the scatter of the noise's energy an error must be, to be measured
_MOST = 0.8  # of the information in a layer: if the others have this, it cannot do better alone


def estimator(
    observations: list[Observation], names: list[str], *, no_network: bool
) -> Callable[[int], Estimate]:
    """What gives the estimate of any layer, once: it then lets go of that layer's data."""
    adaptive = partial(METHODS["adaptive"].run, no_network=no_network)
    size = max(each.bandlimit for each in observations)
    observations = [each if each.bandlimit == size else each.up_to(size) for each in observations]
    if all(each.keep_beam and _same_beam(each, observations[0]) for each in observations):
        observations = [each.updated(beam=None, psf=None) for each in observations]
    layers = Layers(observations)
    layers.fit()
    _fill(layers, observations)
    related = np.flatnonzero(layers.weights.any(axis=(0, 1, 3))).tolist()
    beamed = [i for i, each in enumerate(observations) if each.beam is not None]
    if related or beamed:  # beams may hide what is shared from all but a fit that knows them
        noises = floors.of_layers(layers, observations)
        levels = np.stack([layers.levels(noise) for noise in noises])
    else:
        log.info("the layers have nothing in common, so each is denoised alone")
    counted = {i: observations[i] for i in related if noises[i].exposure is not None}
    blurred = {
        i: observations[i].updated(noise=noises[i])
        for i in beamed
        if noises[i].is_proved and levels[i].all()
    }
    skies = sharp.Skies(blurred) if len(blurred) > 1 and blurred.keys() - counted else None
    waiting = dict(enumerate(observations))

    def estimate(i: int) -> Estimate:
        obs = replace(waiting.pop(i))  # what it caches goes with it
        if not (related or beamed):
            return adaptive(obs)
        if i in counted and len(counted) > 1:
            return counts.estimate_of(obs, [counted[j] for j in counted if j != i], adaptive)
        own = skies if i in blurred else None
        return _Layer(layers, i, names[i], obs, noises[i], levels, adaptive, own).estimate()

    return estimate


def _same_beam(a: Observation, b: Observation) -> bool:
    images = [each.psf.image if each.psf else each.beam for each in (a, b)]
    return np.array_equal(*images)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class _Layer:
    layers: Layers
    index: int
    name: str
    obs: Observation
    noise: Noise
    levels: Array  # of every layer's noise
    adaptive: Callable[[Observation], Estimate]
    skies: sharp.Skies | None

    def estimate(self) -> Estimate:
        layers, level = self.layers, self.levels[self.index]
        guess = layers.predicted(self.index)
        echoes = layers.echoes(self.index, self.levels)
        helps = bool(np.any(layers.weights[:, :, self.index].any(axis=-1) & (echoes < _DROWNED)))
        helps = helps if self.obs.beam is None else self.skies is not None
        power, noise = layers.powers(layers.values[self.index]), level * self.obs.seen_share
        is_empty = np.all(_TOO_WELL * power @ layers.modes < noise @ layers.modes)  # of signal
        if not (helps or is_empty or layers.weights[:, :, self.index].any()):
            log.warning(
                f"{self.name} has nothing in common with the others, so it is denoised alone"
            )
        if self.noise.exposure is not None or not self.noise.is_proved or not helps:
            return self._denoised(self.obs)
        rest = layers.rest(self.obs, guess)
        least = min(_TOO_WELL, 1 - _RARE * np.sqrt(2 / layers.modes.sum()))
        if floors.loudness(rest, self.noise).fine < least:
            if floors.loudness(self.obs, self.noise).fine > least:
                log.warning(
                    f"{self.name} shares its noise with another layer, so it is denoised alone"
                )
            return self._denoised(self.obs)
        if self.skies:
            return self.skies.estimate(self.index, self._denoised)
        left = layers.vector_of(rest)
        novel = self._novel(left)
        whole, before, after = (
            ratio(layers.powers(each), level) for each in (guess + left, left, left - novel)
        )
        echoes = (echoes - np.maximum(before - after, 0)).clip(0)
        joint = self._after(guess + novel, left - novel, echoes)
        if (used := joint.noise) and np.isinf(used.doubt) and np.all(layers.levels(used) < level):
            return self._denoised(self.obs)  # the rest had no room for the stated noise
        unknown, total = (np.sum(np.log(x.clip(1)) * layers.modes) for x in (after, whole))
        if unknown < (1 - _MOST) * total:
            return joint
        return blended(joint, self._denoised(self.obs, joint.noise), self.obs)

    def _denoised(self, obs: Observation, trusted: Noise | None = None) -> Estimate:
        noise = replace(trusted, is_measured=True) if trusted else self.noise
        return self.adaptive(replace(obs, noise=noise))

    def _novel(self, left: Array) -> Array:
        """The nonlinear part of denoising the others' mean, as far as it tells of `left`."""
        layers, weights = self.layers, self.layers.overall[self.index]
        powers = self.levels.sum(axis=1) @ layers.modes
        if not (factor := float(ratio(weights**2 @ powers, powers[self.index]))):
            return 0 * left
        others = np.tensordot(weights.astype("f4"), layers.values, 1).astype(left.dtype)
        mean = replace(self.obs, data=layers.seen(self.obs, others))
        denoised = layers.packed(self._denoised(mean, self.noise.scaled(factor)))
        novel = layers.unlike(denoised, others)
        found, size = (layers.products(novel, each).sum(axis=1) for each in (left, novel))
        return novel * ratio(found, size).clip(0)[:, None].astype(left.dtype)

    def _after(self, guess: Array, left: Array, echoes: Array) -> Estimate:
        """The estimate that follows from a guess, which leaves `left`.

        That holds 1 + echo times the layer's noise, so it is scaled by g = 1/√(1 + echo) before it
        is denoised. Of what is then removed, g times is the layer's own noise.
        """
        layers, gains = self.layers, (1 + echoes) ** -0.5
        guess = guess + layers.scaled(left, 1 - gains)
        rest = layers.rest(self.obs, guess)
        estimate = self._denoised(rest)
        clean = layers.packed(estimate)
        # Two vectors for one map may differ band by band, by a share of the brightest signal.
        removed = layers.vector_of(layers.rest(rest, clean))
        noisy = clean + removed
        result = layers.unpacked(guess + clean + layers.scaled(removed, 1 - gains))
        estimate = replace(estimate, field=result, probed=None)
        if estimate.error is None:
            return estimate
        noise = self.levels[self.index] * layers.modes
        passed = noise * ratio(layers.products(clean, noisy), layers.products(noisy, noisy)).clip(0)
        echoed = float(np.sum(noise * (1 - gains**2)))
        error = echoed + estimate.error * float(ratio(np.sum(passed * gains**2), passed.sum()))
        measurable = echoed > error / 2 and error > _CHANCE * np.sqrt(
            2 * np.sum(noise**2 / layers.modes)
        )
        return replace(estimate, error=error, caveat="" if measurable else estimate.caveat)


def _fill(layers: Layers, observations: list[Observation]) -> None:
    """Fill each layer's holes from the others, if they are many enough, and learn again."""
    differ = any(not np.array_equal(each.seen, observations[0].seen) for each in observations)
    if not differ or np.sum(layers.overall * layers.overall.T, axis=1).mean() > _RETURNED:
        return
    for _ in progress.steps("Filling the holes", _FILLINGS):
        for i, obs in enumerate(observations):
            if obs.mask is not None:
                layers.fill(i, obs)
        layers.fit()
    seen = np.stack([each.seen[0] for each in observations], dtype="f4")
    layers.discount(ratio(seen @ (1 - seen).T, seen.sum(axis=1, keepdims=True)))
