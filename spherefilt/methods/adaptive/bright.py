"""A second estimate for the faint sky, when a few bright places have set the first one's spectrum.

What is bright is taken from the first estimate and subtracted from the data. The rest, in which a
smooth background runs on under the bright places, is denoised with a spectrum of its own.
"""

from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.filling import filled
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.neighbours import grown, neighbours
from spherefilt.methods.adaptive.stein import STEP, Change, Scored
from spherefilt.methods.problem import Problem
from spherefilt.noise.model import Noise

_WIDTH = 8.0  # of the Gaussian that sets detail apart from its background, times the band limit
_BRIGHT = 3.0  # in noise rms: detail that is plainly signal
_CONTRAST = 10.0  # how many times such places must raise the mean power of the detail
_MOST = 0.5  # of the seen sky: if more is bright, the first spectrum suits it
_ROUGH = 0.5  # in noise rms: with more detail than this, a place does not count as background
# In noise rms: the excess over the background at which half is set aside, for one pixel by itself
# and for the median of its neighbours.
_PIXEL, _NEIGHBOURS = 3.0, 1.8


def improve(scored: Scored, first: Harmonics) -> None:
    """Change the estimate, of coefficients `first`, if it is a faint sky with bright parts."""
    threads = scored.problem.threads
    region = _bright_region(first, scored.data, scored.variance, scored.seen, threads)
    if not region.any():
        return
    nudged_clean = scored.clean + STEP * scored.response
    values = _change(scored.problem, scored.noise, scored.clean, region, scored)
    response = (_change(*scored.nudged(), nudged_clean, region, scored) - values) / STEP
    for i in np.flatnonzero(region.any(axis=1)).tolist():
        for zone in (region[i], ~region[i]):
            scored.take(i, [Change(values[i] * zone, response[i] * zone)])


def _change(problem: Problem, noise: Noise, clean: Array, region: Array, scored: Scored) -> Array:
    """The second estimate less the first, which is `clean`."""
    data, seen, rms = problem.data, scored.seen, np.sqrt(scored.variance)
    assert isinstance(data, Map)
    faint = seen & ~region
    quiet = replace(data, values=clean * faint)
    background = filled(quiet, faint, problem.bandlimit, problem.threads).values
    excess = (clean - background) * region
    # Noise can stand out in the data, and ringing in the estimate, but only signal does in both.
    in_data = _share(seen * (data.values - background) / rms, region, data.grid)
    share = np.minimum(in_data, _share(excess / rms, region, data.grid))
    bright = (share * excess).astype(data.values.dtype)
    rest = replace(problem, data=replace(data, values=data.values - bright))
    return scored.pixels_of(scored.method(rest, noise)) + bright - clean


def _share(excess: Array, region: Array, grid: Grid) -> Array:
    """From 0 to 1 as a pixel, or the median around it, stands out by an `excess` in noise rms."""
    share = np.zeros(excess.shape)
    for row, out, chosen in zip(excess, share, region, strict=True):
        pixels = np.flatnonzero(chosen)
        around = neighbours(grid, pixels)
        nearby = np.median(row[np.where(around >= 0, around, pixels[:, None])], axis=1)
        height = np.hypot(row[pixels] / _PIXEL, nearby / _NEIGHBOURS)
        out[pixels] = 1 - 1 / (1 + np.minimum(height, 1e4) ** 6)
    return share


def _bright_region(
    field: Harmonics, data: Map, variance: Array, seen: Array, threads: int
) -> Array:
    """Where the detail is far above the noise, in the components whose power that dominates."""
    degrees = np.arange(field.bandlimit) / field.bandlimit
    fine = alm.scaled(field.values, 1 - np.exp(-((_WIDTH * degrees) ** 2) / 2))
    detail = conversion.to_map(Harmonics(fine, field.kind), data.grid, threads=threads).values ** 2
    if 2 in field.kind.spins:
        detail[-2:] = detail[-2:].mean(axis=0)
    region = (ratio(detail, variance) > _BRIGHT**2) & seen
    nearly = ratio(detail, variance) > _ROUGH**2
    for bright, wider, power, weights in zip(
        region, nearly, detail, seen * data.grid.areas, strict=True
    ):
        faint = weights * ~bright
        few = faint.sum() > (1 - _MOST) * weights.sum()
        dominant = few and np.average(power, weights=weights) > _CONTRAST * np.average(
            power, weights=faint
        )
        bright[:] = grown(data.grid, wider, 1) if dominant else False
    if 2 in field.kind.spins:
        region[-2:] = region[-2:].all(axis=0)
    return region & seen
