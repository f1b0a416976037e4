"""An approximate inverse of the Wiener system that holds under the mask as well as outside it.

A gain for each degree suits the seen sky. It is far too small for the modes that hide under the
mask, where only the prior acts, and those are what slow the plain solver down. So for a ladder of
widths, a Gaussian bump at each point is solved for by itself, with the exact curvature that the
prior and the data give it there, and all the answers are added. This is the multilevel additive
Schwarz method. It costs about one more pair of transforms, since wide bumps need only small grids.
"""

from dataclasses import dataclass

import numpy as np

from spherefilt.geometry import alm, footprints, transforms
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.grids import Grid
from spherefilt.methods.wiener.system import System

_NARROWEST = 2.0  # the standard deviation of the narrowest bump, times the band limit
_REACH = 4.0  # a bump of standard deviation σ ends at the degree _REACH/σ
_STRENGTH = 8.0  # of the bumps against the gain by degree; from 3 to 10 it hardly matters


@dataclass(frozen=True, eq=False)
class _Level:
    kernel: Array  # a bump, as the system's unknowns
    grid: Grid
    inverse: Array  # of the curvature at each point, times the point's share of a bump


class Preconditioner:
    def __init__(self, system: System, *, multilevel: bool = True) -> None:
        """Without `multilevel` it is the plain gain for each degree."""
        self._threads, size = system.threads, system.bandlimit
        precision = system.precision
        amplitude = np.sqrt(alm.degree_mean(system.root.own**2))
        weights = precision.by_coefficient
        seen = ratio(weights**2, precision.grid.areas).sum(axis=1) if multilevel else None
        total = weights.sum(axis=1)
        density = total / (4 * np.pi) if seen is None else ratio(seen, total)
        self._gain = 1 / (1 + (system.root.own**2 * alm.spread(system.beam**2 * density[:, None])))
        self._levels: list[list[_Level]] = []
        for i, spin in enumerate(precision.kind.spins if multilevel else ()):
            sums = footprints.Footprints(weights[i], precision.grid, size, threads=system.threads)
            self._levels.append(_levels(amplitude[i], system.beam[i], spin, sums, precision.grid))

    def __call__(self, residual: Array) -> Array:
        out = self._gain * residual
        for levels, given, total in zip(self._levels, residual, out, strict=False):
            for level in levels:  # narrowest first
                given = alm.resized(given, alm.bandlimit_of(level.kernel))
                alm.add_to(total, self._answer(level, given))
        return out

    def _answer(self, level: _Level, residual: Array) -> Array:
        size, threads = alm.bandlimit_of(residual), self._threads
        pixels = transforms.synthesis((level.kernel * residual)[None], level.grid, threads=threads)
        pixels *= level.inverse
        answer = transforms.adjoint(pixels, level.grid, size, threads=threads)[0]
        answer *= level.kernel
        return answer


def _levels(
    amplitude: Array, beam: Array, spin: int, sums: footprints.Footprints, domain: Grid
) -> list[_Level]:
    levels, width = [], _NARROWEST / len(beam)
    while width < 1:
        degrees = np.arange(min(len(beam), int(_REACH / width) + 1))
        root = amplitude[: len(degrees)]
        # An E or a B bump is compact only as the second derivative of a compact potential.
        bump = np.exp(-((degrees * width) ** 2) / 2) * (degrees * width) ** spin * (root > 0)
        observed, unknowns = bump * beam[: len(degrees)], ratio(bump, root)
        if prior := footprints.energy(unknowns):
            grid = domain.coarsened(len(degrees))
            curvature = prior + sums.under(observed, grid)
            bumps = grid.areas * footprints.energy(bump) / bump.max() ** 2
            # The factor prior/curvature leaves the well seen places to the gain by degree.
            inverse = _STRENGTH * bumps * (prior / curvature) / curvature
            levels.append(_Level(alm.spread(unknowns), grid, inverse))
        width *= 2
    return levels
