"""Make the Earth that the package ships, and a noisy HEALPix map of it, from NOAA's ETOPO5."""

import argparse
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.io import netcdf_file

from spherefilt.geometry.conversion import to_harmonics, to_map
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid, RectGrid

ROOT = Path(__file__).resolve().parents[1]
BANDLIMIT = 512
EXAMPLE_NSIDE, EXAMPLE_BANDLIMIT, EXAMPLE_SNR_DB = 64, 128, 5.0


def topography(etopo5: Path) -> Harmonics:
    """The coefficients of ETOPO5, whose rows run from pole to pole, south first."""
    with netcdf_file(etopo5, mmap=False) as file:
        heights = file.variables["ROSE"][::-1].astype(np.float64)
    pixels = Map(heights.reshape(1, -1), RectGrid("CC", *heights.shape))
    return to_harmonics(pixels, BANDLIMIT, threads=1)


def noisy_example(earth: Harmonics) -> fits.BinTableHDU:
    """A HEALPix table of the smoothed Earth with white noise in its pixels."""
    grid = HealpixGrid(EXAMPLE_NSIDE)
    clean = to_map(to_harmonics(earth, EXAMPLE_BANDLIMIT, threads=1), grid, threads=1).values[0]
    rms = np.sqrt(np.mean(clean**2)) * 10 ** (-EXAMPLE_SNR_DB / 20)
    noisy = clean + np.random.default_rng(1).normal(0, rms, grid.size)
    table = fits.BinTableHDU.from_columns([fits.Column("HEIGHT", "E", unit="m", array=noisy)])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=grid.nside)
    table.header.update(FIRSTPIX=0, LASTPIX=grid.size - 1, INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    table.header.add_comment(
        f"NOAA ETOPO5 to L = {EXAMPLE_BANDLIMIT}, plus white noise of {rms:.0f} m in each pixel"
    )
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("etopo5", type=Path, help="etopo5.cdf, from Debian's ferret-datasets")
    earth = topography(parser.parse_args().etopo5)
    np.save(ROOT / "spherefilt/data/earth.npy", earth.values[0].astype("<c8"))
    noisy_example(earth).writeto(ROOT / "data/earth_noisy.fits", overwrite=True)


if __name__ == "__main__":
    main()
