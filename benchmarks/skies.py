"""Large skies in single precision, with their truth and a mask, or a beam, as users have them."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy import ndimage

from benchmarks.inputs import SNR, continued_earth, gaussian
from benchmarks.masked import MASK
from spherefilt.geometry import alm, arrays, conversion, transforms
from spherefilt.geometry.fields import Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.geometry.regrid import resampled
from spherefilt.io import formats
from spherefilt.io.dataset import Dataset
from spherefilt.runtime import threads

_WMAP_SHARE = 0.62  # of the sphere that its mask leaves seen at nside 32
_FWHM = 3  # of a beam, in pixels: as wide as the healpy script's kernel
_SIGMA = _FWHM / np.sqrt(8 * np.log(2))


class Sky(NamedTuple):
    path: Path
    truth: Path

    def snr(self, path):
        """That of the map in a file, in dB, over the pixels that it holds."""
        truth, error = np.load(self.truth), formats.read(path).field.values
        error -= truth
        missing = np.isnan(error)
        truth[missing] = error[missing] = 0
        return 10 * np.log10(arrays.dot(truth, truth) / arrays.dot(error, error))


def earth(folder, nside):
    grid, rng = HealpixGrid(nside), np.random.default_rng(0)
    truth = _pixels(continued_earth(rng, grid.bandlimit, np.float32)[0], grid)
    return _observed(folder / f"earth_{nside}.fits", truth, grid, rng)


def cirrus(folder, nside):
    grid, rng = HealpixGrid(nside), np.random.default_rng(0)
    return _observed(folder / f"cirrus_{nside}.fits", _cirrus(rng, grid), grid, rng)


def kinds_of_run(folder, nside):
    """For each: the sky, the options of `denoise`, and the aim in multiples of healpy's time."""
    grid, rng, plain = HealpixGrid(nside), np.random.default_rng(1), cirrus(folder, nside)
    truth = np.load(plain.truth)
    rms = truth.std() * 10 ** (-SNR / 20)

    def saved(name, values, sky=plain.truth, kind=Kind.SCALAR):
        formats.write(Dataset(Map(values.astype(np.float32), grid, kind)), folder / f"{name}.fits")
        if isinstance(sky, np.ndarray):
            np.save(folder / f"{name}.npy", sky.astype(np.float32))
            sky = folder / f"{name}.npy"
        return Sky(folder / f"{name}.fits", sky)

    pixel, degrees = np.sqrt(4 * np.pi / grid.size), np.arange(grid.bandlimit)
    sharp = conversion.quadrature(Map(truth, grid), grid.bandlimit, threads.available())
    gain = np.exp(-degrees * (degrees + 1) * (_SIGMA * pixel) ** 2 / 2)
    blurred = _pixels(alm.scaled(sharp, gain), grid)
    kept = saved("blurred", rng.normal(blurred, rms), blurred)
    beam = ["--beam-fwhm", f"{_FWHM * np.degrees(pixel)}deg"]
    level = rms * 2 ** np.cos(grid.angles()[0] * 2)[None]
    uneven, variance = saved("uneven", rng.normal(truth, level)), saved("variance", level**2)
    halves = [saved(f"half{k}", rng.normal(truth, rms * 2**0.5)) for k in (1, 2)]
    rate = 2 * (truth - truth.min())
    stokes = np.vstack([truth, *(0.1 * _cirrus(rng, grid) for _ in "QU")])
    polarised = saved("iqu", rng.normal(stokes, rms * np.c_[[1, 0.1, 0.1]]), stokes, Kind.IQU)
    return {
        "Plain": (plain, [], 1.5),
        "`--keep-beam`": (kept, [*beam, "--keep-beam"], 1.7),
        "A variance map": (uneven, ["--noise-variance", variance.path], 2.5),
        "Splits": (halves[0], [halves[1].path, "--splits"], 2.5),
        "`--uncertainty`": (plain, ["--uncertainty", folder / "error.fits"], 3),
        "Removing a beam": (Sky(kept.path, plain.truth), beam, 5),
        "Counts": (saved("counts", rng.poisson(rate), rate), [], 5),
        "I, Q, U": (polarised, [], 2),
    }


def blurred_cutout(folder, side):
    """The file of a gnomonic image with pixels of 1′, and its beam's FWHM in degrees."""
    rng, path, pixel = np.random.default_rng(0), folder / f"cutout_{side}.fits", 1 / 60
    wavenumber = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    clouds = np.fft.ifft2(
        np.fft.fft2(rng.normal(size=(side, side))) * (wavenumber + 0.01) ** -1.35
    ).real
    blurred = ndimage.gaussian_filter(np.exp(clouds / clouds.std()), _SIGMA)
    rms = blurred.std() * 10 ** (-SNR / 20)
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -pixel, "CDELT2": pixel}
    axes |= {"CRPIX1": side / 2, "CRPIX2": side / 2, "CRVAL1": 0.0, "CRVAL2": 0.0}
    fits.writeto(path, rng.normal(blurred, rms).astype(np.float32), fits.Header(axes))
    return path, _FWHM * pixel


def mask(folder, nside):
    """The name and file of WMAP's temperature mask, or without it of a band with ragged holes."""
    data = os.environ.get("SPHEREFILT_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data"
    coarse, grid = HealpixGrid(32), HealpixGrid(nside)
    if (source := Path(data, MASK)).exists():
        name, seen = "WMAP mask", formats.read(source).field.values[:1]
    else:
        rng = np.random.default_rng(0)
        height = np.abs(np.cos(coarse.angles()[0])) + rng.normal(0, 0.05, coarse.size)
        height[rng.random(coarse.size) < 0.15] = 0  # point sources
        name, seen = "generated mask", (height > np.quantile(height, 1 - _WMAP_SHARE))[None]
    path = folder / f"mask_{nside}.fits"
    formats.write(Dataset(Map(resampled(seen.astype(np.float32), coarse, grid), grid)), path)
    return name, path


def _cirrus(rng, grid):
    """The exponential of a Gaussian field with C_ℓ ∝ ℓ^−2.7, less its mean."""
    power = (np.arange(grid.bandlimit) + grid.nside / 25) ** -2.7
    truth = _pixels(gaussian(rng, power, np.float32), grid)
    truth = np.exp(truth / truth.std())
    return truth - truth.mean()


def _pixels(values, grid):
    return transforms.synthesis(values, grid, threads=threads.available())


def _observed(path, truth, grid, rng):
    np.save(path.with_suffix(".npy"), truth)
    noisy = rng.standard_normal(truth.shape, np.float32)
    noisy *= (arrays.dot(truth, truth) / grid.size * 10 ** (-SNR / 10)) ** 0.5
    noisy += truth
    formats.write(Dataset(Map(noisy, grid)), path)
    return Sky(path, path.with_suffix(".npy"))
