"""A filter that was kept, and what it makes of its inputs: later months, or a model."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spherefilt.geometry import alm, transforms
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.io import times, units
from spherefilt.io.dataset import Dataset, Layer
from spherefilt.io.native.gravity_file import GravityFilter, read_gravity_filter
from spherefilt.methods.joint import gravity, water
from spherefilt.methods.joint.gravity.filtering import Filtered
from spherefilt.methods.joint.gravity.timeline import MONTH
from spherefilt.options import groups
from spherefilt.options.schema import Options, Source
from spherefilt.options.validation import refuse
from spherefilt.pipeline.stacks.gravity import months
from spherefilt.runtime.errors import InputError

log = logging.getLogger(__name__)

_QUIET = 0.1  # of a typical month's noise variance; GRACE's quietest months have about a half
_NEAR = 0.7 * MONTH  # the calendar's months are at most 16 days from those of a solution
_HORIZON = 1.0  # years: beyond this, the extrapolated trend is a poor prior
_CM_PER_KG = 0.1  # of water, on a square metre


def load(source: Source, threads: int) -> GravityFilter:
    return read_gravity_filter(source, threads) if isinstance(source, Path) else source


def in_stokes(layer: Dataset, size: int, threads: int) -> Dataset:
    """A gravity field as it is, or a model's water as the field that it would cause."""
    if layer.gravity is not None:
        return layer
    field, to_cm = layer.field, units.conversion_factor(layer.unit, "cm")
    to_cm = to_cm or _CM_PER_KG * (units.conversion_factor(layer.unit, "kg m-2") or 0)
    is_whole = not isinstance(field, Map) or field.grid.share > 0.999
    if not (to_cm and field.kind is Kind.SCALAR and is_whole):
        raise InputError(
            f"{layer.source} is neither a GSM or ICGEM gravity field nor a global map of water "
            "with a unit such as cm, mm or kg m-2; give a gravity filter one of those."
        )
    values = field.values.astype(np.result_type(field.values, float))
    if isinstance(field, Map):
        if np.isnan(values).any():
            log.info(f"{layer.source}: missing cells are taken to hold no water")
        held = min(size, field.grid.bandlimit)
        values = transforms.analysis(np.nan_to_num(values), field.grid, held, threads=threads)
    values = alm.scaled(alm.resized(values, size), to_cm / water.centimetres(size))
    return Dataset(Harmonics(values), layer.source, layers=layer.layers)


def by_calendar(fields: list[Dataset]) -> list[Dataset]:
    """A model's maps as whole months, if each is stamped with its month's first or last day."""
    stamps = [each.layers[0] for each in fields]
    days = {"" if each.span else each.time[8:10] for each in stamps}
    if not (days == {"01"} or days <= {"28", "29", "30", "31"}):
        return fields
    log.info("each map is taken for the calendar month of its date")
    spans = [times.span_of_name(each.time[:7]) for each in stamps]
    return [
        replace(field, layers=(Layer(time=times.middle(span), span=span),))
        for field, span in zip(fields, spans, strict=True)
    ]


def applied(
    kept: GravityFilter, fields: Sequence[Dataset], options: Options
) -> tuple[Filtered, bool]:
    """The filtered months, which end with `fields`, and whether those are a model's."""
    learnt, stack, years = (
        kept.learnt,
        months.coefficients(fields, kept.bandlimit),
        months.years(fields),
    )
    gaps = np.abs(years[:, None] - learnt.model.years)
    is_alike = months.has_static_field(stack[0]) == months.has_static_field(learnt.static)
    mean = learnt.static if is_alike and len(stack) < gravity.FEWEST else stack.mean(axis=0)
    if fields[0].gravity is None or np.median(learnt.noise_levels(stack - mean)) < _QUIET:
        refuse(options, (*groups.UNCERTAINTY, "low_degrees"), "on a model, which has no noise")
        return learnt.repeated(stack, years, _paired(gaps, kept, fields[0].source)), True
    months.shared([("The filter", kept.gravity), *((x.source, x.gravity) for x in fields)])
    if not is_alike:
        raise InputError(
            f"Of {fields[0].source} and the filter's months, only one holds the Earth's static "
            "field; give the product that the filter was designed on."
        )
    months.check_whole(fields, stack, learnt.static != 0)
    if (far := gaps.min(axis=1) > _HORIZON).any():
        log.warning(
            f"{months.named(months.spans(fields)[far])}: over a year from the filter's months, so "
            "its trend may pull them astray; design a filter that includes them"
        )
    like = np.where(gaps.min(axis=1) < months.SAME_EPOCH, gaps.argmin(axis=1), -1)
    return learnt.continued(stack, years, like), False


def _paired(gaps: Array, kept: GravityFilter, source: str) -> Array:
    """For each month of a model, the filter's month that it stands for, or −1."""
    nearest = gaps.argmin(axis=1)
    is_mutual = gaps.argmin(axis=0)[nearest] == np.arange(len(gaps))
    like = np.where(is_mutual & (gaps.min(axis=1) < _NEAR), nearest, -1)
    if (paired := np.sum(like >= 0)) < gravity.FEWEST:
        raise InputError(
            f"{source} shows no satellite's noise, and so is taken for a model, but covers only "
            f"{paired} of the filter's {len(kept.spans)} months; give it for all of them at once, "
            "since its trend and seasons are filtered apart."
        )
    if (lacking := gaps.min(axis=0) >= _NEAR).any():
        log.warning(
            f"the model lacks {months.named(kept.spans[lacking])}, so its trend and seasons are "
            "filtered a little more than the data's were"
        )
    return like
