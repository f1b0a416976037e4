"""Gauss-Weierstrass smoothing: the gain exp(−κ·(ℓ(ℓ + 1) − s²)) on a field of spin s."""

import math

import numpy as np

from spherefilt.errors import InputError
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.options.parsers import radians
from spherefilt.options.schema import Options
from spherefilt.sphere import alm
from spherefilt.sphere.arrays import Array
from spherefilt.sphere.fields import Harmonics, Kind


def run(problem: Problem, options: Options) -> Estimate:
    kappa = kappa_of(options.fwhm) if options.fwhm else options.kappa
    if kappa is None:
        raise InputError("The method smooth needs a width; give --fwhm, such as 2deg, or --kappa.")
    smoothed = alm.scaled(problem.alm, gaussian(kappa, problem.kind, problem.bandlimit))
    return Estimate(Harmonics(smoothed, problem.kind))


def kappa_of(fwhm: str) -> float:
    """κ = σ²/2 of the Gaussian with this full width at half maximum."""
    return radians(fwhm) ** 2 / (16 * math.log(2))


def gaussian(kappa: float, kind: Kind, bandlimit: int) -> Array:
    """The gain of each component: (components, L)."""
    degrees = np.arange(bandlimit)
    spins = np.array(kind.spins)[:, None]
    return np.exp(-kappa * np.maximum(degrees * (degrees + 1) - spins**2, 0))
