"""Make the small synthetic inputs of the example configs, and the README's pictures."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import fft

from spherefilt.covariance.uncorrelated import Isotropic
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid
from spherefilt.io import formats
from spherefilt.io.dataset import Dataset
from spherefilt.options.schema import Options
from spherefilt.pipeline.denoising import Denoiser
from spherefilt.pipeline.patches import load_to_denoise
from spherefilt.plots.maps import Panel, map_panels

HERE = Path(__file__).parent


def save(name, field, unit=""):
    data = Dataset(field, unit=unit)
    formats.write(data, HERE / name, history="data/make_examples.py", overwrite=True)


def save_map(name, values, grid):
    save(name, Map(values[None].astype(np.float32), grid))


def directions(grid):
    theta, phi = grid.angles()
    return np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)


def tilted_variance():
    grid = HealpixGrid(32)
    x, _, z = directions(grid)
    save_map("tilted_variance.fits", 10 ** ((x + z) ** 2), grid)


def cmb_sky(bandlimit=128):
    """A toy spectrum in µK², with a plateau and the rise to a first peak, and one draw of it."""
    ell = np.arange(2, bandlimit)
    tt = 900 + 4700 * np.exp(-(((ell - 220) / 115) ** 2))
    ee = 0.03 * np.exp(-ell / 8) + 1.1 * np.exp(-(((ell - 140) / 55) ** 2))
    te = 0.5 * np.cos(ell / 35) * np.sqrt(tt * ee)
    columns = np.stack([tt, ee, ee / 50, te]) * 2 * np.pi / (ell * (ell + 1))
    heading = "A toy CMB spectrum: C_ell in uK^2\nell TT EE BB TE"
    np.savetxt(HERE / "cmb_spectrum.txt", np.column_stack([ell, *columns]), "%.6g", header=heading)
    columns = np.pad(columns, ((0, 0), (2, 0)))
    sky = Isotropic(columns[:3], Kind.IQU, columns[3]).draw(np.random.default_rng(0))
    save("cmb_sky.fits", Harmonics(sky.values.astype(np.complex64), Kind.IQU), "uK")


def cmb_survey():
    """A cut along the equator with a bulge and two holes, and a scan that favours two poles."""
    grid = HealpixGrid(64)
    x, y, z = directions(grid)
    holes = (0.6 * x + 0.8 * z > 0.995) | (-0.8 * y - 0.6 * z > 0.99)
    save_map("cmb_mask.fits.gz", (np.abs(z) > 0.12 + 0.2 * np.maximum(x, 0) ** 4) & ~holes, grid)
    save_map("cmb_hits.fits.gz", np.rint(4 * 25 ** ((0.87 * y + 0.5 * z) ** 4)), grid)


def radio_image(side=256, beam=4.0):
    """Sources and a patch of clouds under noise of 1 mJy/beam. All have passed the beam."""
    rng, waves = np.random.default_rng(0), np.hypot(*np.meshgrid(*[fft.fftfreq(side)] * 2))

    def filtered(image, gain):
        image = fft.ifft2(fft.fft2(image) * gain).real
        return image / image.std()

    down, across = np.indices(waves.shape) / side
    sky = np.exp(0.8 * filtered(rng.normal(size=waves.shape), (waves + 0.01) ** -1.5))
    sky *= 0.1 * np.exp(-((down - 0.45) ** 2 + (across - 0.55) ** 2) / 0.02)
    sky.flat[rng.choice(sky.size, 25)] += 2 + rng.exponential(3, 25)
    gain = np.exp(-((np.pi * beam * waves) ** 2) / np.log(16))
    image = 1.5 * filtered(sky, gain) + filtered(rng.normal(size=waves.shape), gain)
    cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": 150.0, "CRVAL2": 2.0}
    cards |= {"CRPIX1": side / 2, "CRPIX2": side / 2, "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
    cards |= {"BMAJ": beam / 3600, "BMIN": beam / 3600, "BPA": 0.0, "BUNIT": "mJy/beam"}
    fits.writeto(HERE / "radio_noisy.fits", image.astype("f4"), fits.Header(cards), overwrite=True)


def before_and_after(name, quantity, picture):
    noisy = load_to_denoise(HERE / name, Options())
    clean = Denoiser(Options(), threads=1)(noisy).clean
    panels = [Panel("Before", noisy.field, quantity), Panel("After", clean.field, quantity)]
    figure = map_panels(panels, unit=noisy.unit, frame=noisy.frame, threads=1)
    figure.savefig(HERE.parent / "docs" / picture, dpi=110)


if __name__ == "__main__":
    tilted_variance()
    cmb_sky()
    cmb_survey()
    radio_image()
    before_and_after("earth_noisy.fits", "height", "before_after.png")
    before_and_after("radio_noisy.fits", "brightness", "radio_before_after.png")
