"""Wavelet thresholding. The scaling coefficients pass unchanged."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spherefilt.geometry import footprints
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.geometry.grids import Grid
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.model import Noise
from spherefilt.wavelets.kernels import Scale
from spherefilt.wavelets.scale import normalisation
from spherefilt.wavelets.transform import Transform


def run(problem: Problem, *, nsigma: float, rule: str, **wavelets: Any) -> Estimate:
    noise = problem.trusted_noise()
    # Thresholding makes finer detail, which a scale's own grid would alias at a cost of 0.3 dB.
    transform = replace(Transform.of(problem.bandlimit, **wavelets), oversampling=2)
    variance = _variance(noise, problem)

    def shrink(scale: Scale, band: Array) -> Array:
        if scale.j is not None:
            deviation = normalisation(scale) * np.sqrt(variance(scale.tile, transform.grid(scale)))
            level = nsigma * deviation[:, None].astype(band.dtype)
            if rule == "soft":
                band -= np.clip(band, -level, level)
            else:
                band *= (band > level) | (band < -level)
        return band

    bands = transform.analyse(Harmonics(problem.alm, problem.kind), threads=problem.threads)
    shrunk = map(shrink, transform.scales, bands)
    values = transform.synthesise(shrunk, problem.kind, threads=problem.threads).values
    return Estimate(Harmonics(problem.with_kept(values), problem.kind), noise)


def _variance(noise: Noise, problem: Problem) -> Callable[[Array, Grid], Array]:
    """The function from a tile to the noise's variance in its band: (components, pixels or 1)."""
    if (variances := noise.variance_map) is None:
        amplitude = np.sqrt(noise.spectrum())
        return lambda tile, _: np.array(
            [[footprints.energy(tile * a[: len(tile)])] for a in amplitude]
        )
    weighted = variances.values * variances.grid.areas**2
    if 2 in variances.kind.spins:
        weighted[-2:] = weighted[-2:].mean(axis=0)
    sums = [
        footprints.Footprints(row, variances.grid, problem.bandlimit, threads=problem.threads)
        for row in weighted
    ]
    return lambda tile, grid: np.stack([each.under(tile, grid) for each in sums])
