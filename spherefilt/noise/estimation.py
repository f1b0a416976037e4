"""The noise of data that come with no model: white, at the level that they show."""

import logging
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances, share_outside
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.seen import SeenField
from spherefilt.noise import plateau
from spherefilt.noise.coloured import ColouredNoise
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.model import Noise
from spherefilt.noise.plateau import Floor, FloorFit
from spherefilt.noise.quiet import checked_in_space, varying_level

log = logging.getLogger(__name__)

_FEW_PIXELS = 2000


def estimated_noise(data: SeenField, pattern: PixelNoise | None, lowest: int) -> Noise:
    """An estimate from all the degrees that the data hold, from `lowest` up.

    `pattern` is the noise but for its level, if that is known.
    """
    model, visible = _white_noise(data.widest(), pattern.covariance if pattern else None, lowest)
    if not visible:
        log.warning(
            "the data show no noise floor, so very little is removed; if you know the noise, give "
            "it with an option such as --noise-rms"
        )
    elif data.mask is not None and np.count_nonzero(data.mask[0]) < _FEW_PIXELS:
        log.warning(
            "so few pixels are seen that fine detail may be taken for noise; if you know the "
            "noise, give it with an option such as --noise-rms"
        )
    origin: Final = "estimated" if visible else "no floor"
    if isinstance(model, PixelVariances):
        return PixelNoise(replace(model, limit=data.bandlimit), origin)
    return ColouredNoise(replace(model, power=model.power[:, : data.bandlimit]), origin)


class _Pixels:
    """Pixel noise of a known pattern and unknown level, for components that share that level."""

    def __init__(
        self, data: SeenField, pattern: PixelVariances | None, remainder: Map, group: slice
    ) -> None:
        self.grid = grid = remainder.grid
        areas = grid.areas
        self.pattern = np.ones(1) if pattern is None else pattern.variance[group].mean(axis=0)
        seen = np.ones(1) if data.mask is None else data.mask[group.start % len(data.mask)] > 0
        variance = np.broadcast_to(self.pattern * seen, areas.shape)
        # The mean power over the seen sky, for the pattern as it is.
        self.power = float(areas**2 @ variance) / (4 * np.pi * data.seen_share[group.start, 0])
        self.relative = Map(ratio(areas * variance, np.array(self.power))[None], grid)
        squares = ratio(np.mean(np.square(remainder.values[group], dtype=float), axis=0), variance)
        weights = areas * (variance > 0)
        factor = self.power / max(share_outside(grid, data.bandlimit), 0.01)
        # The level of the noise that would leave this remainder, with and without sparse detail.
        self.all_outside = factor * float(np.average(squares, weights=weights))
        typical = np.median(squares[variance > 0][:: 1 + 2 * (grid.size // 2**18)])
        np.minimum(squares, 30 * typical, out=squares)
        self.outside = factor * float(np.average(squares, weights=weights))


def _white_noise(
    data: SeenField, pattern: PixelVariances | None, lowest: int
) -> tuple[Isotropic | PixelVariances, bool]:
    """Noise that is white in the pixels if it reaches beyond the band, else in the coefficients."""
    kind, spectra = data.kind, ratio(alm.spectrum(data.alm), data.seen_share)
    size = plateau.cutoff(spectra.sum(axis=0))
    groups = [slice(0, 1), slice(1, 3)] if kind is Kind.IQU else [slice(0, kind.components)]
    patterned = data.mask is not None or pattern is not None
    remainder = data.remainder if patterned or size == data.bandlimit else None
    pixels = [_Pixels(data, pattern, remainder, group) if remainder else None for group in groups]
    levels = [
        _level(data, lowest, spectra, size, *each) for each in zip(groups, pixels, strict=True)
    ]
    found = [level.floor.visible for level in levels if level.floor.ceiling > 0]
    visible = bool(found) and all(found)
    if remainder is None or not (patterned or all(level.in_pixels for level in levels)):
        power = np.array([level.floor.level for level in levels])[_owners(groups), None]
        return Isotropic(
            power * kind.support(data.bandlimit) * (np.arange(data.bandlimit) < size), kind
        ), visible
    variances = [level.variance(each) for level, each in zip(levels, pixels, strict=True) if each]
    variance = np.stack(np.broadcast_arrays(*variances))[_owners(groups)]
    return PixelVariances(variance, remainder.grid, size, kind, None, data.threads), visible


class _Level(NamedTuple):
    floor: Floor
    in_pixels: bool  # whether the noise reaches beyond the band limit
    varying: Map | None = None  # its local power, if the data show that to vary

    def variance(self, pixels: _Pixels) -> Array:
        if self.varying is None:
            return self.floor.level / pixels.power * pixels.pattern
        nearest = self.varying.grid.nearest(*pixels.grid.angles())
        return self.varying.values[0, nearest] / pixels.grid.areas


def _level(
    data: SeenField, lowest: int, spectra: Array, size: int, group: slice, pixels: _Pixels | None
) -> _Level:
    """The noise of components that share one level."""
    fields, threads = alm.resized(data.alm[group], size), data.threads
    trusted = min(size, data.trusted_degrees(2.65))
    modes = len(fields) * data.seen_share[group.start, 0] * alm.multiplicity(trusted)
    modes[:lowest] = 0
    fit = FloorFit(spectra[group, :trusted].mean(axis=0), modes)
    spectral = fit.floor()
    uneven = pixels and (pixels.outside > 0.1 * fit.finest or data.mask is not None)
    pattern = pixels.relative if pixels and uneven else None
    inside = min(checked_in_space(spectral, each, pattern, threads) for each in fields)
    # Under a less certain floor, a signal whose roughness varies would pass for uneven noise.
    if pixels and pattern and spectral.significance > 6 and inside.level < 0.8 * spectral.level:
        level = spectral.level
        level = min(level, pixels.all_outside) if pixels.all_outside > level / 2 else level
        if local := varying_level(fields[0], level, pattern, threads):
            return _Level(spectral, True, local)
    if pixels is None or (inside.visible and pixels.outside < inside.level / 2):
        return _Level(inside, False)
    return _Level(_with_outside(inside, fit, pixels), True)


def _with_outside(inside: Floor, fit: FloorFit, pixels: _Pixels) -> Floor:
    """The floor, given also the level beyond the band limit."""
    outside = pixels.outside
    if inside.visible:
        plausible = fit.allows(outside) and outside < 1.1 * inside.ceiling
        return (
            inside._replace(level=outside) if plausible or outside < 1.03 * inside.level else inside
        )
    # Beyond the band, a signal keeps about this share of its finest power. A remainder far below
    # it is noise.
    natural = 0.8 if isinstance(pixels.grid, HealpixGrid) else 0.4
    share = outside / (inside.ceiling or 1)
    belief = float(np.clip(1.6 * (1 - share / natural), 0, 1))
    level = max(belief * outside, min(outside, inside.level))
    return inside._replace(level=level, visible=belief > 0.5 and share > 0.01)


def _owners(groups: list[slice]) -> Array:
    """The group of each component."""
    return np.repeat(np.arange(len(groups)), [group.stop - group.start for group in groups])
