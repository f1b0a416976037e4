"""Hard thresholding at 3σ with pys2let: IN.fits OUT.fits NOISE_POWER."""

import sys

import numpy as np
import pys2let
from astropy.io import fits

source, target, power = sys.argv[1], sys.argv[2], float(sys.argv[3])
with fits.open(source) as hdus:
    size, column = hdus[1].header["L"], hdus[1].data.field(0)
    settings = (2, size, 0, 1, 0, 0)  # dilation, L, first scale, N, spin, multiresolution
    wavelets, scaling = pys2let.analysis_px2wav(column.ravel().astype(complex), *settings)
    _, tiles = pys2let.wavelet_tiling(2, size, 1, 0, 0)
    start = 0
    for j, tile in enumerate(tiles.T):
        limit = min(2 ** (j + 1), size)
        band = wavelets[start : start + limit * (2 * limit - 1)]
        band[np.abs(band) < 3 * np.sqrt(power * np.sum(np.abs(tile) ** 2))] = 0
        start += len(band)
    column[:] = pys2let.synthesis_wav2px(wavelets, scaling, *settings).real.reshape(column.shape)
    hdus.writeto(target, overwrite=True)
