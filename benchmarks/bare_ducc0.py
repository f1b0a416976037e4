"""The ducc0 transforms that a job cannot avoid, with nothing of ours between them."""

import ducc0
import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.grids import RectGrid


def pair(grid, bandlimit, threads, spin=0):
    """A job of one synthesis and one analysis, or on HEALPix one quadrature."""
    values = alm.white(np.random.default_rng(0), 1, bandlimit)
    common = {"lmax": bandlimit - 1, "spin": spin, "nthreads": threads}
    rings = {**common, **grid.rings._asdict(), "mode": "GRAD_ONLY" if spin else "STANDARD"}

    def job():
        pixels = ducc0.sht.synthesis(alm=values, **rings)
        if isinstance(grid, RectGrid) and grid.geometry != "GL":
            ducc0.sht.analysis_2d(
                map=pixels.reshape(1, *grid.shape), geometry=grid.geometry, **common
            )
        else:
            ducc0.sht.adjoint_synthesis(map=pixels, **rings)

    return job


def wavelets(transform, threads, map_grid=None):
    """A job of a pair for each order of each scale, and one for the map if there is one."""
    pairs = [
        pair(transform.grid(scale), scale.bandlimit, threads, order)
        for scale in transform.scales
        for order in scale.orders
        if scale.bandlimit > order
    ]
    if map_grid:
        pairs.append(pair(map_grid, transform.wavelets.bandlimit, threads))
    return lambda: [job() for job in pairs]
