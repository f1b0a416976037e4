"""The check of an estimate's error, in the terms of `stein`.

The best estimate has D = E, so that R = N − E. If its residual does not bear that out, the error is
measured instead.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.pixelwise import summed
from spherefilt.methods.adaptive import local_error
from spherefilt.methods.adaptive.stein import Scored
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.uncertainty import TOO_SMALL
from spherefilt.noise.level import SIGNIFICANT
from spherefilt.noise.model import Noise

_CLOSE = 0.2  # of the error: a smaller discrepancy is not worth measuring
_MODEL = 0.15  # of a filter's own expectation of its error: how far that is typically off
_LOST_IN_NOISE = 0.33  # of the error: with more left to chance, no figure is given
_FEWEST = 380  # an error worth fewer pixels' noise than this depends too much on the draw
# Of the noise that passes: a power law has more than these in the degrees that pass in part, and in
# those of them that mostly pass.
_ABRUPT = 0.2, 0.03
_HARM = 1.12  # of the noise, 0.5 dB: an estimate with more error than this is thrown away


class _Budget(NamedTuple):
    """The noise on the seen sky."""

    total: float  # its energy
    chance: float  # how far that scatters from draw to draw
    size: float  # how many pixels or modes hold it


def against_residual(estimate: Estimate, scored: Scored) -> Estimate | None:
    """The estimate, with an error that its residual supports or a caveat. None if it does harm."""
    assert estimate.error is not None
    error, model = estimate.error - scored.gain, _MODEL * estimate.error
    total, scatter, size = _moments(scored.variance, scored)
    chance = math.sqrt(2 * scatter)
    budget = _Budget(total, chance, size)
    if (pattern := estimate.variance) is not None and not scored.is_sampled:
        estimate = replace(estimate, variance=lambda: local_error.measured(pattern(), scored))
    if scored.noise.draws is not None:
        return _against_splits(estimate, scored, budget)
    excess, doubt = _moments(scored.surplus, scored)[0], scored.noise.doubt * budget.total
    allowed = SIGNIFICANT * math.hypot(chance, doubt)
    supported = error > 0 and abs(excess + error) < max(allowed, _CLOSE * error)
    if supported and not scored.gain:
        return against_chance(estimate, scored.problem, scored.noise, budget)
    followed, scatter, _ = _moments(scored.followed, scored)
    measured, chance = excess + 2 * followed, math.hypot(chance, 2 * scatter**0.5)
    if measured - chance > _HARM * budget.total:
        return None
    # Two figures for one error are averaged, each by its precision.
    share = model**2 / (model**2 + chance**2 + doubt**2) if supported else 1
    return _with(estimate, error + share * (measured - error), budget._replace(chance=chance))


def _moments(values: Array, scored: Scored) -> list[float]:
    """Of the values times the seen areas: the sum, that of the squares, and how many are not 0."""

    def moments(values: Array, areas: Array) -> list[float]:
        terms = np.multiply(values, areas, dtype=float)
        return [terms.sum(), dot(terms, terms), int(np.count_nonzero(terms))]

    every = np.broadcast_to(values, scored.clean.shape)
    return summed(moments, every, scored.areas, threads=scored.problem.threads).tolist()


def _against_splits(estimate: Estimate, scored: Scored, budget: _Budget) -> Estimate | None:
    """The splits measure the error. The model's figure counts only as far as it agrees."""
    assert estimate.error is not None
    measured = float(np.sum((scored.surplus + 2 * scored.followed) * scored.areas, dtype=float))
    removed = scored.data.values - scored.clean, scored.probe - scored.response
    rows = enumerate(zip(*removed, strict=True))
    chance = math.sqrt(2 * sum(np.trace(scored.scatter(i, list(each))) for i, each in rows))
    if measured - chance > _HARM * budget.total:
        return None
    error = estimate.error - scored.gain
    off = max((_MODEL * estimate.error) ** 2, (measured - error) ** 2 - chance**2)
    share = off / (off + chance**2) if error > 0 else 1
    return _with(estimate, error + share * (measured - error), budget._replace(chance=chance))


def against_chance(
    estimate: Estimate, problem: Problem, noise: Noise, budget: _Budget | None = None
) -> Estimate:
    """The estimate, with a caveat if chance hides its error. The default `budget` is by modes."""
    assert estimate.error is not None
    power = noise.spectrum() * problem.seen_share * alm.multiplicity(problem.bandlimit)
    if budget is None:
        chance = math.sqrt(2 * np.sum(power * noise.spectrum()))
        budget = _Budget(power.sum(), chance, problem.seen_share.sum() * problem.bandlimit**2)
    checked = _with(estimate, estimate.error, budget)
    # A signal that ends abruptly has lost nothing, so its error is the noise that has passed.
    gains = ratio(alm.spectrum(estimate.field.values), problem.power).clip(0, 1)
    passed = gains * power
    in_part = (np.sum(passed * (1 - gains), where=gains > lowest) for lowest in (0, 0.5))
    abrupt = all(each < most * passed.sum() for each, most in zip(in_part, _ABRUPT, strict=True))
    return replace(estimate, error=float(passed.sum())) if checked.caveat and abrupt else checked


def _with(estimate: Estimate, error: float, budget: _Budget) -> Estimate:
    if budget.chance > _LOST_IN_NOISE * error or error < _FEWEST * budget.total / budget.size:
        return replace(estimate, caveat=TOO_SMALL)
    return replace(estimate, error=float(error))
