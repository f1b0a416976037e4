"""The account of what a method did to a dataset. `docs/commands.md` lists its keys."""

import math
from typing import Any

import numpy as np

from spherefilt import __version__
from spherefilt.covariance.pixels import PixelNoise
from spherefilt.io.dataset import Dataset
from spherefilt.methods.problem import Estimate, Noise, Problem
from spherefilt.methods.table import METHODS
from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.options.validation import flag_of
from spherefilt.sphere import alm, conversion
from spherefilt.sphere.arrays import Array
from spherefilt.sphere.fields import Field, Kind, Map
from spherefilt.sphere.grids import HealpixGrid

VERSION = 1


def report(
    data: Dataset, method: str, options: Options, problem: Problem, estimate: Estimate
) -> dict[str, Any]:
    tuning = METHODS[method].tuning if method in METHODS else ()
    noise = estimate.noise
    known = noise is not None and noise.origin != "no floor"
    before = float(_noise_energies(noise, data.field).sum()) if noise and known else None
    after = estimate.error if known else None
    total = conversion.energy(data.field)
    signal = None if before is None else total - before
    outside = _outside(problem)
    return {
        "version": VERSION,
        "spherefilt": __version__,
        "input": data.source,
        "grid": str(data.field.grid) if isinstance(data.field, Map) else "coefficients",
        "bandlimit": problem.bandlimit,
        "unit": data.unit,
        "method": method,
        "parameters": {n: v for n in tuning if (v := getattr(options, n)) is not None},
        "input_rms": rms(total),
        "noise": noise and _noise(noise, options, data.field),
        "error_rms_before": rms(before),
        "error_rms_after": rms(after),
        "snr_before_db": _snr(signal, before),
        "snr_after_db": _snr(signal, after),
        "out_of_band_rms": rms(outside),
        "out_of_band_kept_rms": rms(conversion.energy(estimate.beyond) if estimate.beyond else 0),
    }


def rms(energy: float | None) -> float | None:
    """The root mean square over the sphere of a field with this integral of its square."""
    return None if energy is None else math.sqrt(max(energy, 0) / (4 * math.pi))


def decibels(signal_energy: float, error_energy: float) -> float:
    if error_energy <= 0 or signal_energy <= 0:
        return math.inf if error_energy <= 0 else -math.inf
    return 10 * math.log10(signal_energy / error_energy)


def _snr(signal: float | None, error: float | None) -> float | None:
    return decibels(signal, error) if signal and error and signal > 0 else None


def _noise(noise: Noise, options: Options, field: Field) -> dict[str, Any]:
    """Where the model came from, and for each component its mean power and its rms."""
    model = noise.model
    power = np.average(model.spectrum(), axis=1, weights=alm.multiplicity(model.bandlimit))
    energies = _noise_energies(noise, field)
    if field.kind is Kind.COMPLEX:
        power, energies = power.sum(keepdims=True), energies.sum(keepdims=True)
    given = options.chosen(groups.NOISE_MODELS)
    return {
        "source": flag_of(given) if given and noise.origin == "given" else noise.origin,
        "power": power.tolist(),
        "rms": [rms(energy) for energy in energies.tolist()],
    }


def _noise_energies(noise: Noise, field: Field) -> Array:
    model = noise.model
    if isinstance(model, PixelNoise) and isinstance(field, Map):
        return model.pixel_energies()
    return model.spectrum() @ alm.multiplicity(model.bandlimit)


def _outside(problem: Problem) -> float:
    """The energy of the data beyond the band limit."""
    data = problem.data
    if isinstance(data, Map):
        if isinstance(data.grid, HealpixGrid) and data.grid.nside >= 512 and not problem.whole_band:
            return conversion.energy(data) - alm.dot(problem.alm, problem.alm)  # saves a transform
        return conversion.energy(problem.remainder or data)
    power = alm.spectrum(data.values) * alm.multiplicity(data.bandlimit)
    return float(power[:, problem.bandlimit :].sum())
