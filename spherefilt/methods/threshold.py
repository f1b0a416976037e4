"""Wavelet thresholding. The scaling coefficients pass unchanged."""

from dataclasses import replace

import numpy as np

from spherefilt.methods.noise_level import noise_of
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.options.schema import Options
from spherefilt.sphere import alm
from spherefilt.sphere.arrays import Array
from spherefilt.sphere.fields import Harmonics
from spherefilt.wavelets.kernels import Scale, Wavelets
from spherefilt.wavelets.scale import normalisation
from spherefilt.wavelets.transform import Transform


def run(problem: Problem, options: Options) -> Estimate:
    noise = noise_of(problem)
    # Thresholding makes finer detail, which a scale's own grid would alias at a cost of 0.3 dB.
    transform = replace(transform_of(options, problem.bandlimit), oversampling=2)
    power = noise.model.spectrum()

    def shrink(scale: Scale, band: Array) -> Array:
        if scale.j is not None:
            level = options.nsigma * deviation(scale, power)[:, None, None].astype(band.dtype)
            if options.rule == "soft":
                band -= np.clip(band, -level, level)
            else:
                band *= (band > level) | (band < -level)
        return band

    bands = transform.analyse(Harmonics(problem.alm, problem.kind), threads=problem.threads)
    shrunk = map(shrink, transform.scales, bands)
    return Estimate(transform.synthesise(shrunk, problem.kind, threads=problem.threads), noise)


def transform_of(options: Options, bandlimit: int) -> Transform:
    wavelets = Wavelets(bandlimit, options.dilation, options.j_min, options.directions or 1)
    return Transform(wavelets, options.sampling, options.full_resolution)


def deviation(scale: Scale, power: Array) -> Array:
    """The rms of a scale's coefficients, for each component of a field with this spectrum."""
    weights = alm.multiplicity(scale.bandlimit) / (4 * np.pi) * scale.tile**2
    return normalisation(scale) * np.sqrt(np.sum(power[:, : scale.bandlimit] * weights, axis=1))
