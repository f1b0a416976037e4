"""A second estimate for the faint sky, when a few bright places have set the first one's spectrum.

What is bright is taken from the first estimate and subtracted from the data. The rest, in which a
smooth background runs on under the bright places, is denoised with a spectrum of its own. The
constants only shape the offer, and were set on generated Galaxies; the risk decides what is taken.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.filling import filled
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.neighbours import grown, neighbours
from spherefilt.geometry.pixelwise import brief, summed
from spherefilt.methods.adaptive.fit import STEP, Change, Fit
from spherefilt.runtime import progress
from spherefilt.runtime.chunks import in_chunks

_WIDTH = 8.0  # of the Gaussian that sets detail apart from its background, times the band limit
_BRIGHT = 3.0  # in noise rms: detail that is plainly signal
_CONTRAST = 10.0  # how many times such places must raise the mean power of the detail
_MOST = 0.5  # of the seen sky: if more is bright, the first spectrum suits it
_ROUGH = 0.5  # in noise rms: with more detail than this, a place does not count as background
# Times the rms of the faint sky's detail, which its noise exceeds in one pixel of 2,000. The risk
# estimate takes the region as fixed, and would be misled by one that the noise had drawn.
_CHANCE = 3.5
_PEAK = 10.0  # in noise rms: where the bright part is this high, the data are offered as they are
# In noise rms: the excess over the background at which half is set aside, for one pixel by itself
# and for the median of its neighbours.
_PIXEL, _NEIGHBOURS = 3.0, 1.8
_SLIGHT = 1e-3  # a share that is as good as none
_CHUNK = 2**15  # pixels at a time


def improve(fit: Fit) -> str | None:
    with progress.task("Looking at the faint sky"):
        image = _Image.of(fit)
        if not (region := _bright_region(fit, image)).any():
            return "no few bright places set the spectrum"
        if len(fit.plan.learnt) < len(region):
            # Wavelets on the finest scales follow the noise far more in some places than in others.
            fit.plan = replace(fit.plan, samples_risk=False)
        bright = _bright(fit.data, fit.clean, region, fit, image)
        nudged = fit.data + STEP * fit.probe, fit.clean + STEP * fit.response
        moved = (_bright(*nudged, region, fit, image) - bright) / STEP
        del nudged
        values, response = fit.first_estimate_of(fit.data - bright, fit.probe - moved, fit.plan)
        values += bright - fit.clean
        response += moved - fit.response
        peaks = np.abs(fit.pixels(bright)) > _PEAK * np.sqrt(image.variance)
        del bright, moved
        for zone in (region, ~region):
            _offer(fit, Change(values, response), zone, region)
        del values, response
        # A spectrum shared with the faint sky is too low for the peaks, so its filter has cut them.
        _offer(fit, Change(fit.data - fit.clean, fit.probe - fit.response), peaks, region & peaks)
    return None


def _offer(fit: Fit, change: Change, zone: Array, region: Array) -> None:
    """Weigh a change within a zone, for each group of components that has some of `region`."""
    parts = [fit.values(fit.pixels(each) * zone) for each in change]
    for group in (group for group, _ in fit.obs.kind.groups if region[group].any()):
        fit.take(group, [Change(*(fit.in_band(each[group], group) for each in parts))])


class _Image(NamedTuple):
    """The seen pixels of a fit's grid, and the variance of their noise."""

    seen: Array
    variance: Array

    @classmethod
    def of(cls, fit: Fit) -> "_Image":
        if fit.obs.is_map:
            return cls(fit.seen, fit.noise.pixel_variance(fit.grid))
        seen = np.ones((len(fit.data), fit.grid.size), bool)
        return cls(seen, fit.noise.energies(None)[:, None] / (4 * np.pi))


def _bright(data: Array, clean: Array, region: Array, fit: Fit, image: _Image) -> Array:
    """What stands out from the background, in the data and in their estimate `clean`."""
    grid, threads, faint = fit.grid, fit.obs.threads, image.seen & ~region
    data, clean = fit.pixels(data), fit.pixels(clean)
    quiet = Map(clean * faint, grid, fit.obs.kind)
    background = filled(quiet, faint, grid.bandlimit, threads).values
    scale = image.seen / np.sqrt(image.variance).astype(fit.dtype)
    excess = ((clean - background) * region).astype(fit.dtype, copy=False)
    # Noise can stand out in the data, and ringing in the estimate, but only signal does in both.
    share = _share(excess * scale, region, grid, threads)
    in_data = _share((data - background) * scale, share > _SLIGHT, grid, threads)
    return fit.values(np.minimum(share, in_data, out=share) * excess)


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


def _bright_region(fit: Fit, image: _Image) -> Array:
    """Where the detail is far above the noise, in the components whose power that dominates."""
    grid, threads, field = fit.grid, fit.obs.threads, fit.obs.harmonics(fit.first.coefficients)
    degrees = np.arange(field.bandlimit) / grid.bandlimit
    fine = alm.scaled(field.values, 1 - np.exp(-((_WIDTH * degrees) ** 2) / 2))
    detail = conversion.to_map(Harmonics(fine, field.kind), grid, threads=threads).values
    detail /= (unit := np.sqrt(image.variance.mean()))  # or its square might overflow
    np.square(detail, out=detail)
    if field.kind.has_spin:
        detail[-2:] = detail[-2:].mean(axis=0)
    variance = image.variance / unit**2
    areas = brief(image.seen) * grid.brief_areas.astype(fit.dtype)

    def totals(power: Array, variance: Array, areas: Array) -> Array:
        weights = np.broadcast_to(areas, power.shape), areas * (power <= _BRIGHT**2 * variance)
        return np.array([[w.sum(axis=1), (w * power).sum(axis=1)] for w in weights])

    seen, faint = summed(totals, detail, variance, areas, threads=threads)
    few = faint[0] > (1 - _MOST) * seen[0]
    region = np.zeros(detail.shape, bool)
    for i in np.flatnonzero(few & (seen[1] * faint[0] > _CONTRAST * faint[1] * seen[0])):
        least = max(_ROUGH**2, _CHANCE**2 * faint[1, i] / faint[0, i]) * variance[i]
        region[i] = grown(grid, detail[i] > least, 1)
    if field.kind.has_spin:
        region[-2:] = region[-2:].all(axis=0)
    return region & image.seen
