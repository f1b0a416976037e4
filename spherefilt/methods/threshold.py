"""Wavelet thresholding. The scaling coefficients pass unchanged."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spherefilt.geometry import footprints
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.geometry.grids import Grid
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.noise.model import Noise
from spherefilt.wavelets.kernels import Scale
from spherefilt.wavelets.scale import normalisation
from spherefilt.wavelets.transform import Transform


def run(obs: Observation, *, nsigma: float, rule: str, **wavelets: Any) -> Estimate:
    noise = obs.trusted_noise()
    # Thresholding makes finer detail, which a scale's own grid would alias at a cost of 0.3 dB.
    transform = replace(Transform.of(obs.bandlimit, **wavelets), oversampling=2)
    variance = _variance(noise, obs)

    def shrink(scale: Scale, band: Array) -> Array:
        if scale.j is not None:
            deviation = normalisation(scale) * np.sqrt(variance(scale.tile, transform.grid(scale)))
            level = nsigma * deviation[:, None].astype(band.dtype)
            if rule == "soft":
                band -= np.clip(band, -level, level)
            else:
                band *= (band > level) | (band < -level)
        return band

    bands = transform.analyse(Harmonics(obs.alm, obs.kind), threads=obs.threads)
    shrunk = map(shrink, transform.scales, bands)
    values = transform.synthesise(shrunk, obs.kind, threads=obs.threads).values
    return Estimate(Harmonics(obs.with_kept(values), obs.kind), noise)


def _variance(noise: Noise, obs: Observation) -> Callable[[Array, Grid], Array]:
    """The function from a tile to the noise's variance in its band: (components, pixels or 1)."""
    if (variances := noise.variance_map) is None:
        amplitude = np.sqrt(noise.spectrum())
        return lambda tile, _: np.array(
            [[footprints.energy(tile * a[: len(tile)])] for a in amplitude]
        )
    weighted = variances.values * variances.grid.areas**2
    if variances.kind.has_spin:
        weighted[-2:] = weighted[-2:].mean(axis=0)
    sums = [
        footprints.Footprints(row, variances.grid, obs.bandlimit, threads=obs.threads)
        for row in weighted
    ]
    return lambda tile, grid: np.stack([each.under(tile, grid) for each in sums])
