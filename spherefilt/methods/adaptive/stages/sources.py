"""Compact sources on a quiet sky get back the flux that filtering has taken from them.

A filter that suits the empty sky shrinks a faint source, but finds its shape p well. So the
residual r is fitted with that shape, by least squares under a Gaussian window ⟨·⟩: the change is
p·⟨p·r⟩/⟨p²⟩.

The constants were set on fields of stars 1.5 to 3 pixels wide; lengths are in pixels.
"""

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.blur import smoothed
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.tiles import cutout, tiles
from spherefilt.methods.adaptive.fit import STEP, Change, Fit
from spherefilt.runtime.chunks import in_chunks

_BACKGROUND, _SOURCE, _WINDOW = 5.0, 2.0, 3.0  # the widths of three Gaussians
_MARGIN = 16
_QUIET = 0.2  # in noise rms: on a sky with more detail than this, a filter spares sources anyway
_FAINTEST = 0.25  # in noise rms: the local rms of the estimate at a source that is half believed
_CONTRAST = 25.0  # and how many times the sky's typical power it must have besides
_DAMPING = 0.01  # added to ⟨p²⟩, in noise variances, which keeps the change small where p is
_DOUBTFUL = 0.15  # of that power and damping, for errors: a source in doubt has a large one
_SHARE = 0.9  # of the fitted change: the rest would add more noise than it takes away bias


def improve(fit: Fit) -> str | None:
    if not fit.trust:
        return "the network found no features"
    scalars = [group for group, spin in fit.obs.kind.groups if not spin]
    changes = [(group, change) for group in scalars if (change := _change(fit, group.start))]
    for group, change in changes:
        fit.take(group, [change], expected=_SHARE)
    return None if changes else "no compact source stands out"


def _change(fit: Fit, i: int) -> Change | None:
    every = tiles(grid := fit.grid)
    rms = np.broadcast_to(np.sqrt(fit.noise.pixel_variance(grid)[i]), grid.size)
    values, response = np.zeros((2, 1, grid.size), fit.dtype)

    def work(which: slice) -> bool:
        pixels, _, inner = cutout(grid, every[which.start], _MARGIN)
        level, seen = rms[pixels], fit.seen[i][pixels]
        clean, data = (each[i][pixels] for each in (fit.clean, fit.data))
        if not seen[inner].any() or (change := _restored(clean, data, level, seen)) is None:
            return False
        moved = clean + STEP * fit.response[i][pixels], data + STEP * fit.probe[i][pixels]
        nudged = _restored(*moved, level, seen)
        values[0, pixels[inner]] = change[inner]
        response[0, pixels[inner]] = 0 if nudged is None else (nudged - change)[inner] / STEP
        return True

    found = in_chunks(work, len(every), 1, threads=fit.obs.threads, pixels=grid.size // len(every))
    return Change(values, response) if any(found) else None


class Amplitudes:
    """The error in the sources' fitted amplitudes, which all the scales of a source share."""

    def __init__(self, clean: Array, rms: Array, seen: Array, grid: Grid) -> None:
        """The arrays are one map's pixels."""
        self.variance, self._tiles = np.zeros(grid.size, np.float32), []
        for tile in tiles(grid):
            pixels, _, inner = cutout(grid, tile, _MARGIN)
            if (shape := _shape(clean[pixels], rms[pixels], seen[pixels], _DOUBTFUL)) is not None:
                gain = rms[pixels] * shape / (smoothed(shape**2, _WINDOW) + _DAMPING * _DOUBTFUL)
                squares = smoothed(shape**2, _WINDOW / 2**0.5) / (4 * np.pi * _WINDOW**2)
                self.variance[pixels[inner]] = (gain**2 * squares)[inner]
                self._tiles.append((pixels.astype(np.int32), inner, shape, gain[inner]))

    def error(self, rng: np.random.Generator) -> Array:
        """What the fit makes of white noise."""
        white, error = rng.standard_normal(len(self.variance), np.float32), 0 * self.variance
        for pixels, inner, shape, gain in self._tiles:
            error[pixels[inner]] = gain * smoothed(shape * white[pixels], _WINDOW)[inner]
        return error


def _restored(clean: Array, data: Array, level: Array, seen: Array) -> Array | None:
    """The change to one image, or None if it holds no source."""
    if (shape := _shape(clean, level, seen)) is None:
        return None
    fitted = smoothed(shape * (data - clean) / level, _WINDOW)
    return level * shape * fitted / (smoothed(shape**2, _WINDOW) + _DAMPING)


def _shape(clean: Array, level: Array, seen: Array, bar: float = 1) -> Array | None:
    """p, in units of the noise's rms. `bar` scales the power that a source must have."""
    detail = ((clean - smoothed(clean, _BACKGROUND)) / level).astype(np.float32).clip(-1e3, 1e3)
    if np.median(np.abs(detail[::4, ::4])) > _QUIET:
        return None
    power = smoothed(detail**2, _SOURCE)
    least = bar * (_FAINTEST**2 + _CONTRAST * np.median(power[::4, ::4]))
    if power.max() < least:
        return None
    sign = np.sign(smoothed(detail**2 * detail, _SOURCE))
    return (sign * detail).clip(0) * (1 - 1 / (1 + (power / least) ** 2)) * seen
