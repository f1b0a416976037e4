"""A second estimate for the faint sky, when a few bright places have set the first one's spectrum.

What is bright is taken from the first estimate and subtracted from the data. The rest, in which a
smooth background runs on under the bright places, is denoised with a spectrum of its own.
"""

from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.geometry.filling import filled
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.neighbours import grown, neighbours
from spherefilt.geometry.pixelwise import summed
from spherefilt.methods.adaptive.stein import STEP, Change, Scored
from spherefilt.runtime.chunks import in_chunks

_WIDTH = 8.0  # of the Gaussian that sets detail apart from its background, times the band limit
_BRIGHT = 3.0  # in noise rms: detail that is plainly signal
_CONTRAST = 10.0  # how many times such places must raise the mean power of the detail
_MOST = 0.5  # of the seen sky: if more is bright, the first spectrum suits it
_ROUGH = 0.5  # in noise rms: with more detail than this, a place does not count as background
# In noise rms: the excess over the background at which half is set aside, for one pixel by itself
# and for the median of its neighbours.
_PIXEL, _NEIGHBOURS = 3.0, 1.8
_SLIGHT = 1e-3  # a share that is as good as none
_CHUNK = 2**15


def improve(scored: Scored, first: Harmonics, *, gated: bool) -> None:
    """Change the estimate, of coefficients `first`, if it is a faint sky with bright parts.

    If its finest scales are `gated`, it follows the noise far more in some places than in others.
    """
    region = _bright_region(first, scored)
    if not region.any():
        return
    scored.stands_in &= not gated
    data, clean = scored.data.values, scored.clean
    bright = _bright(data, clean, region, scored)
    moved = _bright(data + STEP * scored.probe, clean + STEP * scored.response, region, scored)
    moved = (moved - bright) / STEP
    values, response = scored.denoised(data - bright, scored.probe - moved)
    values += bright - clean
    response += moved - scored.response
    del bright, moved
    for i in np.flatnonzero(region.any(axis=1)).tolist():
        for zone in (region[i], ~region[i]):
            scored.take(i, [Change(values[i] * zone, response[i] * zone)])


def _bright(data: Array, clean: Array, region: Array, scored: Scored) -> Array:
    """What stands out from the background, in the data and in their estimate `clean`."""
    grid, threads, faint = scored.data.grid, scored.problem.threads, scored.seen & ~region
    quiet = replace(scored.data, values=clean * faint)
    background = filled(quiet, faint, grid.bandlimit, threads).values
    scale = scored.seen / np.sqrt(scored.variance).astype(scored.dtype)
    excess = ((clean - background) * region).astype(scored.dtype, copy=False)
    # Noise can stand out in the data, and ringing in the estimate, but only signal does in both.
    share = _share(excess * scale, region, grid, threads)
    in_data = _share((data - background) * scale, share > _SLIGHT, grid, threads)
    return np.minimum(share, in_data, out=share) * excess


def _share(excess: Array, region: Array, grid: Grid, threads: int) -> Array:
    """From 0 to 1 as a pixel, or the median around it, stands out by an `excess` in noise rms."""
    share = np.zeros_like(excess)

    def fill(piece: slice) -> None:
        for row, out, chosen in zip(excess, share, region, strict=True):
            pixels = piece.start + np.flatnonzero(chosen[piece])
            around = neighbours(grid, pixels)
            middle = np.sort(row[np.where(around >= 0, around, pixels[:, None])])[:, 3:5]
            height = np.hypot(row[pixels] / _PIXEL, middle.mean(axis=1) / _NEIGHBOURS)
            out[pixels] = 1 - 1 / (1 + np.minimum(height, 1e4) ** 6)

    in_chunks(fill, grid.size, _CHUNK, threads=threads)
    return share


def _bright_region(field: Harmonics, scored: Scored) -> Array:
    """Where the detail is far above the noise, in the components whose power that dominates."""
    grid, threads = scored.data.grid, scored.problem.threads
    degrees = np.arange(field.bandlimit) / grid.bandlimit
    fine = alm.scaled(field.values, 1 - np.exp(-((_WIDTH * degrees) ** 2) / 2))
    detail = conversion.to_map(Harmonics(fine, field.kind), grid, threads=threads).values
    detail /= (unit := np.sqrt(scored.variance.mean()))  # or its square might overflow
    np.square(detail, out=detail)
    if 2 in field.kind.spins:
        detail[-2:] = detail[-2:].mean(axis=0)
    variance = scored.variance / unit**2

    def totals(power: Array, variance: Array, areas: Array) -> Array:
        weights = np.broadcast_to(areas, power.shape), areas * (power <= _BRIGHT**2 * variance)
        return np.array([[w.sum(axis=1), (w * power).sum(axis=1)] for w in weights])

    seen, faint = summed(totals, detail, variance, scored.areas, threads=threads)
    few = faint[0] > (1 - _MOST) * seen[0]
    region = np.zeros(detail.shape, bool)
    for i in np.flatnonzero(few & (seen[1] * faint[0] > _CONTRAST * faint[1] * seen[0])):
        region[i] = grown(grid, detail[i] > _ROUGH**2 * variance[i], 1)
    if 2 in field.kind.spins:
        region[-2:] = region[-2:].all(axis=0)
    return region & scored.seen
