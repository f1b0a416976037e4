"""Large noisy maps to time commands on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io import formats
from spherefilt.io.dataset import Dataset
from spherefilt.runtime import threads

SNR = 10  # dB


class Case(NamedTuple):
    path: Path
    signal: np.ndarray  # coefficients
    spectrum: Path
    noise_power: float


def noisy_earth(folder, grid, bandlimit):
    """The Earth, continued past L = 512 by a Gaussian field, in double precision FITS."""
    rng, degrees = np.random.default_rng(0), np.arange(bandlimit)
    signal = alm.resized(formats.read("earth").field.values.astype(complex), bandlimit)
    spectrum = alm.spectrum(signal)[0]
    spectrum[512:] = (
        spectrum[500:512].mean() * (degrees[512:] / 506) ** -3 if bandlimit > 512 else 0
    )
    signal += alm.scaled(alm.white(rng, 1, bandlimit), np.sqrt(spectrum) * (degrees >= 512))
    power = alm.dot(signal, signal) / bandlimit**2 * 10 ** (-SNR / 10)
    if isinstance(grid, HealpixGrid):
        pixels = conversion.to_map(Harmonics(signal), grid, threads=threads.available())
        pixels.values[0] += rng.normal(0, np.sqrt(power * grid.size / (4 * np.pi)), grid.size)
    else:
        noisy = Harmonics(signal + np.sqrt(power) * alm.white(rng, 1, bandlimit))
        pixels = conversion.to_map(noisy, grid, threads=threads.available())
    path = Path(folder, f"noisy_{grid.size}.fits")
    formats.write(Dataset(pixels), path, overwrite=True)
    np.save(path.with_suffix(".npy"), spectrum)
    return Case(path, signal, path.with_suffix(".npy"), power)
