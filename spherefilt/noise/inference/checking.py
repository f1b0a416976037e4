"""Which noise model to filter with: the stated one as far as the data bear it out, or an estimate.

Signal can only add power, so data that are quieter than their stated noise disprove it.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm, degrees
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.inference import bands as band_powers
from spherefilt.noise.inference import estimation, whiteness
from spherefilt.noise.inference.estimation import GAUSSIAN_CORE, WILD
from spherefilt.noise.inference.level import SIGNIFICANT, Level, level_of
from spherefilt.noise.inference.pixel_tests import has_heavy_tails
from spherefilt.noise.inference.stripes import with_stripes
from spherefilt.noise.model import Noise, Standing

log = logging.getLogger(__name__)

_TOLERANCE = 1.1  # in variance: how far a stated model may be off, beyond chance, and still be used
_LIGHT = 0.7  # a mask's weight from which it matters whether the noise follows it
_LEAST = 1e-6  # of the stated variance: a fit under a mask needs some noise
_ABOUT_RIGHT = 1.3  # the same, for the mean power of noise that has proved not to be Gaussian


def estimated(data: SeenField, pattern: PixelNoise | None, lowest: int) -> Noise:
    """The noise of data that come with no level, and a word on what they leave open."""
    noise = with_stripes(data, lambda each: estimation.estimated_noise(each, pattern, lowest))
    if noise.standings[0].colour != "striped" and _is_plainly_correlated(data, None):
        noise = _doubted(noise)
    elif unproved := _names(data, [each.origin == "no floor" for each in noise.standings]):
        log.warning(
            f"no noise floor sets the noise in {unproved} apart from fine signal, so next to "
            "nothing is removed; give the noise with an option such as --noise-rms. If the map "
            "looks noisy, its noise is not white, as after a scan, smoothing or regridding, and "
            "needs --splits or --noise-samples"
        )
    if not noise.is_gaussian:
        log.warning(_NOT_GAUSSIAN)
    return noise


def with_tails_checked(data: SeenField, noise: Noise) -> Noise:
    """The noise, put in doubt if the data have heavy tails, which are kept as sources are."""
    if not isinstance(data.data, Map) or noise.grid is None or not math.isfinite(noise.doubt):
        return noise
    if not has_heavy_tails(data.data, data.mask, noise.pixel_variance(noise.grid), data.threads):
        return noise
    log.warning(
        "the map has many spikes of both signs, as noise with heavy tails does, so the error is "
        "unknown; they are kept as sources are, unless --despike is given"
    )
    return _doubted(noise)


def checked(data: SeenField, stated: Noise, lowest: int) -> Noise:
    """The stated noise, or if the data contradict it something safe, with a warning."""
    if stated.is_measured or not stated.spectrum().any(axis=1).all():
        return stated
    white = stated.exposure is None and (isinstance(stated, PixelNoise) or stated.is_white)
    correlated = white and _is_plainly_correlated(data, stated)
    noise = _borne_out(data, stated, lowest)
    if white and not correlated and noise is stated and _lacks_finest(data, stated):
        correlated = True
        log.warning(
            "from pixel to pixel the data vary less than their stated noise must, so it is "
            f"overstated or is not white, as after regridding. {_REMEDY}"
        )
    return _doubted(noise) if correlated else noise


def is_taper(data: SeenField, folded: Noise, *, is_stated: bool) -> bool:
    """Whether the pixels that a mask weighs down are quieter than its weights make their noise.

    A level that is not stated is at most what the pixels of the highest weight hold.
    """
    assert isinstance(data.data, Map) and data.mask is not None
    weights, variance = data.mask[0], folded.pixel_variance(data.data.grid)[0]
    light, heavy = (
        estimation.core_share(data, slice(0, 1), variance, where)
        for where in (weights < _LIGHT, weights > _LIGHT * weights.max())
    )
    return light < GAUSSIAN_CORE * (min(heavy, 1) if is_stated else heavy)


def _lacks_finest(data: SeenField, stated: Noise) -> bool:
    if not isinstance(data.data, Map) or stated.grid is None or not data.whole_band:
        return False
    variance = stated.pixel_variance(data.data.grid)
    lacks = whiteness.lacks_finest(data.data, data.seen, variance)
    # A band limit leaves none anyway.
    return lacks and estimation.band_end(estimation.to_its_end(data)) is None


def _is_plainly_correlated(data: SeenField, stated: Noise | None) -> bool:
    """Whether the pixels show what white noise cannot. If so, it warns."""
    if not isinstance(data.data, Map):
        return False
    variance = stated.split(data.data.grid)[0].variance if stated else None
    if fault := whiteness.fault(data.data, data.seen, variance):
        log.warning(f"the noise is not white: the finest details {fault}. {_REMEDY}")
    return bool(fault)


def _doubted(noise: Noise) -> Noise:
    return replace(noise, standings=tuple(s._replace(doubt=math.inf) for s in noise.standings))


def _borne_out(data: SeenField, stated: Noise, lowest: int) -> Noise:
    calm = estimation.without_spikes(data, WILD, stated)
    if data.whole_band and stated.grid is not None:
        calm = estimation.to_its_end(calm)
    groups = estimation.level_groups(data.kind)
    levels, cores = zip(*(_against(calm, stated, group, lowest) for group in groups), strict=True)
    levels = tuple(level for level in levels if level)
    ceiling = min([math.inf, *(level.ceiling for level in levels)])
    if ceiling * _TOLERANCE > 1 and min(cores) > GAUSSIAN_CORE:
        if (least := max([0, *(level.least for level in levels)])) < _ABOUT_RIGHT:
            return stated
        log.warning(
            f"the data hold white noise of at least {_figure(stated, data, least)}, or a signal "
            "that is white; only the stated noise is removed, so check it, or leave it out"
        )
        return stated.with_standing(Standing(doubt=math.inf))
    pattern = stated if isinstance(stated, PixelNoise) else None
    found = estimation.estimated_noise(data, pattern, lowest)
    factor = float(found.spectrum().sum() / stated.spectrum().sum())
    if (
        found.is_proved
        and found.is_gaussian
        and (stated.is_white or pattern)
        and factor < _ABOUT_RIGHT
    ):
        log.warning(
            f"the data are quieter than their stated noise allows, at least in places; they fit "
            f"{_figure(stated, data, factor)}, which is used instead. {_IF_CORRELATED}"
        )
        return found
    if (
        all(1 / _ABOUT_RIGHT < level.finest < _ABOUT_RIGHT for level in levels)
        and min(cores) < GAUSSIAN_CORE
    ):
        log.warning(f"{_NOT_GAUSSIAN}; its core fits {_figure(stated, data, min(cores))}")
        return stated.with_standing(Standing(doubt=math.inf, gaussian=False))
    ceiling = min(ceiling, *cores)
    log.warning(
        f"the data are quieter than their stated noise allows: they have room for at most "
        f"{_figure(stated, data, ceiling)}, and may have been filtered already; little is removed. "
        f"{_IF_CORRELATED}"
    )
    return stated.scaled(max(ceiling**2 / 2, _LEAST)).with_standing(
        Standing("lowered", math.inf, gaussian=False)
    )


_IF_CORRELATED = "If the noise is not white, it needs --splits or --noise-samples"
_REMEDY = (
    "One map cannot tell correlated noise from the sky, so the error is unknown; give two halves "
    "of the data with --splits, or maps of noise alone with --noise-samples"
)
_NOT_GAUSSIAN = "the noise is far from Gaussian, so only a linear filter is applied"


def _against(
    data: SeenField, stated: Noise, group: slice, lowest: int
) -> tuple[Level | None, float]:
    """The data's level in units of the stated noise, and the share that their Gaussian core has."""
    size = estimation.band_end(data) if data.whole_band else data.bandlimit
    if isinstance(data.data, Map) and stated.grid is not None:
        variance = stated.pixel_variance(data.data.grid)[group].mean(axis=0)
        pattern = variance * data.data.grid.brief_areas
        values = alm.resized(data.alm, size or data.trusted_degrees(3))
        bands = band_powers.measure(
            data, values, group, pattern, all_pixels=size is None, lowest=lowest
        )
        core = math.inf if size else estimation.core_share(data, group, variance)
        return (level_of(bands) if bands else None), core
    variance = stated.covariance.diagonal()
    whitened = degrees.weighted(data.alm, data.kind, ratio(1.0, np.sqrt(variance)))
    held = int(np.flatnonzero(stated.spectrum()[group].any(axis=0))[-1]) + 1
    values = alm.resized(whitened, min(held, size or held, data.trusted_degrees(2.4)))
    bands = band_powers.measure(data, values, group, np.ones(1), all_pixels=False, lowest=lowest)
    if bands is None or stated.is_white:
        return (level_of(bands) if bands else None), math.inf
    # Such noise may well be uneven too, and a signal over it need not fall.
    whole = bands.over(bands.share > 0)
    return Level(float(np.min(whole.mean + SIGNIFICANT * whole.error)), whole.mean[0]), math.inf


def _figure(stated: Noise, data: SeenField, factor: float) -> str:
    """The rms of `factor` times the stated variance."""
    grid = data.data.grid if isinstance(data.data, Map) else None
    rms: Array = np.sqrt(factor * stated.energies(grid) / (4 * np.pi))
    figures = ", ".join(f"{each:.3g}" for each in rms)
    return f"an rms of {figures} ({math.sqrt(factor):.2g} times the stated one)"


def _names(data: SeenField, chosen: list[bool]) -> str:
    if all(chosen):
        return "the data"
    names = data.kind.pixel_names if isinstance(data.data, Map) else data.kind.harmonic_names
    return " and ".join(name for name, each in zip(names, chosen, strict=True) if each)
