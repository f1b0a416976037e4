"""The isotropic Wiener filter with healpy: IN.fits OUT.fits SPECTRUM.npy NOISE_POWER LMAX."""

import sys

import healpy
import numpy as np

source, target, spectrum = sys.argv[1], sys.argv[2], np.load(sys.argv[3])
power, lmax = float(sys.argv[4]), int(sys.argv[5])
pixels = healpy.read_map(source)
values = healpy.almxfl(healpy.map2alm(pixels, lmax), spectrum / (spectrum + power))
clean = healpy.alm2map(values, healpy.get_nside(pixels), lmax)
healpy.write_map(target, clean, dtype=pixels.dtype, overwrite=True)
