"""Observing a clean signal: the beam, then noise, then the mask."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from spherefilt.covariance.pixelwise import PixelVariances
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Field, Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io.dataset import Dataset
from spherefilt.noise.correlated import CorrelatedNoise
from spherefilt.noise.independent import PixelNoise
from spherefilt.noise.model import Noise
from spherefilt.options.schema import Options
from spherefilt.pipeline.conditions import Conditions
from spherefilt.pipeline.inputs import Target, bandlimit_for
from spherefilt.runtime.errors import InputError
from spherefilt.studies import counting


def generator(seed: int, signal: str, snr: float | None, realisation: int) -> np.random.Generator:
    """The random numbers of one draw. They depend on these four, and not on the order of work."""
    key = repr((seed, Path(signal).name, None if snr is None else snr + 0.0, realisation))
    return np.random.default_rng(int.from_bytes(hashlib.sha256(key.encode()).digest()))


def at_snr(noise: Noise, noise_energy: float, signal_energy: float, snr: float) -> Noise:
    """The noise model scaled so that its expected energy is `snr` dB below the signal's."""
    if noise_energy <= 0 or signal_energy <= 0:
        raise InputError("--snr needs a signal and a noise model that are not zero everywhere.")
    return noise.scaled(signal_energy * 10 ** (-snr / 10) / noise_energy)


def plus(clean: Field, noise: Field, threads: int) -> Field:
    """The sum, held as `clean` is."""
    if isinstance(noise, Map) and isinstance(clean, Harmonics):
        noise = conversion.to_harmonics(noise, clean.bandlimit, threads=threads)
    elif isinstance(noise, Harmonics):
        noise = conversion.like(noise, clean, threads=threads)
    return replace(clean, values=clean.values + noise.values)


def given_noise(conditions: Conditions, options: Options) -> Noise | None:
    if conditions.noise is None and not options.snr:
        raise InputError("Say how much noise to add, with --snr or a model such as --noise-rms.")
    return conditions.noise or conditions.noise_pattern


def simulate(data: Dataset, options: Options, threads: int) -> tuple[Field, Field]:
    """The signal as it is observed, and a noisy copy."""
    target = Target.of(data, bandlimit_for(data, options))
    conditions = Conditions.of(options, target, threads)
    target = replace(target, grid=conditions.grid)
    clean = _without_noise(data.field, conditions, target, bool(options.asked_bandlimit), threads)
    noise = given_noise(conditions, options) or _white(target, threads)
    snr = _single_snr(options)
    if snr is not None:
        grid, seen = (
            (clean.grid, np.isfinite(clean.values)) if isinstance(clean, Map) else (None, None)
        )
        energy = float(noise.energies(grid, seen).sum())
        noise = at_snr(noise, energy, conversion.energy(clean), snr)
    drawn = noise.covariance.draw(generator(options.seed, data.source, snr, 0))
    return clean, plus(clean, drawn, threads)


def simulate_counts(data: Dataset, options: Options, threads: int) -> tuple[Map, Map, float]:
    """The expected counts, a draw of them, and the factor by which --snr has scaled them."""
    counting.check_signal(data)
    target = Target.of(data, bandlimit_for(data, options))
    conditions = Conditions.of(options, target, threads)
    clean = _without_noise(data.field, conditions, target, bool(options.asked_bandlimit), threads)
    assert isinstance(clean, Map)
    clean = counting.without_ringing(clean, data.source)
    if conditions.exposure is not None:
        clean = replace(clean, values=clean.values * conditions.exposure)
    counting.check_exposed(clean.values, data.source)
    snr, factor = _single_snr(options), 1.0
    if snr is not None:  # the signal's energy grows as the factor's square, and the noise's as it
        variance = float(np.nansum(clean.values * clean.grid.areas))
        factor = 10 ** (snr / 10) * variance / conversion.energy(clean)
        clean = replace(clean, values=clean.values * factor)
    rng = generator(options.seed, data.source, snr, 0)
    return clean, counting.drawn(clean, rng, data.source), factor


def _without_noise(
    field: Field, conditions: Conditions, target: Target, cut: bool, threads: int
) -> Field:
    if cut or conditions.beam is not None:
        field = conversion.to_harmonics(field, target.bandlimit, threads=threads)
        if conditions.beam is not None:
            field = Harmonics(alm.scaled(field.values, conditions.beam), field.kind)
    if isinstance(field, Harmonics) and target.grid:
        field = conversion.to_map(field, target.grid, threads=threads)
    if conditions.mask is not None:
        field = replace(field, values=np.where(conditions.mask > 0, field.values, np.nan))
    return field


def _single_snr(options: Options) -> float | None:
    if options.snr and len(options.snr) > 1:
        raise InputError("simulate makes one map; give one value for --snr.")
    return options.snr[0] if options.snr else None


def _white(target: Target, threads: int) -> Noise:
    """White noise. Where it fills HEALPix's whole band it is the same in every pixel."""
    grid, kind = target.grid, target.kind
    if isinstance(grid, HealpixGrid) and target.bandlimit == grid.bandlimit:
        ones = np.ones((kind.components, 1))
        return PixelNoise(PixelVariances(ones, grid, grid.bandlimit, kind, None, threads))
    return CorrelatedNoise(Isotropic.white(1.0, kind, target.bandlimit))
