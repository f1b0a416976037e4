"""The account of what a method did to a dataset. `docs/commands.md` lists its keys."""

import math
from typing import Any

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.arrays import Array, dot, ratio
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.pixelwise import summed
from spherefilt.io.dataset import Dataset
from spherefilt.methods.observation import Estimate, Observation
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
    obs: Observation,
    estimate: Estimate,
    spikes: int | None,
) -> dict[str, Any]:
    settings = options.settings_of(METHODS[method].settings if method in METHODS else {})
    noise = estimate.noise
    known = noise is not None and noise.is_proved
    share = float(obs.seen_share.mean())  # every figure is over the seen sky
    held = noise.as_held_by(obs) if noise and obs.whole_band else noise
    before = float(_noise_energies(held, obs).sum()) if held and known else None
    after = estimate.error / share if known and estimate.error is not None else None
    span = estimate.error_range
    total = conversion.energy(obs.data) / share
    outside = _outside(obs) / share
    signal = None if before is None else total - before
    bandlimit = obs.data.bandlimit if obs.narrowed else obs.bandlimit
    stages = estimate.stages
    deconvolved = obs.beam is not None and not options.keep_beam
    deconvolved = deconvolved and (stages is None or "beam" in stages.ran)
    return {
        "version": VERSION,
        "spherefilt": __version__,
        "input": data.source,
        "grid": str(data.field.grid) if isinstance(data.field, Map) else "coefficients",
        "bandlimit": real_bandlimit(obs.patch, bandlimit),
        "unit": data.unit,
        "method": method,
        "parameters": {name: value for name, value in settings.items() if value is not None},
        "seen_share": share * (obs.patch.share if obs.patch else 1),
        "deconvolved": deconvolved,
        "resolution_arcmin": _resolution(estimate, obs) if deconvolved else None,
        "unchanged_reason": stages.skipped["wiener"] if stages and not stages.ran else None,
        "iterations": estimate.iterations,
        "stages": stages and stages.ran,
        "stages_skipped": stages and stages.skipped,
        "shortcuts": stages and stages.shortcuts,
        "network_weight": estimate.network_weight,
        "spikes_removed": spikes,
        "input_rms": rms(total, obs.kind),
        "noise": noise and _noise(noise, options, obs),
        "error_rms_before": rms(before, obs.kind),
        "error_rms_after": rms(after, obs.kind),
        "error_rms_range": span and [rms(each / share, obs.kind) for each in span],
        "scales": None,
        "no_error_reason": estimate.caveat or None,
        "snr_before_db": _snr(signal, before),
        "snr_after_db": _snr(signal, after),
        "out_of_band_rms": rms(outside, obs.kind),
        "out_of_band_kept_rms": rms(outside * _kept_share(estimate, obs) ** 2, obs.kind),
    }


def rms(energy: float | None, kind: Kind = Kind.SCALAR) -> float | None:
    """The root mean square of all the values of a field with this integral of its square."""
    values = 1 if kind is Kind.COMPLEX else kind.components  # in each pixel
    return None if energy is None else math.sqrt(max(energy, 0) / (4 * math.pi * values))


def decibels(signal_energy: float, error_energy: float) -> float:
    if error_energy <= 0 or signal_energy <= 0:
        return math.inf if error_energy <= 0 else -math.inf
    return 10 * math.log10(signal_energy / error_energy)


def _snr(signal: float | None, error: float | None) -> float | None:
    return decibels(signal, error) if signal and error and signal > 0 else None


def _noise(noise: Noise, options: Options, obs: Observation) -> dict[str, Any]:
    """Where the model came from, and for each component its mean power and its rms."""
    model = noise.covariance
    modes = alm.multiplicity(model.bandlimit) * obs.kind.support(model.bandlimit)
    power = ratio(np.sum(model.spectrum() * modes, axis=1), modes.sum(axis=1))
    power *= obs.patch.share if obs.patch else 1
    energies = _noise_energies(noise, obs)
    if obs.kind is Kind.COMPLEX:
        power, energies = power.sum(keepdims=True), energies.sum(keepdims=True)
    given = options.chosen(("splits", *groups.NOISE_MODELS))
    source = noise.origin if noise.origin != "given" else flag_of(given) if given else "file"
    source = source if noise.exposure is None else "counts"
    found = [each.colour for each in noise.standings if each.colour != "white"]
    is_found = noise.origin == "estimated"
    return {
        "source": source,
        "power": power.tolist(),
        "rms": list(map(rms, energies.tolist())),
        "colour": found[0] if found else "white" if is_found else None,
        "uneven": noise.variance_map is not None,
        "rms_doubt": noise.doubt / 2 if is_found and math.isfinite(noise.doubt) else None,
    }


def _noise_energies(noise: Noise, obs: Observation) -> Array:
    """For each component, the integral of the square if the whole sphere were like the seen sky."""
    grid = obs.data.grid if isinstance(obs.data, Map) else None
    seen = None if obs.mask is None else obs.mask > 0
    return noise.energies(grid, seen) / obs.seen_share[:, 0]


def _resolution(estimate: Estimate, obs: Observation) -> float | None:
    """The FWHM of the Gaussian that falls to half at the degree where the sky's gain does.

    A Wiener filter's gain is half where B²·C = N. Its output then has the power C/2, so the output
    tells that degree. The input's finest degrees may hold what a mask or an edge has leaked.
    """
    if obs.beam is None or not estimate.noise or (obs.patch and not obs.patch.projection):
        return None
    noise = estimate.noise.spectrum()[0, : obs.bandlimit]
    power = alm.spectrum(conversion.quadrature(estimate.field, len(noise), obs.threads))[0]
    shown = obs.beam[0, : len(noise)] ** 2 * power / obs.seen_share[0]
    # Counting the degrees that pass is deaf to the chance of single ones.
    passed = int(np.count_nonzero(shown > noise / 2)) + obs.kind.spins[0]
    degree = real_bandlimit(obs.patch, min(max(passed, 1), obs.bandlimit))
    return 60 * math.degrees(4 * math.log(2) / degree)


def _kept_share(estimate: Estimate, obs: Observation) -> float:
    """The mean gain of what the pixels hold beyond their coefficients."""
    if not isinstance(estimate.field, Map) or obs.remainder is None:
        return 0.0

    def products(data: Array, clean: Array, left: Array) -> list[float]:
        return [dot(np.nan_to_num(data - clean), left), dot(left, left)]

    arrays = obs.data.values, estimate.field.values, obs.remainder.values
    removed, whole = summed(products, *arrays, threads=obs.threads)
    return float(np.clip(1 - removed / whole, 0, 1)) if whole else 0.0


def _outside(obs: Observation) -> float:
    """The energy of the data beyond the band limit."""
    data = obs.data
    if isinstance(data, Map):
        if obs.narrowed and (left := obs.remainder):
            return _beyond_grid(left, obs)
        if obs.is_large and data.grid.has_equal_pixels and not obs.whole_band and obs.mask is None:
            return conversion.energy(data) - alm.dot(obs.alm, obs.alm)  # saves a transform
        return conversion.energy(obs.remainder or data)
    power = alm.spectrum(data.values) * alm.multiplicity(data.bandlimit)
    return float(power[:, obs.bandlimit :].sum())


def _beyond_grid(field: Map, obs: Observation) -> float:
    """The energy of a narrowed observation's remainder that lies beyond the grid's own band limit.

    That is its share of the modes if it is white, and otherwise what a quadrature misses.
    """
    energy, threads = conversion.energy(field), obs.threads
    modes = [field.grid.size - size**2 for size in (field.bandlimit, obs.bandlimit)]
    if obs.power[:, -_LAST:].mean(axis=1).sum() * modes[1] < _WHITE * energy:
        return energy * modes[0] / modes[1]
    pixels = np.empty(field.values.shape, np.float32)
    np.multiply(field.values, 1 / math.sqrt(energy or 1), out=pixels, casting="same_kind")
    sums = conversion.adjoint(pixels, field.grid, field.kind, field.bandlimit, threads=threads)
    return energy * max(1 - alm.dot(sums, sums) * field.grid.ring_areas[0] ** 2, 0)
