"""The wavelet round trip in process, beside pys2let's multiresolution one."""

import numpy as np
import pys2let

from benchmarks.timing import best_time
from spherefilt.sphere import alm, conversion
from spherefilt.sphere.fields import Harmonics, Kind
from spherefilt.sphere.grids import named_grid
from spherefilt.wavelets.kernels import Wavelets
from spherefilt.wavelets.transform import Transform


def round_trips(bandlimit, directions):
    """From a map on the MW grid to wavelets and back: ours, then pys2let's."""
    grid = named_grid("mw", bandlimit)
    field = Harmonics(alm.white(np.random.default_rng(0), 1, bandlimit))
    pixels = conversion.to_map(field, grid, threads=1)

    def ours():
        transform = Transform(Wavelets(bandlimit, directions=directions))
        bands = transform.analyse(conversion.to_harmonics(pixels, threads=1), threads=1)
        conversion.to_map(transform.synthesise(bands, Kind.SCALAR, threads=1), grid, threads=1)

    def peer():
        settings = (2, bandlimit, 0, directions, 0, 0)
        wavelets, scaling = pys2let.analysis_px2wav(pixels.values[0].astype(complex), *settings)
        pys2let.synthesis_wav2px(wavelets, scaling, *settings)

    return best_time(ours), best_time(peer, budget=5)


if __name__ == "__main__":
    for directions in (1, 5):
        ours, peer = round_trips(512, directions)
        print(f"L = 512, N = {directions}: {ours:.3f} s, pys2let {peer:.1f} s, {peer / ours:.0f}×")
