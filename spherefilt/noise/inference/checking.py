"""Which noise model to filter with: the stated one as far as the data bear it out, or an estimate.

Signal can only add power, so data that are quieter than their stated noise disprove it.
"""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, degrees
from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Map
from spherefilt.geometry.seen import SeenField
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.inference import estimation, radio, whiteness
from spherefilt.noise.inference.bands import Bands, measure
from spherefilt.noise.inference.estimation import GAUSSIAN_CORE, WILD
from spherefilt.noise.inference.evidence import evidence_of
from spherefilt.noise.inference.pixel_tests import has_heavy_tails
from spherefilt.noise.inference.posterior import posterior_of
from spherefilt.noise.inference.stripes import with_stripes
from spherefilt.noise.model import Noise, Standing
from spherefilt.noise.thresholds import CLOSE, SIGNIFICANT

log = logging.getLogger(__name__)

_ABOUT_RIGHT = 1.6  # in variance: a stated level this far off is corrected, and not set aside
# The least and the most by which it is raised: less may be fine signal, and more the noise that a
# real image held before the stated one was added.
_RAISED = 1.15, 1.35
_LIGHT = 0.7  # a mask's weight from which it matters whether the noise follows it
_LEAST = 1e-6  # of the stated variance: a fit under a mask needs some noise


class Room(NamedTuple):
    """What the data allow, in units of the stated noise's power."""

    ceiling: float = math.inf  # they cannot hold more
    finest: float = 1.0  # the mean power of their finest half octave, signal and all
    core: float = math.inf  # the variance of their pixels' Gaussian core
    # What the data alone would say of white noise:
    least: float = 0.0
    likely: float = 0.0
    most: float = math.inf
    is_proved: bool = False


def estimated(data: SeenField, pattern: PixelNoise | None, lowest: int) -> Noise:
    """The noise of data that come with no level, and a word on what they leave open."""
    noise = with_stripes(data, lambda each: radio.estimated_noise(each, pattern, lowest))
    if noise.standings[0].colour != "striped" and _is_plainly_correlated(data, None):
        noise = _doubted(noise)
    elif unproved := _names(data, [each.origin == "no floor" for each in noise.standings]):
        log.warning(
            f"nothing sets noise in {unproved} apart from fine signal, so next to nothing is "
            "removed. If you know of any, give --noise-rms, --splits or --noise-samples"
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
        "unknown. They are kept as sources are, unless --despike is given"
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
    return replace(
        noise, standings=tuple(s._replace(doubt=math.inf, excess=None) for s in noise.standings)
    )


def _borne_out(data: SeenField, stated: Noise, lowest: int) -> Noise:
    calm = estimation.without_spikes(data, WILD, stated)
    if data.whole_band and stated.grid is not None:
        calm = estimation.to_its_end(calm)
    rooms = [_room(calm, stated, group, lowest) for group in estimation.level_groups(data.kind)]
    ceiling, core = min(each.ceiling for each in rooms), min(each.core for each in rooms)
    fits = ceiling * CLOSE > 1 and core > GAUSSIAN_CORE
    pattern = stated if isinstance(stated, PixelNoise) else None
    found = None if fits else estimation.estimated_noise(data, pattern, lowest)
    if found and pattern and (coloured := _with_colour(calm, pattern, found)):
        return coloured
    if factor := _correction(rooms, fits):
        log.warning(
            f"the stated noise is a little off: the data fit {_figure(stated, data, factor)}, "
            "which is used instead"
        )
        doubt = max(each.most - each.likely for each in rooms) / factor / SIGNIFICANT
        return stated.scaled(factor).with_standing(Standing("corrected", doubt))
    if found is None:
        if (least := max(each.least * each.is_proved for each in rooms)) < CLOSE**2:
            return stated
        log.warning(
            f"the data hold white noise of at least {_figure(stated, data, least)}, or a signal "
            "that is white. Only the stated noise is removed, so check it, or leave it out"
        )
        return stated.with_standing(Standing(doubt=math.inf))
    factor = _variance(found, data) / _variance(stated, data)
    is_usable = found.is_proved and found.is_gaussian and (stated.is_white or pattern)
    if is_usable and factor < _ABOUT_RIGHT:
        log.warning(
            f"the data are quieter than their stated noise allows, and fit "
            f"{_figure(stated, data, factor)}, which is used instead. {_IF_CORRELATED}"
        )
        return found
    if core < GAUSSIAN_CORE and all(_is_near(each.finest) for each in rooms):
        log.warning(f"{_NOT_GAUSSIAN}; its core fits {_figure(stated, data, core)}")
        return stated.with_standing(Standing(doubt=math.inf, gaussian=False))
    ceiling = min(ceiling, core)
    log.warning(
        f"the data are quieter than their stated noise allows: they have room for at most "
        f"{_figure(stated, data, ceiling)}, and may have been filtered already, so little is "
        f"removed. {_IF_CORRELATED}"
    )
    return stated.scaled(max(ceiling**2 / 2, _LEAST)).with_standing(
        Standing("lowered", math.inf, gaussian=False)
    )


def _is_near(factor: float) -> bool:
    return 1 / _ABOUT_RIGHT < factor < _ABOUT_RIGHT


def _correction(rooms: list[Room], fits: bool) -> float | None:
    """The factor by which a stated variance is surely a little off.

    The statement is evidence that there is noise of about that level, so no other proof is needed.
    """
    factors, margin = [min(each.likely, each.ceiling) for each in rooms], math.sqrt(CLOSE)
    for room, factor in zip(rooms, factors, strict=True):
        is_low = room.least > margin and factor > _RAISED[0]
        is_off = not fits or is_low or room.most * margin < 1
        if not (is_off and _is_near(factor) and room.core > GAUSSIAN_CORE * factor):
            return None
    factor = min(factors)
    is_agreed = max(factors) < CLOSE * factor
    return factor if is_agreed and factor < (_RAISED[1] if fits else 1) else None


def _with_colour(data: SeenField, stated: PixelNoise, found: Noise) -> Noise | None:
    """Noise of the stated variance in each pixel, in the colour that the data or a header give."""
    factor = _variance(stated, data) / _variance(found, data) if found.is_proved else math.inf
    is_borne_out, colour = _is_near(factor), found.standings[0].colour
    if is_borne_out and colour != "white":
        return found.scaled(factor).with_standing(Standing(doubt=found.doubt / 2, colour=colour))
    if is_borne_out or not data.stated_beam:
        return None
    return radio.beam_shaped(data, stated.covariance.variance, found, Standing())


def _variance(noise: Noise, data: SeenField) -> float:
    """Summed over the components, and integrated over the seen sky."""
    if isinstance(data.data, Map):
        return float(noise.as_held_by(data).energies(data.data.grid, data.seen).sum())
    return float(noise.energies(None).sum())


_IF_CORRELATED = "If the noise is not white, give --splits or --noise-samples"
_REMEDY = "The error is unknown without two halves of the data (--splits) or --noise-samples"
_NOT_GAUSSIAN = "the noise is far from Gaussian, so only a linear filter is applied"


def _room(data: SeenField, stated: Noise, group: slice, lowest: int) -> Room:
    size = estimation.band_end(data) if data.whole_band else data.bandlimit
    if isinstance(data.data, Map) and stated.grid is not None:
        variance = stated.pixel_variance(data.data.grid)[group].mean(axis=0)
        pattern = variance * data.data.grid.brief_areas
        values = alm.resized(data.alm, size or data.bandlimit)
        bands = measure(data, values, group, pattern, all_pixels=size is None, lowest=lowest)
        core = math.inf if size else estimation.core_share(data, group, variance)
        return _for_white(bands, data)._replace(core=core)
    variance = stated.covariance.diagonal()
    whitened = degrees.weighted(data.alm, data.kind, ratio(1.0, np.sqrt(variance)))
    held = int(np.flatnonzero(stated.spectrum()[group].any(axis=0))[-1]) + 1
    values = alm.resized(whitened, min(held, size or held, data.trusted_degrees(2.4)))
    bands = measure(data, values, group, np.ones(1), all_pixels=False, lowest=lowest)
    if bands is None or stated.is_white:
        return _for_white(bands, data)
    # Such noise may well be uneven too, and a signal over it need not fall.
    whole = bands.over(bands.share > 0)
    return Room(float(np.min((whole.mean + SIGNIFICANT * whole.error)[1:])), whole.mean[1])


def _for_white(bands: Bands | None, data: SeenField) -> Room:
    if bands is None:
        return Room()
    parts = [bands.over(bands.quietest(part)) for part in (1, 1 / 2, 1 / 5)]
    ceiling = min(np.min((each.mean + SIGNIFICANT * each.error)[1:3]) for each in parts)
    room = Room(float(ceiling), float(parts[0].mean[1]))
    if not (evidence := evidence_of(bands, data.beam_width)):
        return room
    posterior = posterior_of(evidence)
    if not (posterior.is_white and posterior.is_even):
        return room
    least, _, median, high, _ = (float(each[1]) for each in posterior.bands)
    likely, most = (median + high) / 2, median + SIGNIFICANT * (high - median)
    return room._replace(least=least, likely=likely, most=most, is_proved=posterior.is_proved)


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
