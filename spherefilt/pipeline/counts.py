"""Whether a map is taken as counts, and with what exposure."""

import logging
import math
from dataclasses import replace

import numpy as np

from spherefilt.geometry.arrays import Array, ratio
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.geometry.filling import REACH, local_sums
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.regrid import area_ratio, resampled
from spherefilt.io.dataset import Dataset
from spherefilt.io.slices import ManyMaps
from spherefilt.methods.observation import Observation
from spherefilt.noise.counts import counting_noise, dispersion
from spherefilt.noise.model import Standing
from spherefilt.options.schema import Options
from spherefilt.options.validation import against_counts
from spherefilt.pipeline.inputs import Target, check_frame, load_weights, read_beside
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_ROUNDING = 1e-6  # of a count: how far it may be from a whole number
_LARGEST = 2.0**53
_LOBES = 0.01  # of a PSF's peak: smaller negative values are the noise of its measurement
_RUN = 2**16  # pixels that are searched for fractions at a time
_COARSER = 2.0  # in area: the steps between exposure pixels this many times as large are smoothed


def exposure_of(options: Options, target: Target, threads: int) -> Array | None:
    """The exposure on the target's grid, (1, pixels), with a largest value of any size."""
    if options.exposure is None:
        return None
    if target.grid is None:
        raise InputError("--exposure needs a map of counts, and these are coefficients.")
    planes = _planes(options, target.grid)
    source, field = planes[0].source, planes[0].field
    check_frame(planes[0], target)
    if not isinstance(field, Map) or field.kind is not Kind.SCALAR:
        raise InputError(f"{source} is no single map; choose its column with {source}:NAME.")
    values = np.nan_to_num(sum(each.field.values.astype(float) for each in planes), posinf=-1)
    if values.min() < 0:
        raise InputError(f"{source} has negative or infinite values, so is no exposure; check it.")
    exposure = resampled(values, field.grid, target.grid)
    if not exposure.any():
        raise InputError(f"{source} has no exposure anywhere on the map; check that they overlap.")
    if field.grid != target.grid:
        log.info(f"{source}: the exposure was moved from its {field.grid} grid to the data's")
    return _without_steps(exposure, target.grid, 1 / area_ratio(field.grid, target.grid), threads)


def are_meant(data: Dataset, exposure: Array | None, options: Options) -> bool:
    """Whether the data are to be counts, so that the errors in their file are not needed.

    They are if the options say so, or if those errors are just √N.
    """
    if data.variance is None and data.hits is None:
        return False
    asked = options.noise == "poisson" or exposure is not None
    counts = np.nan_to_num(data.field.values)
    follows = False
    if data.variance is not None and not _fault(replace(data.field, values=counts)):
        follows = np.allclose(np.nan_to_num(data.variance)[counts > 0], counts[counts > 0], 1e-3)
    if follows and options.noise != "gaussian":
        log.info(f"{data.source}: its errors are √N, which counts do not need")
        return True
    if asked:
        raise InputError(
            f"{data.source} carries errors or weights that are not √N, which counts cannot use; "
            "give the counts in a file of their own, with any weights as --exposure."
        )
    return False


def with_counting_noise(
    obs: Observation, exposure: Array | None, options: Options, source: str
) -> Observation:
    """The observation with Poisson noise, if the options ask for that or the data show it."""
    data, asked = obs.data, options.noise == "poisson" or exposure is not None
    known = obs.noise or obs.noise_pattern
    if not asked and (options.noise or options.splits or known):
        return obs
    if fault := _fault(data):
        if asked:
            raise InputError(
                f"{source} is not in counts, as it {fault}; leave out --noise poisson and "
                "--exposure, or give the counts themselves."
            )
        return obs
    assert isinstance(data, Map)
    if not data.values.any():
        return obs
    less, more = dispersion(np.where(obs.seen, data.values, np.nan)[0], data.grid)
    if not asked:
        if less:
            return obs
        if more:
            log.info(f"{source}: if these whole numbers are counts, give --noise poisson")
            return obs
        if obstacle := against_counts(options):
            log.warning(
                f"{source} seems to hold counts, but is not denoised as such, since {obstacle}; "
                "leave that option out, or give --noise gaussian"
            )
            return obs
        log.info(
            f"{source}: whole numbers that scatter as counts do are taken as counts; "
            "if they are not, give --noise gaussian"
        )
    if obs.mask is not None and np.any((obs.mask > 0) & (obs.mask < 1)):
        raise InputError(
            f"{source} holds counts, which cannot use a mask with weights between 0 and 1; give "
            "it as --exposure, round it, or give --noise gaussian."
        )
    if obs.psf and not obs.keep_beam and obs.psf.image.min() < -_LOBES * obs.psf.image.max():
        raise InputError(
            f"{source} holds counts, which a PSF with negative lobes cannot have made; set the "
            "PSF's negative values to zero, or give --noise gaussian."
        )
    seen_for = obs.seen * (1.0 if exposure is None else exposure)
    noise = counting_noise(data, seen_for, obs.bandlimit)
    if less and not more:
        log.warning(
            f"{source} scatters less than counts can, so signal is lost; check that it "
            "holds the counts themselves, or give --noise gaussian"
        )
        noise = noise.with_standing(Standing(doubt=math.inf))
    return replace(obs, noise=noise, noise_pattern=None)


def unexposed(data: Dataset, exposure: Array) -> Array:
    """The pixels that have no exposure, with a warning if they hold counts."""
    if lost := np.nansum(data.field.values, where=exposure == 0):
        log.warning(
            f"{data.source}: {lost:,.0f} counts lie where there is no exposure, and are left out"
        )
    return exposure == 0


def _fault(data: Field) -> str:
    if not isinstance(data, Map) or data.kind is not Kind.SCALAR:
        return "is no single map"
    values = data.values
    if values.min() < 0 or values.max() > _LARGEST:
        return f"runs from {values.min():.4g} to {values.max():.4g}"
    runs = np.array_split(values[0], 1 + values.size // _RUN)
    return "has fractions" if any(np.abs(v - np.rint(v)).max() > _ROUNDING for v in runs) else ""


def _planes(options: Options, grid: Grid) -> list[Dataset]:
    """The exposure, or all its bands if it has several and the counts are their sum."""
    try:
        return [load_weights(options.exposure, options, grid)]
    except ManyMaps as many:
        log.info(f"{options.exposure}: the sum of its {many.count} maps is the exposure")
        layers = (options.updated(index=i) for i in range(many.count))
        return [read_beside(options.exposure, each, grid=grid) for each in layers]


def _without_steps(exposure: Array, grid: Grid, area: float, threads: int) -> Array:
    """An exposure that came from pixels `area` times as large, smoothed over half of one."""
    if area < _COARSER:
        return exposure
    seen, width = exposure[0] > 0, math.sqrt(4 * math.pi * area / grid.size) / 2
    gain = np.exp(-((np.arange(min(grid.bandlimit, int(REACH / width) + 1)) * width) ** 2) / 2)
    smooth = ratio(*local_sums(exposure, 1.0 * seen, grid, gain, 0, threads))
    return smooth.clip(exposure[0, seen].min(), exposure.max()) * seen
