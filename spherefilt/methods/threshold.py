"""Wavelet thresholding. The scaling coefficients pass unchanged."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixelwise import PixelNoise
from spherefilt.geometry import footprints
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.geometry.grids import Grid
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.noise.estimation import noise_of
from spherefilt.options.schema import Options
from spherefilt.wavelets.kernels import Scale, Wavelets
from spherefilt.wavelets.scale import normalisation
from spherefilt.wavelets.transform import Transform


def run(problem: Problem, options: Options) -> Estimate:
    noise = noise_of(problem)
    # Thresholding makes finer detail, which a scale's own grid would alias at a cost of 0.3 dB.
    transform = replace(transform_of(options, problem.bandlimit), oversampling=2)
    variance = _variance(noise.model, problem)

    def shrink(scale: Scale, band: Array) -> Array:
        if scale.j is not None:
            deviation = normalisation(scale) * np.sqrt(variance(scale.tile, transform.grid(scale)))
            level = options.nsigma * deviation[:, None].astype(band.dtype)
            if options.rule == "soft":
                band -= np.clip(band, -level, level)
            else:
                band *= (band > level) | (band < -level)
        return band

    bands = transform.analyse(Harmonics(problem.alm, problem.kind), threads=problem.threads)
    shrunk = map(shrink, transform.scales, bands)
    values = transform.synthesise(shrunk, problem.kind, threads=problem.threads).values
    return Estimate(Harmonics(problem.with_kept(values), problem.kind), noise)


def transform_of(options: Options, bandlimit: int) -> Transform:
    wavelets = Wavelets(bandlimit, options.dilation, options.j_min, options.directions or 1)
    return Transform(wavelets, options.sampling, options.full_resolution)


def _variance(noise: Covariance, problem: Problem) -> Callable[[Array, Grid], Array]:
    """The function from a tile to the noise's variance in its band: (components, pixels or 1)."""
    if not isinstance(noise, PixelNoise) or noise.variance.shape[1] == 1:
        amplitude = np.sqrt(noise.spectrum())
        return lambda tile, _: np.array(
            [[footprints.energy(tile * a[: len(tile)])] for a in amplitude]
        )
    weighted = noise.variance * noise.grid.areas**2
    if 2 in noise.kind.spins:
        weighted[-2:] = weighted[-2:].mean(axis=0)
    sums = [
        footprints.Footprints(row, noise.grid, problem.bandlimit, threads=problem.threads)
        for row in weighted
    ]
    return lambda tile, grid: np.stack([each.under(tile, grid) for each in sums])
