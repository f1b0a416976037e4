"""What the gravity fields of a stack must share, and their dates."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.io import layers, times
from spherefilt.io.dataset import Dataset, Gravity
from spherefilt.methods.joint import gravity
from spherefilt.options.schema import Options
from spherefilt.options.validation import check_gravity
from spherefilt.pipeline import inputs
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

SAME_EPOCH = 0.5 / 365  # years: daily solutions are a day apart

_SAME_CONSTANT = 1e-10  # relative: in GM or the radius, this moves C₂₀ by about 0.001 cm of water
_SHARED = ("GM", "radius", "tide system", "product", "centre", "release")
_FLATTENED = 1e-5  # a_20 is 2e-3 in the Earth's whole field, and under 1e-8 in its changes
_NAMED = 12  # months, in one message


def check_size(first: Dataset, months: int, options: Options) -> None:
    """Refuse what can be refused as soon as one file is read."""
    check_gravity(options)
    if months < gravity.FEWEST and options.filter is None:
        raise InputError(
            f"--joint needs {gravity.FEWEST} or more gravity fields to learn their noise, and has "
            f"{months}; give more months, or --filter with one that design-filter --joint saved."
        )
    need = gravity.memory(months, inputs.bandlimit_for(first, options))
    check_memory(need, f"A stack of {months:,} gravity fields", f"lower --lmax, {layers.REMEDY}")


def check(months: Sequence[Dataset], options: Options) -> None:
    """Refuse fields whose differences would be more than the Earth's own change."""
    if other := next((each for each in months if each.gravity is None), None):
        raise InputError(
            f"{other.source} is no GSM or ICGEM gravity field, and other files of the stack are; "
            "leave it out."
        )
    shared((each.source, each.gravity) for each in months)
    check_dates(months)
    stack = coefficients(months, min(inputs.bandlimit_for(each, options) for each in months))
    check_whole(months, stack, (stack != 0).any(axis=0))
    if (whole := has_static_field(stack)).any() and not whole.all():
        raise InputError(
            f"{months[int(whole.argmax())].source} holds the Earth's whole field and "
            f"{months[int(whole.argmin())].source} only a change, as GAC and GAD do; give "
            "files of one product."
        )


def shared(fields: Iterable[tuple[str, Gravity | None]]) -> Gravity:
    """All that the named fields state of themselves, which must agree."""
    stated: dict[str, tuple[str, float | str]] = {}
    for own, constants in fields:
        for name, value in zip(_SHARED, constants or (), strict=False):
            if value and _differ(value, stated.setdefault(name, (own, value))[1]):
                source, other = stated[name]
                raise InputError(
                    f"{source} and {own} differ in {name} ({other} and {value}), which would pass "
                    "for a change of mass; give one product of one centre and release."
                )
    gm, radius, *words = (stated.get(name, ("", ""))[1] for name in _SHARED)
    return Gravity(float(gm or 0) or None, float(radius or 0) or None, *map(str, words))


def check_dates(months: Sequence[Dataset]) -> None:
    if undated := next((each for each in months if not each.layers[0].time), None):
        raise InputError(
            f"{undated.source} has no date in its header or its name; put its month in the name, "
            "as in field_2006-01.gfc."
        )
    epochs = years(months)
    order = np.argsort(epochs, kind="stable")
    if (close := np.flatnonzero(np.diff(epochs[order]) < SAME_EPOCH)).size:
        a, b = (months[k] for k in order[close[0] : close[0] + 2])
        raise InputError(
            f"{a.source} and {b.source} are both of {a.layers[0].time[:10]}; give one solution "
            "for each epoch, all of one product."
        )


def check_whole(months: Sequence[Dataset], stack: Array, held: Array) -> None:
    """Zeros in place of coefficients that are `held` elsewhere would spoil every month."""
    degrees, orders = alm.degrees_and_orders(alm.bandlimit_of(stack))
    lacking = (stack == 0) & held & (degrees > 1)
    if not lacking.any():
        return
    k = int(lacking.sum(axis=1).argmax())
    top, first = int(degrees[stack[k] != 0].max(initial=0)), lacking[k].argmax()
    if top < 2:
        raise InputError(f"{months[k].source} holds only zeros, and so is no month; leave it out.")
    if top < degrees[lacking[k]].min():
        raise InputError(
            f"{months[k].source} has only zeros above degree {top}, and other months go on to "
            f"{degrees[held].max()}; leave it out, or filter with --lmax {top}."
        )
    raise InputError(
        f"{months[k].source} lacks {lacking[k].sum():,} coefficients that other months have, such "
        f"as ℓ = {degrees[first]}, m = {orders[first]}; fetch it again, or leave it out."
    )


def is_one_month(data: Dataset) -> bool:
    """Whether a file that is denoised alone is a dated gravity field, and so wants a stack."""
    return data.gravity is not None and bool(layers.split(data)[0].layers[0].time)


def has_static_field(stack: Array) -> Array:
    return np.asarray(np.abs(stack[..., 2:3]).sum(axis=-1) > _FLATTENED)


def coefficients(months: Sequence[Dataset], bandlimit: int) -> Array:
    return np.array([alm.resized(each.field.values, bandlimit)[0] for each in months], complex)


def years(months: Sequence[Dataset]) -> Array:
    return np.array([times.decimal_year(month.layers[0].time) for month in months])


def spans(months: Sequence[Dataset]) -> Array:
    """(months, 2), in MJD. A field that gives only its epoch is taken to fill its usual spacing."""
    middles = np.array([times.in_days((each.layers[0].time,) * 2) for each in months])
    half = min(np.median(np.diff(np.sort(middles[:, 0]))), 30) / 2 if months[1:] else 15
    stated = np.array([times.in_days(each.layers[0].span) for each in months])
    return np.where(np.isnan(stated), middles + np.array([-half, half]), stated)


def named(spans: Array) -> str:
    """The months of these spans, for a message."""
    names = [times.from_mjd(each)[:7] for each in np.sort(spans.mean(axis=1))]
    more = f" and {len(names) - _NAMED} more, to {names[-1]}" if names[_NAMED:] else ""
    return ", ".join(names[:_NAMED]) + more


def _differ(a: float | str, b: float | str) -> bool:
    if isinstance(a, str) or isinstance(b, str):
        return a != b
    return not math.isclose(a, b, rel_tol=_SAME_CONSTANT)
