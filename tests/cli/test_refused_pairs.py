"""Each row of docs/limits.md is refused, and for the cause that it gives."""

import re
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import spherefilt

PAGE = Path(__file__).parents[2] / "docs" / "limits.md"
PIXELS, SIZE = 192, 12  # of nside 4
MODELS = "--signal-spectrum cl.npy --noise-rms 1"
COUNTS, WIENER = "counts.npy --noise poisson", "a.npy --method wiener --mask mask.npy"

# How a row begins: words of its error, and the arguments of `denoise` that meet it.
# Each of the choices in {a|b} is tried.
REFUSED = {
    "Two models": (
        "exclude each other",
        "a.npy {--signal-spectrum cl.npy --signal-template b.npy|--noise-rms 1 --noise-power 1"
        "|--beam cl.npy --beam-fwhm 9deg|-L 4 --lmax 4|--kappa 1 --fwhm 9deg}",
    ),
    "`--noise-hits` and": (
        "exclude each other",
        "a.npy --noise-hits soft.npy --noise-{variance soft.npy|covariance cov.npy|samples b.npy}",
    ),
    "Hits with": (
        "Only the default method",
        "a.npy --noise-hits soft.npy --noise-{spectrum cl.npy|power 1} --method {wiener|threshold}",
    ),
    "A method and": ("no effect on the method", "a.npy {--nsigma 2|--method wiener --no-network}"),
    "`adaptive`, `threshold`": (
        "--signal-spectrum has no effect",
        "a.npy --signal-spectrum cl.npy --method {adaptive|threshold|smooth}",
    ),
    "`--draws` and": (
        "no posterior",
        "a.npy --draws d --method {optimal|optimal-block|threshold|smooth}",
    ),
    "`threshold` or": (
        "no effect on the method",
        "a.npy --method {threshold|smooth} {--beam-fwhm 9deg|--uncertainty u.npy}",
    ),
    "`smooth` and": (
        "no effect on the method smooth",
        "a.npy --method smooth --noise-{rms 1|spectrum cl.npy}",
    ),
    "`wiener`, a mask and `--noise": ("with a mask", f"{WIENER} --noise-covariance cov.npy"),
    "`wiener`, a mask and no": ("with no noise", f"{WIENER} --noise-rms 0"),
    "`wiener`, a mask, corr": (
        "coloured noise needs",
        WIENER + " --noise-spectrum cl.npy --signal-{template b.npy|covariance cov.npy}",
    ),
    "`wiener`, a template": (
        "solves directly",
        "{qu.npy --signal-template qu.npy|earth:97 --signal-template earth:97} --method wiener"
        " --noise-power 1",
    ),
    "`--filter` and": (
        "with --filter|exclude each other",
        "a.npy --filter f.fits {--method optimal|--noise-rms 1|--signal-spectrum cl.npy"
        "|--beam-fwhm 9deg|--uncertainty u.npy|--draws d}",
    ),
    "`design-filter`": (
        "no stored filter",
        "design-filter --like a.npy --method {adaptive|wiener|threshold|smooth} " + MODELS,
    ),
    "Counts and a noise": ("does not go with counts", f"{COUNTS} --noise-rms 1"),
    "Counts and another": (
        "does not go with counts|--noise has no effect",
        COUNTS + " {--method wiener|--signal-spectrum cl.npy|--filter f.fits}",
    ),
    "Counts and a band": ("cuts at a degree", COUNTS + " {-L 8|--keep-below 2}"),
    "Counts and `--despike`": ("does not go with counts", f"{COUNTS} --despike"),
    "Counts and a mask": ("cannot use", "{counts.npy --mask soft.npy|errors.fits} --noise poisson"),
    "Counts and polarisation": ("no single map", "{qu|alm}.npy --noise poisson"),
    "Counts and a PSF": ("negative lobes", "image.npy --noise poisson --beam lobes.npy"),
    "`--exposure` and": (
        "with --noise gaussian",
        "counts.npy --noise gaussian --exposure soft.npy",
    ),
    "`--splits` and a": (
        "measures the noise",
        "a.npy b.npy --splits {--noise-rms 1|--noise poisson}",
    ),
    "`--splits` and `--joint`": ("exclude each other", "a.npy b.npy --splits --joint"),
    "`--jobs`": (
        "one task|needs every layer",
        "{a.npy b.npy {--splits|--joint --draws d} {--jobs 2|--mpi|--shard 1/2|--resume}"
        "|'*.gfc' --joint --jobs 2}",
    ),
    "`--joint` and another": (
        "its own method|learns the signal",
        "a.npy b.npy --joint {--method wiener|--signal-spectrum cl.npy|--filter f.fits}",
    ),
    "Several beams": ("only 'denoise --joint'", "a.npy --beam-fwhm 9deg,12deg"),
    "`--joint` on one file": ("one BMAJ", "cube.fits --joint --beam-fwhm 0.1deg,0.3deg"),
    "`--joint` on layers": ("different grids|same columns", "a.npy {coarse|qu}.npy --joint"),
    "`--joint` on gravity fields, and a": (
        "stack of gravity fields",
        "'*.gfc' --joint {--noise-power 1|--mask mask.npy|--no-network"
        "|--beam-fwhm 9deg --keep-beam}",
    ),
    "`--baseline`": (
        "except on gravity fields|unless the output is water",
        "{a.npy --low-degrees cl.npy|a.npy b.npy --joint --baseline all"
        "|'*.gfc' --joint --baseline all}",
    ),
    "Coefficients and": (
        "no pixels|no spikes|no grid of pixels",
        "alm.npy {--mask mask.npy|--despike|--noise-rms 1}",
    ),
    "A variance map": ("depends on its size", "a.npy --noise-variance coarse.npy"),
    "Samples of": ("is not white", "fine.npy --noise-samples 'gappy*.npy' --method wiener"),
    "A cutout with": (
        "needs the whole sphere",
        "narrow.fits {--method optimal|--method optimal-block|--method threshold"
        "|--noise-covariance cov.npy|--signal-template a.npy|--signal-samples a.npy"
        "|--filter f.fits}",
    ),
    "An image with no": ("stated in angles", "{image.npy|wide.fits} {--beam-fwhm 9deg|-L 8}"),
    "An image of the PSF and the": ("only of a flat image", "a.npy --beam psf.npy"),
    "An image of the PSF and `": (
        "leave out --pixel-window",
        "narrow.fits --beam psf.npy --pixel-window cl.npy",
    ),
    "A PSF that": ("is not round", "narrow.fits --beam psf.npy --method wiener"),
}


def choices(line):
    if not (found := re.search(r"\{([^{}]*)\}", line)):
        return [line]
    lines = (line.replace(found[0], each, 1) for each in found[1].split("|"))
    return list(dict.fromkeys(each for line in lines for each in choices(line)))


def make_files():
    rng, (down, across) = np.random.default_rng(0), np.mgrid[-4:5, -4:5]
    psf, fine = np.exp(-(across**2) / 2 - down**2 / 6), np.arange(16 * PIXELS)
    arrays = {
        "a": rng.normal(size=PIXELS),
        "b": rng.normal(size=PIXELS),
        "qu": rng.normal(size=(2, PIXELS)),
        "alm": rng.normal(size=SIZE * (SIZE + 1) // 2) + 0j,
        "coarse": 1 + rng.random(PIXELS // 4),
        "fine": rng.normal(size=fine.size),
        "counts": 1.0 * rng.poisson(5, PIXELS),
        "image": 1.0 * rng.poisson(5, (24, 24)),
        "mask": 1.0 * (np.arange(PIXELS) > 20),
        "soft": np.linspace(0.1, 1, PIXELS),
        "cl": 1 / (1.0 + np.arange(SIZE)) ** 2,
        "cov": np.eye(SIZE**2) + 0.1,
        "psf": psf,
        "lobes": psf - 0.1 * (abs(across) == 3),
    }
    for number in range(3):
        drift = np.convolve(rng.normal(size=fine.size), np.ones(9), "same")
        arrays[f"gappy{number}"] = np.where(fine < 20, np.nan, drift)
    for name, values in arrays.items():
        np.save(name, values)
    for name, step in (("narrow", 0.1), ("wide", 4)):
        axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -step, "CDELT2": step}
        axes |= {"CRPIX1": 12, "CRPIX2": 12, "CRVAL1": 0, "CRVAL2": 0}
        fits.writeto(f"{name}.fits", rng.normal(size=(24, 24)), fits.Header(axes))
    axes |= {"CDELT1": -0.1, "CDELT2": 0.1, "BUNIT": "Jy/beam", "BMAJ": 0.3, "BMIN": 0.3}
    fits.writeto("cube.fits", rng.normal(size=(2, 24, 24)), fits.Header(axes))
    errors = fits.ImageHDU(1 + rng.random((24, 24)), name="ERR")
    fits.HDUList([fits.PrimaryHDU(arrays["image"]), errors]).writeto("errors.fits")
    head = "earth_gravity_constant 3.986004415e14\nradius 6378136.3\nend_of_head"
    degrees, orders = np.tril_indices(4)
    for month in range(1, 13):
        rows = np.c_[degrees, orders, rng.normal(size=10), rng.normal(size=10) * (orders > 0)]
        np.savetxt(f"field_2005-{month:02}.gfc", rows, "gfc %d %d %e %e", header=head, comments="")
    gains = spherefilt.design_filter(like="a.npy", signal_spectrum="cl.npy", noise_rms=1)
    spherefilt.write(gains, "f.fits")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("pairs")):
        make_files()
        return Path.cwd()


def test_the_table_and_these_cases_have_the_same_rows():
    rows = re.findall(r"^\| (.*?) \|", PAGE.read_text(), re.MULTILINE)[1:]
    assert len(rows) == len(REFUSED)
    for row, start in zip(rows, REFUSED, strict=True):
        assert row.startswith(start)


@pytest.mark.parametrize("row", REFUSED)
def test_a_row_is_refused(run, folder, monkeypatch, row):
    monkeypatch.chdir(folder)
    cause, arguments = REFUSED[row]
    for line in choices(arguments):
        output = "out/" if "--joint" in line else "out.fits"
        command = line if line.startswith("design-filter") else f"denoise {line}"
        assert re.search(cause, run(f"{command} -o {output}", 2).stderr), line
        assert not Path(output).exists()
