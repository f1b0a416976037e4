"""How well `adaptive` denoises: the tables of docs/accuracy.md.

Mars and WMAP are read from the folder that SPHEREFILT_TEST_DATA names, and left out without it.
"""

import logging
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np

import spherefilt
from benchmarks import fields
from benchmarks.tables import show
from spherefilt.geometry import alm
from spherefilt.runtime import threads

SNRS = (-10, 0, 10, 20, 30)
FIELDS = (
    ("earth", 64),
    ("earth", 256),
    ("mars", 90),
    ("wmap", 96),
    ("points", 128),
    ("edges", 128),
)
GAUSSIAN_FIELDS = ((-1, 64), (-2, 64), (-3, 64))
KAPPAS = np.geomspace(1e-8, 0.1, 60)
FIGURES = {
    "Over the oracle": lambda s: np.mean(s["known"] - s["oracle"]),
    "Over threshold": lambda s: np.mean(s["known"] - s["threshold"]),
    "Over the best κ": lambda s: s["known"].mean() - max(s[k].mean() for k in KAPPAS),
    "Noise unknown, over known": lambda s: np.mean(s["blind"] - s["known"]),
    "Noise unknown, least gain": lambda s: np.min(s["blind"] - s["input"]),
    "Noise known, least gain": lambda s: np.min(s["known"] - s["input"]),
    "Printed error over true": lambda s: np.nanmean(s["known"] - s["claimed"]),
}
GAUSSIAN_FIGURES = {
    "Over Wiener": lambda s: np.mean(s["known"] - s["wiener"]),
    **{title: figure for title, figure in FIGURES.items() if "unknown" in title},
}


def draws(bandlimit):
    return range(8 if bandlimit <= 64 else 3 if bandlimit <= 128 else 1)


def decibels(signal, estimate):
    return 10 * np.log10(alm.dot(signal, signal) / alm.dot(estimate - signal, estimate - signal))


def observed(signal, snr, draw):
    """Noisy coefficients, and the noise's power."""
    bandlimit = alm.bandlimit_of(signal)
    power = alm.dot(signal, signal) / bandlimit**2 * 10 ** (-snr / 10)
    noise = alm.white(np.random.default_rng([bandlimit, snr + 100, draw]), 1, bandlimit)[0]
    return signal + np.sqrt(power) * noise, power


def denoised(data, **options):
    grid = "alm" if np.iscomplexobj(data) else None
    return spherefilt.denoise(data, grid=grid, threads=1, **options)


def scores(name, bandlimit, snr):
    """For each method, the output SNR of every draw."""
    signal, found = fields.field(name, bandlimit).values[0], defaultdict(list)
    degrees = np.arange(bandlimit)
    for draw in draws(bandlimit):
        data, power = observed(signal, snr, draw)
        known = denoised(data, noise_power=power)
        estimates = {
            "input": data,
            "known": known.values,
            "blind": denoised(data).values,
            "oracle": denoised(data, noise_power=power, signal_template=signal).values,
            "threshold": denoised(data, noise_power=power, method="threshold").values,
            **{k: alm.scaled(data, np.exp(-k * degrees * (degrees + 1))) for k in KAPPAS},
        }
        for method, estimate in estimates.items():
            found[method].append(decibels(signal, estimate))
        error = 4 * np.pi * (known.report["error_rms_after"] or np.nan) ** 2
        found["claimed"].append(10 * np.log10(alm.dot(signal, signal) / error))
    return {method: np.array(values) for method, values in found.items()}


def gaussian_scores(slope, bandlimit, snr):
    spectrum, found = (1.0 + np.arange(bandlimit)) ** slope, defaultdict(list)
    for draw in draws(bandlimit):
        signal = fields.gaussian(np.random.default_rng(draw), spectrum).values[0]
        data, power = observed(signal, snr, draw)
        estimates = {
            "input": data,
            "known": denoised(data, noise_power=power).values,
            "blind": denoised(data).values,
            "wiener": alm.scaled(data, spectrum / (spectrum + power)),
        }
        for method, estimate in estimates.items():
            found[method].append(decibels(signal, estimate))
    return {method: np.array(values) for method, values in found.items()}


def grid_of(pool, function, rows, columns):
    """`function` of each row's and each column's arguments, as a list for each row."""
    cells = iter([pool.submit(function, *a, *b) for a, b in product(rows, columns)])
    return {row: [next(cells).result() for _ in columns] for row in rows}


def show_grid(title, headings, cells, figure=float):
    rows = [
        [f"{name}, L = {size}", *(f"{figure(cell):+.2f}" for cell in row)]
        for (name, size), row in cells.items()
    ]
    show(title, headings, rows)


def main(pool):
    snrs, headings = [(snr,) for snr in SNRS], [f"{snr} dB" for snr in SNRS]
    cells = grid_of(pool, scores, [each for each in FIELDS if fields.available(each[0])], snrs)
    for title, figure in FIGURES.items():
        show_grid(title, ["Field", *headings], cells, figure)
    cells = grid_of(pool, gaussian_scores, GAUSSIAN_FIELDS, snrs)
    for title, figure in GAUSSIAN_FIGURES.items():
        show_grid(f"Gaussian fields. {title}", ["Slope", *headings], cells, figure)


if __name__ == "__main__":
    threads.limit_libraries(1)
    with ProcessPoolExecutor(
        None, get_context("spawn"), logging.disable, [logging.WARNING]
    ) as pool:
        main(pool)
