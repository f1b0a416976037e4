"""Noise that has passed the beam in the header, as in a radio image.

Such noise leaves the finest scales empty, and elsewhere falls as the sky does. But pixels that lie
more than a beam apart hold independent noise, so in an image of those alone it is white.
"""

import math
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.inference import colours, estimation
from spherefilt.noise.model import Noise, Standing
from spherefilt.noise.thresholds import PLAIN

_APART = 1.25  # in FWHM: the noise of such pixels has a correlation of 2^(−2·1.25²), or 0.11
_ERASED = 1e-3  # of the power: where the beam passes less, the data hold only the noise's floor


def estimated_noise(data: SeenField, pattern: PixelNoise | None, lowest: int) -> Noise:
    """The estimate from all the pixels, or from those a beam apart if they prove more noise."""
    found = estimation.estimated_noise(data, pattern, lowest)
    if not (data.patch and data.stated_beam):
        return found
    grid, (major, minor, _) = data.patch, data.stated_beam
    if (step := round(_APART * data.beam_width * math.sqrt(major / minor))) < 2:
        return found
    chosen = np.arange(grid.size).reshape(grid.shape)[::step, ::step]
    sparse = replace(grid, rows=len(chosen), columns=chosen.shape[1])

    def thinned(values: Array) -> Array:
        return values[:, chosen.ravel()] if values.shape[1] > 1 else values

    image = Map(thinned(data.data.values), sparse, data.kind)
    mask = None if data.mask is None else thinned(data.mask)
    if mask is not None and not mask.any(axis=1).all():
        return found
    if pattern:
        model = replace(pattern.covariance, variance=thinned(pattern.covariance.variance), qu=None)
        pattern = PixelNoise(replace(model, grid=sparse, limit=sparse.bandlimit))
    white = estimation.estimated_noise(SeenField(image, sparse.bandlimit, 1, mask), pattern, 0)
    variance = white.pixel_variance(sparse)
    variance = variance[:, sparse.holders(grid)] if variance.shape[1] > 1 else variance
    if not white.is_proved or variance.mean() < PLAIN * found.pixel_variance(grid).mean():
        return found
    return beam_shaped(data, variance, found, white.standings[0]) or found


def beam_shaped(data: SeenField, variance: Array, found: Noise, standing: Standing) -> Noise | None:
    """Noise of this `variance` in each pixel, unless the data have no room for it.

    It has the beam's spectrum over the data's own floor, and nowhere less than has been `found`.
    """
    assert isinstance(data.data, Map)
    passed, modes = colours.of_beam(data), alm.multiplicity(data.bandlimit)
    powers, erased = data.power / data.seen_share, passed < _ERASED
    floor = powers[:, erased].mean(axis=1, keepdims=True) if erased.any() else 0
    areas = data.seen * data.data.grid.areas
    energies = np.sum(variance * areas, axis=1) / data.seen_share[:, 0]
    shares = np.linspace(0, 1, 50)[:, None, None] * energies[:, None] / (passed @ modes)
    spectra = np.maximum(floor + shares * passed, found.spectrum() * found.is_proved)
    nearest = np.abs(spectra @ modes - energies).argmin(axis=0)
    power = spectra[nearest, np.arange(len(nearest))]
    if np.any(PLAIN * ratio(powers, power) @ (modes * ~erased) < modes @ ~erased):
        return None
    level = variance / variance.mean(axis=1, keepdims=True)
    return colours.model(
        data, power, level, (standing._replace(colour="beam-shaped", excess=None),)
    )
