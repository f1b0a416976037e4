"""Small synthetic skies on HEALPix, for tests of what denoising does to them."""

import ducc0
import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.grids import HealpixGrid


def gaussian(rng, nside, spectrum):
    """A Gaussian field of unit rms, whose spectrum is a function of the degree."""
    degrees = np.arange(3 * nside)
    values = alm.scaled(alm.white(rng, 1, 3 * nside), np.sqrt(spectrum(degrees) * (degrees > 0)))
    pixels = transforms.synthesis(values, HealpixGrid(nside), threads=1)[0]
    return pixels / pixels.std()


def dust(rng, nside=32, contrast=0.6):
    """Lognormal clouds behind a beam, of unit rms."""

    def spectrum(degree):
        return (degree + 3.0) ** -2.8 * np.exp(-((degree / nside) ** 2) / 2)

    sky = np.exp(contrast * gaussian(rng, nside, spectrum))
    return sky / sky.std()


def cmb_like(rng, nside=32):
    """Its spectrum flattens toward the band limit, as the CMB's does."""
    return gaussian(rng, nside, lambda degree: (1 + (degree / 90) ** 1.2) / (degree + 0.5) ** 2)


def directions(nside=32):
    return ducc0.healpix.ang2vec(np.column_stack(HealpixGrid(nside).angles())).T


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def decibels(ratio_of_rms):
    return 20 * np.log10(ratio_of_rms)
