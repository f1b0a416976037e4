"""A blind filter for a stack of monthly gravity fields. `fitting` has the model."""

from dataclasses import dataclass

import numpy as np

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.methods.joint import water
from spherefilt.methods.joint.gravity import fitting, tables
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.coloured import ColouredNoise

FEWEST = 6
SLOPE = 2.3
_TABLES = 20  # held at once, each of L² complex numbers a month
_MATRICES = 8  # held at once, each of L³ real numbers


@dataclass(frozen=True, eq=False)
class MonthEstimate(Estimate):
    error_spectrum: Array | None = None  # (1, L), of the anomaly from the stack's mean


def memory(months: int, bandlimit: int) -> float:
    """The bytes that `run` needs."""
    return bandlimit**2 * (16.0 * _TABLES * months + 8.0 * _MATRICES * bandlimit)


def run(problems: list[Problem], years: Array) -> list[Estimate]:
    """Filter dimensionless Stokes coefficients, whose mid-epochs are `years`."""
    first = problems[0]
    stack = np.array([problem.alm[0] for problem in problems], complex)
    static, to_water = stack.mean(axis=0), water.centimetres(first.bandlimit)
    varies = (stack != stack[0]).any(axis=0) & (alm.degrees_and_orders(first.bandlimit)[0] >= 2)
    data = tables.tabled(alm.scaled((stack - static) * varies, to_water))
    used = tables.tabled(varies[None])[..., 0]
    spectrum = (np.arange(first.bandlimit) + 2.0) ** -SLOPE
    fit = fitting.Model(data, np.asarray(years, float), used, spectrum, 17, first.threads).fit()
    clean = np.where(varies, static + alm.scaled(tables.packed(fit.signal), 1 / to_water), stack)
    return [
        MonthEstimate(
            Harmonics(problem.with_kept(values[None])),
            ColouredNoise(Isotropic(noise[None])),
            float(error @ alm.multiplicity(len(error))),
            error_spectrum=error[None],
        )
        for problem, values, noise, error in zip(
            problems, clean, fit.noise / to_water**2, fit.error / to_water**2, strict=True
        )
    ]
