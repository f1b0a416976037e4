"""Whether `adaptive` ever harms a map or prints a false error.

    python -m benchmarks.survey [RUNS] [SEED]

Each run draws a field, a grid, a size, an SNR, a mask and a pattern of noise, and is either told
the noise or not. The CMB and Mars are read from the folder that SPHEREFILT_TEST_DATA names.
"""

import logging
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import ducc0
import numpy as np

import spherefilt
from benchmarks import fields
from benchmarks.tables import show
from spherefilt.geometry import alm, conversion
from spherefilt.geometry.fields import Harmonics, Map
from spherefilt.geometry.grids import HealpixGrid, named_grid
from spherefilt.io.spectra.reading import read_spectrum
from spherefilt.runtime import threads

FIELDS = ("cmb", "shallow", "steep", "earth", "mars", "dust", "sources")
GRIDS = {"healpix": 0.6, "fejer1": 0.2, "gl": 0.1, "coefficients": 0.1}
NSIDES = {16: 0.3, 32: 0.38, 64: 0.26, 128: 0.05, 256: 0.01}  # the time goes as the cube
MASKS = {"none": 0.6, "plane": 0.15, "holes": 0.15, "patch": 0.1}
HARM, HONEST = 0.5, 1.5  # dB


def pick(rng, odds):
    return list(odds)[rng.choice(len(odds), p=list(odds.values()))]


def pixels(coefficients, grid):
    return conversion.to_map(coefficients, grid, threads=1).values[0]


def sky(rng, name, size):
    """Coefficients to twice the band limit, as a pixel's mean sees them."""
    degrees = np.arange(2 * size)
    window = np.exp(-0.42 * (degrees / size) ** 2)

    def gaussian(slope):
        return fields.gaussian(rng, (degrees + 1.0) ** slope * (degrees > 0))

    if name == "cmb":
        path = Path(os.environ["SPHEREFILT_TEST_DATA"], "totcls.dat")
        field = fields.gaussian(rng, read_spectrum(path, "dl").columns["TT"][: 2 * size])
    elif name in ("shallow", "steep"):
        field = gaussian(rng.uniform(-1.5, -0.9) if name == "shallow" else rng.uniform(-3.5, -2))
    elif name == "dust":
        grid = named_grid("gl", 2 * size)
        clouds = pixels(gaussian(-2.6), grid)
        dust = np.exp(clouds / clouds.std()) / (np.abs(np.cos(grid.angles()[0])) + 0.1)
        field = conversion.to_harmonics(Map(dust[None], grid), threads=1)
    elif name == "sources":
        field = fields.points(rng, size)
    else:
        field = fields.field(name, min(2 * size, {"earth": 512, "mars": 90}[name]))
    values = alm.scaled(alm.resized(field.values, 2 * size), window)
    values[0, 0] = 0
    return Harmonics(values)


def mask_of(rng, name, grid):
    xyz = ducc0.healpix.ang2vec(np.column_stack(grid.angles()))
    axes = rng.standard_normal((3, 40))
    along = xyz @ (axes / np.linalg.norm(axes, axis=0))
    seen = {
        "none": np.ones(grid.size, bool),
        "plane": np.abs(along[:, 0]) > 0.25,
        "holes": (along < np.cos(rng.uniform(0.03, 0.2, 40))).all(axis=1),
        "patch": along[:, 0] > 0.6,
    }
    return seen[name], along[:, 1]


def run(seed, number):
    """What was drawn, the gain in dB, and the printed error over the true one in dB, or None."""
    rng = np.random.default_rng([seed, number])
    name = rng.choice([each for each in FIELDS if fields.available(each)])
    case = {"field": str(name), "grid": pick(rng, GRIDS), "nside": pick(rng, NSIDES)}
    case |= {"snr": round(rng.uniform(-10, 40)), "known": bool(rng.random() < 0.5)}
    case |= {"mask": pick(rng, MASKS), "uneven": bool(rng.random() < 0.3)}
    size, relative = 3 * case["nside"], 10 ** (-case["snr"] / 10)
    field = sky(rng, name, size)
    # Half the maps hold detail that their grid aliases.
    field = field if rng.random() < 0.5 else Harmonics(alm.resized(field.values, size))
    if case["grid"] == "coefficients":
        case |= {"mask": "none", "uneven": False}
        truth = alm.resized(field.values, size)[0]
        power = relative * alm.dot(truth, truth) / size**2
        data = truth + np.sqrt(power) * alm.white(rng, 1, size)[0]
        options = {"grid": "alm", "noise_power": power if case["known"] else None}

        def mean_square(values):
            return alm.dot(values, values) / (4 * np.pi)
    else:
        grid = (
            HealpixGrid(case["nside"])
            if case["grid"] == "healpix"
            else named_grid(case["grid"], size)
        )
        (seen, height), truth = mask_of(rng, case["mask"], grid), pixels(field, grid)

        def mean_square(values):
            return np.average(np.where(seen, values.ravel(), 0) ** 2, weights=grid.areas * seen)

        pattern = 10 ** (height * case["uneven"] / 2)  # the rms varies tenfold
        rms = pattern * np.sqrt(relative * mean_square(truth) / mean_square(pattern))
        data = np.where(seen, truth + rms * rng.standard_normal(grid.size), np.nan)
        data, truth, rms = (each.reshape(grid.shape) for each in (data, truth, rms))
        told = {"noise_variance": rms**2} if case["uneven"] else {"noise_rms": float(rms.max())}
        options = {"grid": case["grid"], **(told if case["known"] else {})}
    result = spherefilt.denoise(data, threads=1, **options)
    error, printed = mean_square(result.values - truth), result.report["error_rms_after"]
    gain = 10 * np.log10(mean_square(data - truth) / error)
    return case, gain, None if printed is None else 10 * np.log10(printed**2 / error)


def row(title, results):
    gains = np.array([gain for _, gain, _ in results])
    misses = np.abs([miss for *_, miss in results if miss is not None])
    honest = f"{np.mean(misses < HONEST):.1%}" if len(misses) else ""
    figures = f"{gains.mean():+.2f}", f"{gains.min():+.2f}", int(np.sum(gains < -HARM))
    return [title, len(gains), *figures, len(misses), honest]


def main(pool, runs=520, seed=0):
    results = list(pool.map(run, [seed] * runs, range(runs)))
    told = {"Noise known": True, "Noise unknown": False}
    rows = [
        row(title, [r for r in results if r[0]["known"] == known]) for title, known in told.items()
    ]
    headings = [
        "Runs",
        "Count",
        "Mean gain (dB)",
        "Least gain (dB)",
        "Harmed",
        "Errors printed",
        "Within 1.5 dB",
    ]
    show("Survey", headings, [*rows, row("All", results)])
    for number, (case, gain, miss) in enumerate(results):
        if gain < -0.2 or abs(miss or 0) > HONEST:
            print(f"run {number}: {case}: gain {gain:+.2f} dB, printed error {miss or 0:+.2f} dB")


if __name__ == "__main__":
    threads.limit_libraries(1)
    with ProcessPoolExecutor(
        None, get_context("spawn"), logging.disable, [logging.WARNING]
    ) as pool:
        main(pool, *map(int, sys.argv[1:]))
