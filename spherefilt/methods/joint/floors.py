"""The noise of layers that come with no level, which the stack shows better than one layer does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import ratio
from spherefilt.methods.joint import colour
from spherefilt.methods.joint.layers import Layers
from spherefilt.methods.observation import Observation
from spherefilt.noise.inference.estimation import TOKEN, WILD, estimated_noise
from spherefilt.noise.model import Noise, Standing
from spherefilt.runtime import progress

_ALIKE = 0.15  # how far the log of the finest power may differ between layers with like noise


class Loudness(NamedTuple):
    """The power of a field in units of some noise's, in the component that has least."""

    fine: float  # from half the band limit up
    beyond: float  # beyond the band limit, or infinity if that cannot be measured


def loudness(field: Observation, noise: Noise) -> Loudness:
    size = field.trusted_degrees(2.4)
    modes = alm.multiplicity(size) * (np.arange(size) >= size // 2)
    powers = field.power, noise.spectrum() * field.seen_share
    within = np.stack([each[:, :size] @ modes for each in powers])
    beyond = np.zeros_like(within)
    if noise.grid and field.whole_band and field.mask is None and field.remainder:
        squares = field.remainder.values**2, noise.variance_beyond(noise.grid)
        beyond += [np.sum(each * noise.grid.areas, axis=1) for each in squares]
    pairs = within + beyond, beyond
    return Loudness(*(np.min(ratio(a, b), where=b > 0, initial=np.inf) for a, b in pairs))


def of_layers(layers: Layers, observations: list[Observation]) -> list[Noise]:
    """Each layer's noise. Only a stated one is still to be checked."""
    floors = (coloured := colour.of_layers(layers, observations)) or _floors(layers, observations)
    # Many layers tell a layer's own sky from correlated noise better than one does.
    is_judged = colour.can_judge(observations)

    def found(i: int) -> Noise:
        noise = floors.get(i) or replace(observations[i]).without_spikes(WILD).trusted_noise()
        if is_judged and not coloured and noise.standings[0].colour == "correlated":
            noise = noise.scaled(TOKEN).with_standing(Standing("no floor", np.inf))
        return replace(noise, is_measured=True)

    return [obs.noise or found(i) for i, obs in enumerate(observations)]


def _floors(layers: Layers, observations: list[Observation]) -> dict[int, Noise]:
    """A floor that the signal hides may show once the others' prediction is taken off.

    One layer gives it only roughly, or by chance not at all. So the layers whose finest scales are
    about as loud are all taken to have the same share of noise there: their median, if the
    modes beyond the band limit have room for it.
    """

    blind = [i for i, p in enumerate(observations) if not p.noise and layers.weights[:, :, i].any()]
    proved, figures, finest = {}, {}, {}
    for step in progress.steps("Measuring the noise", len(blind)):
        i = blind[step]
        if (left := layers.unshared(i, observations[i])) is None:
            continue
        noise = estimated_noise(left, left.noise_pattern, left.keep_below)
        finest[i] = layers.powers(layers.vector_of(left))[:, -2:].sum()
        if np.isfinite(noise.doubt):
            proved[i] = noise
            fine, beyond = loudness(left, proved[i])
            figures[i] = 1 / fine, beyond / fine, noise.doubt
    noises = {}
    for i in finest:
        if alike := [j for j in proved if abs(finest[i] - finest[j]) < _ALIKE * finest[i]]:
            noise = proved[i if i in proved else alike[0]]
            *shares, doubt = np.median([figures[j] for j in alike], axis=0).tolist()
            noise = noise.with_standing(
                Standing("estimated", doubt, colour=noise.standings[0].colour)
            )
            left = layers.unshared(i, observations[i])
            assert left is not None
            noises[i] = noise.scaled(min(*shares, 1) * loudness(left, noise).fine)
    return noises
