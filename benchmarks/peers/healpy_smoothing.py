"""Gaussian smoothing over three pixels, with healpy's defaults: IN.fits OUT.fits."""

import sys

import healpy

pixels = healpy.read_map(sys.argv[1], field=None)
smooth = healpy.smoothing(pixels, fwhm=3 * healpy.nside2resol(healpy.get_nside(pixels)))
healpy.write_map(sys.argv[2], smooth, overwrite=True)
