"""The noise of data that come with no model: white, at the level that they show."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spherefilt.covariance import floor
from spherefilt.covariance.floor import Floor, FloorFit
from spherefilt.covariance.pixels import PixelNoise, share_outside, white_power
from spherefilt.covariance.quiet import checked_in_space
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.methods.problem import Noise, Problem
from spherefilt.sphere import alm
from spherefilt.sphere.arrays import Array
from spherefilt.sphere.fields import Kind, Map
from spherefilt.sphere.grids import HealpixGrid, RectGrid

log = logging.getLogger(__name__)


def noise_of(problem: Problem) -> Noise:
    """The problem's noise model, or else an estimate from all the degrees that its data hold."""
    if problem.noise is not None:
        return Noise(problem.noise, "given")
    model, visible = _white_noise(problem.widest())
    if not visible:
        log.warning(
            "the data show no noise floor, so very little is removed; if you know the noise, give "
            "it with an option such as --noise-rms"
        )
    if isinstance(model, PixelNoise):
        model = replace(model, limit=problem.bandlimit)
    else:
        model = replace(model, power=model.power[:, : problem.bandlimit])
    return Noise(model, "estimated" if visible else "no floor")


def _white_noise(problem: Problem) -> tuple[Isotropic | PixelNoise, bool]:
    """Noise that is alike in all pixels if it reaches beyond the band, else in all coefficients."""
    kind, spectra = problem.kind, alm.spectrum(problem.alm)
    size = floor.cutoff(spectra.sum(axis=0))
    groups = [slice(0, 1), slice(1, 3)] if kind is Kind.IQU else [slice(0, kind.components)]
    remainder = problem.remainder if size == problem.bandlimit else None
    floors, in_pixels = zip(
        *(_floor(problem, spectra, g, size, remainder) for g in groups), strict=True
    )
    if remainder is not None and all(in_pixels):
        variance = _levels(floors, groups) / white_power(remainder.grid)
        model = PixelNoise(variance, remainder.grid, size, kind, None, problem.threads)
        return model, all(each.visible for each in floors)
    power = _levels(floors, groups) * kind.support(problem.bandlimit)
    power[:, size:] = 0
    return Isotropic(power, kind), all(each.visible for each in floors)


def _floor(
    problem: Problem, spectra: Array, group: slice, size: int, remainder: Map | None
) -> tuple[Floor, bool]:
    """The floor of components that share one, and whether that noise reaches beyond the band."""
    fields, reliable = (
        alm.resized(problem.alm[group], size),
        min(size, problem.trusted_degrees(2.65)),
    )
    fit = FloorFit(spectra[group, :reliable].mean(axis=0), len(fields) * alm.multiplicity(reliable))
    outside = _level_outside(remainder, group, size) if remainder else 0.0
    pattern = None
    if remainder and isinstance(grid := remainder.grid, RectGrid) and outside > 0.1 * fit.finest:
        pattern = Map(grid.areas[None] / white_power(grid), grid)
    inside = min(checked_in_space(fit.floor(), each, pattern, problem.threads) for each in fields)
    if remainder is None or (inside.visible and outside < inside.level / 2):
        return inside, False
    if inside.visible:
        agrees = outside < 1.03 * inside.level or (
            fit.allows(outside) and outside < 1.1 * inside.ceiling
        )
        return inside._replace(level=outside) if agrees else inside, True
    # Beyond the band, a signal keeps about this share of its finest power. A remainder far below
    # it is noise.
    natural = 0.8 if isinstance(remainder.grid, HealpixGrid) else 0.4
    share = outside / (inside.ceiling or 1)
    belief = float(np.clip(1.6 * (1 - share / natural), 0, 1))
    level = max(belief * outside, min(outside, inside.level))
    return inside._replace(level=level, visible=belief > 0.5 and share > 0.01), True


def _level_outside(remainder: Map, group: slice, bandlimit: int) -> float:
    """The power of white pixel noise that would leave this remainder. Sparse detail is capped."""
    grid, squares = remainder.grid, np.square(remainder.values[group], dtype=float)
    np.minimum(squares, 30 * np.median(squares[:, :: 1 + 2 * (grid.size // 2**18)]), out=squares)
    variance = np.average(squares.mean(axis=0), weights=grid.areas)
    return float(variance) * white_power(grid) / max(share_outside(grid, bandlimit), 0.01)


def _levels(floors: Sequence[Floor], groups: list[slice]) -> Array:
    """The level of each component: (components, 1)."""
    counts = [group.stop - group.start for group in groups]
    return np.repeat([each.level for each in floors], counts)[:, None]
