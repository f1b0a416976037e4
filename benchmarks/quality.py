"""How well `adaptive` denoises: the tables of docs/adaptive.md.

Mars and WMAP are read from the folder that SPHEREFILT_TEST_DATA names, and left out without it.
"""

import logging
from collections import defaultdict
from functools import cache

import numpy as np

import spherefilt
from benchmarks import fields
from benchmarks.tables import show
from spherefilt.sphere import alm, conversion
from spherefilt.sphere.grids import HealpixGrid

SNRS = (-10, -5, 0, 5, 10, 20, 30)
FIELDS = (
    ("earth", 64),
    ("earth", 256),
    ("mars", 90),
    ("wmap", 96),
    ("points", 128),
    ("edges", 128),
)
KAPPAS = np.geomspace(1e-8, 0.1, 60)


def draws(bandlimit):
    return range(40 if bandlimit <= 64 else 12 if bandlimit <= 128 else 8)


def decibels(signal, estimate):
    return 10 * np.log10(alm.dot(signal, signal) / alm.dot(estimate - signal, estimate - signal))


def observed(signal, snr, draw):
    """Noisy coefficients, and the noise's power."""
    bandlimit = alm.bandlimit_of(signal)
    power = alm.dot(signal, signal) / bandlimit**2 * 10 ** (-snr / 10)
    noise = alm.white(np.random.default_rng([bandlimit, snr + 100, draw]), 1, bandlimit)[0]
    return signal + np.sqrt(power) * noise, power


def denoised(data, **options):
    return spherefilt.denoise(data, grid="alm" if np.iscomplexobj(data) else None, **options)


@cache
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
        error = 4 * np.pi * known.report["error_rms_after"] ** 2
        found["claimed"].append(10 * np.log10(alm.dot(signal, signal) / error))
    return {method: np.array(values) for method, values in found.items()}


def by_field(title, figure, snrs=SNRS):
    rows = [
        [f"{name}, L = {size}", *(f"{figure(scores(name, size, snr)):+.2f}" for snr in snrs)]
        for name, size in FIELDS
        if fields.available(name)
    ]
    show(title, ["Field", *(f"{snr} dB" for snr in snrs)], rows)


def against_wiener(slope, bandlimit, snr):
    spectrum, differences = (1.0 + np.arange(bandlimit)) ** slope, []
    for draw in draws(bandlimit):
        signal = fields.gaussian(np.random.default_rng(draw), spectrum).values[0]
        data, power = observed(signal, snr, draw)
        wiener = alm.scaled(data, spectrum / (spectrum + power))
        adaptive = denoised(data, noise_power=power).values
        differences.append(decibels(signal, adaptive) - decibels(signal, wiener))
    return f"{np.mean(differences):+.2f}"


def healpix_gain(name, bandlimit, snr, known):
    """The least gain over the draws, in the pixels of nside 32 with noise in each."""
    signal = conversion.to_map(fields.field(name, bandlimit), HealpixGrid(32), threads=1).values[0]
    rms, gains = np.sqrt(np.mean(signal**2)) * 10 ** (-snr / 20), []
    for draw in range(8):
        noise = np.random.default_rng([snr, draw]).normal(0, rms, signal.size)
        error = denoised(signal + noise, noise_rms=rms if known else None).values - signal
        gains.append(10 * np.log10((noise @ noise) / (error @ error)))
    return f"{min(gains):+.2f}"


def main():
    logging.disable(logging.WARNING)
    by_field("Over the oracle", lambda s: np.mean(s["known"] - s["oracle"]))
    by_field("Over threshold", lambda s: np.mean(s["known"] - s["threshold"]))
    by_field("Over the best κ", lambda s: s["known"].mean() - max(s[k].mean() for k in KAPPAS))
    by_field("Noise unknown, over known", lambda s: np.mean(s["blind"] - s["known"]))
    by_field("Noise unknown, least gain", lambda s: np.min(s["blind"] - s["input"]))
    by_field("Printed error over true", lambda s: np.mean(s["known"] - s["claimed"]))
    rows = [
        [f"slope {slope}, L = {size}", *(against_wiener(slope, size, snr) for snr in SNRS)]
        for slope, size in ((-1, 64), (-2, 64), (-3, 64), (-2, 256))
    ]
    show("Gaussian fields, over Wiener", ["Spectrum", *(f"{snr} dB" for snr in SNRS)], rows)
    cases = [(0, False), (10, False), (20, False), (0, True), (10, True), (20, True), (40, True)]
    rows = [
        [f"{name}, L = {size}", *(healpix_gain(name, size, *case) for case in cases)]
        for name, size in (("earth", 64), ("earth", 512), ("wmap", 96))
        if fields.available(name)
    ]
    headings = [f"{snr} dB, {'known' if known else 'unknown'}" for snr, known in cases]
    show("HEALPix, least gain", ["Field", *headings], rows)


if __name__ == "__main__":
    main()
