"""A clean map as expected counts, and Poisson draws from them."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Field, Kind, Map
from spherefilt.io.dataset import Dataset
from spherefilt.noise.counts import dispersion
from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.options.validation import check_counts
from spherefilt.pipeline.inputs import KINDS
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_RINGING = 0.01  # of the positive values' sum: the most that a file's negative ones may add up to
_ROUNDING = 1e-6  # the share below which they are not worth a note
_MOST = 1e15  # expected counts: double precision holds whole numbers a little further


def is_asked(options: Options) -> bool:
    """Whether the noise is to be Poisson's, as an exposure implies. No other may go with it."""
    check_counts(options.only((*groups.COUNTS, *groups.NOISE)))
    return options.noise == "poisson" or options.exposure is not None


def check_signal(data: Dataset) -> None:
    """Refuse a signal that cannot be an expected count in each pixel."""
    field = data.field
    if not isinstance(field, Map):
        raise InputError(
            f"{data.source} holds coefficients, and counts need pixels; make a map first with "
            "'spherefilt convert'."
        )
    if field.kind is not Kind.SCALAR:
        raise InputError(
            f"{data.source} holds {KINDS[field.kind]}, and counts are one real field; choose one "
            "with --field, or draw Gaussian noise."
        )
    if not (field.values > 0).any() or _negative_share(field.values) > _RINGING:
        raise InputError(
            f"{data.source} runs from {np.nanmin(field.values):.4g} to "
            f"{np.nanmax(field.values):.4g}, so is no map of expected counts; give one that is "
            "positive, or draw Gaussian noise."
        )


def without_ringing(signal: Map, source: str) -> Map:
    """The signal, raised to zero where a beam or a band limit has taken it below."""
    if (share := _negative_share(signal.values)) > _ROUNDING:
        log.log(
            logging.WARNING if share > _RINGING else logging.INFO,
            f"{source}: values that ring below zero are raised to it, which adds "
            f"{100 * share:.2g}% to the counts",
        )
    return replace(signal, values=np.maximum(signal.values, 0, dtype=float))


def check_exposed(expected: Array, source: str) -> None:
    if not (expected > 0).any():
        raise InputError(
            f"{source} is zero wherever it is seen, so gives no counts; check the mask and the "
            "exposure."
        )


def drawn(expected: Map, rng: np.random.Generator, source: str) -> Map:
    """Counts in double precision, missing where their expectation is."""
    if (most := np.nanmax(expected.values)) > _MOST:
        raise InputError(
            f"{source} would have {most:.3g} counts in a pixel, and at most {_MOST:g} can be "
            "drawn; scale it down with a lower --snr."
        )
    counts = rng.poisson(np.nan_to_num(expected.values))
    return replace(expected, values=np.where(np.isnan(expected.values), np.nan, counts))


def note_if_unrecognised(counts: Field, path: Path) -> None:
    """Say so if the signal is too rough, or the pixels too few, for the scatter to show counts."""
    if isinstance(counts, Map) and any(dispersion(counts.values[0], counts.grid)):
        log.info(
            f"{path}: its scatter does not show that it is counts; denoise needs --noise poisson"
        )


def _negative_share(values: Array) -> float:
    above = np.sum(values, where=values > 0, dtype=float)
    return float(-np.sum(values, where=values < 0, dtype=float) / above) if above else 0.0
