"""The default method on every kind of observation: SNR, printed error, time and memory.

    python -m benchmarks.routes [--save FILE] [--against FILE] [PATTERN ...]

Save the figures before a change, and give that file to --against after it. Each case runs in a
process of its own, on one thread, and its time is that of the processor.
"""

import argparse
import json
import logging
import re
import resource
import tempfile
import time
from multiprocessing import get_context
from pathlib import Path

import ducc0
import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter

import spherefilt
from benchmarks.tables import show
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Kind, Map
from spherefilt.geometry.grids import HealpixGrid, named_grid

RMS = 0.3  # of the noise, where the sky's is 1


def pixels(values, grid, kind=Kind.SCALAR):
    return conversion.to_map(Harmonics(values, kind), grid, threads=1).values.squeeze()


def coefficients(values, grid):
    return conversion.to_harmonics(Map(values[None], grid), threads=1, steps=2).values


def directions(grid):
    return ducc0.healpix.ang2vec(np.column_stack(grid.angles())).T


def gaussian(rng, grid, slope, kind=Kind.SCALAR):
    degrees = np.arange(grid.bandlimit)
    amplitude = (degrees + 3.0) ** (slope / 2) * np.exp(-((degrees / grid.bandlimit) ** 2))
    white = alm.white(rng, kind.components, grid.bandlimit)
    values = pixels(alm.scaled(white, amplitude * kind.support(grid.bandlimit)), grid, kind)
    return values / values.std()


def sky(rng, name, grid):
    if name == "gauss":
        return gaussian(rng, grid, -2.3)
    if name == "earth":
        values = pixels(spherefilt.read(f"earth:{min(512, grid.bandlimit)}").values[None], grid)
    elif name == "discs":
        values, xyz = np.zeros(grid.size), directions(grid)
        for centre in rng.normal(size=(40, 3)):
            edge = np.linalg.norm(centre) * np.cos(rng.uniform(0.05, 0.6))
            values[centre @ xyz > edge] = rng.normal()
    else:
        values = np.exp(0.7 * gaussian(rng, grid, -2.7))
    values = values / values.std()
    if name == "plane":
        values = values * (1 + 100 * np.exp(-((directions(grid)[2] / 0.05) ** 2)))
    return values


def case(words, folder):
    """The truth, the data, the pixels' weights in the score and the options, for a case's name."""
    name, where, *traits = words.split()
    rng = np.random.default_rng(1)
    if where == "cutout":
        return cutout(rng, traits, folder)
    healpix = where.isdigit()
    grid = HealpixGrid(int(where)) if healpix else named_grid("fejer1", 128)
    kind = Kind.IQU if "iqu" in traits else Kind.SCALAR
    truth, weights, options = sky(rng, name, grid), grid.areas, {}
    if kind is Kind.IQU:
        truth = np.vstack([truth, truth * gaussian(rng, grid, -4, Kind.QU) / 2])
    if where == "alm":
        truth, power = coefficients(truth, grid), RMS**2 * 4 * np.pi / grid.bandlimit**2
        rising = 0.2 + 2 * np.arange(grid.bandlimit) / grid.bandlimit
        spectrum = power * (rising if "coloured" in traits else np.ones(grid.bandlimit))
        data = truth + alm.scaled(alm.white(rng, 1, grid.bandlimit), np.sqrt(spectrum))
        options = {} if "blind" in traits else {"noise_spectrum": spectrum}
        counted = np.where(alm.degrees_and_orders(grid.bandlimit)[1], 2, 1)
        return truth[0], data[0], counted, options
    x, _, z = directions(grid)
    rms = RMS * 10 ** (0.5 * x) if "uneven" in traits else RMS
    options = {"noise_variance": rms**2} if "uneven" in traits else {"noise_rms": RMS}
    if "power" in traits:
        rms = RMS * np.sqrt(4 * np.pi / grid.size / grid.areas)
    if "loud" in traits:  # scattered pixels, and a cap that is a fiftieth of the sky
        rms = RMS * np.where((np.arange(grid.size) % 300 == 0) | (z > 0.96), 30, 1)
        options = {"noise_variance": rms**2}
    colour = np.exp(-((2 * np.arange(grid.bandlimit) / grid.bandlimit) ** 2)) + 0.1
    colour *= RMS**2 * 4 * np.pi / (colour @ alm.multiplicity(grid.bandlimit))

    def noise():
        if "coloured" in traits:
            return pixels(alm.scaled(alm.white(rng, 1, grid.bandlimit), np.sqrt(colour)), grid)
        return rms * rng.normal(size=truth.shape)

    seen_sky = truth
    if {"beam", "keep-beam"} & set(traits):
        width = 2.5 * np.sqrt(4 * np.pi / grid.size)
        beam = np.exp(-((np.arange(grid.bandlimit) * width / 2.355) ** 2) / 2)
        sharp = coefficients(truth, grid)
        seen_sky = pixels(alm.scaled(sharp, beam), grid)
        truth = seen_sky if "keep-beam" in traits else pixels(sharp, grid)
        options |= {"beam": beam, "keep_beam": "keep-beam" in traits}
    data = seen_sky + noise()
    stated = {
        "coloured": lambda: {"noise_spectrum": colour},
        "power": lambda: {"noise_power": RMS**2 * 4 * np.pi / grid.size},
        "samples": lambda: {"noise_samples": [noise() for _ in range(4)]},
        "blind": dict,
        "splits": lambda: {"splits": True},
        "counts": dict,
    }
    for trait in filter(stated.__contains__, traits):
        options = {k: v for k, v in options.items() if not k.startswith("noise")} | stated[trait]()
    if "splits" in traits:
        data = [data + (half := noise()), data - half]
    if "counts" in traits:
        truth = 3 * truth / truth.mean()
        data = 1.0 * rng.poisson(truth)
    if "lmax" in traits:
        options["bandlimit"] = size = 2 * grid.bandlimit // 3
        truth = pixels(alm.resized(coefficients(truth, grid), size), grid)
    if "no-network" in traits:
        options["no_network"] = True
    if "mask" in traits:
        options["mask"] = 1.0 * (np.abs(z + 0.2 * x) > 0.25).reshape(grid.shape)
        weights = weights * options["mask"].ravel()
    if healpix and grid.nside >= 512 and "splits" not in traits:
        data = data.astype("f4")
    if not healpix:
        truth, data, weights = (each.reshape(grid.shape) for each in (truth, data, weights))
        options["grid"] = "fejer1"
    return truth, data, weights, options


def cutout(rng, traits, folder):
    side = 192
    y, x = np.mgrid[:side, :side]
    truth = np.exp(8 * gaussian_filter(rng.normal(size=(side, side)), 4))
    truth += 2.0 * (np.hypot(x - 70, y - 100) < 40) + 1.0 * (x + y > 260)
    truth /= truth.std()
    rms = RMS * 10 ** (x / side - 0.5) if "uneven" in traits else RMS

    def saved(name, values):
        cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 60, "CDELT2": 1 / 60}
        fits.writeto(folder / name, values, fits.Header(cards | {"CRPIX1": 96, "CRPIX2": 96}))
        return folder / name

    def noise():
        white = rms * rng.normal(size=truth.shape)
        return 2.5 * gaussian_filter(white, 0.8) if "coloured" in traits else white

    data = (gaussian_filter(truth, 2.5 / 2.355) if "beam" in traits else truth) + noise()
    options = {"noise_rms": RMS}
    if "uneven" in traits:
        options = {"noise_variance": saved("variance.fits", rms**2)}
    if "samples" in traits:
        options = {"noise_samples": [saved(f"noise{i}.fits", noise()) for i in range(4)]}
    options = {} if "blind" in traits else options
    options |= {"no_network": True} if "no-network" in traits else {}
    options |= {"beam_fwhm": "2.5arcmin"} if "beam" in traits else {}
    seen = (np.hypot(x - 130, y - 60) > 25) | ("mask" not in traits)
    return truth, saved("in.fits", np.where(seen, data, np.nan)), seen, options


CASES = [
    *(f"{name} 64{more}" for name in ("discs", "cirrus", "gauss") for more in (
        "", " blind", " mask", " uneven", " power", " samples", " coloured", " coloured mask",
        " lmax", " beam", " beam mask", " splits", " coloured splits", " no-network")),
    "earth 64", "earth 64 uneven mask", "earth 64 uneven blind", "earth 64 keep-beam",
    "earth 64 coloured samples", "earth 64 uneven samples", "earth 64 mask no-network", "earth 16",
    "earth 64 loud", "earth 64 lmax mask", "earth 64 lmax uneven",
    "plane 64", "plane 64 mask", "plane 64 beam", "cirrus 64 counts", "plane 64 counts mask",
    "cirrus 64 iqu", "cirrus 64 iqu mask", "cirrus 64 iqu power",
    "earth fejer", "earth fejer mask", "earth fejer power", "earth fejer blind",
    "earth alm", "earth alm blind", "earth alm coloured", "gauss alm", "discs alm",
    *(f"shapes cutout{more}" for more in (
        "", " blind", " mask", " uneven", " beam", " samples", " coloured samples")),
    "cirrus 256", "cirrus 512", "earth 512 mask", "cirrus 512 uneven", "gauss 512 blind",
    "cirrus 512 keep-beam",
]  # fmt: skip


def measure(words):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        truth, data, weights, options = case(words, Path(folder))
        if (peak := Path("/proc/self/clear_refs")).exists():
            peak.write_text("5")  # Linux then forgets what making the case took
        start = time.process_time()
        result = spherefilt.denoise(data, threads=1, **options)
        seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    weights = weights / (4 * np.pi if np.iscomplexobj(truth) else weights.sum())
    error = np.sum(np.abs(np.nan_to_num(result.values - truth)) ** 2 * weights)
    snr = 10 * np.log10(np.sum(np.abs(truth - truth.mean()) ** 2 * weights) / error)
    printed = result.report["error_rms_after"]
    error /= len(result.report["noise"]["rms"])  # it is printed for one component
    return [snr, printed and 10 * np.log10(printed**2 / error), seconds, megabytes]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""])
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    names = [name for name in CASES if any(re.search(each, name) for each in given.patterns)]
    with get_context("fork").Pool(given.jobs, maxtasksperchild=1) as pool:
        found = dict(zip(names, pool.map(measure, names, 1), strict=True))
    if given.save:
        given.save.write_text(json.dumps(found))
    before = json.loads(given.against.read_text()) if given.against else {}

    def row(name):
        snr, printed, seconds, megabytes = found[name]
        cells = [f"{snr:.2f}", f"{printed:+.1f}" if printed else "none"]
        cells += [f"{seconds:.1f}", f"{megabytes:.0f}"]
        if old := before.get(name):
            changes = f"{snr - old[0]:+.2f}", f"was {old[1]:+.1f}" if old[1] else "was none"
            changes += f"×{seconds / old[2]:.2f}", f"×{megabytes / old[3]:.2f}"
            cells = [f"{cell} ({change})" for cell, change in zip(cells, changes, strict=True)]
        return [name, *cells]

    headings = ["Case", "SNR (dB)", "Printed over true error (dB)", "Seconds", "MB"]
    show("Routes", headings, [row(name) for name in names])


if __name__ == "__main__":
    main()
