"""Stacks of monthly gravity fields: what they must share, and their figures in cm of water."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spherefilt.geometry import alm
from spherefilt.geometry.arrays import Array
from spherefilt.geometry.fields import Harmonics
from spherefilt.io import layers, times
from spherefilt.io.dataset import Dataset
from spherefilt.methods.observation import Estimate, Observation
from spherefilt.options.schema import Options
from spherefilt.options.validation import check_gravity
from spherefilt.pipeline import inputs, reporting
from spherefilt.pipeline.denoising import Denoised
from spherefilt.runtime.errors import InputError
from spherefilt.runtime.limits import check_memory

UNIT = "cm of water"

_SAME_EPOCH = 0.5 / 365  # years: daily solutions are a day apart
_SAME_CONSTANT = 1e-10  # relative: in GM or the radius, this moves C₂₀ by about 0.001 cm of water
_CONSTANTS = ("GM", "radius", "tide system")


def check_size(first: Dataset, months: int, options: Options) -> None:
    """Refuse what can be refused as soon as one file is read."""
    from spherefilt.methods.joint import gravity

    check_gravity(options)
    if months < gravity.FEWEST:
        raise InputError(
            f"--joint needs {gravity.FEWEST} or more gravity fields to learn their noise, and has "
            f"{months}; give more months, or leave it out to denoise each alone."
        )
    need = gravity.memory(months, inputs.bandlimit_for(first, options))
    check_memory(need, f"A stack of {months:,} gravity fields", f"lower --lmax, {layers.REMEDY}")


def check(months: Sequence[Dataset]) -> None:
    """Refuse fields whose differences would be more than the Earth's own change."""
    stated: dict[str, tuple[str, float | str]] = {}
    for month in months:
        if month.gravity is None:
            raise InputError(
                f"{month.source} is no GSM or ICGEM gravity field, and other files of the stack "
                "are; leave it out."
            )
        for name, value in zip(_CONSTANTS, month.gravity, strict=True):
            if value and _differ(value, stated.setdefault(name, (month.source, value))[1]):
                source, other = stated[name]
                raise InputError(
                    f"{source} and {month.source} differ in {name} ({other} and {value}), which "
                    "would pass for a change of mass; give one release of one centre."
                )
        if not month.layers[0].time:
            raise InputError(
                f"{month.source} has no date in its header or its name; put its month in the "
                "name, as in field_2006-01.gfc."
            )
    epochs = years(months)
    order = np.argsort(epochs, kind="stable")
    if (close := np.flatnonzero(np.diff(epochs[order]) < _SAME_EPOCH)).size:
        a, b = (months[k] for k in order[close[0] : close[0] + 2])
        raise InputError(
            f"{a.source} and {b.source} are both of {a.layers[0].time[:10]}; give one solution "
            "for each epoch, all of one product."
        )


def years(months: Sequence[Dataset]) -> Array:
    return np.array([times.decimal_year(month.layers[0].time) for month in months])


def estimates(observations: list[Observation], months: Sequence[Dataset]) -> list[Estimate]:
    from spherefilt.methods.joint import gravity

    return gravity.run(observations, years(months))


def in_water(result: Denoised, estimate: Estimate) -> dict[str, float | None]:
    """The rms of a month's noise and error, with each degree weighed as a layer of water."""
    before = after = None
    if result.report["error_rms_before"] is not None and estimate.noise is not None:
        before = _energy(estimate.noise.spectrum())
    if (spectrum := getattr(estimate, "error_spectrum", None)) is not None:
        after = _energy(spectrum)
    return {"error_rms_before": reporting.rms(before), "error_rms_after": reporting.rms(after)}


def anomaly(result: Denoised, results: Sequence[Denoised]) -> Denoised:
    """One month less the mean of all, before and after, in cm of water from degree 2."""
    size = result.report["bandlimit"]
    weights = _centimetres(size) * (np.arange(size) >= 2)  # only some files list C₀₀ = 1

    def less_mean(own: Dataset, every: Sequence[Dataset]) -> Dataset:
        mean = sum(alm.resized(each.field.values, size) for each in every) / len(every)
        values = alm.scaled(alm.resized(own.field.values, size) - mean, weights)
        return replace(own, field=Harmonics(values), unit=UNIT)

    noisy = less_mean(result.noisy, [each.noisy for each in results])
    clean = less_mean(result.clean, [each.clean for each in results])
    return replace(result, noisy=noisy, clean=clean, noise=None)


def _differ(a: float | str, b: float | str) -> bool:
    if isinstance(a, str) or isinstance(b, str):
        return a != b
    return not math.isclose(a, b, rel_tol=_SAME_CONSTANT)


def _energy(spectrum: Array) -> float:
    size = spectrum.shape[-1]
    return float(np.sum(spectrum * alm.multiplicity(size) * _centimetres(size) ** 2))


def _centimetres(bandlimit: int) -> Array:
    from spherefilt.methods.joint.water import centimetres

    return centimetres(bandlimit)
