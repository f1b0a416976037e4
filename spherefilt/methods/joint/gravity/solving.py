"""The Wiener filter in modes: (S + N)·a = y, by preconditioned conjugate residuals.

S·a is then the estimate of the signal, and N·a that of the noise. The preconditioner is the
inverse of S + N for a signal whose strength is the same everywhere. Where the signal is strong, the
error of S·a is the residual itself. This method lowers that at each step, and so may be stopped
early; conjugate gradients do not, and stopped early they can double an earthquake.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.methods.joint.gravity import tables
from spherefilt.methods.joint.gravity.parts import Part
from spherefilt.methods.joint.gravity.stripes import Modes

_TOLERANCE = 2e-4  # of the mean squared misfit, in units of each mode's variance


class Solution(NamedTuple):
    pull: Array  # a
    found: Array  # S·a


def months(part: Part, data: Array, noise: Array, modes: Modes, steps: int) -> Solution:
    """For independent layers, whose N is the diagonal `noise`."""
    inverse = 1 / (part.even(modes) + noise)
    system = _System(
        lambda table, busy: modes.of_layers(part.covariance(modes.to_layers(table), busy)),
        lambda table: noise * table,
        lambda table: inverse * table,
        tables.dots,
    )
    return system.solved(data, modes, steps)


def terms(
    parts: Sequence[tuple[Part, slice]],
    data: Array,
    noise: Array,
    modes: Modes,
    steps: int,
    guess: Array | None,
) -> tuple[Solution, Array]:
    """For fields whose `noise` (order, mode, field, field) joins them, as a trend and a step.

    With it comes the variance that hides each field: the noise, and the others that resemble it.
    """
    even = np.zeros(data.shape)
    for part, columns in parts:
        even[..., columns] = part.even(modes)
    held = modes.power[..., 0] > 0
    noise = noise[held]
    inverse = np.linalg.inv(noise + even[held][..., None] * np.eye(data.shape[2]))

    def signal(table: Array, _: Array) -> Array:
        layers = modes.to_layers(table)
        return modes.of_layers(np.vstack([part.covariance(layers[k]) for part, k in parts]))

    def mixed(matrices: Array, table: Array) -> Array:
        result = np.zeros_like(table)
        result[held] = tables.mixed(matrices, table[held])
        return result

    system = _System(
        signal,
        lambda table: mixed(noise, table),
        lambda table: mixed(inverse, table),
        lambda a, b: tables.dots(a, b).mean(keepdims=True),
    )
    hiding = np.ones(data.shape)
    hiding[held] = 1 / np.diagonal(inverse, axis1=1, axis2=2) - even[held]
    return system.solved(data, modes, steps, guess), hiding.clip(1e-12 * even)


class _System(NamedTuple):
    signal: Callable[[Array, Array], Array]  # S times a table, in the systems that are still busy
    noise: Callable[[Array], Array]
    precondition: Callable[[Array], Array]
    dots: Callable[[Array, Array], Array]  # one for each system; they are solved side by side

    def solved(self, data: Array, modes: Modes, steps: int, guess: Array | None = None) -> Solution:
        pull, found, misfit = np.zeros_like(data), np.zeros_like(data), data.copy()
        scaled = self.precondition(misfit)
        norm = self.dots(misfit, scaled)
        enough = _TOLERANCE * np.minimum(norm, modes.counts.sum())
        if guess is not None:
            pull, found = guess.copy(), self.signal(guess, norm > 0)
            misfit -= found + self.noise(pull)
            norm = self.dots(misfit, scaled := self.precondition(misfit))
        direction, pushed, image = (np.zeros_like(data) for _ in range(3))  # p, S·p, (S + N)·p
        energy = np.zeros_like(norm)
        for _ in range(steps):
            if not (busy := norm > enough).any():
                break
            signal = self.signal(scaled, busy)
            total = signal + self.noise(scaled)
            previous, energy = energy, self.dots(scaled, total)
            turn = ratio(energy, previous) * busy
            for old, new in ((direction, scaled), (pushed, signal), (image, total)):
                old *= turn
                old += new
            change = self.precondition(image)
            length = busy * ratio(energy, self.dots(image, change))
            pull += length * direction
            found += length * pushed
            misfit -= length * image
            scaled -= length * change
            norm = self.dots(misfit, scaled)
        return Solution(pull, found)
