"""The account of what a method did to a dataset. `docs/commands.md` lists its keys."""

import math
from typing import Any

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io.dataset import Dataset
from spherefilt.methods.problem import Estimate, Problem
from spherefilt.methods.table import METHODS
from spherefilt.noise.model import Noise
from spherefilt.options import groups
from spherefilt.options.schema import Options
from spherefilt.pipeline.models import real_bandlimit
from spherefilt.runtime.option import flag_of
from spherefilt.runtime.version import __version__

VERSION = 1
_LAST, _WHITE = 32, 1.05  # a remainder is white if the last degrees have at most this of its power


def report(
    data: Dataset,
    method: str,
    options: Options,
    problem: Problem,
    estimate: Estimate,
    spikes: int | None,
) -> dict[str, Any]:
    settings = options.settings_of(METHODS[method].settings if method in METHODS else {})
    noise = estimate.noise
    known = noise is not None and noise.is_proved
    share = float(problem.seen_share.mean())  # every figure is over the seen sky
    before = float(_noise_energies(noise, problem).sum()) if noise and known else None
    after = estimate.error / share if known and estimate.error is not None else None
    total = conversion.energy(problem.data) / share
    outside = _outside(problem) / share
    if noise and before is not None:
        before += min(outside, _noise_beyond(noise, problem))
    signal = None if before is None else total - before
    bandlimit = problem.data.bandlimit if problem.narrowed else problem.bandlimit
    kept = _kept(estimate, problem, outside * share) / share
    return {
        "version": VERSION,
        "spherefilt": __version__,
        "input": data.source,
        "grid": str(data.field.grid) if isinstance(data.field, Map) else "coefficients",
        "bandlimit": real_bandlimit(problem.patch, bandlimit),
        "unit": data.unit,
        "method": method,
        "parameters": {name: value for name, value in settings.items() if value is not None},
        "seen_share": share * (problem.patch.share if problem.patch else 1),
        "deconvolved": problem.beam is not None and not options.keep_beam,
        "iterations": estimate.iterations,
        "network_weight": estimate.network_weight,
        "spikes_removed": spikes,
        "input_rms": rms(total),
        "noise": noise and _noise(noise, options, problem),
        "error_rms_before": rms(before),
        "error_rms_after": rms(after),
        "no_error_reason": estimate.caveat or None,
        "snr_before_db": _snr(signal, before),
        "snr_after_db": _snr(signal, after),
        "out_of_band_rms": rms(outside),
        "out_of_band_kept_rms": rms(kept),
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


def _noise(noise: Noise, options: Options, problem: Problem) -> dict[str, Any]:
    """Where the model came from, and for each component its mean power and its rms."""
    model = noise.covariance
    modes = alm.multiplicity(model.bandlimit) * problem.kind.support(model.bandlimit)
    power = ratio(np.sum(model.spectrum() * modes, axis=1), modes.sum(axis=1))
    power *= problem.patch.share if problem.patch else 1
    energies = _noise_energies(noise, problem)
    if problem.kind is Kind.COMPLEX:
        power, energies = power.sum(keepdims=True), energies.sum(keepdims=True)
    given = options.chosen(("splits", *groups.NOISE_MODELS))
    source = noise.origin if noise.origin != "given" else flag_of(given) if given else "file"
    source = source if noise.exposure is None else "counts"
    return {"source": source, "power": power.tolist(), "rms": list(map(rms, energies.tolist()))}


def _noise_energies(noise: Noise, problem: Problem) -> Array:
    """For each component, the integral of the square if the whole sphere were like the seen sky."""
    grid = problem.data.grid if isinstance(problem.data, Map) else None
    seen = None if problem.mask is None else problem.mask > 0
    return noise.energies(grid, seen) / problem.seen_share[:, 0]


def _noise_beyond(noise: Noise, problem: Problem) -> float:
    """The noise's energy beyond the band limit, where `_noise_energies` has not counted it."""
    data = problem.data
    if noise.grid is not None or not isinstance(data, Map) or not problem.whole_band:
        return 0.0
    return 4 * math.pi * float(noise.variance_beyond(data.grid).sum())


def _kept(estimate: Estimate, problem: Problem, outside: float) -> float:
    """The energy of the estimate beyond the band limit; if that was narrowed, by the mean gain."""
    if estimate.beyond is None:
        return 0
    if not problem.narrowed or problem.remainder is None:
        return conversion.energy(estimate.beyond)
    left = problem.remainder.values
    return outside * (dot(estimate.beyond.values, left) / (dot(left, left) or 1)) ** 2


def _outside(problem: Problem) -> float:
    """The energy of the data beyond the band limit."""
    data = problem.data
    if isinstance(data, Map):
        if problem.narrowed and (left := problem.remainder):
            return _beyond_grid(left, problem)
        large = isinstance(data.grid, HealpixGrid) and data.grid.nside >= 512
        if large and not problem.whole_band and problem.mask is None:
            return conversion.energy(data) - alm.dot(problem.alm, problem.alm)  # saves a transform
        return conversion.energy(problem.remainder or data)
    power = alm.spectrum(data.values) * alm.multiplicity(data.bandlimit)
    return float(power[:, problem.bandlimit :].sum())


def _beyond_grid(field: Map, problem: Problem) -> float:
    """The energy of a narrowed problem's remainder that lies beyond the grid's own band limit.

    That is its share of the modes if it is white, and otherwise what a quadrature misses.
    """
    energy, threads = conversion.energy(field), problem.threads
    modes = [field.grid.size - size**2 for size in (field.bandlimit, problem.bandlimit)]
    if problem.power[:, -_LAST:].mean(axis=1).sum() * modes[1] < _WHITE * energy:
        return energy * modes[0] / modes[1]
    pixels = np.empty(field.values.shape, np.float32)
    np.multiply(field.values, 1 / math.sqrt(energy or 1), out=pixels, casting="same_kind")
    sums = conversion.adjoint(pixels, field.grid, field.kind, field.bandlimit, threads=threads)
    return energy * max(1 - alm.dot(sums, sums) * field.grid.ring_areas[0] ** 2, 0)
