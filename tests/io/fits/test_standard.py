"""NASA's fitsverify passes every kind of FITS file that is written."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

pytestmark = pytest.mark.skipif(
    not shutil.which("fitsverify"), reason="fitsverify is not on PATH; conda-forge has it"
)

VALUES = np.random.default_rng(0).normal(size=(3, 192))
SKY = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "NSIDE": 4}
AXES = {"CTYPE1": "GLON-CAR", "CRPIX1": 8.5, "CRVAL1": 0.0, "CDELT1": -22.5}
AXES |= {"CTYPE2": "GLAT-CAR", "CRPIX2": 6.5, "CRVAL2": 0.0, "CDELT2": 15.0}


def table(*columns, kind=fits.BinTableHDU, **cards):
    listed = [fits.Column(name, form, array=values) for name, form, values in columns]
    return kind.from_columns(listed, fits.Header(cards))


def image(values, kind=fits.ImageHDU, **cards):
    hdu = kind(values.reshape(*values.shape[:-1], 12, 16))
    hdu.header.update(AXES | cards)
    return hdu


def once_primary():
    primary = image(VALUES[0].astype("f4"), fits.PrimaryHDU)
    return fits.CompImageHDU(primary.data, primary.header)


def verify(*names):
    result = subprocess.run(["fitsverify", *names], capture_output=True, text=True, check=False)
    assert result.stdout.count("found 0 warning(s) and 0 error(s)") == len(names), result.stdout


PIX, VALUE = ("PIX", "K", np.arange(150)), ("VALUE", "E", VALUES[0, :150])
STOKES = {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}
LAYOUTS = {
    "polarised": lambda: [table(*zip("IQU", "DDD", VALUES, strict=True), **SKY)],
    "ascii": lambda: [table(("T", "E15.7", VALUES[0]), kind=fits.TableHDU, **SKY)],
    "partial": lambda: [table(PIX, VALUE, INDXSCHM="EXPLICIT", **SKY)],
    "vector": lambda: [table(("FLUX", "3E", VALUES.T), **SKY)],
    "sparse": lambda: [
        table(PIX, ("CHANNEL", "I", np.zeros(150)), VALUE, INDXSCHM="SPARSE", **SKY),
        table(("CHANNEL", "K", [0]), ("NPIX", "K", [150]), EXTNAME="BANDS"),
    ],
    "stokes": lambda: [image(VALUES, **STOKES)],
    "packed": lambda: [image((100 * VALUES[0]).astype("i2"), BSCALE=0.01, BLANK=-999)],
    "compressed": lambda: [image(VALUES[0], fits.CompImageHDU)],
    "once primary": lambda: [once_primary()],
    "equal area": lambda: [
        image(VALUES[0], CTYPE1="CRLN-CEA", CTYPE2="CRLT-CEA", CDELT2=30 / np.pi)
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_maps_in_the_layout_of_their_input(run, layout):
    fits.HDUList([fits.PrimaryHDU(), *LAYOUTS[layout]()]).writeto("in.fits", checksum=True)
    index = "--index 0" if layout in ("vector", "sparse") else ""
    run(f"denoise in.fits {index} --noise-rms 0.5 -o out.fits --residual removed.fits")
    verify("out.fits", "removed.fits")


def test_new_files(run):
    for grid in ("healpix:4", "mw", "cc", "fejer1", "dh", "alm"):
        run(f"convert earth:8 --to {grid} -o {grid[:2]}.fits")
    run("design-filter --signal-template earth:8 --noise-power 3e4 -o filter.fits")
    run("design-filter --signal-template mw.fits --noise-power 9 --method optimal-block -o b.fits")
    run("transform mw.fits --directions 2 -o wavelets.fits")
    run("transform wavelets.fits --inverse -o back.fits")
    run("simulate he.fits --noise-rms 500 -o noisy.fits")
    run(
        "denoise noisy.fits --method wiener --signal-template earth:12 --noise-rms 500 "
        "--uncertainty sigma.fits -o clean.fits.gz"
    )
    verify(*map(str, Path().glob("*.fits*")))
