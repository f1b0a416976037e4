"""Adding noise to a clean signal."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from spherefilt.covariance.base import Covariance
from spherefilt.covariance.pixels import PixelNoise
from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.errors import InputError
from spherefilt.io.dataset import Dataset
from spherefilt.options.schema import Options
from spherefilt.pipeline import models
from spherefilt.pipeline.inputs import Target, bandlimit_for
from spherefilt.sphere import conversion
from spherefilt.sphere.fields import Field, Harmonics, Map
from spherefilt.sphere.grids import HealpixGrid


def generator(seed: int, signal: str, snr: float | None, realisation: int) -> np.random.Generator:
    """The random numbers of one draw. They depend on these four, and not on the order of work."""
    key = repr((seed, Path(signal).name, None if snr is None else snr + 0.0, realisation))
    return np.random.default_rng(int.from_bytes(hashlib.sha256(key.encode()).digest()))


def at_snr(noise: Covariance, noise_energy: float, signal_energy: float, snr: float) -> Covariance:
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


def simulate(data: Dataset, options: Options, threads: int) -> tuple[Field, Field]:
    """The clean field, cut to the band limit if one is asked for, and a noisy copy."""
    target = Target.of(data, bandlimit_for(data, options))
    clean = data.field
    if options.asked_bandlimit:
        cut = conversion.to_harmonics(clean, target.bandlimit, threads=threads)
        clean = conversion.to_map(cut, target.grid, threads=threads) if target.grid else cut
    noise = models.noise_model(options, target, threads)
    snr = single_snr(options)
    if noise is None and snr is None:
        raise InputError("Say how much noise to add, with --snr or a model such as --noise-rms.")
    noise = noise or _white(target, threads)
    if isinstance(noise, PixelNoise) and isinstance(clean, Harmonics):
        clean = conversion.to_map(clean, noise.grid, threads=threads)
    if snr is not None:
        energy = (
            float(noise.pixel_energies().sum()) if isinstance(noise, PixelNoise) else noise.energy()
        )
        noise = at_snr(noise, energy, conversion.energy(clean) / _seen_share(clean), snr)
    return clean, plus(clean, noise.draw(generator(options.seed, data.source, snr, 0)), threads)


def single_snr(options: Options) -> float | None:
    if options.snr and len(options.snr) > 1:
        raise InputError("simulate makes one map; give one value for --snr.")
    return options.snr[0] if options.snr else None


def _white(target: Target, threads: int) -> Covariance:
    """White noise. Where it fills HEALPix's whole band it is the same in every pixel."""
    grid, kind = target.grid, target.kind
    if isinstance(grid, HealpixGrid) and target.bandlimit == grid.bandlimit:
        return PixelNoise(np.ones((kind.components, 1)), grid, grid.bandlimit, kind, None, threads)
    return Isotropic.white(1.0, kind, target.bandlimit)


def _seen_share(field: Field) -> float:
    if isinstance(field, Harmonics):
        return 1.0
    seen = np.average(np.isfinite(field.values).mean(axis=0), weights=field.grid.areas)
    return max(float(seen), 1e-300)
