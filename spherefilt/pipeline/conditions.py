"""How the data were observed: noise, mask and beam, from the options and the data's own file."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.geometry.grids import Grid
from spherefilt.geometry.psf import Psf
from spherefilt.geometry.regrid import resampled
from spherefilt.io.dataset import Dataset
from spherefilt.io.meanings import Meaning
from spherefilt.methods.observation import Observation
from spherefilt.noise.independent import PixelNoise, StatedErrors
from spherefilt.noise.model import Noise
from spherefilt.options.schema import Options
from spherefilt.pipeline import beams, counts, models, stated_errors
from spherefilt.pipeline.inputs import Target, check_frame, load_weights, meaning_of
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Conditions:
    grid: Grid | None  # the data's, or for coefficients that of a mask or a variance map
    noise: Noise | None = None
    noise_pattern: PixelNoise | None = None
    mask: Array | None = None
    beam: Array | None = None
    exposure: Array | None = None  # (1, pixels)
    psf: Psf | None = None

    @classmethod
    def of(
        cls, options: Options, target: Target, threads: int, *, adaptive: bool = False
    ) -> "Conditions":
        pixels = None
        if options.chosen(("noise_variance", "noise_hits")):
            pixels = stated_errors.from_options(options, target, threads)
            target = replace(target, grid=pixels.noise.grid)
        mask = None
        if options.mask is not None:
            weights = _mask(load_weights(options.mask, options, target.grid), target)
            mask, target = weights.values, replace(target, grid=weights.grid)
        if pixels is None and options.noise_rms:
            pixels = stated_errors.from_options(options, target, threads)
        noise = stated_errors.from_samples(options, target, mask, threads, adaptive=adaptive)
        if not noise and not (pixels and pixels.level_known):
            noise = models.noise_model(options, target, threads, mask)
            if noise and pixels:
                noise, mask = _over_hits(noise, pixels, adaptive), _joined(mask, pixels.seen)
                pixels = None
        exposure = counts.exposure_of(options, target, threads)
        beam, psf = beams.beam_of(options, target)
        conditions = cls(target.grid, noise, None, mask, beam, exposure, psf)
        return conditions._with_pixels(pixels)

    def with_errors_of(self, data: Dataset, target: Target, threads: int) -> "Conditions":
        """With the errors that the data's file carries, unless the options gave a noise model."""
        if self.noise or self.noise_pattern:
            return self
        if isinstance(data.field, Map):
            return self._with_pixels(stated_errors.from_file(data, target, threads))
        return replace(self, noise=models.coefficient_errors(data, target))

    def without(self, pixels: Array) -> "Conditions":
        """With these pixels unseen as well."""
        return replace(self, mask=_joined(self.mask, ~pixels))

    def observed(self, field: Field, bandlimit: int, threads: int, source: str) -> Observation:
        """The data with their missing and masked pixels set to zero, and all that is known."""
        mask = self.mask
        if isinstance(field, Map):
            field = replace(field, kind=field.kind.on(field.grid))
            if not np.isfinite(field.values.sum(dtype=np.float64)):
                mask = _joined(mask, np.isfinite(field.values))
            mask = _settled(mask, field.kind, source)
            if mask is not None:
                field = replace(field, values=np.where(mask > 0, field.values, 0))
        elif mask is not None:
            raise InputError(
                f"{source} holds coefficients, which have no pixels to mask; make a map first with "
                "'spherefilt convert'."
            )
        known = self.noise, None, self.beam, self.noise_pattern
        return Observation(field, bandlimit, threads, mask, *known, psf=self.psf)

    def _with_pixels(self, pixels: StatedErrors | None) -> "Conditions":
        if pixels is None:
            return self
        known = replace(self, mask=_joined(self.mask, pixels.seen))
        if pixels.level_known:
            return replace(known, noise=pixels.noise)
        return replace(known, noise_pattern=pixels.noise)


def _over_hits(noise: Noise, hits: StatedErrors, adaptive: bool) -> Noise:
    """From the noise of one hit, that of pixels with these many."""
    if not adaptive:
        raise InputError(
            "Only the default method takes --noise-hits with a noise spectrum or power; use that, "
            "or give the level as --noise-rms."
        )
    pattern = hits.noise.covariance
    return noise.times(Map(pattern.variance, pattern.grid, pattern.kind))


def _mask(data: Dataset, target: Target) -> Map:
    check_frame(data, target)
    field = data.field
    if not isinstance(field, Map):
        raise InputError(
            f"{data.source} holds coefficients; a mask is a map of values from 0 to 1."
        )
    values = np.nan_to_num(_as_mask(data, target), posinf=2, neginf=-1)
    if len(values) != target.kind.components:
        values = values[1:] if (field.kind, target.kind) == (Kind.IQU, Kind.QU) else values[:1]
    if values.min() < -1e-3 or values.max() > 1 + 1e-3:
        raise InputError(
            f"{data.source} has values from {values.min():.4g} to {values.max():.4g}; a mask runs "
            "from 0 (unseen) to 1 (seen), so scale it or choose the column with FILE:NAME."
        )
    grid = target.grid or field.grid
    if grid != field.grid:
        log.info(f"{data.source}: the mask was moved from its {field.grid} grid to the data's")
        values = values.astype(np.float32)
    return Map(resampled(np.clip(values, 0, 1), field.grid, grid), grid)


def _as_mask(data: Dataset, target: Target) -> Array:
    """Flags, errors or weights as a mask. Any other map is one already."""
    (meaning, words), values = meaning_of(data, target), data.field.values
    if not (meaning and words):
        return values
    in_range = not ((values < -1e-3) | (values > 1 + 1e-3)).any()
    if meaning is not Meaning.FLAGS:
        if in_range and meaning in (Meaning.WEIGHT, Meaning.HITS) and (values > 1 - 1e-3).any():
            return values  # a tapered mask
        seen, good = np.isfinite(values) & (values > 0), "above 0"
    elif in_range and data.meaning != meaning.name and np.mean(values > 0) > 0.5:
        log.warning(
            f"{data.source}: {words} suggests flags, but most pixels are set, so 1 is taken as "
            "seen; invert it if 1 is bad"
        )
        return values
    else:
        seen, good = values == 0, "0"
    log.info(f"{data.source}: going by {words}, a pixel is seen where this map is {good}")
    return seen.astype(np.float32)


def _joined(mask: Array | None, seen: Array | None) -> Array | None:
    """The mask, made zero wherever `seen` is false. None stands for all ones in either."""
    if seen is None:
        return mask
    return seen.astype(np.float32) if mask is None else mask * seen


def _settled(mask: Array | None, kind: Kind, source: str) -> Array | None:
    """The mask with Q and U, or both parts of a complex map, seen together; None if it is all 1."""
    if mask is None or mask.min() == 1:
        return None
    if len(mask) > 1:
        mask = mask.copy()
        mask[-2:] = mask[-2:].min(axis=0)
    if not mask.any(axis=1).all():
        raise InputError(
            f"{source} has no pixel that is both present and unmasked in each of its fields; check "
            "the mask (1 is seen), or choose a field with --field."
        )
    return mask
