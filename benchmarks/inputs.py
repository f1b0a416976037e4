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


def gaussian(rng, power, dtype):
    """The coefficients of a Gaussian field, made in place and in the precision of `dtype`."""
    values = rng.standard_normal((1, 2 * alm.count(len(power))), dtype)
    values = values.view(np.result_type(dtype, np.complex64))
    values[:, : len(power)] = 2**0.5 * values[:, : len(power)].real  # m = 0
    return alm.scaled(values, np.sqrt(power / 2), out=values)


def continued_earth(rng, bandlimit, dtype):
    """The coefficients and spectrum of the Earth, continued past L = 512 by a Gaussian field."""
    earth, degrees = formats.read(f"earth:{min(bandlimit, 512)}").field.values, np.arange(bandlimit)
    known = alm.spectrum(earth)[0]
    spectrum = np.append(known, known[-12:].mean() * (degrees[512:] / 506) ** -3)
    signal = gaussian(rng, spectrum * (degrees >= 512), dtype)
    alm.add_to(signal, earth)
    return signal, spectrum


def noisy_earth(folder, grid, bandlimit):
    """`continued_earth` with white noise, in double precision FITS."""
    rng = np.random.default_rng(0)
    signal, spectrum = continued_earth(rng, bandlimit, np.float64)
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
